"""Block Jacobi for `D_SᵀD_S`: its diagonal blocks of neighbouring codes, inverted.

Similar filters at nearby places are much of what makes the system ill-conditioned. Without this, the
backward pass of `conv-pair` at λ = 0.01 takes 1.35 times as long.
"""

import numpy as np
import torch.nn.functional as F
from torch import Tensor

from ...kernels.numba.jit import helper, kernel
from ...kernels.numba.simd import aligned_zeros, at, lanes, load, splat, store
from .layout.sparse_products import dot, scatter
from .layout.tiling import Filters, Tiling
from .support_kernels import Support

BLOCK = 16
# Added to each block's diagonal, over the atoms' energy. It changes the path to the solution, not its end.
SHIFT = 0.02


@kernel
def _fill_blocks(
    support: Support, filters: Filters, channels: int, window: np.ndarray, blocks: np.ndarray
) -> None:
    """Write the diagonal blocks of `D_SᵀD_S`. Codes in different tiles count as unrelated."""
    chunks = filters.chunks
    offsets = filters.chunk_offsets
    places = support.places
    atoms = support.atoms
    one = window.dtype.type(1)
    for task in range(len(support.bounds) - 1):
        for i in range(support.bounds[task], support.bounds[task + 1]):
            block, row = divmod(i, BLOCK)
            scatter(chunks, offsets, at(atoms, i), one, window, at(places, i) * channels)
            for j in range(max(block * BLOCK, support.bounds[task]), i + 1):
                product = dot(chunks, offsets, at(atoms, j), window, at(places, j) * channels)
                blocks[block, row, j % BLOCK] = blocks[block, j % BLOCK, row] = product
            scatter(chunks, offsets, at(atoms, i), -one, window, at(places, i) * channels)


def has_twins(dictionary: Tensor) -> bool:
    """Whether filters repeat. Only the plain iteration then finds the solution of least norm."""
    atoms = F.normalize(dictionary.flatten(1))
    return bool((atoms @ atoms.T).triu_(1).abs_().max() > 0.9999)


def inverse_blocks(
    support: Support, tiling: Tiling, energy: float, l2: np.ndarray, plain: bool
) -> np.ndarray:
    blocks = aligned_zeros((-(-len(support.places) // BLOCK), BLOCK, BLOCK), tiling.dtype)
    if plain:
        blocks[:] = np.eye(BLOCK)
        return blocks
    _fill_blocks(support, tiling.filters, tiling.channels, tiling.new_windows(), blocks)
    scale = energy + l2.max()
    blocks[:] = np.linalg.inv(blocks / scale + (SHIFT + l2.reshape(-1, 1, BLOCK) / scale) * np.eye(BLOCK))
    return blocks


@helper
def precondition(blocks: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
    for first in range(0, len(values), BLOCK):
        for lane in range(0, BLOCK, lanes(values)):
            even = odd = splat(values, 0)
            for i in range(first, first + BLOCK, 2):
                even += load(blocks, i * BLOCK + lane) * at(values, i)
                odd += load(blocks, (i + 1) * BLOCK + lane) * at(values, i + 1)
            store(out, first + lane, even + odd)
