"""Rescaling the atoms, so that one ρ suits all of them and no long atom hides the others' errors.

A scale is a power of two, so it adds no rounding error and has no gradient. The lasso takes it into its
dictionary and its λ. Any other regulariser takes it in the step of its prox: see `units.py`.
"""

from dataclasses import replace

import torch
from torch import Tensor

from ..core.devices import moved_like, precise_dtype
from ..core.per_sample import norm_per_sample
from .coding_problem import CodingProblem
from .problem_data import Rescaling

# Scales within this factor of one are not worth having.
TIDY = 2.0
# The most by which an atom with little or no λ is made longer, in float64 and in float32.
PRECISE_BOOST = 4096.0
COARSE_BOOST = 32.0


def power_of_two(values: Tensor) -> Tensor:
    return values.log2().nan_to_num(0.0).round().clamp(-100, 100).exp2()


def lower_median(values: Tensor) -> Tensor:
    """Each row's median without its NaNs. Torch's `nanmedian` is not deterministic on CUDA."""
    middle = ((~values.isnan()).sum(1, keepdim=True) - 1).clamp(min=0) // 2
    return values.sort(1).values.gather(1, middle)[:, 0]


def rescaled(problem: CodingProblem, most_boost: float) -> tuple[CodingProblem, Tensor | None]:
    """The lasso with rescaled atoms, and the factor that turns its codes into the given one's."""
    if (chosen := _choose(problem, most_boost)) is None:
        return problem, None
    scale = problem.per_atom(moved_like(chosen[0], problem.dictionary))
    factor = torch.where(scale > 0, scale, 1.0)
    scaled = replace(problem, dictionary=problem.scaled(scale), lmbda=problem.lmbda * factor)
    return replace(scaled, ridge_scale=factor.square() if problem.l2 else None, rescaling=chosen[1]), factor


@torch.no_grad()
def _choose(problem: CodingProblem, most: float) -> tuple[Tensor, Rescaling] | None:
    """Choose each atom's factor, or None if none is needed. An atom that no sample can use gets zero."""
    atoms = problem.dictionary.flatten(1)
    lmbda = problem.lmbda
    if lmbda.shape[1] == 1 and problem.atom_lengths.amax() < TIDY * problem.atom_lengths.amin():
        return None
    lengths = (torch.linalg.vector_norm(atoms, dim=1, dtype=precise_dtype(atoms)) ** 2 + problem.l2).sqrt()
    by_atom = lmbda.transpose(0, 1).flatten(1)
    # The loss is never above that of no codes, so by Cauchy-Schwarz such an atom's codes are zero.
    largest = (
        problem.signal if problem.weights is None else problem.signal * problem.weights.nan_to_num().amax()
    )
    off = by_atom.amin(1) > lengths * norm_per_sample(largest).nan_to_num(0.0, 0.0).amax()
    # The rest has a value for each atom, which the host handles sooner than an accelerator is told to.
    lengths, off, weights = torch.stack([lengths, off, lower_median(by_atom) / lengths]).cpu()
    off = off.bool()
    live = (lengths > 0) & ~off
    weighted = live & (weights > 0) & weights.isfinite()
    usual_weight, usual = lower_median(
        torch.stack([weights.where(weighted, torch.nan), lengths.where(live, torch.nan)])
    )
    # A code's own ρ is the common one over its squared scale. The best grows about like √λ, but a code
    # with a much smaller λ needs it in proportion, to meet its condition in its own units.
    ratio = usual_weight / weights
    boost = torch.maximum(ratio**0.25, (ratio / 3).sqrt()).clamp(1 / COARSE_BOOST, most)
    boost = boost.where(weighted.any(), 1.0).where(live, 0.0)
    scale = torch.where(live, boost * usual / lengths, 1.0)
    is_tidy = ((scale <= TIDY) & (scale >= 1 / TIDY)).all()
    are_unlike = lmbda.shape[1] > 1 or lengths.amax() > TIDY * lengths.amin()
    if not (are_unlike and live.any()) or (is_tidy and not lengths[off].any()):
        return None
    scale = power_of_two(scale.masked_fill(is_tidy, 1.0)).masked_fill(off, 0.0)
    return scale, Rescaling(float(usual**2), int(live.sum()), float(boost.amax()))
