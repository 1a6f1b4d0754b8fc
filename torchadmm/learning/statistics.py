"""What a step of learning needs of a batch, and the ways to find it."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.precision import full_precision
from ..layers.base import CodingLayer
from ..model.coding_problem import CodingProblem
from ..model.request import Request
from ..model.settings import Settings
from ..model.solvers import ADMM, OMP
from ..solve.run import solve
from ..solve.table import Route

DEFAULT_ROUTE = Settings(ADMM())


class Statistics(NamedTuple):
    """Sums over the batch."""

    gradient: Tensor
    usage: Tensor
    """Each atom's squared codes."""
    objective: Tensor


def _observed(batch: Tensor) -> Tensor | None:
    """The mask of the values that are not NaN, if any is."""
    return ~batch.isnan() if batch.sum().isnan() else None


def by_autograd(coder: CodingLayer, batch: Tensor) -> Statistics:
    with torch.enable_grad():
        coder.weight.requires_grad_()
        solution = coder.solve(batch, mask=_observed(batch))
        objective = solution.objective.sum()
        (gradient,) = torch.autograd.grad(objective, coder.weight)
    codes = solution.codes.detach()
    usage = torch.linalg.vector_norm(codes, dim=(0, *range(2, codes.ndim))).square()
    return Statistics(gradient, usage, objective.detach())


@torch.no_grad()
def by_exact_codes(coder: CodingLayer, batch: Tensor) -> Statistics:
    """The statistics of the lasso's optimum, or of matching pursuit's codes, in closed form."""
    is_pursuit = isinstance(coder.solver, OMP)
    mask = _observed(batch)
    if is_pursuit or coder._iteration_hooks:  # Hooks are there to show how ADMM fares on this dictionary.
        codes = coder.solve(batch, mask=mask).codes
    problem = coder._problem_for(batch, None, mask, None)
    with full_precision(batch.device):
        return _in_closed_form(problem, codes if is_pursuit else solve(Request(problem, DEFAULT_ROUTE)).codes)


def _in_closed_form(problem: CodingProblem, codes: Tensor) -> Statistics:
    residual = problem.residual(codes)
    sizes = codes.abs()
    price = (sizes.sum(0) * problem.lmbda.nan_to_num()).sum()
    usage = sizes.square_().sum(0)
    price += problem.l2 / 2 * usage.sum()
    return Statistics(-(codes.T @ residual), usage, residual.square().sum() / 2 + price)


@torch.no_grad()
def quickest_way(coder: CodingLayer, trial: Tensor) -> Callable[[CodingLayer, Tensor], Statistics]:
    """The exact solution beats even rough ADMM where its route needs no ADMM."""
    problem = coder._problem_for(trial, None, _observed(trial), None)
    if problem.grid or not problem.has_one_gram or len(problem.lmbda) > 1:
        return by_autograd
    return by_autograd if Route(problem, DEFAULT_ROUTE).plans[0].family == "admm" else by_exact_codes
