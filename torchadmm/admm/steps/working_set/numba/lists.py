"""The storage of CBPDN's working set: for each sample and tile, an unordered list of entries."""

from typing import NamedTuple

import numpy as np

from .....kernels.numba.jit import helper
from .....kernels.numba.simd import aligned_zeros, at, claim, lanes, store

# The rows of `EntryLists.values`.
Z, E, CORRELATION, LMBDA = range(4)
# The columns of `EntryLists.lists`.
START, COUNT, CAPACITY, STAGE, SCANNED = range(5)
# How far a tile has come in the current iteration, so that it can go on once the arena has grown.
FRESH, DRIFTED, DONE = range(3)


class EntryLists(NamedTuple):
    """The entries of all lists, in one arena, and what the scans know of the other codes."""

    keys: np.ndarray
    """`(2, arena)`: the place and the atom of each entry."""
    values: np.ndarray
    """`(4, arena)`: z, e, Dᵀq and λ. Zero past the end of each list."""
    lists: np.ndarray
    """`(B·tiles, 5)`"""
    used: np.ndarray
    """How much of the arena has been claimed. It exceeds the arena's size when a claim has failed."""
    members: np.ndarray
    """`(B·tiles, places, words)`: a bit for each atom that is in the list."""
    slack: np.ndarray
    """`(B·tiles, places)`: a lower bound on λ − |Dᵀq| over the atoms that are not."""


def new_arena(size: int, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    # An odd number of cache lines keeps the rows out of each other's cache sets.
    size = (size // 32 + 1) * 32 + 16
    return aligned_zeros((2, size), np.int32), aligned_zeros((4, size), dtype)


def grown(entries: EntryLists) -> EntryLists:
    """A copy with a larger arena."""
    used = int((entries.lists[:, START] + entries.lists[:, CAPACITY]).max())
    keys, values = new_arena(2 * int(entries.used[0]), entries.values.dtype)
    keys[:, :used] = entries.keys[:, :used]
    values[:, :used] = entries.values[:, :used]
    return entries._replace(keys=keys, values=values, used=np.array([used]))


@helper
def reserve(entries: EntryLists, task: int, extra: int) -> bool:
    """Make room for more entries in a list, by moving it. False if the arena is full."""
    keys = entries.keys
    values = entries.values
    lists = entries.lists
    count = lists[task, COUNT]
    arena = keys.shape[1]
    width = lanes(values)
    if count + extra <= lists[task, CAPACITY]:
        return True
    capacity = (2 * (count + extra) + width - 1) // width * width
    start = claim(entries.used, 0, capacity)
    if start + capacity > arena:
        return False
    for i in range(count):
        move_entry(keys, values, lists[task, START] + i, start + i)
    lists[task, START] = start
    lists[task, CAPACITY] = capacity
    return True


@helper
def move_entry(keys: np.ndarray, values: np.ndarray, source: int, target: int) -> None:
    arena = keys.shape[1]
    for row in range(2):
        store(keys, row * arena + target, at(keys, row * arena + source))
    for row in range(4):
        store(values, row * arena + target, at(values, row * arena + source))
        store(values, row * arena + source, 0)
