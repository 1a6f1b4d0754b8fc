"""The exact finish: solve on the support, check the optimality conditions, repair the support, repeat.

With c = Dᵀ(s − Dx) − l2·x, the codes are optimal when c = λ·sign(x) on the support and |c| ≤ λ off it.
Repairs can cycle when the support is far from right. ADMM then goes on to a tighter tolerance.
"""

from dataclasses import replace

import torch
from torch import Tensor

from ..core.outcome import Outcome, Status
from ..core.settings import ADMM
from ..model.coding_problem import CodingProblem
from ..model.devices import precise_dtype
from ..model.operators import per_sample
from ..model.state import State
from .backend import choose_backend, make_support_system
from .iterating import Result, iterate

ATTEMPTS = 6
REPAIRS = 20
# Each repair reduces the error on the support by this factor, in at most this many steps.
REPAIR_RTOL, REPAIR_MAX_ITER = 1e-5, 5000
REMEDY = "The exact finish could not certify them: raise max_iter or lmbda, or add a small l2."


def finish_exactly(problem: CodingProblem, solver: ADMM, result: Result) -> Result:
    usable = result.outcome.status != Status.NON_FINITE
    precise = problem.without_unusable(usable).to(precise_dtype(problem.signal))
    # The conditions must hold to this fraction of λmax.
    tolerance = torch.finfo(precise.signal.dtype).eps ** 0.7
    codes = result.codes.to(precise.signal.dtype, copy=True)
    status, n_iter, rho, primal, dual = (column.clone() for column in result.outcome._columns())

    pending = usable.nonzero()[:, 0]
    state = result.make_state().select(pending)
    tighter = replace(solver, rho=None, rtol=solver.rtol or 1e-3, atol=0.0)
    for attempt in range(ATTEMPTS):
        if not len(pending):
            break
        part = precise.select(pending)
        if attempt:
            tighter = replace(tighter, rtol=tighter.rtol / 10)
            resumed = iterate(part, tighter, state.fitted_to(part))
            state = resumed.make_state()
            n_iter[pending] += resumed.outcome.n_iter
            codes[pending] = resumed.codes
        repaired, violation = _repair(part, codes[pending], choose_backend(part, solver), tolerance)
        certified = violation <= tolerance
        done = pending[certified]
        codes[done], primal[done], dual[done] = repaired[certified], 0.0, violation[certified].to(dual.dtype)
        status[pending] = torch.where(certified, Status.CONVERGED, Status.MAX_ITER)
        pending, state = pending[~certified], state.select(~certified)

    final = codes.to(problem.signal.dtype)
    outcome = Outcome(status, n_iter, rho, primal, dual)
    return Result(final, outcome, result.backend, lambda: State.at(problem, final, rho), REMEDY)


def _repair(problem: CodingProblem, codes: Tensor, backend: str, tolerance: float) -> tuple[Tensor, Tensor]:
    """The repaired codes, and by what fraction of λmax each sample violates the conditions."""
    signs = codes.sign()
    scale = problem.operator.analyze(problem.signal).flatten(1).abs().amax(1)
    scale = scale.clamp(min=torch.finfo(scale.dtype).tiny)
    violation = torch.full_like(scale, torch.inf)
    pending = torch.arange(len(codes), device=codes.device)
    settled = torch.zeros_like(pending, dtype=torch.bool)
    for _ in range(REPAIRS):
        part, x, sign = problem.select(pending), codes[pending], signs[pending]
        correlation = part.operator.analyze(part.residual(x)) - part.l2 * x
        excess = torch.where(sign != 0, 0.0, part.pull(correlation) - part.thresholds).clamp(min=0)
        error = torch.where(sign != 0, correlation - part.lmbda * sign, 0.0)
        violation[pending] = torch.maximum(excess, error.abs()).flatten(1).amax(1) / scale[pending]
        going_on = violation[pending] > tolerance
        if not going_on.any():
            break
        # Codes enter only once none is leaving; doing both at once cycles far more often.
        entering = (excess > per_sample(tolerance * scale[pending], x)) & per_sample(settled, x)
        sign = torch.where(entering, correlation.sign(), sign)[going_on]
        pending, part, x = pending[going_on], part.select(going_on.nonzero()[:, 0]), x[going_on]

        system = make_support_system(part, sign != 0, backend)
        x += system.solve(correlation[going_on] - part.lmbda * sign, REPAIR_RTOL, REPAIR_MAX_ITER)[0]
        leaving = x * sign < 0
        codes[pending], signs[pending] = x.masked_fill(leaving, 0.0), sign.masked_fill(leaving, 0.0)
        settled = ~leaving.flatten(1).any(1)
    return codes, violation
