"""One sample's support and its Cholesky factor: what the compiled active set, pursuit and path share.

With a Gram matrix G, a correlation is `Dᵀs − Gx`. Without one it is `Dᵀr`, which also serves masks.
Correlations have the atoms' precision. The factor and the codes are always in float64.
"""

import math
from typing import NamedTuple

import numpy as np

from ....kernels.numba.correlate import correlate
from ....kernels.numba.jit import inlined
from ....kernels.numba.simd import at, claim, lanes, less_bits, load, lowest_bit, maximum, multiply_add, store
from ....linalg.numba.cholesky import inner, remove_row, solve_lower, solve_upper, subtract
from ..dense_lasso import SHARE_OF_LMBDA

# No squared distance from the support's span counts as less than this.
DAMPING = 1e-15


class LassoArrays(NamedTuple):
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
    """Each sample's own first three `LassoArrays`. They have no rows if all samples share those."""

    atoms: np.ndarray
    lengths: np.ndarray
    ridge: np.ndarray


class Workspace(NamedTuple):
    """One thread's arrays. `support` to `inverse` have a value for each atom of the support."""

    signals: np.ndarray
    starts: np.ndarray
    first_correlations: np.ndarray
    residual: np.ndarray
    mask: np.ndarray
    seen_atom: np.ndarray
    correlations: np.ndarray
    before: np.ndarray
    """On the path: the correlations at the codes so far. Matching pursuit ranks the atoms in it."""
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
def _spend(work: Workspace, amount: int) -> None:
    work.allowance[0] -= amount


@inlined
def may_go_on(work: Workspace) -> bool:
    return at(work.allowance, 0) > 0 and claim(work.stop, 0, 0) == 0


