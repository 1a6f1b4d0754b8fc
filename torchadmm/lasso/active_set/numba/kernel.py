"""The lasso's exact solution by a monotone active-set method, one sample at a time.

Solve on the support with the signs held, and step as far as the first sign change; a code that reaches zero
leaves. After a whole step the worst violator of a short list enters, and when the list is spent all atoms are
priced again. A dependent atom makes the step long and nearly flat, so that it swaps with another.

With a Gram matrix G, a correlation is `Dᵀs − Gx`. Without one it is `Dᵀr`, which also serves masks.
"""

import math
from typing import NamedTuple

import numpy as np

from ....kernels.numba.correlate import correlate
from ....kernels.numba.jit import inlined, kernel
from ....kernels.numba.simd import at, claim, lanes, less_bits, load, lowest_bit, maximum, store
from ....linalg.numba.cholesky import inner, remove_row, solve_lower, solve_upper, subtract
from ..dense_lasso import CANCELLING, MOST_LOOSENESS, ROUNDING, SHARE_OF_LMBDA, SINGULAR

# Squared distances from the support's span: below the first a starting atom is left out, and none counts as
# less than the second.
DEPENDENT, DAMPING = 1e-9, 1e-15
# A sample may run ahead of its share of the work by this share of that of the whole call.
CREDIT = 0.3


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


class Results(NamedTuple):
    """The fields of a `Certificate`. They start as zeros."""

    certified: np.ndarray
    violation: np.ndarray
    rounding_loss: np.ndarray
    steps: np.ndarray
    residual: np.ndarray


@inlined
def _spend(room: Room, work: int) -> None:
    store(room.allowance, 0, at(room.allowance, 0) - work)


@inlined
def _may_go_on(room: Room) -> bool:
    return at(room.allowance, 0) > 0 and claim(room.stop, 0, 0) == 0


@inlined
def _append(lasso: Lasso, room: Room, atom: int, count: int, least: float) -> bool:
    """Give the factor a row for this atom, unless it is nearer than `least` to the span."""
    factor, size, row = room.factor, lasso.atoms.shape[1], count * room.factor.shape[1]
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
def _update_residual(lasso: Lasso, room: Room, row: int, count: int) -> None:
    size = lasso.atoms.shape[1]
    _spend(room, (count + 4) * size)
    for n in range(size):
        store(room.residual, n, at(room.signals, row * size + n))
    for i in range(count):
        subtract(room.residual, at(room.x, i), lasso.atoms, at(room.support, i) * size, size)
    for n in range(size):
        store(room.residual, n, at(room.residual, n) * at(room.mask, n))


@inlined
def _correlation(lasso: Lasso, room: Room, row: int, count: int, atom: int) -> float:
    """On one atom. Without a Gram matrix the residual must be up to date, and the ridge is left out."""
    size, pitch = lasso.atoms.shape[1], len(room.correlations)
    if not len(lasso.gram):
        return inner(lasso.atoms, atom * size, room.residual, 0, size)
    correlation = at(room.first_correlations, row * pitch + atom)
    for i in range(count):
        correlation -= at(lasso.gram, atom * pitch + at(room.support, i)) * at(room.x, i)
    return correlation


