"""The sizes that put the blocks of a splitting on one footing, so that one ρ serves them all."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .background import first_background
from .coding_problem import CodingProblem, sum_per_sample
from .operators import per_sample
from .scaling import atom_scale, lower_median, power_of_two

# The squared gains of the residual's block and of the background's, over ρ/curvature.
RESIDUAL_GAIN = 4.0
BACKGROUND_GAIN = 2.0
# A loss's curvature is taken where the residual is this many times smaller than with no codes.
CLOSE_FIT = 8.0
RHO_FACTOR = 1.3
UNKNOWN_FRACTION = 0.05
# ADMM needs ρ to outweigh a regulariser's concavity by this factor.
CONCAVITY_MARGIN = 2.5


class Units(NamedTuple):
    """All but `scale` have a value per sample, and as many axes as the signal."""

    rho: Tensor
    curvature: Tensor
    """About the loss's slope over the residual."""
    gain: Tensor
    background_gain: Tensor
    scale: Tensor
    """Each atom's factor, shaped like the codes of one position."""

    def select(self, samples: Tensor) -> "Units":
        return Units._make([*(values[samples] for values in self[:-1]), self.scale])


def least_rho(problem: CodingProblem, scale: Tensor) -> Tensor:
    return CONCAVITY_MARGIN * problem.terms.regularizer.concavity * scale.amax() ** 2


@torch.no_grad()
def choose_units(problem: CodingProblem, stepwise: bool = False) -> Units:
    """With `stepwise` they are powers of two, so that they have no gradient."""
    terms = problem.terms
    rounded = power_of_two if stepwise else torch.clone
    scale, energy = atom_scale(problem, stepwise)
    detail = problem.signal - first_background(problem)
    peak = problem.operator.analyze(problem.slope(detail)).abs_().mul_(scale).flatten(1).amax(1)
    residual = detail / CLOSE_FIT if terms.loss.uses_lmbda else detail
    slope = problem.slope(residual)
    curvature = sum_per_sample(slope.square()) / sum_per_sample(slope * residual)

    lmbda = (problem.finite_lmbda if problem.allowed is None else problem.lmbda) * scale[
        :, :: 1 + terms.paired
    ]
    lmbda = lower_median(torch.where(lmbda > 0, lmbda, torch.nan).flatten(1)).nan_to_num(0.0)
    fraction = (lmbda / peak).nan_to_num(1.0).clamp(1e-5, 1.0)
    if not terms.loss.uses_lmbda:  # The loss's slope grows until it balances λ.
        fraction = (0.5 / (1 + problem.overshoot(detail))).clamp(min=1e-4) ** 1.5
        curvature = curvature * lmbda / (fraction * peak)
    elif not terms.regularizer.uses_lmbda:
        fraction = torch.full_like(peak, UNKNOWN_FRACTION)
    curvature = rounded(torch.where(curvature.isfinite() & (curvature > 0), curvature, 1.0))
    redundancy = problem.codes_per_sample / math.prod(problem.signal.shape[1:])
    base = RHO_FACTOR * energy * (redundancy * fraction).sqrt()
    gains = (rounded(factor * base).sqrt() for factor in (RESIDUAL_GAIN, BACKGROUND_GAIN))
    rho, curvature, gain, background_gain = (
        per_sample(values, detail) for values in (rounded(curvature * base + problem.l2), curvature, *gains)
    )
    return Units(rho, curvature, gain, background_gain * bool(terms.background), scale)
