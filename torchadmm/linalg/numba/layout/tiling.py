"""How the convolution kernels lay out their data.

Every grid is seen as 3-D. Whole signals are *planes*, `(B, C, n0, n1, padded n2)`. The grid is cut into
tiles that fit the cache. A tile's *window* is a flat, channels-last copy of the tile and of the margin that
its filters reach, and a *place* is an index into a window's positions. There a filter of any shape is a few
short vectors, its *chunks*, at fixed offsets.
"""

import itertools
import math
from collections import defaultdict
from functools import cached_property
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ....kernels.numba.simd import SHORT, aligned_zeros, lanes_of, round_up
from ....model.coding_problem import CodingProblem
from .screen import Screen, group_taps, make_screen

TILE_VALUES = 4096
APART_VALUES = 2048
SMALLEST_TILE = 1024


class Tiles(NamedTuple):
    """Where the tiles lie in the grid."""

    origins: np.ndarray
    """`(tiles, 3)`"""
    positions: np.ndarray
    """`(tiles, places)`: each place's flat position in the grid, or −1 where no code may stand."""
    shape: np.ndarray
    """The grid, the window and the kernel, three sizes each, then the number of channels."""


class Filters(NamedTuple):
    """The filters as chunks, and each chunk's offset in a window."""

    chunks: np.ndarray
    """`(M, chunks, SHORT)`"""
    chunk_offsets: np.ndarray


def as_3d(sizes: tuple[int, ...]) -> tuple[int, ...]:
    return {1: (1, 1, sizes[0]), 2: (sizes[0], 1, sizes[-1])}.get(len(sizes), sizes)


