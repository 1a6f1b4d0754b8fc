"""ADMM as a method: build the iteration, run the loop on it, and say truly how it ended."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..core.devices import is_on_host, precise_dtype
from ..core.per_sample import max_per_sample, norm_per_sample, per_sample
from ..model.background import centred, first_correlation
from ..model.coding_problem import CodingProblem
from ..model.gap import GapEstimate, Snapshot
from ..model.objective import evaluate, objective, zero_is_optimal
from ..model.outcome import Outcome, Stage, Status
from ..model.problem_data import Kind
from ..model.request import Accuracy, Request
from ..model.result import Result
from ..model.solvers import ADMM, Mode
from ..model.state import State
from ..model.units import least_rho
from ..progress import Iterates, Residuals, Suggestion
from .interface import Setup, padded, planned_batch
from .iteration import Iteration, TooDense
from .steps.protocol import Step, WorkingSet
from .suggest import suggest

# A visit to the loop costs as much as several of BPDN's iterations, and measuring the residuals as one.
PERIOD = 10
CHECK_EVERY = 5
# The paper updates CBPDN's ρ at every iteration. The default starts close enough to do with less.
STEERED_PERIOD = 5
SNAPSHOT_SIZE = 1 << 22
ACCELERATOR_SNAPSHOT_SIZE = 1 << 25
MOST_RHO = 1e5
# The dual variable vanishes where a constraint on the codes is idle, so its scale is at least this share of
# the atoms' first correlation with the signal.
IDLE_DUAL = 1e-3
# A cosine with the atoms that counts as none.
ORTHOGONAL = 1e-4


class ChosenStep(NamedTuple):
    """The step that the router has chosen, with its name and any step to fall back on."""

    name: str
    step: Step
    fallback: tuple[TooDense, Callable[[], Step]] | None
    obstacle: str | None
    """What keeps it off Triton."""


def admm(request: Request) -> Result:
    """Run ADMM for at most `max_iter` iterations. The request's budget is ignored."""
    given = request.problem
    settings = request.settings
    usable = given.usable_samples()
    if given.signal.is_meta and settings.mode is not Mode.COUNT:  # Only the shapes are wanted.
        settings = replace(settings, solver=replace(settings.solver, rtol=0.0, atol=0.0, max_iter=1))
    solver = settings.solver
    stops = settings.mode is not Mode.COUNT
    may_read = is_on_host(given.signal) and (stops or request.backend == "numba")
    problem = given if may_read and usable.all() else given.without_unusable(usable)
    problem, level = centred(problem.to(precise_dtype(given.signal)) if request.is_precise else problem)
    init = request.make_state()
    init = None if init is None else init.fitted_to(problem).shifted(-level)

    problem.begin_at(init)
    chosen: ChosenStep = request.choose_step(problem, settings, request.backend)
    iteration = Iteration(chosen.step, init, chosen.fallback)
    iteration.remembers = solver.penalty.policy_traits().iterates
    setup, zero = _setup(problem, solver, iteration, usable)
    verifies = request.accuracy is not Accuracy.START and settings.mode >= Mode.ITERATES
    estimate = GapEstimate(problem, request.rtol) if verifies else None
    setup = replace(
        setup,
        warm_rho=None if init is None else init.rho,
        gap=partial(_gap, estimate, iteration) if estimate and solver.per_sample else None,
        iterates=lambda rho: request.as_given(Iterates(*iteration.iterates(rho))),
    )
    if request.schedule is not None:  # The solve may have begun before.
        request.schedule.clear()
    is_observed = bool(request.hooks) or request.schedule is not None
    loop = chosen.step.loop(iteration, setup, solver, is_observed)
    outcome = loop.run(request.hooks, request.schedule)

    codes = iteration.codes()
    rho = outcome.rho
    broken = outcome.status == Status.NON_FINITE
    if init is not None or not solver.per_sample:
        codes.masked_fill_(per_sample(zero, codes), 0.0)
    if not may_read or broken.any():
        codes.masked_fill_(per_sample(broken, codes), math.nan)

    def state() -> State:
        return replace(iteration.state(), codes=codes, rho=rho)

    exact = zero & usable
    if request.accuracy is Accuracy.START:
        outcome.status.masked_fill_(outcome.converged & ~exact, Status.MAX_ITER)
    elif estimate and not solver.per_sample:
        _confirm_jointly(estimate, state(), outcome.status, outcome.converged & ~zero)
    # A short trial cannot show that a bound is infeasible.
    if stops and not problem.terms.loss.uses_lmbda and request.accuracy is not Accuracy.TRIAL:
        unmet = (outcome.status == Status.MAX_ITER) & _is_infeasible(problem, state(), solver.rtol)
        outcome.status.masked_fill_(unmet, Status.INFEASIBLE)
    if estimate and request.is_precise and problem.regularizer.uses_lmbda:
        background = state().background if problem.terms.background else None
        _flag_imprecise(problem, codes, background, given.dtype, outcome, request.rtol)

    stage = _stage(request, chosen, iteration.step, loop.count)
    result = Result.of(outcome._columns(), codes, exact, lambda: state().shifted(level), (stage,))
    result._log = outcome._log
    if problem.terms.background and (background := state().background) is not None:
        result.background = (background + level).masked_fill_(per_sample(broken, background), math.nan)
    return result.to(given.dtype)


