"""Admitting codes to ADMM's working set, so that its iterates are those of the dense iteration."""

from typing import NamedTuple

import numpy as np

from .....kernels.numba.jit import helper
from .....kernels.numba.simd import (
    at,
    lowest_bit,
    store,
)
from .....linalg.numba.layout.scan import (
    SCAN_BATCH,
    WORD,
    CodeTerms,
    ScanWorkspace,
    due_places,
    lmbda_row,
    mark_near,
    screen_places,
)
from .....linalg.numba.layout.screen import Screen, round_window
from .....linalg.numba.layout.sparse_products import dot
from .....linalg.numba.layout.tiling import Filters, Tiles
from .....linalg.numba.layout.windows import fill_window
from .groups import pool_products
from .lists import CORRELATION, COUNT, LMBDA, SCANNED, START, EntryLists, reserve

# A scan admits the codes whose correlations exceed this times λ.
ADMIT = 0.95


class UpdateWorkspace(NamedTuple):
    """One thread's arrays for the update of a tile."""

    scan: ScanWorkspace
    q: np.ndarray
    last_q: np.ndarray
    chosen: np.ndarray
    """A batch's non-zero entries, and then those that leave."""
    correlation: np.ndarray
    shrink: np.ndarray
    shares: np.ndarray


@helper
def admit(
    entries: EntryLists,
    task: int,
    tiles: Tiles,
    filters: Filters,
    screen: Screen,
    terms: CodeTerms,
    group: int | None,
    last_q: np.ndarray,
    scratch: UpdateWorkspace,
) -> bool:
    """Scan the places that have no slack. False if the arena must grow first."""
    keys, values, lists, _, members, slack = entries
    sample, tile = divmod(task, len(tiles.origins))
    arena = keys.shape[1]
    channels = tiles.shape[9]
    _, n_places, n_words = members.shape
    scan = scratch.scan

    n_due = lists[task, SCANNED] = due_places(slack, task, scan.places)
    if not n_due:
        return True
    peak = round_window(scratch.q, screen.levels, scan.pairs)
    unit = screen.unit * peak
    error = screen.error * peak

    has_last_q = False
    for first in range(0, n_due, SCAN_BATCH):
        batch = min(SCAN_BATCH, n_due - first)
        if not reserve(entries, task, batch * terms.lmbda.shape[2]):
            return False
        screen_places(scan, screen, first, batch, channels)
        if group is not None:
            pool_products(scan.products, batch, len(filters.chunks), group, terms.floor)

        old_end = end = lists[task, START] + lists[task, COUNT]
        for i in range(batch):
            place = at(scan.places, first + i)
            row = lmbda_row(terms, tiles, task, place)
            here = task * n_places + place
            store(slack, here, mark_near(scan, i, terms, row, unit, error, ADMIT, 1.0))
            for word in range(n_words):
                held = at(members, here * n_words + word)
                new = at(scan.marks, word) & ~held
                store(members, here * n_words + word, held | new)
                while new:
                    atom = WORD * word + lowest_bit(new)
                    store(keys, end, place)
                    store(keys, arena + end, atom)
                    store(values, LMBDA * arena + end, at(terms.lmbda, row + atom))
                    end += 1
                    new &= new - 1
        lists[task, COUNT] = end - lists[task, START]

        if end > old_end and not has_last_q:
            fill_window(last_q, sample, tiles, tile, scratch.last_q)
            has_last_q = True
        for j in range(old_end, end):
            start = at(keys, j) * channels
            before = dot(filters.chunks, filters.chunk_offsets, at(keys, arena + j), scratch.last_q, start)
            store(values, CORRELATION * arena + j, before)
    return True
