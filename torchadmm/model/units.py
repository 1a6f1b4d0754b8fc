"""The sizes that put the blocks of a splitting on one footing, so that one ρ serves them all."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..core.devices import is_on_host
from ..core.per_sample import max_per_sample, per_sample, sum_per_sample
from .background import first_background
from .coding_problem import CodingProblem
from .scaling import lower_median, power_of_two
from .settings import Settings
from .solvers import Mode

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
    """The starting ρ and the blocks' sizes. All but `scale` have a value per sample."""

    rho: Tensor
    curvature: Tensor
    """About the loss's slope over the residual."""
    gain: Tensor
    background_gain: Tensor
    scale: Tensor
    """Each atom's factor, shaped like the codes of one position."""

    def select(self, samples: Tensor) -> "Units":
        return Units._make([*(values[samples] for values in self[:-1]), self.scale])


def atom_scale(problem: CodingProblem, stepwise: bool) -> tuple[Tensor, Tensor]:
    """Factors that make the atoms equally long, as far as the regulariser allows, and their energy then.

    `stepwise` is for iterations that are differentiated or counted, whose constants must have no slope.
    """
    regularizer = problem.regularizer
    energy = problem.dictionary.detach().flatten(1).square().sum(1)
    if problem.is_lasso:  # `rescaled` has seen to it.
        return problem.per_atom(torch.ones_like(energy)), problem.atom_energy
    coupled = regularizer.coupled_atoms
    together = energy.shape[0] if coupled is None else coupled * problem.terms.halves
    energy = energy.view(-1, together).mean(1, keepdim=True).expand(-1, together).flatten()
    usual = (torch.where(energy > 0, energy, 1.0).log().sum() / (energy > 0).sum().clamp(min=1)).exp()
    usual = power_of_two(usual) if stepwise else usual
    scale = power_of_two(torch.where(energy > 0, usual / energy, 1.0).sqrt())
    # A longer atom is more concave in its codes, and would raise the least ρ of all.
    return problem.per_atom(scale.clamp(max=1) if regularizer.concavity and not stepwise else scale), usual


def units_for(problem: CodingProblem, settings: Settings) -> Units | None:
    """The units of a problem's step. The plain lasso has one block, and needs none."""
    return None if problem.is_plain_lasso else choose_units(problem, settings.mode is not Mode.OBJECTIVE)


def scale_of(problem: CodingProblem, units: Units | None) -> Tensor | None:
    """The atoms' factors, unless all are one. The lasso has taken them into its dictionary."""
    if units is None or problem.is_lasso or (is_on_host(units.scale) and (units.scale == 1).all()):
        return None
    return units.scale


def least_rho(problem: CodingProblem, scale: Tensor) -> Tensor:
    return CONCAVITY_MARGIN * problem.regularizer.concavity * scale.amax() ** 2


def _curvature(problem: CodingProblem, detail: Tensor) -> Tensor:
    """About the loss's slope over the residual, once the codes explain most of this `detail`."""
    if (usual := problem.usual_curvature()) is not None:
        return usual.flatten()
    residual = detail / CLOSE_FIT if problem.terms.loss.uses_lmbda else detail
    slope = problem.slope(residual)
    return sum_per_sample(slope.square()) / sum_per_sample(slope * residual)


@torch.no_grad()
def choose_units(problem: CodingProblem, stepwise: bool = False) -> Units:
    """Choose a problem's units. With `stepwise` they are powers of two, and so have no gradient."""
    terms = problem.terms
    rounded = power_of_two if stepwise else torch.clone
    scale, energy = atom_scale(problem, stepwise)
    detail = problem.signal - first_background(problem)
    slope = problem.slope(problem.within_domain(detail))
    peak = max_per_sample(problem.operator.analyze(slope).abs_().mul_(scale))
    curvature = _curvature(problem, detail)

    lmbda = (problem.finite_lmbda if problem.allowed is None else problem.lmbda) * scale[:, :: terms.halves]
    lmbda = lower_median(torch.where(lmbda > 0, lmbda, torch.nan).flatten(1)).nan_to_num(0.0)
    fraction = (lmbda / peak).nan_to_num(1.0).clamp(1e-5, 1.0)
    if not terms.loss.uses_lmbda:  # The loss's slope grows until it balances λ.
        fraction = (0.5 / (1 + problem.overshoot(detail))).clamp(min=1e-4) ** 1.5
        curvature = curvature * lmbda / (fraction * peak)
    elif not terms.regularizer.uses_lmbda:
        fraction = torch.full_like(peak, UNKNOWN_FRACTION)
    curvature = rounded(torch.where(curvature.isfinite() & (curvature > 0), curvature, 1.0))
    redundancy = problem.codes_per_sample / problem.values_per_sample
    base = RHO_FACTOR * energy * (redundancy * fraction).sqrt()
    gains = (rounded(factor * base).sqrt() for factor in (RESIDUAL_GAIN, BACKGROUND_GAIN))
    rho, curvature, gain, background_gain = (
        per_sample(values, detail) for values in (rounded(curvature * base + problem.l2), curvature, *gains)
    )
    return Units(rho, curvature, gain, background_gain * bool(terms.background), scale)