def _stage(request: Request, chosen: ChosenStep, last: Step, count: int) -> Stage:
    """The stage as `solution.route` lists it, with the step that ran last."""
    given = request.problem
    name = chosen.name
    remarks = [request.label.reason]
    if last.problem.dtype != given.dtype:
        remarks.append("in float64")
    if isinstance(last, WorkingSet):
        remarks.append("on a working set")
    elif isinstance(chosen.step, WorkingSet):
        name += ", then on all codes"
        remarks.append("the codes were too dense for a working set")
    if chosen.obstacle:
        remarks.append(chosen.obstacle)
    return Stage("admm", last.backend, given.n_samples, count, "; ".join(remarks), name)


def _flag_imprecise(
    problem: CodingProblem,
    codes: Tensor,
    background: Tensor | None,
    dtype: torch.dtype,
    outcome: Outcome,
    rtol: float,
) -> None:
    """Mark the samples whose objective is spoilt when their codes are rounded to `dtype`."""
    before, after = (
        objective(problem, values.to(codes.dtype), background) for values in (codes, codes.to(dtype))
    )
    spoiled = ~(problem.share_of_objective(after - before, before) <= rtol / 2)
    outcome.status[outcome.converged & spoiled] = Status.IMPRECISE


def _setup(
    problem: CodingProblem, solver: ADMM, iteration: Iteration, usable: Tensor
) -> tuple[Setup, Tensor]:
    """What the loop needs to know, and which samples have zero codes for their solution."""
    # The torch step keeps ρz, which would overflow once z stands still and ρ doubles for ever.
    limits: dict[str, Any] = {"most_rho": MOST_RHO} if iteration.step.backend == "torch" else {}
    if (units := iteration.step.units) is None:
        lmbda_max, excess = problem.correlation_peaks()
        suggestion = suggest(problem, lmbda_max, solver._mode is Mode.OBJECTIVE)
        zero = excess <= 0
    else:
        one = torch.ones_like(units.rho.flatten())
        limits = {"least_rho": least_rho(problem, units.scale), "most_rho": MOST_RHO}
        suggestion = Suggestion(
            units.rho.flatten().clamp(min=limits["least_rho"]), one, one * math.nan, one, 0 * one
        )
        zero = zero_is_optimal(problem, units.rho)
    if problem.is_unpriced or not problem.regularizer.uses_lmbda:
        limits["least_dual"] = IDLE_DUAL * norm_per_sample(first_correlation(problem))
    zero &= solver._stops
    status = torch.where(usable, torch.where(zero, Status.CONVERGED, Status.MAX_ITER), Status.NON_FINITE)
    if problem.is_plain_lasso and not solver.atol:
        limits["trusts"] = partial(_above_rounding_error, solver.rtol)
    setup = Setup(
        suggestion,
        status,
        n_constraints=problem.codes_per_sample,
        n_unknowns=problem.codes_per_sample,
        **_pace(problem, solver),
        if_stalled="Try a small l2, or a larger lmbda.",
        evaluate=lambda: evaluate(problem, iteration.state()),
        **limits,
    )
    return setup, zero


def _pace(problem: CodingProblem, solver: ADMM) -> dict[str, Any]:
    """Iterations between updates of ρ, and between stopping tests."""
    steered = solver.penalty.policy_traits().steered
    periodic = problem.kind is Kind.PERIODIC
    is_default = steered and solver.per_sample
    if problem.kind is Kind.MATRIX or not problem.is_plain_lasso or (periodic and is_default):
        return {"period": PERIOD, "check_every": CHECK_EVERY}
    return {"period": STEERED_PERIOD if steered else 1, "check_every": 1 if periodic else CHECK_EVERY}


def _gap(estimate: GapEstimate, iteration: Iteration, positions: Tensor) -> Tensor:
    """How many tolerances these running samples are from their optimum."""
    count = len(positions)
    size = SNAPSHOT_SIZE if positions.is_cpu else ACCELERATOR_SNAPSHOT_SIZE
    if estimate.problem.grid and not positions.is_cpu:
        positions = padded(positions, planned_batch(count, estimate.problem.n_samples))
    parts = positions.split(max(1, size // estimate.problem.codes_per_sample))
    factors = [estimate.tolerances(iteration.snapshot(part)) for part in parts]
    return (torch.cat(factors) if len(factors) > 1 else factors[0])[:count]


def _confirm_jointly(estimate: GapEstimate, state: State, status: Tensor, stopped: Tensor) -> None:
    """Mark a joint solve as unconfirmed if it stopped, as the paper does, with too large a gap."""
    if len(samples := stopped.nonzero()[:, 0]):
        gap, value = estimate.estimate(Snapshot.of(estimate.problem.select(samples), state.select(samples)))
        if not gap.sum() <= estimate.rtol * value.sum():
            status[samples] = Status.UNCONFIRMED


def _is_infeasible(problem: CodingProblem, state: State, rtol: float) -> Tensor:
    """Which samples cannot meet their bound. By Farkas's lemma, no atom has a part in their multiplier."""
    q = state.multiplier
    lengths = problem.per_atom(norm_per_sample(problem.dictionary)).clamp(min=1e-30)
    correlation = max_per_sample(problem.magnitude(problem.operator.analyze(q)) / lengths)
    orthogonal = correlation <= ORTHOGONAL * norm_per_sample(q) / math.sqrt(math.prod(problem.grid))
    return orthogonal & (problem.overshoot(problem.residual(state.codes, state.background)) > 10 * rtol)


def _above_rounding_error(rtol: float, rho: Tensor, residuals: Residuals) -> Tensor:
    """Which small residuals are real. They also vanish by underflow, or when ρ freezes z."""
    limits = torch.finfo(rho.dtype)
    smallest = math.sqrt(limits.tiny) / max(rtol, limits.eps)
    size = residuals.primal_scale
    return (size > smallest) & (limits.eps * rho * size <= max(rtol, 1e-3) * residuals.dual_scale)
