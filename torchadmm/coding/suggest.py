"""A starting ρ and a target ratio ξ that do not depend on the units of the signal or the dictionary.

Both are functions of f = λ/λmax, fitted on the first half of the problems of `scripts/penalty_study.py`:

    ρ = mean‖atom‖² · √(codes per signal value · f) · exp(a quadratic in L) + l2
    ξ = exp(another quadratic in L)          L = log10 f + 1.5
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.progress import Suggestion
from .problem import CodingProblem

FITTED_FRACTIONS = (0.001, 0.5)


class Fit(NamedTuple):
    rho: tuple[float, float, float]
    xi: tuple[float, float, float]
    trust: float


CONVOLUTIONAL = Fit(rho=(0.68, 0.38, 0.04), xi=(-0.18, 0.94, 0.51), trust=1.45)
MATRIX = Fit(rho=(-0.17, 1.42, -0.5), xi=(-1.19, 0.86, 0.24), trust=0.02)


def suggest(problem: CodingProblem, lmbda_max: Tensor) -> Suggestion:
    fit = CONVOLUTIONAL if problem.grid else MATRIX
    lmbda = problem.lmbda.flatten(1).mean(1).expand_as(lmbda_max)
    fraction = (lmbda / lmbda_max.clamp(min=0)).nan_to_num(1.0).clamp(1e-6, 1.0)
    level = fraction.clamp(*FITTED_FRACTIONS).log10() + 1.5
    factor, xi = ((a + level * (b + level * c)).exp() for a, b, c in (fit.rho, fit.xi))
    # Near λmax the codes, which scale the primal residual, shrink like 1 − f. That says nothing about ρ.
    xi /= (2 * (1 - fraction)).clamp(1e-4, 1.0)
    redundancy = problem.codes_per_sample / math.prod(problem.signal.shape[1:])
    rho = problem.atom_energy * (redundancy * fraction).sqrt() * factor + problem.l2
    return Suggestion(rho, xi, lmbda, torch.full_like(rho, fit.trust))
