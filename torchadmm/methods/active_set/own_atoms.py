"""The active set where each sample has atoms of its own: a dictionary, or the likeliest of a large one."""

import torch
from torch import Tensor

from ...core.budget import CALL, PASS
from ...core.devices import for_linear_algebra
from ...model.coding_problem import CodingProblem
from ...model.request import Request
from ...model.result import Result
from ...model.slices import slices
from .certificate import Certificate
from .dense_lasso import DenseLasso
from .rounds import first_codes, solve_dense

# Values of atoms that are held at once. On a CPU they stay in cache.
GATHER_SIZE = 1 << 20
ACCELERATOR_GATHER_SIZE = 1 << 24


def solve(request: Request) -> Result:
    """Find the optimum of samples that have dictionaries of their own."""
    codes = first_codes(request)
    return solve_each(request.problem, None, codes, request).result(request, codes)


def solve_each(problem: CodingProblem, index: Tensor | None, values: Tensor, request: Request) -> Certificate:
    """Replace `values` by the solution on the atoms in each row of `index`, or on all.

    The certificate's residual is the slope of the loss.
    """
    width = values.shape[1]
    total = problem.terms.total
    room = GATHER_SIZE if values.is_cpu else ACCELERATOR_GATHER_SIZE
    step = max(2, room // (width * max(width, problem.channels)))
    parts = []
    values /= total or 1.0
    for rows in slices(len(values), step):
        lasso = DenseLasso.of_each(problem.select(rows), None if index is None else index[rows])
        parts.append(solve_subset(lasso, values[rows], request))
    certificate = Certificate(*map(torch.cat, zip(*parts, strict=True)))
    slope = certificate.residual
    if total is not None:
        sums = values.sum(1, keepdim=True).clamp(min=1e-30)
        slope = slope[:, :-1] * total / for_linear_algebra(sums)
        values.div_(sums).mul_(total)
    if problem.mask_or_weights is not None:
        slope = slope * problem.root_weights()
    return certificate._replace(residual=slope)


def solve_subset(lasso: DenseLasso, values: Tensor, request: Request) -> Certificate:
    request.budget.spend(50 * CALL + 3 * PASS * lasso.atoms.numel())
    # In one precision whether the atoms are shared or not, so that one kernel is compiled.
    return solve_dense(lasso._replace(signal=lasso.signal.double(), is_subset=True), values, request)
