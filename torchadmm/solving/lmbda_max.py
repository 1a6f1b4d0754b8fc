"""The smallest λ that leaves every code at zero."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..core.settings import ADMM
from ..method.settings import Settings
from ..model.background import first_background
from ..model.coding_problem import CodingProblem
from .run import solve

BACKGROUND_ALONE = Settings(ADMM(rtol=1e-5, verify=False), exact=False)


def lmbda_max(problem: CodingProblem) -> Tensor:
    """With as many axes as the codes."""
    terms = problem.terms
    if not terms.uses_lmbda:
        unused = terms.regularizer if terms.loss.uses_lmbda else terms.loss
        raise ValueError(f"there is no largest lmbda, as {unused!r} uses none")
    correlation = problem.operator_for(problem.dictionary).analyze(_slope_with_no_codes(problem))
    return terms.regularizer.lmbda_max(
        terms.joined(correlation.relu() if problem.nonnegative else correlation)
    )


def _slope_with_no_codes(problem: CodingProblem) -> Tensor:
    if not problem.terms.background or (problem.terms.is_squared and problem.weights is None):
        return problem.slope(problem.signal - first_background(problem))
    plain = CodingProblem.put_together(*problem.taken_apart())
    with torch.no_grad():
        uncoded = replace(plain, lmbda=torch.full_like(plain.lmbda, math.inf))
        return solve(uncoded, BACKGROUND_ALONE).make_state().multiplier
