"""The exact finish in tensor operations: Newton's steps on the support, which is mended between them.

With c = DᵀW(s − Dx) − l2·x, the codes are optimal when c = λ·sign(x) on the support and |c| ≤ λ off it.
The steps can cycle unless the support is nearly right. A sample that is given up keeps ADMM's iterate.
"""

import torch
from torch import Tensor

from ...backends.torch.support_system import conjugate_residuals
from ...model.coding_problem import CodingProblem
from ...model.dense_lasso import Finished
from ...model.devices import precise_dtype
from ...model.objective import objective
from ...model.operators import per_sample
from ..result import Result
from ..route import PlannedStage
from .exactness import allowed_violation, violations

ROUNDS = 40
# A step reduces the error on the support by a factor between these. Float32 could not do much more.
ROUGHEST, FINEST = 0.05, 1e-3
# Codes that are worked on at once.
BATCH_SIZE = 1 << 23


def finish(problem: CodingProblem, stage: PlannedStage, result: Result, samples: Tensor) -> int:
    most = 0
    for rows in samples.split(max(1, BATCH_SIZE // problem.codes_per_sample)):
        part = problem.select(rows)
        precise = part.to(precise_dtype(part.signal))
        x = result.codes[rows].to(precise.signal.dtype)
        allowed = allowed_violation(precise, part.signal.dtype)
        violation, steps = _settle(part, precise, x, allowed, stage.budget)
        certified, rounded, most = violation <= allowed, x.to(part.signal.dtype), max(most, steps)
        result.codes[rows] = torch.where(per_sample(certified, x), rounded, result.codes[rows])
        loss = objective(precise, rounded.to(x.dtype)) / objective(precise, x) - 1
        result.note(
            problem, rows, Finished(certified, violation / part.signal.flatten(1).norm(dim=1), loss), stage
        )
    return most


def _settle(
    coarse: CodingProblem, precise: CodingProblem, codes: Tensor, allowed: Tensor, budget: int
) -> tuple[Tensor, int]:
    """In place. Returns each sample's worst violation, and the steps of the linear solves."""
    violation, rows, steps = (
        torch.full_like(allowed, torch.inf),
        torch.arange(len(codes), device=codes.device),
        0,
    )
    sign, steady = codes.sign(), torch.zeros_like(allowed, dtype=torch.bool)
    for _ in range(ROUNDS):
        part, x = precise.select(rows), codes[rows]
        lmbda, (pull, error) = part.finite_lmbda, violations(part, x, sign)
        violation[rows] = worst = error.flatten(1).amax(1).clamp(min=0)
        going_on = (worst > allowed[rows]).nonzero()[:, 0]
        if not len(going_on) or steps >= budget:
            break
        # Codes enter only once none is leaving; doing both at once diverges.
        entering = (sign == 0) & (error > per_sample(allowed[rows], x)) & per_sample(steady, x)
        sign = torch.where(entering, pull.sign(), sign)
        wanted = (0.3 * allowed[rows] / worst).clamp(FINEST, ROUGHEST)
        rtol = torch.where(steady & ~entering.flatten(1).any(1), wanted, ROUGHEST)
        slope, kinked = (
            (pull - lmbda * sign) / per_sample(worst, x),
            ((lmbda > 0) | part.nonnegative).expand_as(x),
        )
        rows, x, sign, slope, kinked, rtol, worst = (
            t[going_on] for t in (rows, x, sign, slope, kinked, rtol, worst)
        )
        dtype = coarse.signal.dtype
        move, _, taken = conjugate_residuals(
            coarse.select(rows), sign != 0, slope.to(dtype), rtol.to(dtype), budget - steps
        )
        x, steps = x + move * per_sample(worst, x), steps + taken
        leaving = (x * sign < 0) & kinked
        codes[rows], sign = x.masked_fill_(leaving, 0.0), sign.masked_fill_(leaving, 0.0)
        steady = ~leaving.flatten(1).any(1)
    else:
        violation[rows] = torch.inf
    return violation, steps
