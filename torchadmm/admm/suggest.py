"""A starting ρ and a target ratio ξ that do not depend on the units of the signal or the dictionary.

    ρ = mean‖atom‖² · √(codes per signal value · f) · exp(P) + l2          ξ = exp(X)

Here f = λ/λmax. P and X are sums over the terms 1, L, L², K and KL, where L = log10 f + 1.5, and K is the
logarithm of how even the eigenvalues of DDᵀ are. Their weights were fitted on the half "fit" of the problems
in `scripts/studies/penalty_grid.py`.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..model.coding_problem import CodingProblem
from ..model.problem_data import Kind
from ..progress import Suggestion

# The terms are held within the range that the fit has seen.
FITTED_FRACTIONS = (0.001, 0.5)
FITTED_EVENNESS = (0.4, 1.0)
BOOST_THAT_MISLEADS = 4.0
GUESSED_FRACTION = 0.01


class Fit(NamedTuple):
    """The weights of the terms in P and in X, and how firmly the policy should trust the result."""

    rho: tuple[float, ...]
    xi: tuple[float, ...]
    trust: float


CONVOLUTIONAL = Fit(rho=(0.3, 0.45, -0.15, -1.0, 0.3), xi=(-0.35, 0.8, 0.45, -0.6, 0.0), trust=1.3)
MATRIX = Fit(rho=(0.79, 0.23, -0.07, 1.88, -1.12), xi=(-2.24, 0.89, 0.41, -0.74, 0.74), trust=1.85)
# Without a factorisation, ρ grows slowly with ‖DDᵀ‖. These were fitted on random filters and smooth noise.
DIRECT_RHO = 3.2
DIRECT_POWER = 0.15
DIRECT_XI = 0.3
DIRECT_TRUST = 1.3


def _evenness(problem: CodingProblem) -> Tensor:
    """How even the eigenvalues of DDᵀ are: one if all are equal, and less the more they spread."""
    values = problem.operator.eigensystem[0]
    return (values.sqrt().mean().square() / values.mean()).nan_to_num(1.0)


def _usual_lmbda(lmbda: Tensor, lmbda_max: Tensor, robust: bool) -> Tensor:
    """The mean λ of the codes that are switched on, and if `robust` neither free nor idle."""
    if lmbda.shape[1] == 1:
        return lmbda[:, 0].expand_as(lmbda_max)
    counted = (lmbda > 0) & (lmbda < lmbda_max[:, None]) if robust else lmbda < math.inf
    return (torch.where(counted, lmbda, 0.0).sum(1) / counted.sum(1).clamp(min=1)).expand_as(lmbda_max)


def suggest(problem: CodingProblem, lmbda_max: Tensor, robust: bool) -> Suggestion:
    """Suggest the lasso's ρ and ξ for each sample."""
    fit = CONVOLUTIONAL if problem.grid else MATRIX
    lmbda = _usual_lmbda(problem.lmbda.flatten(1), lmbda_max, robust)
    fraction = (lmbda / lmbda_max.clamp(min=0)).nan_to_num(1.0).clamp(1e-6, 1.0)
    # The longest atoms set λmax, and atoms with no λ will take away much of the signal. So f is a guess.
    guessed = problem.rescaling is not None and problem.rescaling.boost > BOOST_THAT_MISLEADS
    guessed = guessed or problem.is_unpriced
    if guessed:
        fraction = fraction.clamp(min=GUESSED_FRACTION)
    if problem.kind is Kind.DIRECT:
        energy = problem.atom_energy
        rho = (
            DIRECT_RHO * energy * (problem.operator.norm / energy) ** DIRECT_POWER * fraction.sqrt()
            + problem.l2
        )
        xi = torch.full_like(rho, DIRECT_XI)
        trust = torch.full_like(rho, DIRECT_TRUST)
        return Suggestion(rho, xi, lmbda, xi, trust)
    level = fraction.clamp(*FITTED_FRACTIONS).log10() + 1.5
    even = _evenness(problem).clamp(*FITTED_EVENNESS).log()
    factor, xi = (
        (a + d * even + level * (b + e * even + level * c)).exp() for a, b, c, d, e in (fit.rho, fit.xi)
    )
    # Near λmax the codes, which scale the primal residual, shrink like 1 − f. That says nothing about ρ.
    xi /= (2 * (1 - fraction)).clamp(1e-4, 1.0)
    live_atoms = problem.n_atoms if problem.rescaling is None else problem.rescaling.live_atoms
    redundancy = live_atoms * math.prod(problem.grid) / problem.values_per_sample
    rho = problem.atom_energy * (redundancy * fraction).sqrt() * factor + problem.l2
    # Unsteered, CBPDN takes the paper's fit, with f scaled to stand for the paper's λ.
    plain_xi = 1 + 18.3 ** ((1.9 * fraction).log10() + 1) if problem.grid else torch.ones_like(rho)
    return Suggestion(rho, plain_xi, lmbda, xi, torch.full_like(rho, fit.trust * (not guessed)))
