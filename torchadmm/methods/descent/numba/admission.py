"""Which codes the descent lists: the given non-zeros, and those that a scan finds near their λ.

As in ADMM's working set, a place is scanned only once the residual's moves have used up its slack.
"""

import math

import numpy as np

from ....kernels.numba.correlate import correlate
from ....kernels.numba.jit import helper, inlined, kernel
from ....kernels.numba.simd import (
    at,
    count_bits,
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
from ....kernels.numba.threads import next_task
from ....linalg.numba.layout.screen import SCAN_BATCH, Screen, round_window, spend_slack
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
    Entries,
    Lasso,
    Room,
    append,
    lmbda_row,
)

# A scan lists the codes whose correlations exceed this times λ.
NEAR = 0.97
# Past this many times their λ, most atoms of a place correlate because a few do, so only the best are listed.
CROWDED = 1.3


@kernel
def take_codes(
    entries: Entries,
    lasso: Lasso,
    tiles: Tiles,
    filters: Filters,
    codes: np.ndarray,
    rows: np.ndarray,
    queue: np.ndarray,
    member: int,
    room: Room,
) -> None:
    """Move the non-zeros of these rows of `(B, M, positions)` into the lists."""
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
            copy_window(lasso.weights, sample, tiles, tile, room.weights, np.bool_(False))
        for atom in range(n_atoms):
            plane = (at(rows, sample) * n_atoms + atom) * n_positions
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
                            row = lmbda_row(lasso, tiles, task, place)
                            spot = append(
                                entries, lasso, filters, room, task, (place, atom), place * channels, row
                            )
                            if spot >= 0:
                                store(entries.values, FIELDS * spot + CODE, at(codes, plane + position))
                                store(entries.values, FIELDS * spot + BEFORE, at(codes, plane + position))
                            store(codes, plane + position, 0)
        entries.counts[task, ACTIVE] = entries.counts[task, COUNT]


@helper
def _due_places(entries: Entries, tiles: Tiles, room: Room, task: int, filter_norm: float) -> int:
    scanned = entries.scanned
    window = room.residual
    moved = room.moved
    channels = tiles.shape[9]
    width = lanes(window)
    n_places = entries.slack.shape[1]
    first = task * len(room.residual)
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
    count = 0
    for p in range(0, n_places, width):
        bits = less_bits(load(entries.slack, task * n_places + p), 0)
        while bits:
            store(room.places, count, p + lowest_bit(bits))
            count = count + 1
            bits = bits & bits - 1
    return count


@helper
def scan(
    entries: Entries, lasso: Lasso, tiles: Tiles, filters: Filters, screen: Screen, room: Room, task: int
) -> None:
    n_due = _due_places(entries, tiles, room, task, lasso.filter_norm)
    counts = entries.counts
    counts[task, LEFT_OUT] = 0
    if not n_due:
        return
    values = entries.values
    members = room.members
    lmbda = lasso.lmbda
    channels = tiles.shape[9]
    width = lanes(values)
    n_places, n_words = members.shape
    n_atoms = lmbda.shape[2]
    for i in range(members.size):
        store(members, i, 0)
    for j in range(task * values.shape[1], task * values.shape[1] + counts[task, COUNT]):
        atom = at(entries.keys, 2 * j + ATOM)
        word = at(entries.keys, 2 * j + PLACE) * n_words + atom // 64
        store(members, word, at(members, word) | 1 << atom % 64)
    peak = round_window(room.residual, screen.levels, room.pairs)
    unit = screen.unit * peak
    error = screen.error * peak
    near = values.dtype.type(NEAR)
    own_row = lmbda_row(lasso, tiles, task, 0)
    by_place = lmbda.shape[1] > 1
    products = room.products
    floor = lasso.floor

    for first in range(0, n_due, SCAN_BATCH):
        batch = min(SCAN_BATCH, n_due - first)
        for i in range(batch):
            store(room.starts, i, at(room.places, first + i) * channels)
        correlate(room.pairs, room.starts, batch, screen.taps, screen.panels, products)
        for i in range(batch):
            place = at(room.places, first + i)
            own = i * products.shape[1]
            row = lmbda_row(lasso, tiles, task, place) if by_place else own_row
            slack = splat(values, math.inf)
            found = 0
            for word in range(n_words):
                bits = 0
                for m in range(64 * word, min(64 * word + 64, n_atoms), width):
                    value = load_as(products, own + m, values) * unit
                    room_left = near * load(lmbda, row + m) - maximum(value, floor - value) - error
                    bits |= less_bits(room_left, 0) << (m & 63)
                    slack = minimum(
                        slack, room_left + zero_unless_less(room_left, 0, splat(values, math.inf))
                    )
                bits &= ~at(members, place * n_words + word)
                while bits:
                    atom = 64 * word + lowest_bit(bits)
                    bits = bits & bits - 1
                    correlation = abs(values.dtype.type(at(products, own + atom))) * unit
                    store(room.candidates, found, atom)
                    store(room.excesses, found, correlation - CROWDED * at(lmbda, row + atom))
                    found += 1
            store(entries.slack, task * n_places + place, smallest(slack))
            if not found:
                continue
            taken = _take_best(room, place, found)
            left_out = counts[task, LEFT_OUT]
            for k in range(taken):
                key = place, at(room.candidates, k)
                append(entries, lasso, filters, room, task, key, place * channels, row)
            counts[task, LEFT_OUT] += found - taken
            if counts[task, LEFT_OUT] > left_out:
                store(entries.slack, task * n_places + place, -1)


@inlined
def _take_best(room: Room, place: int, found: int) -> int:
    """How many of a place's candidates are listed. Those are moved to the front.

    A crowded place takes as many as it holds, so one that needs many codes has them after a few scans.
    """
    candidates = room.candidates
    excesses = room.excesses
    held = 0
    for word in range(room.members.shape[1]):
        held += count_bits(room.members[place, word])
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
