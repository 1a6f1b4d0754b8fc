"""A starting ρ and a target ratio ξ that do not depend on the units of the signal or the dictionary."""

import math

from torch import Tensor

from ..core.progress import Suggestion
from .problem import CodingProblem


def suggest(problem: CodingProblem, lmbda_max: Tensor) -> Suggestion:
    lmbda = problem.lmbda.flatten(1).mean(1).expand_as(lmbda_max)
    fraction = (lmbda / lmbda_max.clamp(min=0)).nan_to_num(1.0).clamp(1e-6, 1.0)
    redundancy = problem.codes_per_sample / math.prod(problem.signal.shape[1:])
    rho = problem.atom_energy * (redundancy * fraction).sqrt() + problem.l2
    xi = 1 + 18.3 ** ((1.9 * fraction).log10() + 1) if problem.grid else fraction**0
    return Suggestion(rho, xi, lmbda)
