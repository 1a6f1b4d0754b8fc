"""CBPDN's linear systems on a support, at the cost of the non-zeros.

With the torch solver on the same products, a training step takes up to 1.5 times as long.
"""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ...kernels.numba.simd import aligned_zeros, round_up
from ...kernels.numba.threads import WORK_PER_CALL, run_tasks
from ..support_system import TorchSupportSystem
from .preconditioner import BLOCK, has_twins, inverse_blocks
from .support_kernels import Support
from .support_solver import INITIAL, SIZE, conjugate_residuals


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
        energy = float(problem.atom_energy)
        plain = has_twins(problem.dictionary) or bool(__import__("os").environ.get("PLAIN"))

        def solve_sample(sample: int) -> Iterator[None]:
            bounds = support.bounds[sample * tiling.n_tiles : (sample + 1) * tiling.n_tiles + 1]
            own = slice(bounds[0], bounds[-1])
            count = bounds[-1] - bounds[0]
            scale = np.abs(values[own]).max(initial=0)
            if scale == 0:
                return
            vectors = aligned_zeros((7, round_up(count, BLOCK)), tiling.dtype)
            vectors[1, :count], vectors[6, :count] = values[own] / scale, ridge[support.atoms[own]]
            own_support = Support(bounds - bounds[0], support.places[own], support.atoms[own])
            mask = tiling.new_planes(0) if observed is None else observed[sample][None]
            room = (tiling.new_windows(1, tiling.n_tiles), tiling.new_planes(1), tiling.new_windows())
            blocks = inverse_blocks(own_support, tiling, energy, vectors[6], plain)
            system = (own_support, tiling.tiles, tiling.filters, mask, *room, blocks, vectors)
            limits = (float(rtol), flat)
            carried = np.zeros(3)
            steps = max(1, WORK_PER_CALL // int(count * tiling.filters.chunks[0].size + room[1].size))
            for done in range(0, max_iter, steps):
                if conjugate_residuals(*system, *limits, min(steps, max_iter - done), carried):
                    break
                yield
            residuals[sample] = np.sqrt(carried[SIZE] / carried[INITIAL])
            values[own] = vectors[0, :count] * scale

        run_tasks(solve_sample, range(len(residuals)), torch.get_num_threads())
        return [
            torch.zeros_like(targets[0]).put_(products.slots, torch.from_numpy(values))
        ], torch.from_numpy(residuals)
