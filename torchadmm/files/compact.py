"""The payload of a code file of version 2. `docs/formats.md` describes it."""

import lzma
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .archive import Damage
from .cosine_blocks import SHRINK, block_grid, enlarged, from_blocks

FILTERS = [{"id": lzma.FILTER_LZMA2, "dict_size": 1 << 20, "lc": 2, "lp": 0, "pb": 0}]
# A payload is padded to keep this, so that a small file cannot ask for much memory.
NUMBERS_PER_BYTE = 64
LARGEST_WIDTH = 5

Grid = tuple[int, int, int, int]
"""Planes, rows, columns and atoms."""


class Levels(NamedTuple):
    """Sparse whole numbers on a grid, and each atom's step."""

    indices: Tensor
    levels: Tensor
    steps: Tensor

    def values(self) -> Tensor:
        return self.levels * self.steps[self.indices % len(self.steps)]


class Parts(NamedTuple):
    codes: Levels
    smooth: Levels
    correction: Levels


def grids(picture: tuple[int, int, int], codes: tuple[int, ...]) -> tuple[Grid, Grid, Grid]:
    channels, height, width = picture
    small = block_grid(channels, -(-height // SHRINK), -(-width // SHRINK))
    return (codes[0], codes[2], codes[3], codes[1]), small, block_grid(*picture)


def smooth_part(smooth: Levels, picture: tuple[int, int, int]) -> Tensor:
    channels, height, width = picture
    small = _picture(smooth, (channels, -(-height // SHRINK), -(-width // SHRINK)))
    return enlarged(small, height, width)


def expand(
    parts: Parts, picture: tuple[int, int, int], shape: tuple[int, ...]
) -> tuple[Tensor, Tensor, Tensor]:
    """Decode the parts: the codes' rising flat indices in `shape`, their values, and the other pixels."""
    rest = smooth_part(parts.smooth, picture)
    if len(parts.correction.indices):
        rest += _picture(parts.correction, picture)
    plane, row, column, atom = np.unravel_index(parts.codes.indices.numpy(), grids(picture, shape)[0])
    indices, order = torch.from_numpy(np.ravel_multi_index((plane, atom, row, column), shape)).sort()
    return indices, parts.codes.values()[order], rest


def _picture(part: Levels, size: tuple[int, int, int]) -> Tensor:
    blocks = torch.zeros(block_grid(*size), dtype=torch.float32)
    blocks.view(-1)[part.indices] = part.values()
    return from_blocks(blocks, *size[1:])


def pack(parts: Parts) -> tuple[bytes, list[int]]:
    """Compress the parts. Returns the payload, and the bytes that a number takes in each of its lists."""
    lists = [numbers for part in parts for numbers in _lists(part)]
    widths = [max(1, -(-int(numbers.max(initial=0)).bit_length() // 8)) for numbers in lists]
    planes = [
        numbers.astype("<u8").view(np.uint8).reshape(-1, 8).T[:width]
        for numbers, width in zip(lists, widths, strict=True)
    ]
    payload = lzma.compress(b"".join(plane.tobytes() for plane in planes), lzma.FORMAT_RAW, filters=FILTERS)
    return payload.ljust(-(-sum(map(len, lists)) // NUMBERS_PER_BYTE), b"\0"), widths


def _lists(part: Levels) -> list[np.ndarray]:
    places, atoms = np.divmod(part.indices.numpy(), len(part.steps))
    moves = np.diff(places, prepend=0)
    levels = part.levels.numpy()
    atoms = np.where(moves == 0, np.diff(atoms, prepend=0), atoms)
    return [part.steps.numpy().view(np.uint32), moves, atoms, 2 * np.abs(levels) - 1 - (levels > 0)]


def unpack(payload: bytes, widths: list[int], counts: list[int], on: tuple[Grid, Grid, Grid]) -> Parts:
    """Read a payload's parts. Anything that `pack` cannot have written raises a `ValueError`."""
    lengths = [n for grid, count in zip(on, counts, strict=True) for n in (grid[3], count, count, count)]
    if min(lengths) < 0 or sum(lengths) > NUMBERS_PER_BYTE * len(payload):
        raise Damage("it claims more codes than its size can hold")
    if not all(0 < width <= LARGEST_WIDTH for width in widths):
        raise Damage("its numbers have an impossible width")
    sizes = [length * width for length, width in zip(lengths, widths, strict=True)]
    reader = lzma.LZMADecompressor(lzma.FORMAT_RAW, filters=FILTERS)
    content = np.frombuffer(reader.decompress(payload, sum(sizes) + 1), np.uint8)
    if len(content) != sum(sizes) or not reader.eof:
        raise Damage("its payload has the wrong length")
    lists = []
    for planes, width in zip(np.split(content, np.cumsum(sizes)[:-1]), widths, strict=True):
        numbers = np.zeros(len(planes) // width, np.int64)
        for i, plane in enumerate(planes.reshape(width, -1)):
            numbers |= plane.astype(np.int64) << 8 * i
        lists.append(numbers)
    return Parts(*(_levels(grid, *lists[4 * i : 4 * i + 4]) for i, grid in enumerate(on)))


def _levels(
    grid: Grid, steps: np.ndarray, moves: np.ndarray, atoms: np.ndarray, folded: np.ndarray
) -> Levels:
    if moves.sum(dtype=np.float64) >= math.prod(grid[:3]) or atoms.max(initial=0) >= grid[3]:
        raise Damage("a code lies outside its picture")
    running = atoms.cumsum()
    atoms = running - np.maximum.accumulate(np.where(moves > 0, running - atoms, 0))
    indices = moves.cumsum() * grid[3] + atoms
    if atoms.max(initial=0) >= grid[3] or (np.diff(indices) <= 0).any():
        raise Damage("its codes are out of order")
    levels = (folded // 2 + 1) * (1 - 2 * (folded % 2))
    part = Levels(*map(torch.from_numpy, (indices, levels, steps.astype(np.uint32).view(np.float32))))
    if not (part.values().abs() < 1e30).all():
        raise Damage("its values are not finite")
    return part
