"""D, Dᵀ and the dictionary gradient for a fixed list of codes, sorted by sample and tile."""

from typing import NamedTuple

import numpy as np

from ...kernels.numba.jit import kernel
from ...kernels.numba.simd import SHORT, at, load_short, store
from .layout.sparse_products import dot, scatter
from .layout.tiling import Filters, Tiles
from .layout.windows import add_windows, clear, fill_window


class Support(NamedTuple):
    bounds: np.ndarray
    """The entries of sample b and tile t lie between `bounds[b·tiles + t]` and the next bound."""
    places: np.ndarray
    atoms: np.ndarray


@kernel
def scatter_codes(
    support: Support,
    tiles: Tiles,
    filters: Filters,
    values: np.ndarray,
    windows: np.ndarray,
    first: int,
    last: int,
) -> None:
    """Fill the windows of tasks `first` to `last` with their share of D·values."""
    size = windows.shape[2]
    channels = tiles.shape[9]
    for task in range(first, last):
        clear(windows, task * size, (task + 1) * size)
        for j in range(support.bounds[task], support.bounds[task + 1]):
            start = task * size + at(support.places, j) * channels
            scatter(
                filters.chunks, filters.chunk_offsets, at(support.atoms, j), at(values, j), windows, start
            )


@kernel
def sum_windows(windows: np.ndarray, tiles: Tiles, planes: np.ndarray, first: int, last: int) -> None:
    for sample in range(first, last):
        add_windows(windows, tiles, sample, np.int64(0), planes.shape[2], planes)


@kernel
def gather_codes(
    support: Support,
    tiles: Tiles,
    filters: Filters,
    planes: np.ndarray,
    window: np.ndarray,
    values: np.ndarray,
    first: int,
    last: int,
) -> None:
    """values = Dᵀ·planes, on the entries of tasks `first` to `last`."""
    for task in range(first, last):
        sample, tile = divmod(task, len(tiles.origins))
        fill_window(planes, sample, tiles, tile, window)
        for j in range(support.bounds[task], support.bounds[task + 1]):
            start = at(support.places, j) * tiles.shape[9]
            store(values, j, dot(filters.chunks, filters.chunk_offsets, at(support.atoms, j), window, start))


@kernel
def gather_filters(
    support: Support,
    tiles: Tiles,
    offsets: np.ndarray,
    planes: np.ndarray,
    window: np.ndarray,
    values: np.ndarray,
    chunks: np.ndarray,
) -> None:
    """Add to each filter's chunks the patches of the planes under its codes, times those codes."""
    for task in range(len(support.bounds) - 1):
        sample, tile = divmod(task, len(tiles.origins))
        fill_window(planes, sample, tiles, tile, window)
        for j in range(support.bounds[task], support.bounds[task + 1]):
            start = at(support.places, j) * tiles.shape[9]
            first = at(support.atoms, j) * len(offsets) * SHORT
            for k in range(len(offsets)):
                patch = load_short(window, start + at(offsets, k))
                store(
                    chunks, first + k * SHORT, load_short(chunks, first + k * SHORT) + patch * at(values, j)
                )
