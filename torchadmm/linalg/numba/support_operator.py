"""The convolutional dictionary restricted to a fixed support, in compiled form."""

import math

import numpy as np

from ...kernels.numba.simd import aligned_zeros
from .layout.tiling import Tiling
from .support_kernels import Support, gather_codes, gather_filters, scatter_codes, sum_windows


class SupportOperator:
    """D on a support. Values come in the order of `index`, flat indices into `(B, M, *grid)`."""

    def __init__(self, tiling: Tiling, batch: int, index: np.ndarray) -> None:
        self.tiling = tiling
        self.batch = batch
        samples, atoms, positions = np.unravel_index(
            index, (self.batch, tiling.n_atoms, math.prod(tiling.grid))
        )
        tile, places = tiling.locate(positions)
        tasks = samples * tiling.n_tiles + tile
        self.order = order = np.argsort(tasks * tiling.places + places, kind="stable")
        self.index = index[order]
        self.tasks = tasks[order]
        self.positions = positions[order]
        bounds = np.searchsorted(self.tasks, np.arange(self.batch * tiling.n_tiles + 1))
        self.support = Support(bounds, places[order].astype(np.int32), atoms[order].astype(np.int32))

    def scatter(self, values: np.ndarray) -> np.ndarray:
        """D·values, still in the tiles' windows."""
        tiling = self.tiling
        windows = tiling.new_windows(self.batch, tiling.n_tiles)
        scatter_codes(self.support, tiling.tiles, tiling.filters, values, windows)
        return windows

    def synthesize(self, values: np.ndarray) -> np.ndarray:
        """D·values, as planes."""
        planes = self.tiling.new_planes(self.batch)
        sum_windows(self.scatter(values), self.tiling.tiles, planes)
        return planes

    def analyze(self, planes: np.ndarray) -> np.ndarray:
        """Dᵀ·planes on the support."""
        tiling = self.tiling
        values = np.empty(len(self.index), tiling.dtype)
        gather_codes(self.support, tiling.tiles, tiling.filters, planes, tiling.new_windows(), values)
        return values

    def outer(self, values: np.ndarray, planes: np.ndarray) -> np.ndarray:
        """The gradient of ⟨D·values, planes⟩ with respect to the dictionary, with a 3-D kernel."""
        tiling = self.tiling
        chunks = aligned_zeros(tiling.filters.chunks.shape, tiling.dtype)
        offsets = tiling.filters.chunk_offsets
        gather_filters(self.support, tiling.tiles, offsets, planes, tiling.new_windows(), values, chunks)
        return tiling.unpack(chunks)
