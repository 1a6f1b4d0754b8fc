"""The runner: it takes the steps of a route in turn, each with the samples that still need it."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from ..admm.method import admm
from ..admm.progress import IterationHook
from ..core.budget import Budget
from ..core.outcome import Stage, Status
from ..core.settings import ADMM
from ..lasso.active_set.method import active_set
from ..lasso.descent.method import descent
from ..lasso.omp import omp
from ..method.attempt import Aim, Attempt, Goal, Recording, Start
from ..method.commit import commit
from ..method.costs import TYPICAL_ITERATIONS, budget_for
from ..method.settings import Settings
from ..model.coding_problem import CodingProblem
from ..model.operators import per_sample
from ..model.outliers import capped, reaches_cap
from ..model.recognition import with_mask
from ..model.state import State
from ..refine.newton import newton
from ..refine.proximal_newton import proximal_newton
from ..route.backends import failures, or_on_torch
from ..route.stages import Route, Step, plan
from ..tensors.devices import has_values, is_on_host, precise_dtype

Method = Callable[[CodingProblem, Start, Goal, Budget], Attempt | None]
METHODS: dict[str, Method] = {
    "admm": admm,
    "active-set": active_set,
    "descent": descent,
    "newton": newton,
    "omp": omp,
    "proximal-newton": proximal_newton,
}
ITERATING = ("admm", "newton")
# Budgets, as multiples of ADMM's work: for a shortcut, where ADMM would do as well, and where it would not.
SHORTCUT_EFFORT = 0.5
OPTIONAL_EFFORT = 1.5
NEEDED_EFFORT = 5.0
WIDER_CAP = 30.0


def solve(
    problem: CodingProblem,
    settings: Settings,
    init: State | None = None,
    hooks: Sequence[IterationHook] | None = None,
    recording: Recording | None = None,
    needs_optimum: bool = False,
    planned: Route | None = None,
) -> Attempt:
    """Failures show in the outcome's status. With empty `hooks`, a solve still counts as watched.

    Many solves of like problems may share a route that was `planned` for one of them.
    """
    if not len(problem.signal):
        empty = _unsolved(problem, None, problem.signal.dtype)
        background = problem.signal if problem.terms.background else None
        return replace(empty, make_state=lambda: State(empty.codes, problem.signal), background=background)
    start = Start() if init is None else Start(init.codes, lambda: init)

    def solve_as_given(posed: CodingProblem) -> Attempt:
        route = planned
        if route is None or failures:  # It may name the kernels, which have failed since.
            route = plan(posed, settings, hooks is not None, needs_optimum or bool(settings.exact))
        first, *others = route.steps
        if first.method not in ("admm", "omp"):  # Those two take every sample, usable or not.
            dtype = precise_dtype(posed.signal) if route.precise and posed.grid else posed.signal.dtype
            codes = None if init is None else init.fitted_to(posed).codes
            return run(posed, settings, route, _unsolved(posed, codes, dtype), start)
        if recording is not None:
            recording.clear()
        goal = _goal(first, settings, route)._replace(hooks=hooks or (), recording=recording)
        held = METHODS[first.method](posed, start, goal, budget_for(posed, TYPICAL_ITERATIONS, 1.0, None))
        assert held is not None
        return run(posed, settings, route._replace(steps=tuple(others)), held, held.as_start())

    if settings.seeks_optimum and has_values(problem.signal):
        return or_on_torch(
            partial(_with_outliers_capped, with_mask(problem), solve_as_given), settings.solver
        )
    return or_on_torch(partial(solve_as_given, problem), settings.solver)


def run(problem: CodingProblem, settings: Settings, route: Route, held: Attempt, start: Start) -> Attempt:
    """Go on from what is held. Methods begin at `start` until one of them has done better."""
    for step in route.steps:
        if is_on_host(held.exact) and held.is_exact:
            break
        samples = _entering(problem, held, step, route)
        if not len(samples):
            continue
        part, own_start = problem, start
        if len(samples) < len(problem.signal):
            part, own_start = problem.select(samples), start.select(samples)
        budget = _budget(part, own_start, held.outcome.n_iter[samples], step, settings, route)
        attempt = METHODS[step.method](part, own_start, _goal(step, settings, route), budget)
        if attempt is not None:
            held = commit(problem, held, samples, attempt)
            if len(samples) == len(problem.signal) and attempt.is_exact:
                break
            start = held.as_start()
    return replace(held, codes=held.codes.contiguous())


def _goal(step: Step, settings: Settings, route: Route) -> Goal:
    backend = route.iterating_backend if step.method in ITERATING else route.finishing_backend
    precise = route.precise and not step.tries_float32
    remark = f"; {route.obstacle}" if route.obstacle else ""
    return Goal(step.aim, step.reason, settings, backend, precise, remark=remark)


def _budget(
    problem: CodingProblem, start: Start, n_iter: Tensor, step: Step, settings: Settings, route: Route
) -> Budget:
    """What ADMM would need is taken to be the usual, unless it has already run longer."""
    max_iter, spent = settings.solver.max_iter, float(n_iter.float().mean())
    has_failed = spent >= max_iter and not (route.needs_optimum and problem.is_least_squares)
    # ADMM is slow where only a constraint keeps the codes sparse.
    is_needed = (route.needs_optimum and not has_failed) or problem.is_nnls or problem.is_mixture
    is_needed = is_needed or (has_failed and problem.is_lasso)
    if route.needs_optimum and not problem.is_least_squares:  # ADMM is slow to get that near.
        iterations: float = max_iter
    elif has_failed or settings.exact:
        iterations = max(spent, max_iter, ADMM.max_iter)
    else:
        iterations = max(spent, min(max_iter, TYPICAL_ITERATIONS))
    nonzeros = None
    if start.codes is not None and problem.grid and route.iterating_backend == "numba":
        nonzeros = int(start.codes.count_nonzero()) / len(start.codes)
    effort = NEEDED_EFFORT if is_needed else OPTIONAL_EFFORT
    return budget_for(problem, iterations, SHORTCUT_EFFORT if step.is_shortcut else effort, nonzeros)


def _entering(problem: CodingProblem, held: Attempt, step: Step, route: Route) -> Tensor:
    status = held.outcome.status
    wanted = status == Status.UNCONFIRMED
    if step.aim is Aim.OPTIMUM:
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


def _with_outliers_capped(problem: CodingProblem, solve: Callable[[CodingProblem], Attempt]) -> Attempt:
    """A sample whose fit comes near its cap is solved again, with a wider one."""
    widening = problem.signal.new_ones(1)
    earlier: tuple[Stage, ...] = ()
    while True:
        posed = capped(problem, per_sample(widening, problem.signal))
        attempt = solve(posed)
        attempt.route = (*earlier, *attempt.route)
        if posed is problem:
            return attempt
        reached = reaches_cap(problem, posed, posed.residual(attempt.codes, attempt.background))
        if not reached.any():
            return attempt
        widening, earlier = torch.where(reached, WIDER_CAP * widening, widening), attempt.route
