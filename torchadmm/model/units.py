"""The sizes that put the blocks of a composite problem on one footing, so that one ρ serves them all.

They are powers of two, so they have no gradient.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .coding_problem import sum_per_sample
from .composite import Composite
from .operators import per_sample

# The squared gains of the residual's block and of the background's, over ρ/curvature.
RESIDUAL_GAIN, BACKGROUND_GAIN = 4.0, 2.0
# A loss's curvature is taken where the residual is this many times smaller than with no codes.
CLOSE_FIT = 8.0
RHO_FACTOR, UNKNOWN_FRACTION = 1.3, 0.05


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


def atom_scale(composite: Composite) -> tuple[Tensor, Tensor]:
    """Factors that make the atoms equally long, as far as the regulariser allows, and their energy then."""
    problem, coupled = composite.problem, composite.terms.regularizer.coupled_atoms
    energy = problem.dictionary.detach().flatten(1).square().sum(1)
    together = energy.shape[0] if coupled is None else coupled * (1 + composite.terms.paired)
    energy = energy.view(-1, together).mean(1, keepdim=True).expand(-1, together).flatten()
    live = energy > 0
    usual = power_of_two((torch.where(live, energy, 1.0).log().sum() / live.sum().clamp(min=1)).exp())
    scale = power_of_two(torch.where(live, usual / energy, 1.0).sqrt())
    return scale.view(1, -1, *[1] * (problem.signal.ndim - 2)), usual


def power_of_two(values: Tensor) -> Tensor:
    return values.log2().nan_to_num(0.0).round().clamp(-100, 100).exp2()


def _curvature(composite: Composite, residual: Tensor) -> Tensor:
    slope = composite.slope(residual)
    return sum_per_sample(slope.square()) / sum_per_sample(slope * residual)


@torch.no_grad()
def choose_units(composite: Composite) -> Units:
    problem, terms = composite.problem, composite.terms
    scale, energy = atom_scale(composite)
    detail = problem.signal - composite.first_background()
    slope = composite.slope(detail)
    peak = composite.operator.analyze(slope).abs_().mul_(scale).flatten(1).amax(1)
    curvature = _curvature(composite, detail / CLOSE_FIT if terms.loss.uses_lmbda else detail)

    lmbda = (composite.lmbda * scale[:, :: 1 + terms.paired]).flatten(1)
    lmbda = torch.where(lmbda > 0, lmbda, torch.nan).nanmedian(1).values.nan_to_num(0.0)
    fraction = (lmbda / peak).nan_to_num(1.0).clamp(1e-5, 1.0)
    if not terms.loss.uses_lmbda:  # The loss's slope grows until it balances λ.
        fraction = (0.5 / (1 + composite.overshoot(detail))).clamp(min=1e-4) ** 1.5
        curvature = curvature * lmbda / (fraction * peak)
    elif not terms.regularizer.uses_lmbda:
        fraction = torch.full_like(peak, UNKNOWN_FRACTION)
    curvature = power_of_two(torch.where(curvature.isfinite() & (curvature > 0), curvature, 1.0))
    redundancy = problem.codes_per_sample / math.prod(problem.signal.shape[1:])
    base = RHO_FACTOR * energy * (redundancy * fraction).sqrt()
    gains = (power_of_two(factor * base).sqrt() for factor in (RESIDUAL_GAIN, BACKGROUND_GAIN))
    rho = power_of_two(curvature * base + problem.l2)
    rho, curvature, gain, background_gain = (
        per_sample(values, detail) for values in (rho, curvature, *gains)
    )
    return Units(rho, curvature, gain, background_gain * bool(terms.background), scale)
