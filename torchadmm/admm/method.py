"""ADMM as a method: build the iteration, run the loop on it, and say truly how it ended."""

import math
from dataclasses import replace
from functools import partial
from typing import Any, Protocol

import torch
from torch import Tensor

from ..core.budget import Budget
from ..core.outcome import Stage, Status
from ..core.settings import ADMM
from ..method.attempt import Aim, Attempt, Goal, Start
from ..method.costs import TYPICAL_ITERATIONS
from ..method.exactness import share_of_objective
from ..model.background import centred
from ..model.coding_problem import CodingProblem
from ..model.curvature import has_vertex
from ..model.gap import GapEstimate, Snapshot
from ..model.objective import duality_gap, objective, zero_is_optimal
from ..model.operators import per_sample
from ..model.state import State
from ..model.units import least_rho
from ..route.stages import HANDOVER_RTOL, fits_one_launch, fits_tiles, lists_codes
from ..route.triton_backend import obstacle
from ..tensors.devices import is_on_host, precise_dtype
from .interface import Iteration, PaddedBatch, Setup, padded, planned_batch
from .loop import Loop
from .policies import ResidualBalancing
from .progress import Residuals, Suggestion
from .splitting import SplittingIteration, first_pull
from .steps.factorised.lasso import TorchIteration
from .steps.working_set.lasso import ListedIteration
from .suggest import suggest
from .switching import SwitchingIteration

# A visit to the loop costs as much as several of BPDN's iterations, and measuring the residuals as one.
PERIOD, CHECK_EVERY = 10, 5
# The paper updates CBPDN's ρ at every iteration. The default starts close enough to do with less.
STEERED_PERIOD = 5
SNAPSHOT_SIZE = 1 << 22
ACCELERATOR_SNAPSHOT_SIZE = 1 << 25
# In place of a finish, residuals go down to this share of `rtol`, as far as float32 allows.
CLOSE_SHARE = 0.01
CLOSEST_RTOL = 1e-5
MOST_RHO = 1e5
# The dual variable vanishes where a constraint on the codes is idle, so its scale is at least this share of
# its start.
IDLE_DUAL = 1e-3
# A cosine with the atoms that counts as none.
ORTHOGONAL = 1e-4


class CodingIteration(Iteration, Protocol):
    @property
    def backend(self) -> str: ...

    def correlation_peaks(self) -> tuple[Tensor, Tensor]:
        """Per sample, the largest pull of Dᵀs on any code, and the most by which a pull exceeds its λ."""

    def snapshot(self, positions: Tensor) -> Snapshot:
        """The iterates of these of the running samples."""

    def codes(self) -> Tensor:
        """The current z of every sample."""

    def state(self) -> State: ...


def admm(given: CodingProblem, start: Start, goal: Goal, budget: Budget) -> Attempt:
    """Its own budget is `max_iter`."""
    solver = goal.settings.solver
    if goal.aim is Aim.TRIAL:
        # A vertex is not reached by waiting, and its finish needs only a rough start.
        trial = TYPICAL_ITERATIONS if has_vertex(given) else 3 * TYPICAL_ITERATIONS
        solver = replace(solver, max_iter=min(solver.max_iter, trial))
    if goal.aim is Aim.CLOSE:
        solver = replace(solver, rtol=min(solver.rtol, max(CLOSE_SHARE * solver.rtol, CLOSEST_RTOL)))
    if goal.aim is not Aim.START:
        attempt = iterate(given, start.make_state(), goal, solver, verify=True)
        if goal.aim is Aim.TRIAL:  # That verdict needs the whole budget.
            attempt.outcome.status.masked_fill_(attempt.outcome.status == Status.INFEASIBLE, Status.MAX_ITER)
        return attempt
    attempt = iterate(given, start.make_state(), goal, _for_a_start(given, goal), verify=False)
    status = attempt.outcome.status
    status.masked_fill_((status == Status.CONVERGED) & ~attempt.exact, Status.MAX_ITER)
    return attempt


