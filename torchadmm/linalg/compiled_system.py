"""CBPDN's linear systems on a support, at the cost of the non-zeros.

With the torch solver on the same products, a training step takes up to 1.5 times as long.
"""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ..kernels.numba.simd import aligned_zeros, round_up
from ..kernels.numba.threads import WORK_PER_CALL, run_tasks
from .numba.support_kernels import Support
from .numba.support_solver import RESIDUAL, RIDGE, SOLUTION, conjugate_residuals
from .support_system import TorchSupportSystem


class CompiledSupportSystem(TorchSupportSystem):
    """The system on a support, which a kernel solves sample by sample for the periodic lasso."""

    def solve(
        self, curvature: Tensor | None, targets: list[Tensor], rtol: float, max_iter: int
    ) -> tuple[list[Tensor], Tensor]:
        problem = self.problem
        if problem.geometry is not None or not (products := self.listed.compiled):
            return super().solve(curvature, targets, rtol, max_iter)
        tiling = products.tiling
        support = products.operator.support
        values = targets[0].take(products.slots).numpy()
        residuals = np.zeros(problem.n_samples, tiling.dtype)
        ridge = problem.ridge_per_atom.numpy()
        observed = None if curvature is None else tiling.to_planes(curvature.numpy())
        flat = float(problem.flatness)

        def solve_sample(sample: int) -> Iterator[None]:
            bounds = support.bounds[sample * tiling.n_tiles : (sample + 1) * tiling.n_tiles + 1]
            own = slice(bounds[0], bounds[-1])
            count = bounds[-1] - bounds[0]
            if not (scale := np.abs(values[own]).max(initial=0)):
                return
            vectors = aligned_zeros((RIDGE + 1, round_up(count, tiling.lanes)), tiling.dtype)
            vectors[RESIDUAL, :count] = values[own] / scale
            vectors[RIDGE, :count] = ridge[support.atoms[own]]
            initial = float(np.linalg.norm(vectors[RESIDUAL]))
            own_support = Support(bounds - bounds[0], support.places[own], support.atoms[own])
            weights = tiling.new_planes(0) if observed is None else observed[sample][None]
            planes = tiling.new_planes(1)
            arrays = weights, tiling.new_windows(1, tiling.n_tiles), planes, tiling.new_windows(), vectors
            system = own_support, tiling.tiles, tiling.filters, *arrays, (rtol * initial) ** 2, flat
            steps = max(1, WORK_PER_CALL // int(count * tiling.filters.chunks[0].size + planes.size))
            energy = 1.0
            for done in range(0, max_iter, steps):
                if not (energy := conjugate_residuals(*system, min(steps, max_iter - done), energy)):
                    break
                yield
            residuals[sample] = np.linalg.norm(vectors[RESIDUAL]) / initial
            values[own] = vectors[SOLUTION, :count] * scale

        run_tasks(solve_sample, range(len(residuals)), torch.get_num_threads())
        return [
            torch.zeros_like(targets[0]).put_(products.slots, torch.from_numpy(values))
        ], torch.from_numpy(residuals)
