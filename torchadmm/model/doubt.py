"""How far an iterate may be from the optimum, judged from the optimality conditions code by code.

For any multiplier q, with c = Dᵀq − l2·z, and v each code's violation of c = λ·sign(z) or of |c| ≤ λ:

    objective(z) − optimum ≤ ½‖s − Dz − q‖² + Σ v·|x* − z|

The optimum x* is unknown, so this is an estimate. Codes may yet travel by a share of their size, and the
worst violators may grow as large as any code. That holds only while λ restrains them: a code whose violation
is not small beside its λ may run off along any direction that float32 atoms can tell from zero.
"""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .coding_problem import CodingProblem, sum_per_sample

# Over many codes of distinct filters, errors are local and mostly undo themselves. With few codes, or with
# filters that are nearly alike, whole codes may have to move to another atom.
SHORT_TRAVEL, LONG_TRAVEL = 0.35, 2.0
MANY_CODES, ALIKE = 1 << 14, 0.98
NEW_CODES = 3.0
# λ restrains a code whose pull exceeds it by at most this many times rtol.
RESTRAINED = 50.0
FLATTEST = 1e-14
SHIFTS, LARGEST_CROSS_CORRELATION = 2, 1e8


class Glimpse(NamedTuple):
    """Some samples' iterates. The first four have a row per sample, and may leave out codes at rest."""

    codes: Tensor
    correlation: Tensor
    """Dᵀq"""
    lmbda: Tensor
    atoms: Tensor
    """Each code's atom."""
    rebuilt: Tensor
    """Dz"""
    multiplier: Tensor
    problem: CodingProblem
    """Of these samples."""

    @classmethod
    def of(cls, problem: CodingProblem, codes: Tensor, q: Tensor) -> "Glimpse":
        operator = problem.operator
        atoms = torch.arange(codes.shape[1], device=codes.device).view(1, -1, *[1] * len(problem.grid))
        return cls(
            codes, operator.analyze(q), problem.thresholds, atoms, operator.synthesize(codes), q, problem
        )


class Judge:
    def __init__(self, problem: CodingProblem, rtol: float) -> None:
        self.problem, self.rtol, self.ridge = problem, rtol, problem.ridge_per_atom
        energy = problem.dictionary.flatten(1).square().sum(1)
        self.least_curvature = (FLATTEST * energy + self.ridge).clamp(min=torch.finfo(energy.dtype).tiny)
        local = problem.grid and problem.codes_per_sample >= MANY_CODES and not _coherence(problem) > ALIKE
        self.travel = SHORT_TRAVEL if local else LONG_TRAVEL

    def estimate(self, glimpse: Glimpse) -> tuple[Tensor, Tensor]:
        """How far each sample's objective may be above the optimum, and that objective."""
        z, pull, lmbda, atoms, rebuilt, multiplier, part = glimpse
        residual = part.masked(part.signal - rebuilt)
        size, lmbda = z.abs(), lmbda.clamp(max=torch.finfo(z.dtype).max ** 0.7)
        objective = sum_per_sample(residual.square()) / 2 + sum_per_sample(lmbda * size)
        if self.problem.l2:
            pull = pull - self.ridge[atoms] * z
            objective += sum_per_sample(self.ridge[atoms] * z.square()) / 2
        excess = (self.problem.pull(pull) - lmbda).clamp_(min=0)
        # A maximum is much faster than a choice by mask, and the violation is never below the excess.
        violation = torch.maximum((pull - lmbda * z.sign()).abs_().mul_(size.sign()), excess)

        estimate = sum_per_sample((residual - multiplier).square()) / 2
        estimate += self.travel * sum_per_sample(size * violation) + NEW_CODES * _largest(size) * _largest(
            excess
        )
        if part.observed is not None:  # What a mask hides is like a code with no λ, whose pull is q.
            estimate += self.travel * sum_per_sample(
                (rebuilt * multiplier).abs_().masked_fill_(part.observed, 0)
            )
        estimate += sum_per_sample(violation.square()) / self.problem.atom_energy
        loose = excess.sub_(RESTRAINED * self.rtol * lmbda).clamp_(min=0)
        if loose.amax() > 0:  # The root makes the term fall in step with the residuals, as the others do.
            runaway = sum_per_sample(loose.square_() / self.least_curvature[atoms]) / 2
            estimate = torch.maximum(estimate, (runaway * self.rtol * objective).sqrt())
        return estimate, objective


def _largest(values: Tensor) -> Tensor:
    return values.flatten(1).amax(1)


def _coherence(problem: CodingProblem) -> float:
    """The largest cosine between two filters, at small shifts too if that is cheap to find."""
    filters = F.normalize(problem.dictionary.flatten(1), eps=1e-30).view_as(problem.dictionary)
    reach = [min(k - 1, SHIFTS) for k in filters.shape[2:]]
    if (
        problem.geometry is not None
        or len(filters) * filters.numel() * math.prod(2 * r + 1 for r in reach) > LARGEST_CROSS_CORRELATION
    ):
        reach = [0] * len(reach)
    cosines = (F.conv1d, F.conv2d, F.conv3d)[len(reach) - 1](filters, filters, padding=reach)
    cosines.flatten(2)[:, :, cosines[0, 0].numel() // 2].fill_diagonal_(0)
    if problem.geometry is not None and problem.geometry.groups > 1:
        group = torch.arange(len(filters), device=filters.device) * problem.geometry.groups // len(filters)
        cosines[group[:, None] != group] = 0
    return float(cosines.abs_().amax())
