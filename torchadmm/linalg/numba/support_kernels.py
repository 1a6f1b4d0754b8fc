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
) -> None:
    """Fill each tile's window with its share of D·values."""
    size = windows.shape[2]
    channels = tiles.shape[9]
    for task in range(len(support.bounds) - 1):
        clear(windows, task * size, (task + 1) * size)
        for j in range(support.bounds[task], support.bounds[task + 1]):
            start = task * size + at(support.places, j) * channels
            scatter(
                filters.chunks, filters.chunk_offsets, at(support.atoms, j), at(values, j), windows, start
            )


@kernel
def sum_windows(windows: np.ndarray, tiles: Tiles, planes: np.ndarray) -> None:
    for sample in range(len(planes)):
        add_windows(windows, tiles, sample, np.int64(0), planes.shape[2], planes)


@kernel
def gather_codes(
    support: Support,
    tiles: Tiles,
    filters: Filters,
    planes: np.ndarray,
    window: np.ndarray,
    values: np.ndarray,
) -> None:
    """values = Dᵀ·planes, on the support."""
    for task in range(len(support.bounds) - 1):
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
