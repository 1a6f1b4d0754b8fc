"""CBPDN's linear systems on a support, at the cost of the non-zeros.

On the torch solver instead, a default backward pass takes over three times as long.
"""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ...kernels.numba.simd import aligned_zeros, round_up
from ...kernels.numba.threads import WORK_PER_CALL, run_tasks
from ...model.coding_problem import CodingProblem
from .layout.tiling import Tiling
from .preconditioner import BLOCK, has_twins, inverse_blocks
from .support_kernels import Support
from .support_operator import SupportOperator
from .support_solver import INITIAL, SIZE, conjugate_residuals


class CompiledSupportSystem:
    def __init__(self, problem: CodingProblem, support: Tensor) -> None:
        self.problem = problem
        self.tiling = Tiling(problem)
        self.operator = SupportOperator(self.tiling, support.numpy())
        self.index = torch.from_numpy(self.operator.index)

    def take(self, values: Tensor) -> Tensor:
        if values.shape == self.problem.codes_shape and values.is_contiguous():
            return values.flatten()[self.index]
        return self.problem.at(values, self.index)

    def synthesize(self, rows: Tensor) -> Tensor:
        planes = self.operator.synthesize(rows.contiguous().numpy())
        return torch.from_numpy(self.tiling.from_planes(planes))

    def outer(self, rows: Tensor, signal: Tensor) -> Tensor:
        filters = self.operator.outer(rows.contiguous().numpy(), self.tiling.to_planes(signal.numpy()))
        return torch.from_numpy(filters).reshape(self.problem.dictionary.shape)

    def solve(
        self, curvature: Tensor | None, targets: list[Tensor], rtol: float, max_iter: int
    ) -> tuple[list[Tensor], Tensor]:
        problem = self.problem
        tiling = self.tiling
        support = self.operator.support
        values = targets[0].numpy().copy()
        residuals = np.zeros(len(problem.signal), tiling.dtype)
        ridge = problem.ridge_per_atom.numpy()
        observed = None if curvature is None else tiling.to_planes(curvature.numpy())
        flat = float(problem.flatness)
        energy = float(problem.atom_energy)
        plain = has_twins(problem.dictionary)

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
        return [torch.from_numpy(values)], torch.from_numpy(residuals)
