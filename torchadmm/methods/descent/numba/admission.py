"""Which codes the descent lists: the given non-zeros, and those that a scan finds near their λ.

As in ADMM's working set, a place is scanned only once the residual's moves have used up its slack.
"""

import numpy as np

from ....kernels.numba.jit import helper, inlined, kernel
from ....kernels.numba.simd import (
    at,
    count_bits,
    lanes,
    less_bits,
    load,
    lowest_bit,
    maximum,
    store,
)
from ....kernels.numba.threads import next_task
from ....linalg.numba.layout.scan import (
    SCAN_BATCH,
    WORD,
    due_places,
    lmbda_row,
    mark_near,
    screen_places,
    spend_slack,
)
from ....linalg.numba.layout.screen import Screen, round_window
from ....linalg.numba.layout.tiling import Filters, Tiles
from ....linalg.numba.layout.windows import copy_window
from .entries import (
    ACTIVE,
    ATOM,
    BEFORE,
    CODE,
    COUNT,
    FIELDS,
    LEFT_OUT,
    PLACE,
    DescentArrays,
    Entries,
    TileWorkspace,
    append,
)

# A scan lists the codes whose correlations exceed this times λ.
NEAR = 0.97
# Past this many times their λ, most atoms of a place correlate because a few do, so only the best are listed.
CROWDED = 1.3


@kernel
def take_codes(
    entries: Entries,
    lasso: DescentArrays,
    tiles: Tiles,
    filters: Filters,
    codes: np.ndarray,
    queue: np.ndarray,
    member: int,
    work: TileWorkspace,
) -> None:
    """Move the non-zeros of `codes`, which is `(B, M, positions)`, into the lists."""
    n_tiles, n_places = tiles.positions.shape
    _, n_atoms, n_positions = codes.shape
    width = lanes(codes)
    line = tiles.shape[5]
    channels = tiles.shape[9]
    lines = (tiles.shape[3] - tiles.shape[6] + 1) * tiles.shape[4]
    while True:
        task = next_task(queue, member)
        if task < 0:
            return
        sample, tile = divmod(task, n_tiles)
        if len(lasso.weights):
            copy_window(lasso.weights, sample, tiles, tile, work.weights, np.bool_(False))
        for atom in range(n_atoms):
            plane = (sample * n_atoms + atom) * n_positions
            for begin in range(0, lines * line, line):
                for first in range(begin, begin + line - tiles.shape[8] + 1, width):
                    position = at(tiles.positions, tile * n_places + first)
                    if 0 <= position <= n_positions - width:
                        values = load(codes, plane + position)
                        if not less_bits(0, maximum(values, 0 - values)):
                            continue
                    for place in range(first, min(first + width, begin + line)):
                        position = at(tiles.positions, tile * n_places + place)
                        if position >= 0 and at(codes, plane + position) != 0:
                            row = lmbda_row(lasso.terms, tiles, task, place)
                            spot = append(
                                entries, lasso, filters, work, task, (place, atom), place * channels, row
                            )
                            if spot >= 0:
                                store(entries.values, FIELDS * spot + CODE, at(codes, plane + position))
                                store(entries.values, FIELDS * spot + BEFORE, at(codes, plane + position))
                            store(codes, plane + position, 0)
        entries.counts[task, ACTIVE] = entries.counts[task, COUNT]


@helper
def _due_places(entries: Entries, tiles: Tiles, work: TileWorkspace, task: int, filter_norm: float) -> int:
    """Spend a tile's slack on the residual's move since its last scan, and count the places now due."""
    scanned = entries.scanned
    window = work.residual
    moved = work.scan.moved
    channels = tiles.shape[9]
    width = lanes(window)
    n_places = entries.slack.shape[1]
    first = task * len(work.residual)
    for p in range(0, n_places if channels == 1 else 0, width):
        move = load(window, p) - load(scanned, first + p)
        store(moved, p, move * move)
    for p in range(n_places if channels > 1 else 0):
        energy = window.dtype.type(0)
        for i in range(p * channels, (p + 1) * channels):
            energy += (at(window, i) - at(scanned, first + i)) ** 2
        store(moved, p, energy)
    for i in range(0, len(window), width):
        store(scanned, first + i, load(window, i))
    spend_slack(entries.slack, task, tiles.shape, moved, filter_norm)
    return due_places(entries.slack, task, work.scan.places)


@helper
def scan(
    entries: Entries,
    lasso: DescentArrays,
    tiles: Tiles,
    filters: Filters,
    screen: Screen,
    work: TileWorkspace,
    task: int,
) -> None:
    """List the codes near their λ, at a tile's places that are due."""
    n_due = _due_places(entries, tiles, work, task, lasso.filter_norm)
    counts = entries.counts
    counts[task, LEFT_OUT] = 0
    if not n_due:
        return
    values = entries.values
    members = work.members
    terms = lasso.terms
    channels = tiles.shape[9]
    n_places, n_words = members.shape
    for i in range(members.size):
        store(members, i, 0)
    for j in range(task * values.shape[1], task * values.shape[1] + counts[task, COUNT]):
        atom = at(entries.keys, 2 * j + ATOM)
        word = at(entries.keys, 2 * j + PLACE) * n_words + atom // WORD
        store(members, word, at(members, word) | 1 << atom % WORD)
    peak = round_window(work.residual, screen.levels, work.scan.pairs)
    unit = screen.unit * peak
    error = screen.error * peak
    products = work.scan.products

    for first in range(0, n_due, SCAN_BATCH):
        batch = min(SCAN_BATCH, n_due - first)
        screen_places(work.scan, screen, first, batch, channels)
        for i in range(batch):
            place = at(work.scan.places, first + i)
            row = lmbda_row(terms, tiles, task, place)
            slack = mark_near(work.scan, i, terms, row, unit, error, NEAR, NEAR)
            store(entries.slack, task * n_places + place, slack)
            found = 0
            for word in range(n_words):
                bits = at(work.scan.marks, word) & ~at(members, place * n_words + word)
                while bits:
                    atom = WORD * word + lowest_bit(bits)
                    bits &= bits - 1
                    correlation = abs(values.dtype.type(at(products, i * products.shape[1] + atom))) * unit
                    store(work.candidates, found, atom)
                    store(work.excesses, found, correlation - CROWDED * at(terms.lmbda, row + atom))
                    found += 1
            if not found:
                continue
            taken = _take_best(work, place, found)
            left_out = counts[task, LEFT_OUT]
            for k in range(taken):
                key = place, at(work.candidates, k)
                append(entries, lasso, filters, work, task, key, place * channels, row)
            counts[task, LEFT_OUT] += found - taken
            if counts[task, LEFT_OUT] > left_out:
                store(entries.slack, task * n_places + place, -1)


@inlined
def _take_best(work: TileWorkspace, place: int, found: int) -> int:
    """How many of a place's candidates are listed. Those are moved to the front.

    A crowded place takes as many as it holds, so one that needs many codes has them after a few scans.
    """
    candidates = work.candidates
    excesses = work.excesses
    held = 0
    for word in range(work.members.shape[1]):
        held += count_bits(work.members[place, word])
    most = min(max(held, 1), found)
    for k in range(most):
        best = k
        for other in range(k + 1, found):
            if at(excesses, other) > at(excesses, best):
                best = other
        if k == 0 and at(excesses, best) <= 0:
            return found
        candidates[k], candidates[best] = candidates[best], candidates[k]
        excesses[k], excesses[best] = excesses[best], excesses[k]
    return most
