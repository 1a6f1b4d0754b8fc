"""Rescaling the atoms, so that one ρ suits all of them and no long atom hides the others' errors.

A scale is a power of two, so it adds no rounding error and has no gradient. Tidy problems are left as they
are.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..model.coding_problem import CodingProblem, Rescaling
from ..model.devices import has_float64, holds_values
from ..model.units import power_of_two
from .recipe import Recipe

# Scales within this factor of one are not worth having.
TIDY = 2.0
# The most by which an atom with little or no λ is made longer, in float64 and in float32.
PRECISE_BOOST, COARSE_BOOST = 4096.0, 32.0


def equilibrated(
    problem: CodingProblem, recipe: Recipe, factorised: bool
) -> tuple[CodingProblem, Tensor | None]:
    """Another problem, and the factor that turns its codes into this one's."""
    signal = problem.signal
    if not recipe.solver._verifies or not len(signal) or signal.is_meta or not holds_values(signal):
        return problem, None
    # Such a solve moves to float64. Without a factorisation, one long atom would shorten every step.
    precise = has_float64(signal.device) and not recipe.unrolled and (problem.grid or recipe.exact is False)
    chosen = _choose(problem, 1.0 if not factorised else PRECISE_BOOST if precise else COARSE_BOOST)
    if chosen is None:
        return problem, None
    scale, rescaling = chosen
    scale = scale.view(1, -1, *[1] * len(problem.grid))
    factor = torch.where(scale > 0, scale, 1.0)
    scaled = replace(
        problem,
        dictionary=problem.dictionary * scale.transpose(0, 1),
        lmbda=problem.lmbda * factor,
        ridge_scale=factor.square() if problem.l2 else None,
        rescaling=rescaling,
    )
    return scaled, factor


@torch.no_grad()
def _choose(problem: CodingProblem, most: float) -> tuple[Tensor, Rescaling] | None:
    """One factor per atom. It is zero for an atom whose λ is too large for any sample to use it."""
    atoms, lmbda = problem.dictionary.flatten(1), problem.lmbda
    peaks = atoms.abs().amax(1, keepdim=True).clamp(min=torch.finfo(atoms.dtype).tiny)
    lengths = (peaks[:, 0] * (atoms / peaks).norm(dim=1)).hypot(atoms.new_tensor(math.sqrt(problem.l2)))
    if lmbda.shape[1] == 1 and not lengths.amax() > TIDY * lengths.amin():
        return None
    lmbda = lmbda.transpose(0, 1).flatten(1)
    # A residual is never longer than its signal, so by Cauchy-Schwarz such an atom's codes are zero.
    off = lmbda.amin(1) > lengths * problem.signal.flatten(1).norm(dim=1).nan_to_num(0.0, 0.0).amax()
    live, weights = (lengths > 0) & ~off, lmbda.median(1).values / lengths
    if not live.any():
        return None
    boost = torch.ones_like(lengths)
    if (weighted := live & (weights > 0) & weights.isfinite()).any():
        # A code's own ρ is the common one over its squared scale. The best grows about like √λ, but a code
        # with a much smaller λ needs it in proportion, to meet its condition in its own units.
        ratio = weights[weighted].median() / weights
        boost = torch.maximum(ratio**0.25, (ratio / 3).sqrt()).clamp(1 / COARSE_BOOST, most)
    usual = lengths[live].median()
    scale = torch.where(live, boost * usual / lengths, 1.0)
    if scale.amax() <= TIDY and scale.amin() >= 1 / TIDY:
        if not (off & (lengths > 0)).any():
            return None
        scale = torch.ones_like(scale)
    rescaling = Rescaling(float(power_of_two(usual.square())), int(live.sum()), float(boost[live].amax()))
    return power_of_two(scale).masked_fill(off, 0.0), rescaling
