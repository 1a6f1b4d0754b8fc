"""The smallest λ that leaves every code at zero."""

import math
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ..core.devices import is_traced, is_transformed
from ..core.per_sample import per_sample
from ..model.background import first_background
from ..model.coding_problem import CodingProblem
from ..model.request import Request
from ..model.settings import Settings
from ..model.slices import sample_blocks
from ..model.solvers import ADMM
from .run import solve

BACKGROUND_ALONE = Settings(ADMM(rtol=1e-5, verify=False), exact=False)


def lmbda_max(problem: CodingProblem) -> Tensor:
    """Each sample's smallest λ that gives zero codes, with as many axes as the codes."""
    terms = problem.terms
    if not terms.uses_lmbda:
        unused = terms.regularizer if terms.loss.uses_lmbda else terms.loss
        raise ValueError(f"there is no largest lmbda, as {unused!r} uses none")
    is_whole = is_traced() or is_transformed() or problem.owners is not None
    if is_whole or len(blocks := sample_blocks(problem.n_samples, problem.codes_per_sample)) == 1:
        return _of_block(problem)
    problem = replace(problem, memo=None)
    # A gradient would otherwise keep every block's correlations.
    of_block = partial(checkpoint, _of_block, use_reentrant=False) if torch.is_grad_enabled() else _of_block
    return torch.cat([of_block(problem.select(rows)) for rows in blocks])


def _of_block(problem: CodingProblem) -> Tensor:
    unusable = per_sample(~problem.usable_samples(with_dictionary=False), problem.signal)
    problem = problem.blanked(unusable, with_lmbda=False)  # Its NaN would spoil the atoms' gradient.
    slope = _slope_with_no_codes(problem)
    correlation = problem.operator_for(problem.dictionary).analyze(slope)
    one_sided = correlation.relu() if problem.nonnegative else correlation
    largest = problem.regularizer.lmbda_max(problem.terms.joined(one_sided))
    if not problem.terms.is_of_residual:  # A likelihood may be infinite at a fit of zero.
        largest = largest.masked_fill(per_sample(slope.flatten(1).isinf().any(1), slope), math.inf)
    return largest.masked_fill(unusable, math.nan)


def _slope_with_no_codes(problem: CodingProblem) -> Tensor:
    """The loss's slope when all codes are zero, after any background has been fitted."""
    if not problem.terms.background or (problem.terms.is_squared and problem.weights is None):
        return problem.slope(problem.signal - first_background(problem))
    plain = CodingProblem.put_together(problem.options(), problem.tensors())
    with torch.no_grad():
        uncoded = replace(plain, lmbda=torch.full_like(plain.lmbda, math.inf))
        return solve(Request(uncoded, BACKGROUND_ALONE)).make_state().multiplier
