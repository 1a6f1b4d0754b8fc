"""What a step of learning needs of a batch: two ways to find it."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.settings import ADMM
from ..layers.base import SparseCoder
from ..model.precision import full_precision
from ..solving.backend import has_kernels
from ..solving.finish.active_set import from_zero

# The active set's work grows with the square of the support, and ADMM's with the signal's size.
SMALL_SUPPORT = 8
# Codes in a whole run, below which the kernels are not worth loading.
WORTH_LOADING = 1_000_000


class Statistics(NamedTuple):
    """Sums over the batch."""

    gradient: Tensor
    usage: Tensor
    """Each atom's squared codes."""
    objective: Tensor


def by_autograd(coder: SparseCoder, batch: Tensor) -> Statistics:
    with torch.enable_grad():
        coder.weight.requires_grad_()
        solution = coder.solve(batch)
        objective = solution.objective.sum()
        (gradient,) = torch.autograd.grad(objective, coder.weight)
    codes = solution.codes.detach()
    usage = torch.linalg.vector_norm(codes, dim=(0, *range(2, codes.ndim))).square()
    return Statistics(gradient, usage, objective.detach())


@torch.no_grad()
def by_active_set(coder: SparseCoder, batch: Tensor) -> Statistics:
    if coder._iteration_hooks:  # They are there to show how ADMM fares on this dictionary.
        coder.solve(batch)
    problem = coder._problem_for(batch, None, None, None)
    with full_precision(batch.device):
        codes = from_zero(problem)
        residual, usage = problem.residual(codes), codes.square().sum(0)
        penalty = (codes.abs().sum(0) * problem.lmbda.nan_to_num()).sum() + problem.l2 / 2 * usage.sum()
        return Statistics(-(codes.T @ residual), usage, residual.square().sum() / 2 + penalty)


@torch.no_grad()
def quickest_way(
    coder: SparseCoder, trial: Tensor, samples: int
) -> Callable[[SparseCoder, Tensor], Statistics]:
    """For a run of so many samples like those of `trial`."""
    problem = coder._problem_for(trial, None, None, None)
    lasso = not problem.grid and problem.is_lasso and has_kernels(problem, ADMM())
    if not lasso or len(problem.lmbda) > 1 or samples * len(problem.dictionary) < WORTH_LOADING:
        return by_autograd
    support = from_zero(problem).count_nonzero(1).float()
    return by_active_set if support.square().mean() <= SMALL_SUPPORT * trial.shape[1] else by_autograd
