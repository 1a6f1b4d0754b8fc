"""Keeping the working set complete, so that the iterates are those of the dense iteration.

A code outside the set stays zero while |Dᵀq| ≤ λ. Each place keeps a *slack*, a lower bound on λ − |Dᵀq|
over its atoms outside the set. By Cauchy-Schwarz a step Δq uses up at most

    max‖filter‖ · ‖Δq under the filter‖

of it. Only places whose slack has run out are scanned, and a scan admits the atoms with |Dᵀq| > ADMIT·λ.
"""

import math
from typing import NamedTuple

import numpy as np

from .....kernels.numba.correlate import correlate
from .....kernels.numba.jit import helper
from .....kernels.numba.simd import (
    at,
    lanes,
    less_bits,
    load,
    load_as,
    lowest_bit,
    maximum,
    minimum,
    smallest,
    splat,
    store,
    zero_unless_less,
)
from .....linalg.numba.layout.screen import SCAN_BATCH, Screen, round_window
from .....linalg.numba.layout.sparse_products import dot
from .....linalg.numba.layout.tiling import Filters, Tiles
from .....linalg.numba.layout.windows import fill_window
from .groups import pool_products
from .working_set import CORRELATION, COUNT, LMBDA, SCANNED, START, WorkingSet, reserve

ADMIT = 0.95


class Regulariser(NamedTuple):
    lmbda: np.ndarray
    """`(B or 1, positions or 1, padded atoms)`, infinite in the padding."""
    floor: float
    """Added to a negative correlation's size: −∞ for non-negative codes, else zero."""
    l2: np.ndarray
    """One value per atom, or none if all are zero."""


class Scratch(NamedTuple):
    """One thread's room for a tile."""

    q: np.ndarray
    last_q: np.ndarray
    moved: np.ndarray
    places: np.ndarray
    starts: np.ndarray
    correlation: np.ndarray
    shrink: np.ndarray
    shares: np.ndarray
    pairs: np.ndarray
    products: np.ndarray
    """`(SCAN_BATCH, atoms)`: the screen's integer Dᵀq."""


@helper
def _lmbda_row(lmbda: np.ndarray, sample: int, position: int) -> int:
    samples, positions, atoms = lmbda.shape
    return (min(sample, samples - 1) * positions + min(position, positions - 1)) * atoms


@helper
def admit(
    entries: WorkingSet,
    task: int,
    tiles: Tiles,
    filters: Filters,
    screen: Screen,
    regulariser: Regulariser,
    group: int | None,
    last_q: np.ndarray,
    scratch: Scratch,
) -> bool:
    """Scan the places that have no slack. False if the arena must grow first."""
    keys, values, lists, _, members, slack = entries
    sample, tile = divmod(task, len(tiles.origins))
    width = lanes(values)
    arena = keys.shape[1]
    channels = tiles.shape[9]
    _, n_places, n_panels = members.shape
    n_atoms = 2 * width * n_panels
    lmbda = regulariser.lmbda

    n_due = 0
    for p in range(0, n_places, width):
        bits = less_bits(load(slack, task * n_places + p), 0)
        while bits:
            store(scratch.places, n_due, p + lowest_bit(bits))
            n_due += 1
            bits &= bits - 1

    lists[task, SCANNED] = n_due
    if not n_due:
        return True
    peak = round_window(scratch.q, screen.levels, scratch.pairs)
    unit = screen.unit * peak
    error = screen.error * peak

    has_last_q = False
    for first in range(0, n_due, SCAN_BATCH):
        batch = min(SCAN_BATCH, n_due - first)
        if not reserve(entries, task, batch * n_atoms):
            return False
        for i in range(batch):
            store(scratch.starts, i, at(scratch.places, first + i) * channels)
        correlate(scratch.pairs, scratch.starts, batch, screen.taps, screen.panels, scratch.products)
        if group is not None:
            pool_products(scratch.products, batch, len(filters.chunks), group, regulariser.floor)

        old_end = end = lists[task, START] + lists[task, COUNT]
        for i in range(batch):
            place = at(scratch.places, first + i)
            row = _lmbda_row(lmbda, sample, at(tiles.positions, tile * n_places + place))
            room = splat(values, math.inf)
            for panel in range(n_panels):
                near = 0
                for lane in range(0, 2 * width, width):
                    m = 2 * width * panel + lane
                    value = load_as(scratch.products, i * scratch.products.shape[1] + m, values) * unit
                    correlation = maximum(value, regulariser.floor - value) + error
                    bound = load(lmbda, row + m)
                    near |= less_bits(ADMIT * bound, correlation) << lane
                    ignored = zero_unless_less(ADMIT * bound, correlation, splat(values, math.inf))
                    room = minimum(room, bound - correlation + ignored)
                word = (task * n_places + place) * n_panels + panel
                new = near & ~np.int64(at(members, word))
                store(members, word, at(members, word) | near)
                while new:
                    atom = 2 * width * panel + lowest_bit(new)
                    store(keys, end, place)
                    store(keys, arena + end, atom)
                    store(values, LMBDA * arena + end, at(lmbda, row + atom))
                    end += 1
                    new &= new - 1
            store(slack, task * n_places + place, smallest(room))
        lists[task, COUNT] = end - lists[task, START]

        if end > old_end and not has_last_q:
            fill_window(last_q, sample, tiles, tile, scratch.last_q)
            has_last_q = True
        for j in range(old_end, end):
            start = at(keys, j) * channels
            before = dot(filters.chunks, filters.chunk_offsets, at(keys, arena + j), scratch.last_q, start)
            store(values, CORRELATION * arena + j, before)
    return True
