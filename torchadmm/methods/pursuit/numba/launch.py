"""Runs the kernel of matching pursuit and of the path."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ....core.budget import UNLIMITED
from ....kernels.numba.simd import aligned_zeros
from ....model.coding_problem import CodingProblem
from ...active_set.dense_lasso import DenseLasso
from ...active_set.numba.launch import as_arrays, share_out
from ...active_set.numba.support import Workspace
from .kernel import Found, Limits, pursue_samples


def pursue(
    problem: CodingProblem,
    most: int,
    most_steps: int,
    errors: Tensor | None,
    floors: Tensor | None,
    rounding: float = 0.0,
    dependent: float = 0.0,
    dtype: torch.dtype = torch.float64,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Run the kernel, and return the columns of `Found`.

    Args:
        most: The most atoms in a support.
        errors: The lengths of the residuals at which samples stop.
        floors: Each sample's least λ. With them it follows the path, and without them it matches.
        dtype: The precision of the correlations.
    """
    if floors is not None:
        problem = replace(problem, lmbda=problem.signal.new_ones(1, 1))
    lasso = DenseLasso.of(problem, dtype)
    # In units of each signal's peak, so that no square overflows.
    peak = lasso.signal.abs().amax(1).to(dtype).clamp(min=torch.finfo(dtype).tiny)
    lasso = lasso._replace(signal=lasso.signal / peak[:, None])
    batch = len(peak)
    arrays, own = as_arrays(lasso, batch, UNLIMITED)
    limits = Limits(
        np.zeros(batch) if errors is None else (errors / peak).square().numpy(),
        np.zeros(0) if floors is None else (floors / peak).numpy(),
        most_steps,
        rounding,
        dependent,
    )
    found = Found(
        np.zeros((batch, most), np.int64), np.zeros((batch, most)), np.zeros(batch, np.int64), np.zeros(batch)
    )

    # With a basis, the codes are known only at the end. A test of their signs or of the error needs them.
    is_plain = errors is None and not problem.nonnegative and most <= problem.channels
    has_basis = is_plain and dtype == torch.float32 and len(arrays.gram) > 0

    def pursue_part(work: Workspace, rows: slice) -> None:
        basis = aligned_zeros((most * has_basis, arrays.gram.shape[1]), arrays.gram.dtype)
        pursue_samples(arrays, own, work, basis, np.arange(rows.start, rows.stop), limits, found)

    share_out(pursue_part, arrays, batch, most * (most**2 + arrays.atoms.size), most, 1)
    indices, values, steps, ends = map(torch.from_numpy, found)
    return indices, values.mul_(peak[:, None]), steps, ends * peak
