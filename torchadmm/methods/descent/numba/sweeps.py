"""Coordinate descent on the window of one tile. With c a code's curvature:

    t = x + (⟨atom, r⟩ − l2·x)/c          x ← shrink(t, λ/c)          r ← r − W·atom·Δx

Between sweeps, all codes and the residual go on by a share β of their last move, as in Nesterov's method.
Each sweep has an order of its own: in a fixed one, similar filters converge several times more slowly.
"""

import math

from ....kernels.numba.jit import helper, inlined
from ....kernels.numba.simd import SHORT, at, load_short, store
from ....linalg.numba.layout.sparse_products import dot, scatter
from ....linalg.numba.layout.tiling import Filters
from .entries import (
    ACTIVE,
    ATOM,
    BEFORE,
    CODE,
    CORRELATION,
    COUNT,
    FIELDS,
    LMBDA,
    PLACE,
    SEED,
    STEP,
    DescentArrays,
    Entries,
    TileWorkspace,
    swap,
)

# A zero code leaves the list once its correlation is below this times λ.
FAR = 0.9


@inlined
def add_atom(
    lasso: DescentArrays, filters: Filters, work: TileWorkspace, atom: int, value: float, start: int
) -> None:
    chunks = filters.chunks
    offsets = filters.chunk_offsets
    window = work.residual
    if not len(lasso.weights):
        scatter(chunks, offsets, atom, value, window, start)
        return
    for j in range(len(offsets)):
        here = start + at(offsets, j)
        chunk = load_short(chunks, (atom * len(offsets) + j) * SHORT)
        store(window, here, load_short(window, here) + chunk * load_short(work.weights, here) * value)


@helper
def sweep(
    entries: Entries,
    lasso: DescentArrays,
    filters: Filters,
    work: TileWorkspace,
    channels: int,
    task: int,
    span: tuple[int, int],
    moves: bool,
) -> tuple[float, float, float]:
    """Sweep this span of a task's list. Unless it `moves` them, it only notes the codes' correlations.

    Returns Σ|x|·v and the largest v, with v = c·|Δx| for a violation, and how far Δx followed the momentum.
    """
    keys = entries.keys
    values = entries.values
    first = task * keys.shape[1] + span[0]
    count = span[1] - span[0]
    slope = worst = along = values.dtype.type(0)
    if count <= 0:
        return slope, worst, along
    seed = entries.counts[task, SEED] = (entries.counts[task, SEED] * 1103515245 + 12345) & 0x7FFFFFFF
    stride = seed * count >> 31
    j = first + (seed >> 4) % count
    while math.gcd(stride, count) != 1:
        stride += 1
    for _ in range(count):
        j += stride - count * (j + stride >= first + count)
        start = at(keys, 2 * j + PLACE) * channels
        atom = at(keys, 2 * j + ATOM)
        own = FIELDS * j
        x = at(values, own + CODE)
        step = at(values, own + STEP)
        correlation = (
            dot(filters.chunks, filters.chunk_offsets, atom, work.residual, start)
            - at(lasso.terms.ridge, atom) * x
        )
        t = x + step * correlation
        limit = step * at(values, own + LMBDA)
        new = t - max(lasso.terms.floor - limit, min(limit, t))
        store(values, own + CORRELATION, correlation)
        if new != x:
            if moves:
                store(values, own + CODE, new)
                add_atom(lasso, filters, work, atom, x - new, start)
            push = (new - x) / step
            slope += abs(new * push)
            worst = max(worst, abs(push))
            along += push * (x - at(values, own + BEFORE))
    return slope, worst, along


@helper
def go_on(entries: Entries, task: int, floor: float, momentum: float) -> float:
    """Apply the momentum to a task's codes, and sort its list. Returns the codes' price before that."""
    values = entries.values
    first = task * values.shape[1]
    price = 0.0
    active = first
    j = first
    end = first + entries.counts[task, COUNT]
    while j < end:
        own = FIELDS * j
        x = at(values, own + CODE)
        before = at(values, own + BEFORE)
        correlation = at(values, own + CORRELATION)
        if x != 0 or before != 0:
            store(values, own + CODE, x + momentum * (x - before))
            store(values, own + BEFORE, x)
            price += abs(x) * at(values, own + LMBDA)
            if j > active:
                swap(entries, j, active)
            active += 1
            j += 1
        elif max(correlation, floor - correlation) < FAR * at(values, own + LMBDA):
            store(entries.slack, task * entries.slack.shape[1] + at(entries.keys, 2 * j + PLACE), -1)
            end -= 1
            swap(entries, j, end)
        else:
            j += 1
    entries.counts[task, ACTIVE] = active - first
    entries.counts[task, COUNT] = end - first
    return price
