"""One sample's support and its Cholesky factor: what the compiled active set, pursuit and path share.

With a Gram matrix G, a correlation is `Dᵀs − Gx`. Without one it is `Dᵀr`, which also serves masks.
"""

import math
from typing import NamedTuple

import numpy as np

from ....kernels.numba.correlate import correlate
from ....kernels.numba.jit import inlined
from ....kernels.numba.simd import at, claim, lanes, less_bits, load, lowest_bit, maximum, store
from ....linalg.numba.cholesky import inner, remove_row, solve_lower, solve_upper, subtract
from ..dense_lasso import SHARE_OF_LMBDA

# No squared distance from the support's span counts as less than this.
DAMPING = 1e-15


class Lasso(NamedTuple):
    """The arrays of a `DenseLasso`. Those with a value per atom are padded to whole vectors."""

    atoms: np.ndarray
    lengths: np.ndarray
    ridge: np.ndarray
    gram: np.ndarray
    """With the ridge. It has no rows if it is not used, and then neither has `panels`."""
    panels: np.ndarray
    taps: np.ndarray
    signal: np.ndarray
    observed: np.ndarray
    lmbda: np.ndarray
    floor: float
    """Added to a negative correlation's size: −∞ for non-negative codes, else zero."""
    least: float


class OwnAtoms(NamedTuple):
    """For each sample, in place of the first three that all share. They have no rows if there are none."""

    atoms: np.ndarray
    lengths: np.ndarray
    ridge: np.ndarray


class Room(NamedTuple):
    """One thread's. `support` to `inverse` have a value for each atom of the support."""

    signals: np.ndarray
    starts: np.ndarray
    first_correlations: np.ndarray
    residual: np.ndarray
    mask: np.ndarray
    seen_atom: np.ndarray
    correlations: np.ndarray
    before: np.ndarray
    """On the path: the correlations at the codes so far."""
    lmbda: np.ndarray
    barrier: np.ndarray
    """λ with its tolerance off the support, and infinity on it."""
    shortlist: np.ndarray
    excesses: np.ndarray
    support: np.ndarray
    x: np.ndarray
    sign: np.ndarray
    slope: np.ndarray
    move: np.ndarray
    inverse: np.ndarray
    turns: np.ndarray
    factor: np.ndarray
    allowance: np.ndarray
    """One value: the multiply-adds that are left."""
    stop: np.ndarray
    """One value that all threads share, and that Ctrl-C sets."""


@inlined
def _spend(room: Room, work: int) -> None:
    store(room.allowance, 0, at(room.allowance, 0) - work)


@inlined
def may_go_on(room: Room) -> bool:
    return at(room.allowance, 0) > 0 and claim(room.stop, 0, 0) == 0


