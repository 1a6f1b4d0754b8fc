"""One filter against one place of a window: the two sparse products, Dᵀ and D."""

from typing import Any

import numpy as np

from ....kernels.numba.jit import helper
from ....kernels.numba.simd import SHORT, at, load_short, store, total


@helper
def dot(chunks: np.ndarray, offsets: np.ndarray, atom: int, window: np.ndarray, start: int) -> Any:
    """⟨filter, the window from `start`⟩"""
    count = len(offsets)
    first = atom * len(offsets) * SHORT
    # Two sums, as each addition must wait for the one before.
    even = load_short(chunks, first) * load_short(window, start)
    odd = even * 0
    for j in range(1, count - 1, 2):
        odd += load_short(chunks, first + j * SHORT) * load_short(window, start + at(offsets, j))
        even += load_short(chunks, first + (j + 1) * SHORT) * load_short(window, start + at(offsets, j + 1))
    if count % 2 == 0:
        odd += load_short(chunks, first + (count - 1) * SHORT) * load_short(
            window, start + at(offsets, count - 1)
        )
    return total(even + odd)


@helper
def scatter(
    chunks: np.ndarray, offsets: np.ndarray, atom: int, value: float, window: np.ndarray, start: int
) -> None:
    """Add `value` times the filter to the window from `start`."""
    first = atom * len(offsets) * SHORT
    for j in range(len(offsets)):
        here = start + at(offsets, j)
        store(window, here, load_short(window, here) + load_short(chunks, first + j * SHORT) * value)