def _for_a_start(problem: CodingProblem, goal: Goal) -> ADMM:
    """As far as iterations are cheaper than the active set's steps that they save."""
    solver, rank = goal.settings.solver, min(problem.dictionary.shape)
    if goal.backend == "numba":
        return replace(
            solver, rtol=min(0.3, HANDOVER_RTOL / math.sqrt(rank)), max_iter=TYPICAL_ITERATIONS // 2
        )
    # In torch each step factorises anew, so the support must be nearly right.
    most = min(solver.max_iter, max(3 * TYPICAL_ITERATIONS, 4 * rank))
    return replace(solver, rtol=max(solver.rtol, ADMM.rtol), max_iter=most)


def iterate(given: CodingProblem, init: State | None, goal: Goal, solver: ADMM, verify: bool) -> Attempt:
    """`verify` is whether the gap estimate must pass as well as the residuals."""
    usable, recording = given.usable_samples(), goal.recording
    if given.signal.is_meta:  # There are no values to stop by, and only the shapes are wanted.
        solver = replace(solver, rtol=0.0, atol=0.0, max_iter=1) if solver._stops_early else solver
    may_read = is_on_host(given.signal) and (solver._stops_early or goal.backend == "numba")
    problem = given if may_read and usable.all() else given.without_unusable(usable)
    problem, level = centred(problem.to(precise_dtype(given.signal)) if goal.precise else problem)
    init = init and init.fitted_to(problem).shifted(-level)
    if goal.backend == "triton" and (hindrance := obstacle(problem, solver)):
        goal = goal._replace(backend="torch", remark=f"; {hindrance}")
    iteration = _make_iteration(problem, init, goal, solver)
    began_on_working_set = getattr(iteration, "has_working_set", False)
    setup, zero = _setup(problem, solver, iteration, usable)
    estimate = GapEstimate(problem, goal.rtol) if verify and solver._verifies else None
    gap = partial(_gap, estimate, iteration) if estimate and solver.per_sample else None
    setup = replace(setup, warm_rho=None if init is None else init.rho, gap=gap)
    loop = _make_loop(problem, iteration, setup, solver, goal)
    outcome = loop.run(goal.hooks, None if recording is None else recording.schedule)

    codes, rho, broken = iteration.codes(), outcome.rho, outcome.status == Status.NON_FINITE
    if init is not None or not solver.per_sample:
        codes.masked_fill_(per_sample(zero, codes), 0.0)
    if not may_read or broken.any():
        codes.masked_fill_(per_sample(broken, codes), math.nan)

    def state() -> State:
        return replace(iteration.state(), codes=codes, rho=rho)

    if estimate and not solver.per_sample:
        _confirm_jointly(estimate, state(), outcome.status, outcome.converged & ~zero)
    if solver._stops_early and not problem.terms.loss.uses_lmbda:
        unmet = (outcome.status == Status.MAX_ITER) & _is_infeasible(problem, state(), solver.rtol)
        outcome.status.masked_fill_(unmet, Status.INFEASIBLE)
    reason = goal.reason if solver._stops_early else "a fixed count"
    if problem.signal.dtype != given.signal.dtype:
        reason += "; in float64"
    if began_on_working_set:
        kept = getattr(iteration, "has_working_set", False)
        reason += "; on a working set" if kept else "; the codes were too dense for a working set"
    route = (Stage("admm", iteration.backend, len(codes), loop.count, reason + goal.remark),)
    result = Attempt(codes, outcome, lambda: state().shifted(level), zero & usable, route)
    if problem.terms.background and (background := state().background) is not None:
        result.background = (background + level).masked_fill_(per_sample(broken, background), math.nan)
    if estimate and goal.precise and problem.terms.regularizer.uses_lmbda:
        b, rounded = state().background if problem.terms.background else None, codes.to(given.signal.dtype)
        before, after = (objective(problem, values.to(codes.dtype), b) for values in (codes, rounded))
        spoiled = ~(share_of_objective(problem, after - before, before) <= solver.rtol / 2)
        outcome.status[outcome.converged & spoiled] = Status.IMPRECISE
    return result.to(given.signal.dtype)


