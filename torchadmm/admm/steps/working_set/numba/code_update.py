"""CBPDN's z- and y-updates on the working set, one tile at a time.

The dual variable is y = Dᵀq + e, with q the size of the signal and e sparse. Given the new q:

    p  = z + (1 − α)e/ρ
    z⁺ = prox(p + Dᵀq⁺/ρ)
    e⁺ = ρ(p − z⁺)

x, y and their differences all have the form Dᵀa + b with sparse b, and
‖Dᵀa + b‖² = ⟨a, Ga⟩ + ⟨b, 2Dᵀa + b⟩. The last term is summed here, the first in `signal_update`.
"""

from typing import NamedTuple

import numpy as np

from .....kernels.numba.jit import helper, kernel
from .....kernels.numba.simd import (
    at,
    lanes,
    less_bits,
    load,
    lowest_bit,
    maximum,
    minimum,
    splat,
    store,
    total,
    zero_unless_less,
)
from .....kernels.numba.threads import next_task
from .....linalg.numba.layout.scan import WORD, CodeTerms, spend_slack
from .....linalg.numba.layout.screen import Screen
from .....linalg.numba.layout.sparse_products import dot, scatter
from .....linalg.numba.layout.tiling import Filters, Tiles
from .....linalg.numba.layout.windows import clear, fill_window
from ...norm_table import PRIMAL, X_NORM, Y_NORM, Y_STEP, Z_NORM, Z_STEP
from .admission import ADMIT, UpdateWorkspace, admit
from .groups import group_room, share_thresholds, whole_groups
from .lists import (
    CORRELATION,
    COUNT,
    DONE,
    DRIFTED,
    FRESH,
    LMBDA,
    STAGE,
    START,
    E,
    EntryLists,
    Z,
    move_entry,
)

# Entries are updated in batches whose fresh correlations stay in the nearest cache.
ENTRY_BATCH = 256


class Constants(NamedTuple):
    """The numbers that stay the same in a solve."""

    alpha: float
    filter_norm: float
    batch: int
    """At most `ENTRY_BATCH`, in whole groups and whole vectors."""
    negligible: float
    """An e below this times λ lets its entry leave. De is kept apart, so leaving disturbs no other entry."""