@inlined
def _price(lasso: Lasso, room: Room, row: int, count: int, allowed: float) -> int:
    """Find every correlation, and list the worst violators. Returns how many are listed."""
    correlations, gram, pitch, width = (
        room.correlations,
        lasso.gram,
        len(room.correlations),
        lanes(room.correlations),
    )
    _spend(room, pitch * (4 + (count if len(gram) else lasso.atoms.shape[1])))
    if len(gram):
        for m in range(0, pitch, width):
            store(correlations, m, load(room.first_correlations, row * pitch + m))
        for i in range(0, count - 1, 2):
            a, b = at(room.support, i) * pitch, at(room.support, i + 1) * pitch
            x_a, x_b = at(room.x, i), at(room.x, i + 1)
            for m in range(0, pitch, width):
                store(
                    correlations, m, load(correlations, m) - load(gram, a + m) * x_a - load(gram, b + m) * x_b
                )
        if count % 2:
            subtract(correlations, at(room.x, count - 1), gram, at(room.support, count - 1) * pitch, pitch)
    else:
        _update_residual(lasso, room, row, count)
        for atom in range(len(lasso.atoms)):
            store(correlations, atom, _correlation(lasso, room, row, count, atom))
        for i in range(count):
            atom = at(room.support, i)
            store(correlations, atom, at(correlations, atom) - at(lasso.ridge, atom) * at(room.x, i))

    listed, most, bar = 0, len(room.shortlist), allowed
    for m in range(0, pitch, width):
        correlation = load(correlations, m)
        bits = less_bits(bar, maximum(correlation, lasso.floor - correlation) - load(room.barrier, m))
        while bits:
            atom = m + lowest_bit(bits)
            bits &= bits - 1
            excess = abs(at(correlations, atom)) - at(room.barrier, atom)
            place, listed = min(listed, most - 1), min(listed + 1, most)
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
def _descend(lasso: Lasso, room: Room, count: int, first: int) -> tuple[int, bool]:
    """To the minimum on the support or a part of it. The slope is zero before `first`.

    Returns the support's size, and whether any step had no length.
    """
    x, move, slope, stalled = room.x, room.move, room.slope, False
    while count and _may_go_on(room):
        _spend(room, 200 + count * (count + 16))
        for i in range(count):
            store(move, i, at(slope, i))
        solve_lower(room.factor, room.inverse, move, 0, first, count)
        solve_upper(room.factor, room.inverse, move, count)
        length, leaving = 1.0, -1
        for i in range(count):
            sign = at(room.sign, i)
            if (at(x, i) + length * at(move, i)) * sign < 0:
                length, leaving = abs(at(x, i) / at(move, i)), i
        for i in range(count):
            store(x, i, at(x, i) + length * at(move, i))
            store(slope, i, at(slope, i) * (1 - length))
        if leaving < 0:
            break
        atom, stalled = at(room.support, leaving), stalled or length == 0
        store(room.barrier, atom, at(room.lmbda, atom) * (1 + SHARE_OF_LMBDA))
        remove_row(room.factor, room.inverse, room.turns, leaving, count)
        count, first = count - 1, max(first - 1, 0)
        for i in range(leaving, count):
            store(room.support, i, at(room.support, i + 1))
            store(x, i, at(x, i + 1))
            store(room.sign, i, at(room.sign, i + 1))
            store(slope, i, at(slope, i + 1))
    return count, stalled


@inlined
def _sign(lasso: Lasso, room: Room, atom: int, value: float) -> float:
    """Zero for a code with no kink at zero, which may cross it."""
    return 0.0 if at(room.lmbda, atom) == 0 and lasso.floor == 0 else math.copysign(1.0, value)


@inlined
def _start(lasso: Lasso, room: Room, codes: np.ndarray, sample: int) -> int:
    """Take in the given codes, the largest first, as those that leave cost less near the end."""
    n_atoms, sizes, order, count = codes.shape[1], room.move, room.turns, 0
    most = len(room.x) - 1
    for atom in range(n_atoms):
        if codes[sample, atom] != 0 and count < most:
            size, place = abs(codes[sample, atom]) * at(lasso.lengths, atom), count
            while place and at(sizes, place - 1) < size:
                store(sizes, place, at(sizes, place - 1))
                store(order, place, at(order, place - 1))
                place -= 1
            store(sizes, place, size)
            store(order, place, atom)
            count += 1
    given, count = count, 0
    for i in range(given):
        if not _may_go_on(room):
            break
        atom = int(at(order, i))
        if at(room.barrier, atom) < math.inf and _append(lasso, room, atom, count, DEPENDENT):
            store(room.x, count, codes[sample, atom] * at(lasso.lengths, atom))
            store(room.sign, count, _sign(lasso, room, atom, at(room.x, count)))
            count += 1
    return count


