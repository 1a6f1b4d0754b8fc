"""Before an implicit backward pass: from codes within `rtol` to the optimum's, whose gradient is wanted.

A few wrong entries of the support hardly change the objective, but the gradient by tens of percent.
"""

from dataclasses import replace

import torch
from torch import Tensor

from ..core.outcome import Outcome, Status, complain
from ..core.settings import ADMM
from ..model.coding_problem import CodingProblem
from ..model.devices import precise_dtype
from ..model.gap import MANY_CODES
from ..model.recognition import with_mask
from ..model.state import State
from .result import Result
from .route import settling
from .run import describe, run, solve
from .settings import Settings

# Other terms have no exact finish. The first tolerance brings their gradients within 5%. Among few codes a
# single wrong one counts for more, so those aim for the second.
FURTHER_RTOL, FOR_FEW_CODES = 1e-6, 1e-8


def _unsettled(settings: Settings, outcome: Outcome, settled: Tensor) -> Tensor:
    """A sample that did not converge has had its budget, and its warning."""
    stopped = outcome.converged | (outcome.status == Status.UNCONFIRMED)
    return (stopped & ~settled).nonzero()[:, 0] if settings.settles else outcome.status[:0]


def settled_codes(
    problem: CodingProblem, settings: Settings, codes: Tensor, outcome: Outcome, settled: Tensor
) -> Tensor:
    """For the lasso."""
    if not len(samples := _unsettled(settings, outcome, settled)):
        return codes
    part = with_mask(problem.select(samples))
    result = Result.at(part, codes[samples])
    result.outcome.rho = outcome.rho[samples]
    run(
        part, settings, settling(describe(part, settings, False), settings.solver, "for the gradient"), result
    )
    _own_up(~result.settled, len(codes), settings)
    return result.codes if len(samples) == len(codes) else codes.index_copy(0, samples, result.codes)


def settled_state(problem: CodingProblem, settings: Settings, state: State, outcome: Outcome) -> State:
    """For other terms."""
    if not len(samples := _unsettled(settings, outcome, outcome.n_iter == 0)):
        return state
    part, solver = problem.select(samples).to(precise_dtype(problem.signal)), settings.solver
    needed = FURTHER_RTOL if part.signal.dtype == torch.float64 else 10 * FURTHER_RTOL
    few = part.codes_per_sample < MANY_CODES and part.signal.dtype == torch.float64
    rtol = min(solver.rtol or 1, FOR_FEW_CODES if few else needed)
    further = ADMM(rtol=rtol, max_iter=settings.backward_max_iter, backend=solver.backend)
    result = solve(part, replace(settings, solver=further), state.select(samples))
    reached = result.outcome.primal_residual.maximum(result.outcome.dual_residual) <= needed
    _own_up(~(result.outcome.converged | reached), len(state.codes), settings)
    return state.with_rows(samples, result.make_state())


def _own_up(failed: Tensor, total: int, settings: Settings) -> None:
    if count := int(failed.sum()):
        complain(
            f"The backward pass could not settle the support of {count} of {total} samples, so their "
            "gradients are approximate. Add a small l2, raise lmbda, or raise max_iter and "
            "backward_max_iter; exact=False takes the rough gradient without this work.",
            settings.solver,
        )