def _tile_shape(grid: tuple[int, ...], most: int) -> list[int]:
    """Cut the longest side until a tile is small enough, sparing the last axis, which is contiguous."""
    cuts = [1, 1, 1]
    shape = list(grid)
    while math.prod(shape) > most:
        axis = int(np.argmax([shape[0], shape[1], shape[2] / 4]))
        cuts[axis] += 1
        shape[axis] = -(-grid[axis] // cuts[axis])
    return shape


def choose_tile(grid: tuple[int, ...], kernel: tuple[int, ...], channels: int, apart: bool) -> list[int]:
    """A tile's shape. With `apart`, no window wraps onto itself, so it can be changed and copied back."""
    tile = _tile_shape(grid, max((APART_VALUES if apart else TILE_VALUES) // channels, SMALLEST_TILE))
    for axis, (n, k) in enumerate(zip(grid, kernel, strict=True)):
        if apart and k > 1:  # An even number of tiles needs only two colours.
            cuts = max(-(-n // min(tile[axis], n - k + 1)), 2)
            tile[axis] = -(-n // (cuts + cuts % 2))
    return tile


class Tiling:
    """The layout of one periodic problem."""

    def __init__(self, problem: CodingProblem, apart: bool = False) -> None:
        dictionary = problem.dictionary.numpy()
        grid = problem.grid
        self.dtype = dictionary.dtype
        self.signal_grid = grid
        self.n_atoms, self.channels = dictionary.shape[:2]
        self.grid = as_3d(grid)
        self.kernel = as_3d(dictionary.shape[2:])
        self.lanes = lanes_of(self.dtype)
        self.tile = choose_tile(self.grid, self.kernel, self.channels, apart)
        self.window = tuple(t + k - 1 for t, k in zip(self.tile, self.kernel, strict=True))
        self.places = round_up(math.prod(self.window), self.lanes)
        self.window_size = round_up(self.places * self.channels + SHORT, self.lanes) + self.lanes
        self.tiles = self._cut(problem.allowed)
        self.n_tiles = len(self.tiles.origins)
        self.filters = self._pack(dictionary)
        self.padded_atoms = round_up(self.n_atoms, self.lanes)

    def _cut(self, allowed: Tensor | None) -> Tiles:
        origins = np.array(list(itertools.product(*map(range, (0, 0, 0), self.grid, self.tile))))
        flat = np.arange(math.prod(self.grid), dtype=np.int32).reshape(self.grid)
        if allowed is not None:
            flat[~allowed.numpy().reshape(self.grid)] = -1
        positions = np.full((len(origins), self.places), -1, np.int32)
        for row, origin in zip(positions, origins, strict=True):
            part = flat[tuple(map(slice, origin, origin + self.tile))]
            row[: math.prod(self.window)].reshape(self.window)[tuple(map(slice, part.shape))] = part
        return Tiles(origins, positions, np.array([*self.grid, *self.window, *self.kernel, self.channels]))

    def _pack(self, dictionary: np.ndarray) -> Filters:
        atoms = np.moveaxis(dictionary, 1, -1).reshape(self.n_atoms, -1)
        index = np.indices((*self.kernel, self.channels)).reshape(4, -1)
        self.taps = np.asarray(np.ravel_multi_index(tuple(index), (*self.window, self.channels)))
        offsets, self.tap_in_chunks = group_taps(self.taps, SHORT)
        chunks = aligned_zeros((self.n_atoms, len(offsets), SHORT), self.dtype)
        chunks.reshape(self.n_atoms, -1)[:, self.tap_in_chunks] = atoms
        return Filters(chunks, offsets)

    @cached_property
    def colours(self) -> list[np.ndarray]:
        """Sets of tiles whose windows do not overlap."""
        along = []
        for n, tile, window in zip(self.grid, self.tile, self.window, strict=True):
            period = -(-window // tile)
            count = -(-n // tile)
            # In whole periods, unless the last is too short to keep its windows from the first ones.
            whole = (
                count
                if count % period == 0 and n - (count - period) * tile >= window
                else n // tile // period * period
            )
            along.append([i % period if i < whole else period + i for i in range(count)])
        tiles = defaultdict(list)
        for number, colour in enumerate(itertools.product(*along)):
            tiles[colour].append(number)
        return [np.array(tiles[colour]) for colour in sorted(tiles)]

    def screen(self) -> Screen:
        return make_screen(self.filters.chunks.reshape(self.n_atoms, -1)[:, self.tap_in_chunks], self.taps)

    def unpack(self, chunks: np.ndarray) -> np.ndarray:
        """Chunks as filters `(M, C, *kernel)`, with a 3-D kernel."""
        atoms = chunks.reshape(self.n_atoms, -1)[:, self.tap_in_chunks]
        return np.moveaxis(atoms.reshape(self.n_atoms, *self.kernel, self.channels), -1, 1)

    def locate(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The tile and the place of flat grid positions."""
        tile, place = np.divmod(np.unravel_index(positions, self.grid), np.array(self.tile)[:, None])
        cuts = [-(-n // t) for n, t in zip(self.grid, self.tile, strict=True)]
        return np.ravel_multi_index(tuple(tile), cuts), np.ravel_multi_index(tuple(place), self.window)

    def new_planes(self, batch: int, channels: int | None = None) -> np.ndarray:
        shape = (batch, channels or self.channels, *self.grid[:2], round_up(self.grid[2], self.lanes))
        return aligned_zeros(shape, self.dtype)

    def to_planes(self, signal: np.ndarray) -> np.ndarray:
        planes = self.new_planes(len(signal))
        planes[..., : self.grid[2]] = signal.reshape(*signal.shape[:2], *self.grid)
        return planes

    def from_planes(self, planes: np.ndarray) -> np.ndarray:
        return planes[..., : self.grid[2]].copy().reshape(*planes.shape[:2], *self.signal_grid)

    def new_windows(self, *count: int) -> np.ndarray:
        return aligned_zeros((*count, self.window_size), self.dtype)


def ranges(starts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The ranges `start, ..., start + count − 1`, joined."""
    return np.repeat(starts - (np.cumsum(counts) - counts), counts) + np.arange(counts.sum())