@inlined
def _solve(lasso: Lasso, room: Room, row: int, count: int, size: float) -> tuple[int, float, int]:
    """Returns the support's size, the worst violation or infinity for no solution, and the steps."""
    if not len(lasso.gram):
        _update_residual(lasso, room, row, count)
    for i in range(count):
        atom = at(room.support, i)
        correlation = _correlation(lasso, room, row, count, atom) - (
            0 if len(lasso.gram) else at(lasso.ridge, atom) * at(room.x, i)
        )
        store(room.slope, i, correlation - at(room.lmbda, atom) * at(room.sign, i))
    count, _ = _descend(lasso, room, count, np.int64(0))

    looseness, steps = 1.0, 0
    while looseness < MOST_LOOSENESS and steps < 20 * len(room.x) + 100 and _may_go_on(room):
        mass = size
        for i in range(count):
            mass += abs(at(room.x, i))
        allowed = ROUNDING * looseness * mass
        listed, worst, solved = _price(lasso, room, row, count, allowed), 0.0, True
        for i in range(count):
            atom = at(room.support, i)
            slope = at(room.correlations, atom) - at(room.lmbda, atom) * at(room.sign, i)
            store(room.slope, i, slope)
            worst = max(worst, abs(slope))
            solved &= abs(slope) <= allowed + SHARE_OF_LMBDA * at(room.lmbda, atom)
        if solved and not listed:
            return count, worst, steps + 1
        steps += 1
        if not solved:
            count, _ = _descend(lasso, room, count, np.int64(0))
            looseness *= 1 if listed else 2
        for place in range(listed):
            atom = at(room.shortlist, place)
            if (place or not solved) and not len(lasso.gram):
                _update_residual(lasso, room, row, count)
            correlation = (
                _correlation(lasso, room, row, count, atom)
                if place or not solved
                else at(room.correlations, atom)
            )
            # One that has lost most of its excess waits for the next pricing.
            if max(correlation, lasso.floor - correlation) - at(room.barrier, atom) <= max(
                allowed, at(room.excesses, place) / 2
            ):
                continue
            if count == len(room.x) or not _append(lasso, room, atom, count, 0.0):
                return count, math.inf, steps
            for i in range(count):
                store(room.slope, i, 0)
            store(room.x, count, 0)
            store(room.sign, count, _sign(lasso, room, atom, correlation))
            store(room.slope, count, correlation - at(room.lmbda, atom) * at(room.sign, count))
            count, stalled = _descend(lasso, room, count + 1, count)
            looseness, steps = looseness * (1 + stalled), steps + 1
    return count, math.inf, steps


@inlined
def _round_in_turn(lasso: Lasso, room: Room, count: int, codes: np.ndarray, sample: int) -> float:
    """Each code makes up for the rounding of those after it (Babai, 1986). Returns what is still lost."""
    for i in range(count):
        store(room.slope, i, 0)
    for i in range(count - 1, -1, -1):
        atom, x = at(room.support, i), at(room.x, i)
        shift = at(room.slope, i) * at(room.inverse, i)
        if abs(shift) < abs(x):  # It must keep its sign.
            codes[sample, atom] = (x + shift) / at(lasso.lengths, atom)
        move = (codes[sample, atom] - x / at(lasso.lengths, atom)) * at(lasso.lengths, atom)
        subtract(room.slope, move, room.factor, i * room.factor.shape[1], i + 1)
    return inner(room.slope, 0, room.slope, 0, count) / 2


