"""The runner: it takes the stages of a route in turn, each with the samples that still need it."""

from dataclasses import replace

import torch
from torch import Tensor

from ..core.budget import UNLIMITED
from ..core.devices import has_values, is_on_host, precise_dtype
from ..model.attempt import Accuracy, Attempt, Observers, Start
from ..model.coding_problem import CodingProblem
from ..model.commit import commit
from ..model.operators import per_sample
from ..model.outcome import Stage, Status
from ..model.outliers import capped, reaches_cap
from ..model.recognition import with_mask
from ..model.settings import Settings
from ..model.solvers import Mode
from ..model.state import State
from .backends import failures, switch_off_or_raise
from .budgets import stage_budget
from .stages import Plan
from .table import Route, choose_route

WIDER_CAP = 30.0
UNOBSERVED = Observers()


def solve(
    problem: CodingProblem,
    settings: Settings,
    init: State | None = None,
    observers: Observers = UNOBSERVED,
    needs_optimum: bool = False,
    planned: Route | None = None,
) -> Attempt:
    """Failures show in the outcome's status. Many like problems may share a route that was `planned` for one.

    A robust loss sees its outliers capped. A sample whose fit comes near its cap is solved with a wider one.
    """
    if not len(problem.signal):
        empty = _unsolved(problem, None, problem.signal.dtype)
        return empty.with_state(
            State(empty.codes, problem.signal, problem.signal if problem.terms.background else None)
        )
    start = Start() if init is None else Start(init.codes, lambda: init)
    may_change = (settings.mode is Mode.OBJECTIVE or settings.exact) and has_values(problem.signal)
    problem = with_mask(problem) if may_change else problem
    needs_optimum = needs_optimum or bool(settings.exact)
    widening = problem.signal.new_ones(1) if may_change else None
    earlier: tuple[Stage, ...] = ()
    while True:
        posed = problem if widening is None else capped(problem, per_sample(widening, problem.signal))
        try:
            route = planned
            if route is None or failures:  # It may name the kernels, which have failed since.
                route = choose_route(posed, settings, observers.hooks is not None, needs_optimum)
            attempt = run(posed, settings, route, start, None, observers)
        except Exception as error:
            switch_off_or_raise(error, settings.solver)
            continue
        attempt.route = (*earlier, *attempt.route)
        if widening is None or posed is problem:
            return attempt
        reached = reaches_cap(problem, posed, posed.residual(attempt.codes, attempt.background))
        if not reached.any():
            return attempt
        widening = torch.where(reached, WIDER_CAP * widening, widening)
        earlier = attempt.route


def run(
    problem: CodingProblem,
    settings: Settings,
    route: Route,
    start: Start,
    held: Attempt | None,
    observers: Observers = UNOBSERVED,
) -> Attempt:
    """Go on from what is held. Methods begin at `start` until one of them has done better."""
    plans = list(route.plans)
    skipped = list[Stage]()
    if held is None and plans[0].family in ("admm", "omp"):  # Those two take every sample, usable or not.
        first = plans.pop(0)
        goal = route.goal(first, first.methods[0], problem, settings)._replace(observers=observers)
        held = goal.method.solve(problem, start, goal, UNLIMITED)
        start = held.as_start()
    elif held is None:
        init = start.make_state()
        dtype = precise_dtype(problem.signal) if route.precise and problem.grid else problem.signal.dtype
        held = _unsolved(problem, None if init is None else init.fitted_to(problem).codes, dtype)
    for plan in plans:
        if is_on_host(held.exact) and held.is_exact:
            break
        if not len(samples := _entering(problem, held, plan, route)):
            continue
        part = problem
        own_start = start
        if len(samples) < len(problem.signal):
            part = problem.select(samples)
            own_start = start.select(samples)
        budget = stage_budget(part, own_start, held.outcome.n_iter[samples], plan, settings, route)
        chosen = route.choose_method(plan, part, own_start, settings, budget)
        if isinstance(chosen, Stage):
            skipped.append(chosen)
            continue
        attempt = chosen.method.solve(part, own_start, chosen, budget)
        held = commit(problem, held, samples, attempt)
        if len(samples) == len(problem.signal) and attempt.is_exact:
            break
        start = held.as_start()
    return replace(held, codes=held.codes.contiguous(), skipped=tuple(skipped))


def _entering(problem: CodingProblem, held: Attempt, plan: Plan, route: Route) -> Tensor:
    status = held.outcome.status
    wanted = status == Status.UNCONFIRMED
    if plan.accuracy is Accuracy.OPTIMUM:
        wanted |= status == Status.CONVERGED
    if route.rescues:
        wanted |= status == Status.MAX_ITER
        # Free atoms that are nearly alike can drive ρ below what float32 bears.
        broken = status == Status.NON_FINITE
        if not is_on_host(broken) or broken.any():
            wanted |= broken & _can_be_solved(problem, problem.signal.dtype)
    return (wanted & ~held.exact).nonzero()[:, 0]


def _can_be_solved(problem: CodingProblem, dtype: torch.dtype) -> Tensor:
    energy = torch.linalg.vector_norm(problem.signal.flatten(1), dim=1, dtype=dtype).square()
    return problem.usable_samples() & energy.isfinite()


def _unsolved(problem: CodingProblem, codes: Tensor | None, dtype: torch.dtype) -> Attempt:
    """What is held before any method has run. A signal may overflow the `dtype` of the solve."""
    usable = _can_be_solved(problem, dtype)
    if codes is None:
        codes = problem.signal.new_zeros(()).expand(problem.codes_shape)
    if len(usable) and not usable.all():
        codes = codes.masked_fill(per_sample(~usable, codes), torch.nan)
    return Attempt.unsolved(problem, codes, torch.where(usable, Status.MAX_ITER, Status.NON_FINITE))
