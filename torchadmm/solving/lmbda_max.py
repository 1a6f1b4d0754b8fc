"""The smallest λ that leaves every code at zero."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..core.settings import ADMM
from ..model.coding_problem import CodingProblem
from ..model.composite import Composite
from ..model.losses import SquaredLoss
from .composite_solve import solve_composite
from .recipe import Recipe

BACKGROUND_ALONE = Recipe(ADMM(rtol=1e-5, verify=False), False, False, None, 1, False)


def lmbda_max(problem: CodingProblem) -> Tensor:
    """With as many axes as the codes."""
    operator, terms = problem.operator_for(problem.dictionary), problem.terms
    if terms is None:
        pull = problem.pull(operator.analyze(problem.signal))
        return pull.amax(tuple(range(1, pull.ndim)), keepdim=True).clamp(min=0)
    if not terms.uses_lmbda:
        unused = terms.regularizer if terms.loss.uses_lmbda else terms.loss
        raise ValueError(f"there is no largest lmbda, as {unused!r} uses none")
    pull = operator.analyze(_slope_with_no_codes(problem))
    return terms.regularizer.lmbda_max(terms.joined(pull.relu() if problem.nonnegative else pull))


def _slope_with_no_codes(problem: CodingProblem) -> Tensor:
    composite = Composite(problem)
    squared = type(composite.terms.loss) is SquaredLoss and problem.weights is None
    if squared or not composite.terms.background:
        return composite.slope(problem.signal - composite.first_background())
    plain = CodingProblem.put_together(*problem.taken_apart())
    with torch.no_grad():
        uncoded = replace(plain, lmbda=torch.full_like(plain.lmbda, math.inf))
        return solve_composite(uncoded, BACKGROUND_ALONE, None, ())[0].point.multiplier