@inlined
def _write(
    lasso: Lasso, room: Room, row: int, count: int, codes: np.ndarray, sample: int, rtol: float, size: float
) -> float:
    """Returns a bound on what rounding adds to the objective, over the objective."""
    for atom in range(codes.shape[1]):
        codes[sample, atom] = 0
    objective, change, mass = lasso.least * size * size / 2, 0.0, 0.0
    for i in range(count):
        atom, x = at(room.support, i), at(room.x, i)
        exact = x / at(lasso.lengths, atom)
        codes[sample, atom] = exact
        objective += at(room.lmbda, atom) * abs(x) + at(lasso.ridge, atom) * x * x / 2
        change += abs(codes[sample, atom] - exact) * at(lasso.lengths, atom)
        mass += abs(x)
    unseen = 0.0
    for atom in range(codes.shape[1] if mass > CANCELLING * size else 0):
        correlation = at(room.correlations, atom)
        if (
            max(correlation, lasso.floor - correlation) + ROUNDING * mass > at(room.barrier, atom)
            or mass > SINGULAR * size
        ):
            unseen = ROUNDING * (mass - CANCELLING * size) ** 2
    if unseen + change * change / 2 <= rtol * objective:
        return (unseen + change * change / 2) / objective if unseen + change else 0.0
    _update_residual(lasso, room, row, count)
    objective += inner(room.residual, 0, room.residual, 0, len(room.residual)) / 2
    return (unseen + _round_in_turn(lasso, room, count, codes, sample)) / objective


@kernel
def solve_samples(
    shared: Lasso,
    own: OwnAtoms,
    room: Room,
    codes: np.ndarray,
    samples: np.ndarray,
    rtol: float,
    share: float,
    results: Results,
) -> float:
    """Replace these rows of the codes by the solution, or by the way towards it.

    Each has a `share` of multiply-adds, and leaves the rest to the next. The call ends when they run out.
    Returns how many are left.
    """
    left = share * len(samples)
    store(room.allowance, 0, CREDIT * left)
    (n_atoms, size), tile, lasso = shared.atoms.shape, len(room.starts), shared
    for first in range(0, len(samples), tile):
        rows = min(tile, len(samples) - first)
        for row in range(rows):
            store(room.starts, row, row * size)
            source, target = lasso.signal[at(samples, first + row)], room.signals[row]
            for n in range(size):
                store(target, n, at(source, n))
        correlate(room.signals, room.starts, rows, lasso.taps, lasso.panels, room.first_correlations)
        for row in range(rows):
            sample = at(samples, first + row)
            if len(own.atoms):
                lasso = Lasso(
                    own.atoms[sample], own.lengths[sample], own.ridge[sample], shared.gram, shared.panels,
                    shared.taps, shared.signal, shared.observed, shared.lmbda, shared.floor, shared.least,
                )  # fmt: skip
            for n in range(size if len(lasso.observed) else 0):
                store(room.mask, n, lasso.observed[sample, n])
            if len(lasso.lmbda) > 1 or first + row == 0:
                line, step = min(sample, len(lasso.lmbda) - 1), min(lasso.lmbda.shape[1] - 1, 1)
                for atom in range(n_atoms):
                    store(room.lmbda, atom, lasso.lmbda[line, atom * step] / at(lasso.lengths, atom))
            for m in range(0, len(room.lmbda), lanes(room.lmbda)):
                store(room.barrier, m, load(room.lmbda, m) * (1 + SHARE_OF_LMBDA))

            length = math.sqrt(inner(room.signals, row * size, room.signals, row * size, size))
            allowance = min(at(room.allowance, 0) + share, left)
            store(room.allowance, 0, allowance)
            count = _start(lasso, room, codes, sample)
            count, violation, steps = _solve(lasso, room, row, count, length)
            left -= allowance - at(room.allowance, 0)
            place = first + row
            results.steps[place] = steps
            if violation < math.inf or steps:
                results.rounding_loss[place] = _write(lasso, room, row, count, codes, sample, rtol, length)
            if violation < math.inf:
                results.certified[place] = True
                results.violation[place] = violation / length if violation else 0.0
                if results.residual.shape[1]:
                    _update_residual(lasso, room, row, count)
                    for n in range(size):
                        results.residual[place, n] = at(room.residual, n)
            elif not _may_go_on(room):
                return left
    return left
