"""Run the loop on a canonical problem."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..core.iteration import Plan
from ..core.loop import Loop, Schedule
from ..core.outcome import Outcome, Status, report_failures
from ..core.progress import IterationHook, Residuals
from ..core.settings import ADMM
from ..model.coding_problem import CodingProblem
from ..model.devices import is_on_host
from ..model.doubt import Glimpse, Judge
from ..model.objective import duality_gap, objective
from ..model.operators import per_sample
from ..model.state import State
from .backend import CodingIteration, choose_backend, make_iteration
from .recipe import Recipe
from .suggest import suggest
from .trace import Trace

# BPDN's iterations are so cheap that a visit to the loop costs as much as several of them.
MATRIX_PERIOD = 10
# Measuring the residuals costs about as much as an iteration.
CHECK_EVERY = 5
# The paper updates CBPDN's ρ at every iteration. The default starts close enough to do with less.
STEERED_PERIOD, VERIFIED_PERIOD = 5, 10
GLIMPSE_SIZE = 1 << 22


@dataclass(eq=False)
class Result:
    codes: Tensor
    outcome: Outcome
    backend: str
    make_state: Callable[[], State]
    remedy: str | None = None

    def report(self, recipe: Recipe) -> None:
        solver = recipe.solver
        report_failures(
            self.outcome, replace(solver, rtol=solver.rtol or 1e-3) if recipe.exact else solver, self.remedy
        )


def iterate(
    problem: CodingProblem,
    solver: ADMM,
    init: State | None = None,
    hooks: Sequence[IterationHook] = (),
    trace: Trace | None = None,
    verify: bool = True,
) -> Result:
    """Without `verify` samples stop on their residuals alone, for a caller that finishes them exactly."""
    if not len(problem.signal):
        return empty_result(problem)
    if problem.signal.is_meta:  # There are no values to stop by, and only the shapes are wanted.
        solver = replace(solver, rtol=0.0, atol=0.0, max_iter=1) if solver._stops_early else solver
    backend = choose_backend(problem, solver)
    may_read = is_on_host(problem.signal) and (solver._stops_early or backend == "numba")
    usable = usable_samples(problem)
    if not (may_read and usable.all()):
        problem = problem.without_unusable(usable)
    tape: list[Any] = []
    iteration = make_iteration(problem, solver, backend, init, None if trace is None else tape)

    lmbda_max, excess = iteration.correlation_peaks()
    zero = (excess <= 0) & solver._stops_early
    status = torch.where(usable, torch.where(zero, Status.CONVERGED, Status.MAX_ITER), Status.NON_FINITE)
    size, verify = problem.codes_per_sample, verify and solver._verifies
    period, check_every = _pace(problem, solver)
    plan = Plan(
        suggest(problem, lmbda_max, solver._verifies),
        status,
        n_constraints=size,
        n_unknowns=size,
        period=period,
        check_every=check_every,
        warm_rho=None if init is None else init.rho,
        trusts=None if solver.atol else partial(_above_rounding_error, solver.rtol),
        doubt=partial(_doubt, Judge(problem, solver.rtol), iteration)
        if verify and solver.per_sample
        else None,
        evaluate=lambda: evaluate(problem, iteration.state()),
    )
    schedule: Schedule = []
    outcome = Loop(iteration, plan, solver).run(hooks, None if trace is None else schedule)
    if trace is not None:
        trace.counts.extend(torch.tensor(count, device="cpu") for count, _ in schedule)
        trace.penalties.extend(rho for _, rho in schedule)
        trace.tape.extend(tape)
        tape.clear()  # The iteration lives as long as the result.

    codes = iteration.codes()
    if init is not None or not solver.per_sample:
        codes.masked_fill_(per_sample(zero, codes), 0.0)
    broken = outcome.status == Status.NON_FINITE
    if not may_read or broken.any():
        codes.masked_fill_(per_sample(broken, codes), math.nan)
    result = Result(
        codes, outcome, iteration.backend, lambda: replace(iteration.state(), codes=codes, rho=outcome.rho)
    )
    if verify and not solver.per_sample and outcome.converged.any():
        _confirm_jointly(problem, result, solver.rtol)
    return result


def _pace(problem: CodingProblem, solver: ADMM) -> tuple[int, int]:
    """Iterations between updates of ρ, and between stopping tests. Fixed counts depend on the first."""
    steered = solver.penalty.policy_traits().steered
    if not problem.grid:
        return MATRIX_PERIOD, CHECK_EVERY
    if problem.geometry is not None:
        return STEERED_PERIOD if steered else 1, CHECK_EVERY
    if steered and solver._verifies and solver.per_sample:
        return VERIFIED_PERIOD, CHECK_EVERY
    return STEERED_PERIOD if steered else 1, 1


def _doubt(judge: Judge, iteration: CodingIteration, positions: Tensor) -> Tensor:
    parts = positions.split(max(1, GLIMPSE_SIZE // judge.problem.codes_per_sample))
    pairs = (judge.estimate(iteration.glimpse(part)) for part in parts)
    return torch.cat([excess / (judge.rtol * value) for excess, value in pairs]).nan_to_num(
        torch.inf, torch.inf
    )


def _confirm_jointly(problem: CodingProblem, result: Result, rtol: float) -> None:
    """Joint mode is the paper's, so it stops where the paper does, and can only own up afterwards."""
    samples = (result.outcome.converged & (result.outcome.n_iter > 0)).nonzero()[:, 0]
    if len(samples):
        glimpse = Glimpse.of(
            problem.select(samples), result.codes[samples], result.make_state().multiplier[samples]
        )
        excess, value = Judge(problem, rtol).estimate(glimpse)
        if not excess.sum() <= rtol * value.sum():
            result.outcome.status[samples] = Status.UNCONFIRMED


def usable_samples(problem: CodingProblem) -> Tensor:
    """On an accelerator a tensor λ is not checked beforehand, so a negative one is caught here."""
    total = problem.signal.flatten(1).sum(1) + problem.dictionary.sum()
    if problem.weights is not None:
        total = total + problem.weights.flatten(1).sqrt().sum(1)
    return total.isfinite() & (problem.lmbda.flatten(1).amin(1) >= 0)


def _above_rounding_error(rtol: float, rho: Tensor, residuals: Residuals) -> Tensor:
    """Residuals also vanish when their squares underflow, or when ρ is so large that z cannot move."""
    limits = torch.finfo(rho.dtype)
    smallest = math.sqrt(limits.tiny) / max(rtol, limits.eps)
    size = residuals.primal_scale
    return (size > smallest) & (limits.eps * rho * size <= max(rtol, 1e-3) * residuals.dual_scale)


def evaluate(problem: CodingProblem, state: State) -> dict[str, Tensor]:
    return {
        "objective": objective(problem, state.codes),
        "duality_gap": duality_gap(problem, state.codes, state.multiplier),
    }


def empty_result(problem: CodingProblem) -> Result:
    codes, nothing = problem.signal.new_zeros(problem.codes_shape), problem.signal.new_zeros(0)
    outcome = Outcome(nothing.long(), nothing.long(), nothing, nothing, nothing)
    return Result(
        codes, outcome, "torch", lambda: State(codes, problem.signal, codes, problem.signal, nothing)
    )
