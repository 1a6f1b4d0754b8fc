"""How λ follows a density, the share of the codes that are non-zero.

λ is counted in units of each sample's size, so the density does not depend on the data's units. Each step
is a part of Newton's for Gaussian correlations. Nothing here reads a value on the host.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..model.background import first_background
from ..model.coding_problem import CodingProblem
from ..model.operators import per_sample

# λ stays in this range, so a density that the data cannot reach does not drive it away.
LEAST_LMBDA = 1e-4
MOST_LMBDA = 1e2
BISECTIONS = 10
# The shares of Newton's step that a layer's λ takes, and that its atoms take apart from each other.
LAYER_GAIN = 0.3
ATOM_GAIN = 0.15
LONGEST_STEP = 1.0
# A batch that should have this many non-zero codes is noisy, and gets half the step.
FEW_CODES = 10
# A converted layer starts at this density, and reaches its own in so many training calls.
FIRST_DENSITY = 0.9
TIGHTENING_CALLS = 50


def sample_sizes(problem: CodingProblem, has_unit_atoms: bool) -> Tensor:
    """Each sample's unit for λ: the root mean square of the loss's slope, times the atoms' usual length.

    It is zero for a sample that is blank or not finite.
    """
    unusable = per_sample(~problem.usable_samples(with_dictionary=False), problem.signal)
    problem = problem.blanked(unusable, with_lmbda=False)
    signal = problem.signal
    slope = problem.slope(signal - first_background(problem) if problem.terms.background else signal)
    sizes = torch.linalg.vector_norm(slope.flatten(1), dim=1) / problem.values_per_sample**0.5
    if not has_unit_atoms:
        lengths = torch.linalg.vector_norm(problem.dictionary.flatten(-signal.ndim), dim=-1)
        sizes = sizes * (problem.for_samples(lengths) if lengths.ndim else lengths) / problem.n_atoms**0.5
    return per_sample(sizes.nan_to_num(0.0, 0.0), signal)


def gaussian_lmbda(density: Tensor) -> Tensor:
    """The size that this share of standard Gaussian values exceeds."""
    return (math.sqrt(2) * torch.erfinv(1 - density)).clamp(LEAST_LMBDA, 6.0)


def tightened(density: Tensor, calls: Tensor | int) -> Tensor:
    """The density that a converted layer aims at after so many training calls."""
    return (
        density + (FIRST_DENSITY - density).relu() * (density.new_ones(()) - calls / TIGHTENING_CALLS).relu()
    )


def shares_by_atom(codes: Tensor, counted: Tensor) -> Tensor:
    """Each atom's share of non-zero codes, in the samples that are `counted` with a one."""
    shares = codes.detach().bool().to(counted.dtype).unsqueeze(-1).flatten(2).mean(2)
    return (shares * counted[:, None]).sum(0) / counted.sum().clamp(min=1)


def bisected(density_at: Callable[[Tensor], Tensor], density: Tensor) -> Tensor:
    """The λ that gives a density, found by solving again and again."""
    width = math.log(MOST_LMBDA / LEAST_LMBDA)
    lmbda = torch.full_like(density, math.sqrt(LEAST_LMBDA * MOST_LMBDA))
    for halving in range(2, BISECTIONS + 2):
        lmbda = lmbda * ((density_at(lmbda) - density).sign() * (width / 2**halving)).exp()
    return lmbda


def stepped(lmbda: Tensor, shares: Tensor, density: Tensor, codes_per_atom: Tensor) -> Tensor:
    """λ after one step towards a density. With a λ for each atom, the atoms' shares are evened out too."""
    threshold = gaussian_lmbda(density)
    slope = math.sqrt(2 / math.pi) * threshold * (-threshold.square() / 2).exp()
    expected = density * codes_per_atom
    error = LAYER_GAIN * (shares.mean() - density) * expected / (expected + FEW_CODES / len(shares))
    if lmbda.numel() > 1:
        # The λ of an atom that never has codes falls far. That atom must not pull the others' shares down.
        logarithms = lmbda.flatten().log()
        votes = (logarithms - logarithms.mean()).clamp(max=0).exp()
        usual = (votes * shares).sum() / votes.sum()
        error = error + ATOM_GAIN * (shares - usual).view_as(lmbda) * expected / (expected + FEW_CODES)
    return (lmbda * (error / slope).clamp(-LONGEST_STEP, LONGEST_STEP).exp()).clamp(LEAST_LMBDA, MOST_LMBDA)