def _make_iteration(problem: CodingProblem, init: State | None, goal: Goal, solver: ADMM) -> CodingIteration:
    """The working set fills the recording's tape from a cold start. Other iterations leave it empty."""
    if not problem.is_plain_lasso or problem.geometry is not None:
        return SplittingIteration(problem, goal.settings, solver, goal.backend, init)
    if goal.backend == "triton":
        return _fused_iteration(problem, solver.relaxation, init)
    if goal.backend == "torch" and lists_codes(problem, goal.settings, solver):
        return SwitchingIteration(problem, solver, ListedIteration(problem, solver.relaxation, init))
    if goal.backend == "torch":
        return TorchIteration(problem, solver, init)
    if not problem.grid:
        from .steps.factorised.numba.matrix import FusedIteration

        return FusedIteration(problem, solver.relaxation, init)
    from .steps.working_set.numba.step import WorkingSetIteration

    if goal.recording is not None and init is None:  # The adjoint follows every term, so none may be dropped.
        return WorkingSetIteration(problem, solver.relaxation, init, 0.0, goal.recording.tape)
    sparse = WorkingSetIteration(problem, solver.relaxation, init, solver.rtol)
    return sparse if solver.backend == "numba" else SwitchingIteration(problem, solver, sparse)


def _fused_iteration(problem: CodingProblem, relaxation: float, init: State | None) -> CodingIteration:
    from .steps.factorised.triton.convolution import TiledConvolution, TransformedConvolution
    from .steps.factorised.triton.matrix import LargeMatrix, SmallMatrix

    if problem.grid:
        return (TiledConvolution if fits_tiles(problem) else TransformedConvolution)(
            problem, relaxation, init
        )
    return (SmallMatrix if fits_one_launch(problem) else LargeMatrix)(problem, relaxation, init)


def _make_loop(problem: CodingProblem, iteration: Iteration, setup: Setup, solver: ADMM, goal: Goal) -> Loop:
    if not getattr(iteration, "masks_finished_samples", False) and problem.grid and not problem.signal.is_cpu:
        iteration = PaddedBatch(iteration, len(problem.signal))
    if goal.backend != "triton":
        return Loop(iteration, setup, solver)
    from .steps.factorised.triton.balancing import with_fused_policy
    from .steps.factorised.triton.matrix import SmallMatrix, UnattendedLoop

    is_default = solver.penalty == ResidualBalancing() and solver.rho is None and solver.per_sample
    is_seen = goal.hooks or goal.recording is not None
    if (
        isinstance(iteration, SmallMatrix)
        and is_default
        and not (is_seen or solver.atol or solver.check_every)
    ):
        return UnattendedLoop(iteration, setup, solver)
    return Loop(iteration, setup, with_fused_policy(solver))


def _setup(problem: CodingProblem, solver: ADMM, iteration: Any, usable: Tensor) -> tuple[Setup, Tensor]:
    """The second value says which samples have zero codes for their solution."""
    limits: dict[str, Any] = {}
    if problem.is_plain_lasso:
        lmbda_max, excess = iteration.correlation_peaks()
        suggestion, zero = suggest(problem, lmbda_max, solver._verifies), excess <= 0
    else:
        units, one = iteration.units, torch.ones_like(iteration.units.rho.flatten())
        limits = {"least_rho": least_rho(problem, units.scale), "most_rho": MOST_RHO}
        suggestion = Suggestion(
            units.rho.flatten().clamp(min=limits["least_rho"]), one, one * math.nan, one, 0 * one
        )
        zero = zero_is_optimal(problem, units.rho)
    if problem.is_nnls or not problem.terms.regularizer.uses_lmbda:
        limits["least_dual"] = IDLE_DUAL * first_pull(problem).flatten(1).norm(dim=1)
    zero &= solver._stops_early
    status = torch.where(usable, torch.where(zero, Status.CONVERGED, Status.MAX_ITER), Status.NON_FINITE)
    if problem.is_plain_lasso and not solver.atol:
        limits["trusts"] = partial(_above_rounding_error, solver.rtol)
    size = problem.codes_per_sample
    return Setup(
        suggestion,
        status,
        size,
        size,
        *_pace(problem, solver),
        evaluate=lambda: evaluate(problem, iteration.state()),
        **limits,
    ), zero


