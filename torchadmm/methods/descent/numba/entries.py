"""The working set of the descent: for each sample and tile, a list with the non-zero codes first."""

from typing import NamedTuple

import numpy as np

from ....kernels.numba.jit import inlined
from ....kernels.numba.simd import SHORT, at, load_short, store, total
from ....linalg.numba.layout.scan import CodeTerms, ScanWorkspace
from ....linalg.numba.layout.tiling import Filters

# The columns of `Entries.keys`, `Entries.values` and `Entries.counts`.
PLACE, ATOM = range(2)
FIELDS = 5
CODE, STEP, LMBDA, CORRELATION, BEFORE = range(FIELDS)
ACTIVE, COUNT, LEFT_OUT, STIRRED, SEED = range(5)


class Entries(NamedTuple):
    """The lists of all tasks. A task is one tile of one sample."""

    keys: np.ndarray
    """`(tasks, capacity, 2)`"""
    values: np.ndarray
    """`(tasks, capacity, 5)`: the code, one over its curvature, its λ, its last correlation and value."""
    counts: np.ndarray
    """`(tasks, 5)`: non-zero codes, all codes, violators left out, whether a zero moved, a random state."""
    slack: np.ndarray
    """`(tasks, places)`: a lower bound on λ − |Dᵀr| over the atoms that are not listed."""
    scanned: np.ndarray
    """Each task's window of the residual at its last scan, which the slack refers to."""


class DescentArrays(NamedTuple):
    """The residual and the terms, as the kernels take them."""

    residual: np.ndarray
    """`(B, *grid, C)`, times the weights."""
    before: np.ndarray
    """The same before the last round."""
    weights: np.ndarray
    """Likewise, or with no samples."""
    terms: CodeTerms
    energy: np.ndarray
    """Each filter's squared norm."""
    filter_norm: float


class TileWorkspace(NamedTuple):
    """One thread's arrays for a tile."""

    scan: ScanWorkspace
    residual: np.ndarray
    weights: np.ndarray
    members: np.ndarray
    """For each place, the set of its listed atoms."""
    candidates: np.ndarray
    excesses: np.ndarray


@inlined
def swap(entries: Entries, a: int, b: int) -> None:
    for column in range(2):
        key = at(entries.keys, 2 * a + column)
        store(entries.keys, 2 * a + column, at(entries.keys, 2 * b + column))
        store(entries.keys, 2 * b + column, key)
    for column in range(FIELDS):
        value = at(entries.values, FIELDS * a + column)
        store(entries.values, FIELDS * a + column, at(entries.values, FIELDS * b + column))
        store(entries.values, FIELDS * b + column, value)


@inlined
def append(
    entries: Entries,
    lasso: DescentArrays,
    filters: Filters,
    work: TileWorkspace,
    task: int,
    key: tuple,
    start: int,
    row: int,
) -> int:
    """List a zero code last. Returns its index, or −1 if the list is full."""
    place, atom = key
    counts = entries.counts
    capacity = entries.keys.shape[1]
    if counts[task, COUNT] == capacity:
        counts[task, LEFT_OUT] += 1
        return -1
    energy = at(lasso.energy, atom)
    offsets = filters.chunk_offsets
    if len(lasso.weights):
        energy *= 0
        for j in range(len(offsets)):
            chunk = load_short(filters.chunks, (atom * len(offsets) + j) * SHORT)
            energy += total(chunk * chunk * load_short(work.weights, start + at(offsets, j)))
    last = task * capacity + counts[task, COUNT]
    curvature = energy + at(lasso.terms.ridge, atom)
    store(entries.keys, 2 * last + PLACE, place)
    store(entries.keys, 2 * last + ATOM, atom)
    store(entries.values, FIELDS * last + CODE, 0)
    store(entries.values, FIELDS * last + BEFORE, 0)
    store(entries.values, FIELDS * last + STEP, 1 / curvature if curvature > 1e-30 else 0)
    store(entries.values, FIELDS * last + LMBDA, at(lasso.terms.lmbda, row + atom))
    store(entries.values, FIELDS * last + CORRELATION, at(lasso.terms.lmbda, row + atom))
    counts[task, COUNT] += 1
    return last