@helper
def _update_entries(
    entries: EntryLists,
    task: int,
    filters: Filters,
    channels: int,
    terms: CodeTerms,
    group: int | None,
    constants: Constants,
    rho: float,
    scratch: UpdateWorkspace,
    windows: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Update the entries, scatter z⁺ into the tile's window, and remove the entries that have gone quiet."""
    keys, values, lists, _, members, slack = entries
    width = lanes(values)
    arena = keys.shape[1]
    alpha = constants.alpha
    _, n_places, n_words = members.shape
    chunks = filters.chunks
    offsets = filters.chunk_offsets
    fresh = scratch.correlation
    chosen = scratch.chosen
    window = task * windows.shape[2]
    clear(windows, window, window + windows.shape[2])
    per_rho = 1 / rho
    per_step = 1 / (alpha * rho)
    has_l2 = terms.has_ridge
    x2 = z2 = y2 = primal2 = z_step2 = y_step2 = splat(values, 0)

    # From the end backwards, so that what fills the hole of a removed entry is already up to date.
    start = lists[task, START]
    end = start + lists[task, COUNT]
    batch = constants.batch
    floor = terms.floor
    for first in range(start + (end - start - 1) // batch * batch, start - 1, -batch):
        count = min(batch, end - first)
        for i in range(count):
            place = at(keys, first + i)
            atom = at(keys, arena + first + i)
            store(fresh, i, dot(chunks, offsets, atom, scratch.q, place * channels))
        store(fresh, count, splat(values, 0))
        for i in range(count if has_l2 else 0):
            store(scratch.shrink, i, rho / (rho + at(terms.ridge, at(keys, arena + first + i))))
        if group is not None:
            share_thresholds(values, first, count, group, fresh, alpha, rho, floor, scratch.shares)

        n_nonzero = n_leaving = 0
        for i in range(0, count, width):
            j = first + i
            z = load(values, Z * arena + j)
            e = load(values, E * arena + j)
            bound = load(values, LMBDA * arena + j)
            correlation = load(fresh, i)
            change = correlation - load(values, CORRELATION * arena + j)
            p = z + (1 - alpha) * e * per_rho
            t = p + correlation * per_rho
            limit = bound * per_rho
            if group is not None:
                limit = limit * load(scratch.shares, i)
            new_z = t - maximum(floor - limit, minimum(limit, t))
            if has_l2:
                new_z = new_z * load(scratch.shrink, i)
            new_e = (p - new_z) * rho

            sparse_x = z - e * per_rho
            dense_x = change * per_step
            x2 += sparse_x * (sparse_x + 2 * dense_x)
            primal2 += (sparse_x - new_z) * (sparse_x - new_z + 2 * dense_x)
            y2 += new_e * (new_e + 2 * correlation)
            y_step2 += (new_e - e) * (new_e - e + 2 * change)
            z2 += new_z * new_z
            z_step2 += (new_z - z) * (new_z - z)

            size_of_e = maximum(new_e, 0 - new_e)
            store(values, Z * arena + j, new_z)
            # Left to decay, e would become subnormal, which is slow.
            store(values, E * arena + j, zero_unless_less(1e-20 * bound, size_of_e, new_e))
            store(values, CORRELATION * arena + j, correlation)

            nonzero = less_bits(0, maximum(new_z, 0 - new_z))
            leaving = ~nonzero & less_bits(size_of_e, constants.negligible * bound)
            leaving &= less_bits(maximum(correlation, floor - correlation), ADMIT * bound)
            while nonzero:
                store(chosen, n_nonzero, j + lowest_bit(nonzero))
                n_nonzero += 1
                nonzero &= nonzero - 1
            while leaving:
                store(chosen, ENTRY_BATCH + n_leaving, j + lowest_bit(leaving))
                n_leaving += 1
                leaving &= leaving - 1

        for i in range(n_nonzero):
            j = at(chosen, i)
            here = window + at(keys, j) * channels
            scatter(chunks, offsets, at(keys, arena + j), at(values, Z * arena + j), windows, here)

        if group is not None:
            quiet = chosen[ENTRY_BATCH : ENTRY_BATCH + n_leaving]
            n_leaving = whole_groups(values, quiet, start, group, floor, 1 - ADMIT)
        for i in range(n_leaving - 1, -1, -1):
            j = at(chosen, ENTRY_BATCH + i)
            place = task * n_places + at(keys, j)
            atom = at(keys, arena + j)
            word = place * n_words + atom // WORD
            store(members, word, at(members, word) & ~(1 << atom % WORD))
            if group is None:
                last = at(values, CORRELATION * arena + j)
                room = at(values, LMBDA * arena + j) - max(last, floor - last)
                store(slack, place, min(at(slack, place), room))
            if group is not None and (i + 1) % group == 0:
                store(slack, place, min(at(slack, place), group_room(values, j + 1 - group, group, floor)))
            end -= 1
            move_entry(keys, values, end, j)
    lists[task, COUNT] = end - start
    sums[task, X_NORM] = total(x2)
    sums[task, Z_NORM] = total(z2)
    sums[task, Y_NORM] = total(y2)
    sums[task, PRIMAL] = total(primal2)
    sums[task, Z_STEP] = total(z_step2)
    sums[task, Y_STEP] = total(y_step2)


@kernel
def update_codes(
    entries: EntryLists,
    tiles: Tiles,
    filters: Filters,
    screen: Screen,
    terms: CodeTerms,
    group: int | None,
    constants: Constants,
    q: np.ndarray,
    last_q: np.ndarray,
    moved: np.ndarray,
    penalties: np.ndarray,
    windows: np.ndarray,
    sums: np.ndarray,
    queue: np.ndarray,
    member: int,
    scratch: UpdateWorkspace,
) -> None:
    """Update tiles until none is left. A tile that finds the arena full is left short of `DONE`.

    `group` consecutive atoms count by their ℓ2 norm. With None, numba compiles none of the groups' code.
    """
    n_tiles = len(tiles.origins)
    while True:
        task = next_task(queue, member)
        if task < 0:
            return
        sample, tile = divmod(task, n_tiles)
        if entries.lists[task, STAGE] == DONE:
            continue
        if entries.lists[task, STAGE] == FRESH:
            fill_window(moved, sample, tiles, tile, scratch.scan.moved)
            spend_slack(entries.slack, task, tiles.shape, scratch.scan.moved, constants.filter_norm)
            entries.lists[task, STAGE] = DRIFTED
        fill_window(q, sample, tiles, tile, scratch.q)
        if admit(entries, task, tiles, filters, screen, terms, group, last_q, scratch):
            rho = penalties[sample]
            channels = tiles.shape[9]
            _update_entries(
                entries, task, filters, channels, terms, group, constants, rho, scratch, windows, sums
            )
            entries.lists[task, STAGE] = DONE
