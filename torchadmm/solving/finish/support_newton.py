"""The exact finish of a large convolution: solve on the support, mend the support, and repeat.

With c = Dᵀ(s − Dx) − l2·x, the codes are optimal when c = λ·sign(x) on the support and |c| ≤ λ off it.
It works on the candidates, the codes whose |c| is near λ or above, and all codes are checked at the end.
They can cycle when the support is far from right, so ADMM first goes on to a tighter tolerance, and again if
they fail.
"""

import torch
from torch import Tensor

from ...model.coding_problem import CodingProblem
from ...model.dense_lasso import Finished
from ...model.devices import precise_dtype
from ...model.operators import per_sample
from ..backend import SupportSystem, make_support_system
from ..result import Result
from ..route import PlannedStage

SCANS, ROUNDS, SOLVE_MAX_ITER = 4, 50, 5000
# While the support changes, a step need only reduce the error on it by this factor.
ROUGH_RTOL = 0.05
CANDIDATE = 0.9


def finish(problem: CodingProblem, stage: PlannedStage, result: Result, samples: Tensor) -> int:
    part, codes = problem.select(samples).to(precise_dtype(problem.signal)), result.codes
    # The conditions must hold to this fraction of the largest correlation that the signal could have.
    tolerance = torch.finfo(part.signal.dtype).eps ** 0.7
    start = codes if len(samples) == len(codes) else codes[samples]
    index, values, violation, scans = _settle(part, start, stage.backend, tolerance)
    certified = violation <= tolerance
    rows, places = index // problem.codes_per_sample, index % problem.codes_per_sample
    kept = certified[rows]
    codes[samples[certified]] = 0
    codes.flatten(1)[samples[rows[kept]], places[kept]] = values[kept].to(codes.dtype)
    finished = Finished(certified, violation, torch.zeros_like(violation), violation)
    result.note(problem, samples, finished, 1.0)
    return scans


def _settle(
    problem: CodingProblem, codes: Tensor, backend: str, tolerance: float
) -> tuple[Tensor, Tensor, Tensor, int]:
    """The candidates' flat indices and values, each sample's worst violation, and the scans."""
    coarse = problem.to(torch.float32)
    scale = (
        problem.weighted(problem.signal).flatten(1).abs().amax(1)
        * problem.dictionary.flatten(1).abs().sum(1).amax()
    )
    scale = scale.clamp(min=torch.finfo(scale.dtype).tiny)
    candidates = codes.bool()
    system = make_support_system(problem, candidates, backend)
    x = codes.flatten()[system.index].to(scale.dtype)
    violation = torch.full_like(scale, torch.inf)
    for scan in range(SCANS):
        residual = problem.weighted(problem.signal - system.synthesize(x))
        # Float32 is enough to tell which codes are near their λ, given a margin for its rounding.
        margin = per_sample(
            1e-5 * residual.flatten(1).norm(dim=1) * problem.atom_energy.sqrt(), codes
        ).float()
        pull = coarse.pull(coarse.operator.analyze(residual.float()))
        if scan and not ((pull > coarse.thresholds - margin) & ~candidates).any():
            return system.index, x, violation, scan
        known, candidates = system.index, candidates | (pull > CANDIDATE * coarse.thresholds - margin)
        system = make_support_system(problem, candidates, backend)
        places, order = system.index.sort()
        x = x.new_zeros(len(places)).index_copy_(0, order[torch.searchsorted(places, known)], x)
        x, violation = _among_candidates(problem, system, x, scale, tolerance)
        if not (violation <= tolerance).any():
            break
    return system.index, x, torch.full_like(scale, torch.inf), scan + 1


def _among_candidates(
    problem: CodingProblem, system: SupportSystem, x: Tensor, scale: Tensor, tolerance: float
) -> tuple[Tensor, Tensor]:
    owners, lmbda = system.index // problem.codes_per_sample, problem.at(problem.lmbda, system.index)
    ridge = problem.at(problem.ridge_per_atom.view(-1, *[1] * len(problem.grid)), system.index)
    sign, settled = x.sign(), torch.zeros_like(scale, dtype=torch.bool)
    for _ in range(ROUNDS):
        pull = system.analyze(problem.weighted(problem.signal - system.synthesize(x))) - ridge * x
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
        x = x + system.solve(pull - lmbda * sign, rtol, SOLVE_MAX_ITER, (sign != 0) & going_on)[0]
        leaving = (x * sign < 0) & ((lmbda > 0) | problem.nonnegative)
        x, sign = x.masked_fill(leaving, 0.0), sign.masked_fill(leaving, 0.0)
        settled = torch.ones_like(settled).index_fill_(0, owners[leaving], False)
    return x, violation
