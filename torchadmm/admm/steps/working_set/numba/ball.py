"""The ℓ1 ball on the working set: a step with the last threshold, corrected to the one that fits."""

import numpy as np

from .....linalg.numba.layout.tiling import ranges
from .....linalg.numba.support_kernels import Support, scatter_codes
from .conv_state import ConvState
from .lists import CORRELATION, COUNT, LMBDA, START, E, Z

# The set is complete only down to about the last threshold, so the next is at least this share of it.
LEAST_SHARE = 0.8


def project(arrays: ConvState, slot: int, radius: float) -> None:
    """Project a slot's codes onto the ball. The slot has one λ of its own, which becomes the threshold."""
    entries = arrays.entries
    tiling = arrays.tiling
    table = arrays.terms.lmbda
    rho = arrays.rho[slot]
    tasks = slice(slot * tiling.n_tiles, (slot + 1) * tiling.n_tiles)
    counts = entries.lists[tasks, COUNT]
    old = table[slot, 0, 0]
    index = ranges(entries.lists[tasks, START], counts)
    z, e, correlation = (entries.values[row].take(index) for row in (Z, E, CORRELATION))
    sparse = rho * z + e
    magnitude = np.maximum(sparse + correlation, arrays.terms.floor - sparse - correlation)

    stiffness = rho + arrays.problem.l2
    new = max(LEAST_SHARE * old, np.finfo(old).tiny ** 0.5)
    over = magnitude[magnitude > new]
    while len(over):  # Michelot's method rises to the threshold from below.
        new = max(new, (over.sum() - stiffness * radius) / len(over))
        count = len(over)
        if len(over := over[over > new]) == count:
            break
    z = np.copysign(np.maximum(magnitude - new, 0) / stiffness, sparse + correlation).astype(z.dtype)
    entries.values[Z, index] = z
    entries.values[E, index] = sparse - rho * z
    table[slot, 0, : tiling.n_atoms] = entries.values[LMBDA, index] = new
    entries.slack[tasks] += new - old

    support = Support(
        np.append(0, np.cumsum(counts)), entries.keys[0].take(index), entries.keys[1].take(index)
    )
    windows = arrays.windows[slot : slot + 1]
    windows.fill(0)
    scatter_codes(support, tiling.tiles, tiling.filters, z, windows)
