"""Before an implicit backward pass: from codes within `rtol` to the optimum's, whose gradient is wanted.

A few wrong entries of the support hardly change the objective, but the gradient by tens of percent.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..core.devices import precise_dtype
from ..model.attempt import Accuracy, Attempt
from ..model.coding_problem import CodingProblem
from ..model.gap import MANY_CODES
from ..model.outcome import Outcome, Status, complain
from ..model.recognition import with_mask
from ..model.settings import Settings
from ..model.solvers import ADMM
from ..model.state import State
from .run import run, solve
from .table import choose_route

# Where Newton's steps cannot solve other terms, this tolerance brings their gradients within 5%.
FURTHER_RTOL = 1e-6
# Among few codes a single wrong one counts for more.
FOR_FEW_CODES = 1e-8


def polished_codes(
    problem: CodingProblem, settings: Settings, codes: Tensor, outcome: Outcome, exact: Tensor
) -> Tensor:
    """For the lasso, and the simplex."""
    if not len(samples := _unpolished(settings, outcome, exact)):
        return codes
    whole = len(samples) == len(codes)
    part = with_mask(problem if whole else problem.select(samples))
    own = Outcome(*(column[samples] for column in outcome._columns()))
    own.status.fill_(Status.CONVERGED)
    held = Attempt.at(part, codes if whole else codes[samples], own, exact[samples])
    # The route is that of the layer's defaults, as no hook or policy sees a backward pass.
    given = settings.solver
    further = replace(settings, solver=ADMM(backend=given.backend, compile=given.compile))
    route = choose_route(part, further, has_hooks=False, needs_optimum=True)
    route = route._replace(plans=tuple(plan for plan in route.plans if plan.accuracy is Accuracy.OPTIMUM))
    further = replace(further, solver=replace(further.solver, max_iter=_iterations(given, given.max_iter)))
    held = run(part, further, route, held.as_start(), held)
    _own_up(~held.exact, len(codes), settings)
    return held.codes if whole else codes.index_copy(0, samples, held.codes)


def polished_state(problem: CodingProblem, settings: Settings, state: State, outcome: Outcome) -> State:
    """For other terms."""
    if not len(samples := _unpolished(settings, outcome, outcome.n_iter == 0)):
        return state
    part = problem.select(samples).to(precise_dtype(problem.signal))
    solver = settings.solver
    needed = FURTHER_RTOL if part.signal.dtype == torch.float64 else 10 * FURTHER_RTOL
    few = part.codes_per_sample < MANY_CODES and part.signal.dtype == torch.float64
    rtol = min(solver.rtol or 1, FOR_FEW_CODES if few else needed)
    further = ADMM(
        rtol=rtol, max_iter=_iterations(solver, settings.backward_max_iter), backend=solver.backend
    )
    attempt = solve(part, replace(settings, solver=further), state.select(samples), needs_optimum=True)
    reached = attempt.outcome.primal_residual.maximum(attempt.outcome.dual_residual) <= needed
    _own_up(~(attempt.outcome.converged | reached), len(state.codes), settings)
    return state.with_rows(samples, attempt.make_state())


def _unpolished(settings: Settings, outcome: Outcome, exact: Tensor) -> Tensor:
    """A sample that did not converge has had its budget, and its warning."""
    stopped = outcome.converged | (outcome.status == Status.UNCONFIRMED)
    return (stopped & ~exact).nonzero()[:, 0] if settings.polishes_for_gradient else outcome.status[:0]


def _iterations(solver: ADMM, usual: int) -> int:
    """Whoever loosens `rtol` or lowers `max_iter` has asked for a cheaper backward pass too."""
    if solver.max_iter < ADMM.max_iter:
        usual = min(usual, solver.max_iter)
    return math.ceil(usual / solver._looseness)


def _own_up(failed: Tensor, total: int, settings: Settings) -> None:
    solver = settings.solver
    asked_for_less = solver._looseness > 1 or solver.max_iter < ADMM.max_iter
    if not asked_for_less and (count := int(failed.sum())):
        complain(
            f"The backward pass could not find the optimum's support of {count} of {total} samples, so their "
            "gradients are approximate. Add a small l2, raise lmbda, or raise max_iter and "
            "backward_max_iter; exact=False takes the rough gradient without this work.",
            solver,
        )
