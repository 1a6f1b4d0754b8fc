"""The runner: it takes the stages of a route in turn, each with the samples that still need it."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..core.devices import has_values, is_on_host, precise_dtype
from ..core.per_sample import per_sample
from ..methods.newton.vertex import is_out_of_reach
from ..model.coding_problem import CodingProblem
from ..model.outcome import Stage, Status
from ..model.outliers import capped, reaches_cap
from ..model.request import Request
from ..model.result import Result
from ..model.solvers import Mode
from ..model.state import State
from .backends import switch_off_or_raise
from .commit import commit
from .form import with_mask
from .stages import Plan
from .table import Route

WIDER_CAP = 30.0


def solve(request: Request) -> Result:
    """Solve a problem by the route that suits it. Failures show in the result's status.

    A robust loss sees its outliers capped. A sample whose fit comes near its cap is solved with a wider one.
    """
    problem = request.problem
    settings = request.settings
    if not problem.n_samples:
        empty = _unsolved(request, problem.dtype)
        return empty.with_state(State(empty.codes, problem.signal).fitted_to(problem))
    if not ((settings.mode is Mode.OBJECTIVE or settings.exact) and has_values(problem.signal)):
        return _by_route(request, problem)
    problem = with_mask(problem)
    widening: Tensor | float = 1.0
    earlier: tuple[Stage, ...] = ()
    while True:
        bounded = capped(problem, widening)
        result = _by_route(request, bounded)
        result.route = earlier + result.route
        if bounded is problem:
            return result
        reached = reaches_cap(problem, bounded, bounded.residual(result.codes, result.background))
        if not reached.any():
            return result
        widening = torch.where(per_sample(reached, problem.signal), WIDER_CAP * widening, widening)
        earlier = result.route


def _by_route(request: Request, problem: CodingProblem) -> Result:
    """Run this problem's route, and begin again without any compiled code that fails on the way."""
    request = request if problem is request.problem else replace(request, problem=problem)
    while True:
        try:
            route = Route(problem, request.settings, bool(request.hooks))
            result = _run(request, route, route.plans, None)
            if not request.settings.needs_optimum or not has_values(problem.signal) or result.is_exact:
                return result
            return _to_optimum(request, route, result)
        except Exception as error:
            switch_off_or_raise(error, request.settings.solver)


def _to_optimum(request: Request, route: Route, held: Result) -> Result:
    """Go on from codes within `rtol` to the optimum, with the default policy and with no hooks."""
    if is_out_of_reach(request.problem, held.codes):  # The backward pass will refuse it.
        return replace(held, exact=held.converged)
    further, plans, enough = route.to_optimum()
    result = _run(further, route, plans, held.to(further.problem.dtype), is_finish=True)
    return replace(result, exact=result.exact | (result._worst_residual < enough)).to(held.codes.dtype)


def _run(
    request: Request, route: Route, plans: tuple[Plan, ...], held: Result | None, is_finish: bool = False
) -> Result:
    """Run these stages, from the result that is `held` or else from the request's own start."""
    skipped = () if held is None else held.skipped
    # A sample that did not converge has had its budget. Only `exact=True` gives it another.
    rescues = bool(request.settings.exact) if is_finish else route.rescues
    for plan in plans:
        samples = None
        spent = 0.0
        if held is None and plan.family not in ("admm", "omp"):  # Those two take any sample, usable or not.
            is_precise = bool(request.problem.grid) and route.is_precise
            dtype = precise_dtype(request.problem.signal) if is_precise else request.problem.dtype
            held = None if _can_be_solved(request.problem, dtype).all() else _unsolved(request, dtype)
        if held is not None:
            if held.is_exact if plan.takes_converged else held.has_converged:
                continue
            if not len(samples := _entering(request.problem, held, plan, rescues)):
                continue
            if held.route:
                request = Request(request.problem, request.settings, held.codes, held.make_state)
                spent = 0.0 if plan.family == "admm" else float(held.n_iter[samples].float().mean())
        is_whole = samples is None or len(samples) == request.problem.n_samples
        part = request if samples is None or is_whole else request.select(samples)
        method, asked = route.choose_method(plan, part, spent)
        if method is None:
            skipped += (asked.label,)
            continue
        result = method.solve(asked)
        if plan.stands_for_optimum:
            result = replace(result, exact=result.converged)
        if held is None and (plan.family in ("admm", "omp") or result.has_converged):
            held = result
        else:
            held = commit(request.problem, held or _unsolved(request, result.codes.dtype), samples, result)
    held = held or _unsolved(request, request.problem.dtype)
    held.codes = held.codes.contiguous()
    held.skipped = skipped
    return held


def _entering(problem: CodingProblem, held: Result, plan: Plan, rescues: bool) -> Tensor:
    """The indices of the samples that need this stage."""
    status = held.status
    wanted = status == Status.UNCONFIRMED
    if plan.takes_converged:
        wanted |= status == Status.CONVERGED
    if rescues:
        wanted |= status == Status.MAX_ITER
        # Free atoms that are nearly alike can drive ρ below what float32 bears.
        broken = status == Status.NON_FINITE
        if not is_on_host(broken) or broken.any():
            wanted |= broken & _can_be_solved(problem, problem.dtype)
    return (wanted & ~held.exact).nonzero()[:, 0]


def _can_be_solved(problem: CodingProblem, dtype: torch.dtype) -> Tensor:
    """Which samples have usable inputs, and a signal whose energy does not overflow `dtype`."""
    energy = torch.linalg.vector_norm(problem.signal.flatten(1), dim=1, dtype=dtype).square()
    return problem.usable_samples() & (energy < math.inf)


def _unsolved(request: Request, dtype: torch.dtype) -> Result:
    """What is held before any method has run: the starting codes, and NaN for unusable samples."""
    problem = request.problem
    usable = _can_be_solved(problem, dtype)
    init = request.make_state()
    codes = problem.signal.new_zeros(problem.codes_shape) if init is None else init.fitted_to(problem).codes
    codes = codes.masked_fill(per_sample(~usable, codes), torch.nan)
    return Result.unsolved(problem, codes, torch.where(usable, Status.MAX_ITER, Status.NON_FINITE))