def _pace(problem: CodingProblem, solver: ADMM) -> tuple[int, int]:
    """Iterations between updates of ρ, and between stopping tests. Fixed counts depend on the first."""
    steered = solver.penalty.policy_traits().steered
    if not problem.grid or not problem.is_plain_lasso:
        return PERIOD, CHECK_EVERY
    if problem.geometry is None and steered and solver._verifies and solver.per_sample:
        return PERIOD, CHECK_EVERY
    return STEERED_PERIOD if steered else 1, 1 if problem.geometry is None else CHECK_EVERY


def _gap(estimate: GapEstimate, iteration: CodingIteration, positions: Tensor) -> Tensor:
    count, size = len(positions), SNAPSHOT_SIZE if positions.is_cpu else ACCELERATOR_SNAPSHOT_SIZE
    if estimate.problem.grid and not positions.is_cpu:
        positions = padded(positions, planned_batch(count, len(estimate.problem.signal)))
    parts = positions.split(max(1, size // estimate.problem.codes_per_sample))
    factors = [estimate.tolerances(iteration.snapshot(part)) for part in parts]
    return (torch.cat(factors) if len(factors) > 1 else factors[0])[:count]


def _confirm_jointly(estimate: GapEstimate, state: State, status: Tensor, stopped: Tensor) -> None:
    """Joint mode is the paper's, so it stops where the paper does, and can only own up afterwards."""
    if len(samples := stopped.nonzero()[:, 0]):
        gap, value = estimate.estimate(Snapshot.of(estimate.problem.select(samples), state.select(samples)))
        if not gap.sum() <= estimate.rtol * value.sum():
            status[samples] = Status.UNCONFIRMED


def _is_infeasible(problem: CodingProblem, state: State, rtol: float) -> Tensor:
    """By Farkas's lemma, the multiplier then runs off in a direction that no atom has a part in."""
    q = state.multiplier
    lengths = problem.per_atom(problem.dictionary.flatten(1).norm(dim=1)).clamp(min=1e-30)
    pull = (problem.pull(problem.operator.analyze(q)) / lengths).flatten(1).amax(1)
    orthogonal = pull <= ORTHOGONAL * q.flatten(1).norm(dim=1) / math.sqrt(math.prod(problem.grid))
    return orthogonal & (problem.overshoot(problem.residual(state.codes, state.background)) > 10 * rtol)


def _above_rounding_error(rtol: float, rho: Tensor, residuals: Residuals) -> Tensor:
    """Residuals also vanish when their squares underflow, or when ρ is so large that z cannot move."""
    limits = torch.finfo(rho.dtype)
    smallest = math.sqrt(limits.tiny) / max(rtol, limits.eps)
    size = residuals.primal_scale
    return (size > smallest) & (limits.eps * rho * size <= max(rtol, 1e-3) * residuals.dual_scale)


@torch.no_grad()
def evaluate(problem: CodingProblem, state: State) -> dict[str, Tensor]:
    values = {"objective": objective(problem, state.codes, state.background)}
    return values | (
        {"duality_gap": duality_gap(problem, state.codes, state.multiplier)} if problem.is_lasso else {}
    )
