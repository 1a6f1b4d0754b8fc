"""A step of conjugate residuals in one launch, beside its product. A program takes a whole row."""

import triton.language as tl
from torch import Tensor

from ...kernels.triton import Floats, kernel
from ..krylov import Search


@kernel(block=2048, warps=8)
def update_search(
    product: Floats,
    residual: Floats,
    direction: Floats,
    mapped: Floats,
    solution: Floats,
    energies: Floats,
    sizes: Floats,
    wanted: Floats,
    flat: Floats,
    width: tl.int32,
    BLOCK: tl.constexpr,
) -> None:
    """Take one step on a row. If it meets the null space it ends: its `wanted` size becomes infinite."""
    row = tl.program_id(0).to(tl.int64)
    size = tl.load(sizes + row)
    if size > tl.load(wanted + row):
        last_energy = tl.load(energies + row)
        sums = tl.zeros((BLOCK,), tl.float32)
        for first in range(0, width, BLOCK):
            index = first + tl.arange(0, BLOCK)
            at = row * width + index
            sums += tl.load(residual + at, index < width, 0.0) * tl.load(product + at, index < width, 0.0)
        # Every warp has read the row's numbers before it passes this sum.
        energy = tl.sum(sums)
        if energy > tl.load(flat) * size:
            beta = energy / last_energy
            sums = tl.zeros((BLOCK,), tl.float32)
            for first in range(0, width, BLOCK):
                index = first + tl.arange(0, BLOCK)
                at = row * width + index
                there = index < width
                way = tl.load(residual + at, there, 0.0) + beta * tl.load(direction + at, there, 0.0)
                move = tl.load(product + at, there, 0.0) + beta * tl.load(mapped + at, there, 0.0)
                tl.store(direction + at, way, there)
                tl.store(mapped + at, move, there)
                sums += move * move
            alpha = energy / tl.sum(sums)
            tl.debug_barrier()
            sums = tl.zeros((BLOCK,), tl.float32)
            for first in range(0, width, BLOCK):
                index = first + tl.arange(0, BLOCK)
                at = row * width + index
                there = index < width
                moved = tl.load(solution + at, there, 0.0) + alpha * tl.load(direction + at, there, 0.0)
                left = tl.load(residual + at, there, 0.0) - alpha * tl.load(mapped + at, there, 0.0)
                tl.store(solution + at, moved, there)
                tl.store(residual + at, left, there)
                sums += left * left
            tl.store(sizes + row, tl.sum(sums))
            tl.store(energies + row, energy)
        else:
            tl.store(wanted + row, float("inf"))


class FusedSearch(Search):
    """A search with no preconditioner, whose step is one launch beside its product."""

    def step(self) -> None:
        product = self.equations.apply(self.residual).contiguous()
        vectors = product, self.residual, self.direction, self.mapped, self.solution
        numbers = self.energy, self.size, self.wanted, self.equations.flat
        update_search.launch(1, len(product), *vectors, *numbers, product.shape[1])

    def running_rows(self) -> Tensor:
        return (self.size > self.wanted).nonzero()[:, 0]