@inlined
def append(lasso: Lasso, room: Room, atom: int, count: int, least: float) -> bool:
    """Give the factor a row for this atom, unless it is nearer than `least` to the span."""
    factor = room.factor
    size = lasso.atoms.shape[1]
    row = count * room.factor.shape[1]
    store(room.support, count, atom)
    _spend(room, 200 + count * (count // 2 + (16 if len(lasso.gram) else size)))
    if len(lasso.gram):
        for i in range(count + 1):
            store(factor, row + i, at(lasso.gram, atom * lasso.gram.shape[1] + at(room.support, i)))
    else:
        for n in range(size):
            store(room.seen_atom, n, at(lasso.atoms, atom * size + n) * at(room.mask, n))
        for i in range(count + 1):
            store(factor, row + i, inner(lasso.atoms, at(room.support, i) * size, room.seen_atom, 0, size))
        store(factor, row + count, at(factor, row + count) + at(lasso.ridge, atom))
    solve_lower(factor, room.inverse, factor, row, 0, count)
    energy = at(factor, row + count)
    distance = max(energy - inner(factor, row, factor, row, count), DAMPING * energy)
    if not distance > least * energy:
        return False
    store(factor, row + count, math.sqrt(distance))
    store(room.inverse, count, 1 / math.sqrt(distance))
    store(room.barrier, atom, math.inf)
    return True


@inlined
def update_residual(lasso: Lasso, room: Room, row: int, count: int) -> None:
    size = lasso.atoms.shape[1]
    _spend(room, (count + 4) * size)
    for n in range(size):
        store(room.residual, n, at(room.signals, row * size + n))
    for i in range(count):
        subtract(room.residual, at(room.x, i), lasso.atoms, at(room.support, i) * size, size)
    for n in range(size):
        store(room.residual, n, at(room.residual, n) * at(room.mask, n))


@inlined
def correlation_of(lasso: Lasso, room: Room, row: int, count: int, atom: int) -> float:
    """On one atom. Without a Gram matrix the residual must be up to date, and the ridge is left out."""
    size = lasso.atoms.shape[1]
    pitch = len(room.correlations)
    if not len(lasso.gram):
        return inner(lasso.atoms, atom * size, room.residual, 0, size)
    correlation = at(room.first_correlations, row * pitch + atom)
    for i in range(count):
        correlation -= at(lasso.gram, atom * pitch + at(room.support, i)) * at(room.x, i)
    return correlation


@inlined
def correlate_all(lasso: Lasso, room: Room, row: int, count: int) -> None:
    correlations = room.correlations
    gram = lasso.gram
    pitch = len(room.correlations)
    width = lanes(room.correlations)
    _spend(room, pitch * (4 + (count if len(gram) else lasso.atoms.shape[1])))
    if len(gram):
        for m in range(0, pitch, width):
            store(correlations, m, load(room.first_correlations, row * pitch + m))
        for i in range(0, count - 1, 2):
            a = at(room.support, i) * pitch
            b = at(room.support, i + 1) * pitch
            x_a = at(room.x, i)
            x_b = at(room.x, i + 1)
            for m in range(0, pitch, width):
                store(
                    correlations, m, load(correlations, m) - load(gram, a + m) * x_a - load(gram, b + m) * x_b
                )
        if count % 2:
            subtract(correlations, at(room.x, count - 1), gram, at(room.support, count - 1) * pitch, pitch)
    else:
        update_residual(lasso, room, row, count)
        for atom in range(len(lasso.atoms)):
            store(correlations, atom, correlation_of(lasso, room, row, count, atom))
        for i in range(count):
            atom = at(room.support, i)
            store(correlations, atom, at(correlations, atom) - at(lasso.ridge, atom) * at(room.x, i))


@inlined
def price(lasso: Lasso, room: Room, row: int, count: int, allowed: float) -> int:
    """Find every correlation, and list the worst violators. Returns how many are listed."""
    correlate_all(lasso, room, row, count)
    correlations = room.correlations
    pitch = len(room.correlations)
    width = lanes(room.correlations)
    listed = 0
    most = len(room.shortlist)
    bar = allowed
    for m in range(0, pitch, width):
        correlation = load(correlations, m)
        bits = less_bits(bar, maximum(correlation, lasso.floor - correlation) - load(room.barrier, m))
        while bits:
            atom = m + lowest_bit(bits)
            bits &= bits - 1
            excess = abs(at(correlations, atom)) - at(room.barrier, atom)
            if listed == most and excess <= bar:
                continue
            place = min(listed, most - 1)
            listed = min(listed + 1, most)
            while place and at(room.excesses, place - 1) < excess:
                store(room.excesses, place, at(room.excesses, place - 1))
                store(room.shortlist, place, at(room.shortlist, place - 1))
                place -= 1
            store(room.excesses, place, excess)
            store(room.shortlist, place, atom)
            if listed == most:
                bar = at(room.excesses, most - 1)
    return listed


@inlined
def leave(room: Room, leaving: int, count: int) -> None:
    atom = at(room.support, leaving)
    store(room.barrier, atom, at(room.lmbda, atom) * (1 + SHARE_OF_LMBDA))
    remove_row(room.factor, room.inverse, room.turns, leaving, count)
    for i in range(leaving, count - 1):
        store(room.support, i, at(room.support, i + 1))
        store(room.x, i, at(room.x, i + 1))
        store(room.sign, i, at(room.sign, i + 1))
        store(room.slope, i, at(room.slope, i + 1))


@inlined
def total_size(room: Room, count: int, size: float) -> float:
    """‖s‖ + ‖x‖₁, with which the correlations' rounding error grows."""
    for i in range(count):
        size += abs(at(room.x, i))
    return size


@inlined
def descend(lasso: Lasso, room: Room, count: int, first: int) -> tuple[int, bool]:
    """To the minimum on the support or a part of it. The slope is zero before `first`.

    Returns the support's size, and whether any step had no length.
    """
    x = room.x
    move = room.move
    slope = room.slope
    stalled = False
    while count and may_go_on(room):
        _spend(room, 200 + count * (count + 16))
        for i in range(count):
            store(move, i, at(slope, i))
        solve_lower(room.factor, room.inverse, move, 0, first, count)
        solve_upper(room.factor, room.inverse, move, count)
        length = 1.0
        leaving = -1
        for i in range(count):
            sign = at(room.sign, i)
            if (at(x, i) + length * at(move, i)) * sign < 0:
                length = abs(at(x, i) / at(move, i))
                leaving = i
        for i in range(count):
            store(x, i, at(x, i) + length * at(move, i))
            store(slope, i, at(slope, i) * (1 - length))
        if leaving < 0:
            break
        leave(room, leaving, count)
        count = count - 1
        first = max(first - 1, 0)
        stalled = stalled or length == 0
    return count, stalled


@inlined
def sign_of(lasso: Lasso, room: Room, atom: int, value: float) -> float:
    """Zero for a code with no kink at zero, which may cross it."""
    return 0.0 if at(room.lmbda, atom) == 0 and lasso.floor == 0 else math.copysign(1.0, value)


@inlined
def take_tile(lasso: Lasso, room: Room, samples: np.ndarray, first: int, rows: int) -> None:
    """Copy these samples' signals, and correlate them with all atoms if there is a Gram matrix."""
    size = lasso.atoms.shape[1]
    for row in range(rows):
        store(room.starts, row, row * size)
        source = lasso.signal[at(samples, first + row)]
        target = room.signals[row]
        for n in range(size):
            store(target, n, at(source, n))
    correlate(room.signals, room.starts, rows, lasso.taps, lasso.panels, room.first_correlations)


@inlined
def take_sample(
    shared: Lasso, own: OwnAtoms, room: Room, row: int, sample: int, is_first: bool
) -> tuple[Lasso, float]:
    """Set its mask and its λ. Returns its problem and ‖s‖."""
    n_atoms, size = shared.atoms.shape
    lasso = shared
    if len(own.atoms):
        lasso = Lasso(
            own.atoms[sample], own.lengths[sample], own.ridge[sample], shared.gram, shared.panels,
            shared.taps, shared.signal, shared.observed, shared.lmbda, shared.floor, shared.least,
        )  # fmt: skip
    for n in range(size if len(lasso.observed) else 0):
        store(room.mask, n, lasso.observed[sample, n])
    if len(lasso.lmbda) > 1 or len(own.atoms) or is_first:
        line = min(sample, len(lasso.lmbda) - 1)
        step = min(lasso.lmbda.shape[1] - 1, 1)
        for atom in range(n_atoms):
            store(room.lmbda, atom, lasso.lmbda[line, atom * step] / at(lasso.lengths, atom))
    for m in range(0, len(room.lmbda), lanes(room.lmbda)):
        store(room.barrier, m, load(room.lmbda, m) * (1 + SHARE_OF_LMBDA))
    return lasso, math.sqrt(inner(room.signals, row * size, room.signals, row * size, size))