@inlined
def append(lasso: LassoArrays, work: Workspace, atom: int, count: int, least: float) -> bool:
    """Give the factor a row for this atom, unless it is nearer than `least` to the span."""
    factor = work.factor
    size = lasso.atoms.shape[1]
    row = count * factor.shape[1]
    store(work.support, count, atom)
    _spend(work, 200 + count * (count // 2 + (16 if len(lasso.gram) else size)))
    if len(lasso.gram):
        for i in range(count + 1):
            store(factor, row + i, at(lasso.gram, atom * lasso.gram.shape[1] + at(work.support, i)))
    else:
        for n in range(size):
            store(work.seen_atom, n, at(lasso.atoms, atom * size + n) * at(work.mask, n))
        for i in range(count + 1):
            store(factor, row + i, inner(lasso.atoms, at(work.support, i) * size, work.seen_atom, 0, size))
        store(factor, row + count, at(factor, row + count) + at(lasso.ridge, atom))
    solve_lower(factor, work.inverse, factor, row, 0, count)
    return close_row(work, atom, count, at(factor, row + count), least)


@inlined
def close_row(work: Workspace, atom: int, count: int, energy: float, least: float) -> bool:
    """Give the factor's new row its diagonal, unless its atom is nearer than `least` to the span."""
    factor = work.factor
    row = count * factor.shape[1]
    distance = max(energy - inner(factor, row, factor, row, count), DAMPING * energy)
    if not distance > least * energy:
        return False
    store(factor, row + count, math.sqrt(distance))
    store(work.inverse, count, 1 / math.sqrt(distance))
    store(work.barrier, atom, math.inf)
    return True


@inlined
def update_residual(lasso: LassoArrays, work: Workspace, row: int, count: int) -> None:
    size = lasso.atoms.shape[1]
    _spend(work, (count + 4) * size)
    for n in range(size):
        store(work.residual, n, at(work.signals, row * size + n))
    for i in range(count):
        subtract(work.residual, at(work.x, i), lasso.atoms, at(work.support, i) * size, size)
    for n in range(size):
        store(work.residual, n, at(work.residual, n) * at(work.mask, n))


@inlined
def squared_error(lasso: LassoArrays, work: Workspace, row: int, count: int) -> float:
    update_residual(lasso, work, row, count)
    return inner(work.residual, 0, work.residual, 0, len(work.residual))


@inlined
def correlation_of(lasso: LassoArrays, work: Workspace, row: int, count: int, atom: int) -> float:
    """One atom's correlation. With no Gram matrix the residual must be fresh, and the ridge is left out."""
    size = lasso.atoms.shape[1]
    pitch = len(work.correlations)
    if not len(lasso.gram):
        return inner(lasso.atoms, atom * size, work.residual, 0, size)
    correlation = at(work.first_correlations, row * pitch + atom)
    for i in range(count):
        correlation -= at(lasso.gram, atom * pitch + at(work.support, i)) * at(work.x, i)
    return correlation


@inlined
def _term(rows: np.ndarray, weights: np.ndarray, slot: int, count: int, pitch: int) -> tuple[int, float]:
    """Where a slot's row starts, and minus its weight. Past the last slot the weight is zero."""
    last = min(slot, count - 1)
    return at(rows, last) * pitch, -at(weights, last) * (slot < count)


@inlined
def less_rows(
    target: np.ndarray,
    start: np.ndarray,
    table: np.ndarray,
    rows: np.ndarray,
    weights: np.ndarray,
    count: int,
) -> None:
    """target = start − weights[:count] @ table[rows[:count]]"""
    pitch = len(target)
    for m in range(0, pitch, lanes(target)):
        store(target, m, load(start, m))
    for done in range(0, count, 4):
        # To and fro, so that a pass starts with the rows that the last one left in the cache.
        i = done if count % 2 else (count - 1) // 4 * 4 - done
        a, x_a = _term(rows, weights, i, count, pitch)
        b, x_b = _term(rows, weights, i + 1, count, pitch)
        c, x_c = _term(rows, weights, i + 2, count, pitch)
        d, x_d = _term(rows, weights, i + 3, count, pitch)
        for m in range(0, pitch, lanes(target)):
            sums = multiply_add(load(target, m), load(table, a + m), x_a)
            sums = multiply_add(sums, load(table, b + m), x_b)
            sums = multiply_add(sums, load(table, c + m), x_c)
            store(target, m, multiply_add(sums, load(table, d + m), x_d))


@inlined
def correlate_all(lasso: LassoArrays, work: Workspace, row: int, count: int) -> None:
    """Find every atom's correlation with the residual."""
    correlations = work.correlations
    _spend(work, len(correlations) * (4 + (count if len(lasso.gram) else lasso.atoms.shape[1])))
    if len(lasso.gram):
        less_rows(correlations, work.first_correlations[row], lasso.gram, work.support, work.x, count)
    else:
        update_residual(lasso, work, row, count)
        for atom in range(len(lasso.atoms)):
            store(correlations, atom, correlation_of(lasso, work, row, count, atom))
        for i in range(count):
            atom = at(work.support, i)
            correlations[atom] -= at(lasso.ridge, atom) * at(work.x, i)


@inlined
def price(lasso: LassoArrays, work: Workspace, row: int, count: int, allowed: float) -> int:
    """Find every correlation, and list the worst violators. Returns how many are listed."""
    correlate_all(lasso, work, row, count)
    correlations = work.correlations
    listed = 0
    most = len(work.shortlist)
    bar = allowed
    for m in range(0, len(correlations), lanes(correlations)):
        correlation = load(correlations, m)
        bits = less_bits(bar, maximum(correlation, lasso.floor - correlation) - load(work.barrier, m))
        while bits:
            atom = m + lowest_bit(bits)
            bits &= bits - 1
            excess = abs(at(correlations, atom)) - at(work.barrier, atom)
            if listed == most and excess <= bar:
                continue
            place = min(listed, most - 1)
            listed = min(listed + 1, most)
            while place and at(work.excesses, place - 1) < excess:
                store(work.excesses, place, at(work.excesses, place - 1))
                store(work.shortlist, place, at(work.shortlist, place - 1))
                place -= 1
            store(work.excesses, place, excess)
            store(work.shortlist, place, atom)
            if listed == most:
                bar = at(work.excesses, most - 1)
    return listed


@inlined
def leave(work: Workspace, leaving: int, count: int) -> None:
    """Take an atom out of the support and its factor."""
    atom = at(work.support, leaving)
    store(work.barrier, atom, at(work.lmbda, atom) * (1 + SHARE_OF_LMBDA))
    remove_row(work.factor, work.inverse, work.turns, leaving, count)
    for i in range(leaving, count - 1):
        store(work.support, i, at(work.support, i + 1))
        store(work.x, i, at(work.x, i + 1))
        store(work.sign, i, at(work.sign, i + 1))
        store(work.slope, i, at(work.slope, i + 1))


@inlined
def total_size(work: Workspace, count: int, size: float) -> float:
    """‖s‖ + ‖x‖₁, with which the correlations' rounding error grows."""
    for i in range(count):
        size += abs(at(work.x, i))
    return size


@inlined
def descend(work: Workspace, count: int, first: int) -> tuple[int, bool]:
    """Step to the minimum on the support, or on a part of it. The slope is zero before `first`.

    Returns the support's size, and whether any step had no length.
    """
    x = work.x
    move = work.move
    slope = work.slope
    stalled = False
    while count and may_go_on(work):
        _spend(work, 200 + count * (count + 16))
        for i in range(count):
            store(move, i, at(slope, i))
        solve_lower(work.factor, work.inverse, move, 0, first, count)
        solve_upper(work.factor, work.inverse, move, count)
        length = 1.0
        leaving = -1
        for i in range(count):
            sign = at(work.sign, i)
            if (at(x, i) + length * at(move, i)) * sign < 0:
                length = abs(at(x, i) / at(move, i))
                leaving = i
        for i in range(count):
            x[i] += length * at(move, i)
            slope[i] *= 1 - length
        if leaving < 0:
            break
        leave(work, leaving, count)
        count -= 1
        first = max(first - 1, 0)
        stalled = stalled or length == 0
    return count, stalled


@inlined
def refit(lasso: LassoArrays, work: Workspace, row: int, count: int) -> int:
    """`descend` from the present codes, with slopes from the residual itself. Returns the support's size."""
    update_residual(lasso, work, row, count)
    size = lasso.atoms.shape[1]
    for i in range(count):
        atom = at(work.support, i)
        penalty = at(lasso.ridge, atom) * at(work.x, i) + at(work.lmbda, atom) * at(work.sign, i)
        store(work.slope, i, inner(lasso.atoms, atom * size, work.residual, 0, size) - penalty)
    return descend(work, count, np.int64(0))[0]


@inlined
def sign_of(lasso: LassoArrays, work: Workspace, atom: int, value: float) -> float:
    """The sign that a code must keep. It is zero for a code with no kink at zero, which may cross it."""
    return 0.0 if at(work.lmbda, atom) == 0 and lasso.floor == 0 else math.copysign(1.0, value)


@inlined
def enter(lasso: LassoArrays, work: Workspace, count: int, correlation: float) -> tuple[int, bool]:
    """Give the atom that was just appended a zero code, and `descend` from the minimum on the others."""
    atom = at(work.support, count)
    sign = sign_of(lasso, work, atom, correlation)
    work.slope[:count] = 0
    work.x[count] = 0
    work.sign[count] = sign
    work.slope[count] = correlation - at(work.lmbda, atom) * sign
    return descend(work, count + 1, count)


@inlined
def take_tile(lasso: LassoArrays, work: Workspace, samples: np.ndarray, first: int, rows: int) -> None:
    """Copy these samples' signals, and correlate them with all atoms if there is a Gram matrix."""
    size = lasso.atoms.shape[1]
    for row in range(rows):
        store(work.starts, row, row * size)
        source = lasso.signal[at(samples, first + row)]
        target = work.signals[row]
        for n in range(size):
            store(target, n, at(source, n))
    correlate(work.signals, work.starts, rows, lasso.taps, lasso.panels, work.first_correlations)


@inlined
def take_sample(
    shared: LassoArrays, own: OwnAtoms, work: Workspace, row: int, sample: int, is_first: bool
) -> tuple[LassoArrays, float]:
    """Set a sample's mask and its λ. Returns its problem and ‖s‖."""
    n_atoms, size = shared.atoms.shape
    lasso = shared
    if len(own.atoms):
        lasso = LassoArrays(
            own.atoms[sample], own.lengths[sample], own.ridge[sample], shared.gram, shared.panels,
            shared.taps, shared.signal, shared.observed, shared.lmbda, shared.floor, shared.least,
        )  # fmt: skip
    for n in range(size if len(lasso.observed) else 0):
        store(work.mask, n, lasso.observed[sample, n])
    if len(lasso.lmbda) > 1 or len(own.atoms) or is_first:
        line = min(sample, len(lasso.lmbda) - 1)
        step = min(lasso.lmbda.shape[1] - 1, 1)
        for atom in range(n_atoms):
            store(work.lmbda, atom, lasso.lmbda[line, atom * step] / at(lasso.lengths, atom))
    for m in range(0, len(work.lmbda), lanes(work.lmbda)):
        store(work.barrier, m, load(work.lmbda, m) * (1 + SHARE_OF_LMBDA))
    return lasso, math.sqrt(inner(work.signals, row * size, work.signals, row * size, size))
