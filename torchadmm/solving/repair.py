"""The exact finish of a large convolution: solve on the support, repair the support, and repeat.

With c = Dᵀ(s − Dx) − l2·x, the codes are optimal when c = λ·sign(x) on the support and |c| ≤ λ off it.
Repairs work on the candidates, the codes whose |c| is near λ or above, and all codes are checked at the end.
They can cycle when the support is far from right, so ADMM first goes on to a tighter tolerance, and again if
they fail.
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
from .backend import SupportSystem, choose_backend, make_support_system
from .iterating import Result, iterate

FIRST_RTOL, ATTEMPTS = 2e-4, 4
SCANS, REPAIRS, REPAIR_MAX_ITER = 4, 50, 5000
# While the support changes, a repair need only reduce the error on it by this factor.
ROUGH_RTOL = 0.05
CANDIDATE = 0.9
REMEDY = "The exact finish could not certify them: raise max_iter or lmbda, or add a small l2."


def finish_by_repairs(problem: CodingProblem, solver: ADMM, result: Result) -> Result:
    status, n_iter, rho, primal, dual = (column.clone() for column in result.outcome._columns())
    usable, final = status != Status.NON_FINITE, result.codes
    precise = problem.without_unusable(usable).to(precise_dtype(problem.signal))
    # The conditions must hold to this fraction of the largest correlation that the signal could have.
    tolerance = torch.finfo(precise.signal.dtype).eps ** 0.7

    pending, codes, state = usable.nonzero()[:, 0], final, None
    tighter = replace(solver, rho=None, rtol=min(solver.rtol or FIRST_RTOL, FIRST_RTOL), atol=0.0)
    for attempt in range(ATTEMPTS):
        if not len(pending):
            break
        part = precise.select(pending)
        if attempt:
            state = result.make_state().select(pending) if state is None else state
            tighter = replace(tighter, rtol=tighter.rtol / 10)
            resumed = iterate(part, tighter, state.fitted_to(part), verify=False)
            codes, state = resumed.codes, resumed.make_state()
            n_iter[pending] += resumed.outcome.n_iter
        elif len(pending) < len(final):
            codes = final[pending]
        index, values, violation = _repair(part, codes, choose_backend(part, solver), tolerance)
        certified = violation <= tolerance
        rows, places = index // problem.codes_per_sample, index % problem.codes_per_sample
        kept = certified[rows]
        final[pending[certified]] = 0
        final.flatten(1)[pending[rows[kept]], places[kept]] = values[kept].to(final.dtype)
        primal[pending[certified]], dual[pending[certified]] = 0.0, violation[certified].to(dual.dtype)
        status[pending] = torch.where(certified, Status.CONVERGED, Status.MAX_ITER)
        pending, state = pending[~certified], None if state is None else state.select(~certified)
    outcome = Outcome(status, n_iter, rho, primal, dual, _trail=result.outcome._trail)
    return Result(final, outcome, result.backend, lambda: State.at(problem, final, rho), REMEDY)


def _repair(
    problem: CodingProblem, codes: Tensor, backend: str, tolerance: float
) -> tuple[Tensor, Tensor, Tensor]:
    """The candidates' flat indices and values, and each sample's worst violation."""
    coarse = problem.to(torch.float32)
    scale = problem.signal.flatten(1).abs().amax(1) * problem.dictionary.flatten(1).abs().sum(1).amax()
    scale = scale.clamp(min=torch.finfo(scale.dtype).tiny)
    candidates = codes.bool()
    system = make_support_system(problem, candidates, backend)
    x = codes.flatten()[system.index].to(scale.dtype)
    violation = torch.full_like(scale, torch.inf)
    for scan in range(SCANS):
        residual = problem.signal - system.synthesize(x)
        # Float32 is enough to tell which codes are near their λ, given a margin for its rounding.
        margin = per_sample(
            1e-5 * residual.flatten(1).norm(dim=1) * problem.atom_energy.sqrt(), codes
        ).float()
        pull = coarse.pull(coarse.operator.analyze(residual.float()))
        if scan and not ((pull > coarse.thresholds - margin) & ~candidates).any():
            return system.index, x, violation
        known, candidates = system.index, candidates | (pull > CANDIDATE * coarse.thresholds - margin)
        system = make_support_system(problem, candidates, backend)
        places, order = system.index.sort()
        x = x.new_zeros(len(places)).index_copy_(0, order[torch.searchsorted(places, known)], x)
        x, violation = _among_candidates(problem, system, x, scale, tolerance)
        if not (violation <= tolerance).any():
            break
    return system.index, x, torch.full_like(scale, torch.inf)


def _among_candidates(
    problem: CodingProblem, system: SupportSystem, x: Tensor, scale: Tensor, tolerance: float
) -> tuple[Tensor, Tensor]:
    owners, lmbda = system.index // problem.codes_per_sample, problem.at(problem.lmbda, system.index)
    ridge = problem.at(problem.ridge_per_atom.view(-1, *[1] * len(problem.grid)), system.index)
    sign, settled = x.sign(), torch.zeros_like(scale, dtype=torch.bool)
    for _ in range(REPAIRS):
        pull = system.analyze(problem.signal - system.synthesize(x)) - ridge * x
        error = (
            torch.where(sign != 0, (pull - lmbda * sign).abs(), problem.pull(pull) - lmbda) / scale[owners]
        )
        violation = torch.zeros_like(scale).scatter_reduce_(0, owners, error, "amax")
        going_on = (violation > tolerance)[owners]
        if not going_on.any():
            break
        # Codes enter only once none is leaving; doing both at once diverges.
        entering = (sign == 0) & (error > tolerance) & settled[owners]
        sign = torch.where(entering, pull.sign(), sign)
        rtol = (
            ROUGH_RTOL
            if entering.any() or not settled.all()
            else max(1e-4, 0.1 * tolerance / float(violation.max()))
        )
        x = x + system.solve(pull - lmbda * sign, rtol, REPAIR_MAX_ITER, (sign != 0) & going_on)[0]
        leaving = (x * sign < 0) & ((lmbda > 0) | problem.nonnegative)
        x, sign = x.masked_fill(leaving, 0.0), sign.masked_fill(leaving, 0.0)
        settled = torch.ones_like(settled).index_fill_(0, owners[leaving], False)
    return x, violation
