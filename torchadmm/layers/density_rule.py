"""How λ follows a density, the share of the codes that are non-zero.

λ is counted in units of each sample's size, so the density does not depend on the data's units. Each update
is a damped Newton step on log λ, as if the atoms' inner products with the signal were Gaussian. Nothing here
makes the host wait for a GPU.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..core.per_sample import per_sample
from ..model.background import first_slope
from ..model.coding_problem import CodingProblem

# λ stays in this range, so a density that the data cannot reach does not drive it away.
LEAST_LMBDA = 1e-4
MOST_LMBDA = 1e2
BISECTIONS = 10
# One step size moves all of a layer's λ together, and the other evens out its atoms.
LAYER_STEP = 0.3
ATOM_STEP = 0.15
LONGEST_STEP = 1.0
# A batch that should have this many non-zero codes is noisy, and gets half the step.
FEW_CODES = 10
# A converted layer starts with this share of the densest codes, and reaches its density in so many calls.
FIRST_SHARE = 0.9
TIGHTENING_CALLS = 50


def sample_sizes(problem: CodingProblem, has_unit_atoms: bool) -> Tensor:
    """Each sample's unit for λ: the root mean square of the loss's slope, times the atoms' usual length.

    It is zero for a sample that is blank or not finite.
    """
    unusable = per_sample(~problem.usable_samples(with_dictionary=False), problem.signal)
    problem = problem.blanked(unusable, with_lmbda=False)
    signal = problem.signal
    slope = first_slope(problem)
    sizes = torch.linalg.vector_norm(slope.flatten(1), dim=1) / problem.values_per_sample**0.5
    if not has_unit_atoms:
        lengths = torch.linalg.vector_norm(problem.dictionary.flatten(-signal.ndim), dim=-1)
        sizes = sizes * (problem.for_samples(lengths) if lengths.ndim else lengths) / problem.n_atoms**0.5
    return per_sample(sizes.nan_to_num(0.0, 0.0), signal)


def gaussian_lmbda(density: Tensor) -> Tensor:
    """The size that this share of standard Gaussian values exceeds."""
    return (math.sqrt(2) * torch.erfinv(1 - density)).clamp(LEAST_LMBDA, 6.0)


def tightened(density: Tensor, densest: float, calls: Tensor) -> Tensor:
    """The density that a converted layer aims at after so many training calls."""
    return density + (FIRST_SHARE * densest - density).relu() * (1 - calls / TIGHTENING_CALLS).relu()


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
    sensitivity = math.sqrt(2 / math.pi) * threshold * (-threshold.square() / 2).exp()
    expected = density * codes_per_atom
    error = LAYER_STEP * (shares.mean() - density) * expected / (expected + FEW_CODES / len(shares))
    if lmbda.numel() > 1:
        # Each atom is compared with a weighted mean share. A dead atom's λ falls far, so it counts little.
        logarithms = lmbda.flatten().log()
        votes = (logarithms - logarithms.mean()).clamp(max=0).exp()
        usual = (votes * shares).sum() / votes.sum()
        error = error + ATOM_STEP * (shares - usual).view_as(lmbda) * expected / (expected + FEW_CODES)
    return (lmbda * (error / sensitivity).clamp(-LONGEST_STEP, LONGEST_STEP).exp()).clamp(
        LEAST_LMBDA, MOST_LMBDA
    )
