"""The lasso's exact solution by a monotone active-set method, one sample at a time.

Solve on the support with the signs held, and step as far as the first sign change; a code that reaches zero
leaves. After a whole step the worst violator of a short list enters, and when the list is spent all atoms are
priced again. A dependent atom makes the step long and nearly flat, so that it swaps with another.
"""

import math
from typing import NamedTuple

import numpy as np

from ....kernels.numba.jit import inlined, kernel
from ....kernels.numba.simd import at, store
from ....linalg.numba.cholesky import inner, solve_upper, subtract
from ..dense_lasso import CANCELLING, MOST_LOOSENESS, ROUNDING, SHARE_OF_LMBDA, SINGULAR
from .support import (
    Lasso,
    OwnAtoms,
    Room,
    append,
    correlation_of,
    descend,
    may_go_on,
    price,
    sign_of,
    take_sample,
    take_tile,
    total_size,
    update_residual,
)

# A starting atom is left out if its squared distance from the support's span is below this.
DEPENDENT = 1e-9
# An entering atom that is further than this from the span is surely outside it.
NEAR_SPAN = 0.01
# A sample may run ahead of its share of the work by this share of that of the whole call.
CREDIT = 0.3


class Results(NamedTuple):
    """The fields of a `Certificate`. They start as zeros."""

    certified: np.ndarray
    violation: np.ndarray
    rounding_loss: np.ndarray
    steps: np.ndarray
    residual: np.ndarray


@inlined
def _start(lasso: Lasso, room: Room, codes: np.ndarray, sample: int) -> int:
    """Take in the given codes, the largest first, as those that leave cost less near the end."""
    n_atoms = codes.shape[1]
    sizes = room.move
    order = room.turns
    count = 0
    most = len(room.x) - 1
    for atom in range(n_atoms):
        if codes[sample, atom] != 0 and count < most:
            size = abs(codes[sample, atom]) * at(lasso.lengths, atom)
            place = count
            while place and at(sizes, place - 1) < size:
                store(sizes, place, at(sizes, place - 1))
                store(order, place, at(order, place - 1))
                place -= 1
            store(sizes, place, size)
            store(order, place, atom)
            count += 1
    given = count
    count = 0
    for i in range(given):
        if not may_go_on(room):
            break
        atom = int(at(order, i))
        if at(room.barrier, atom) < math.inf and append(lasso, room, atom, count, DEPENDENT):
            store(room.x, count, codes[sample, atom] * at(lasso.lengths, atom))
            store(room.sign, count, sign_of(lasso, room, atom, at(room.x, count)))
            count += 1
    return count


@inlined
def _inherited_error(room: Room, count: int, allowed: float) -> float:
    """The error in the last appended atom's correlation if that atom lies in the support's span, else zero.

    The atom is then a mixture of the support's atoms, whose correlations may each be off by `allowed`.
    """
    distance = 1 / at(room.inverse, count)
    if distance > NEAR_SPAN:
        return 0.0
    for i in range(count):
        store(room.move, i, at(room.factor, count * room.factor.shape[1] + i))
    solve_upper(room.factor, room.inverse, room.move, count)
    mixture = 1.0
    for i in range(count):
        mixture += abs(at(room.move, i))
    return allowed * mixture if distance * distance <= ROUNDING * mixture * mixture else 0.0


@inlined
def _solve(lasso: Lasso, room: Room, row: int, count: int, size: float) -> tuple[int, float, int]:
    """Returns the support's size, the worst violation or infinity for no solution, and the steps."""
    if not len(lasso.gram):
        update_residual(lasso, room, row, count)
    for i in range(count):
        atom = at(room.support, i)
        correlation = correlation_of(lasso, room, row, count, atom) - (
            0 if len(lasso.gram) else at(lasso.ridge, atom) * at(room.x, i)
        )
        store(room.slope, i, correlation - at(room.lmbda, atom) * at(room.sign, i))
    count, _ = descend(lasso, room, count, np.int64(0))

    looseness = 1.0
    steps = 0
    while looseness < MOST_LOOSENESS and steps < 20 * len(room.x) + 100 and may_go_on(room):
        allowed = ROUNDING * looseness * total_size(room, count, size)
        listed = price(lasso, room, row, count, allowed)
        worst = 0.0
        solved = True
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
            count, _ = descend(lasso, room, count, np.int64(0))
            looseness *= 1 if listed else 2
        for place in range(listed):
            atom = at(room.shortlist, place)
            if (place or not solved) and not len(lasso.gram):
                update_residual(lasso, room, row, count)
            correlation = (
                correlation_of(lasso, room, row, count, atom)
                if place or not solved
                else at(room.correlations, atom)
            )
            barrier = at(room.barrier, atom)
            excess = max(correlation, lasso.floor - correlation) - barrier
            # One that has lost most of its excess waits for the next pricing.
            if excess <= max(allowed, at(room.excesses, place) / 2):
                continue
            if count == len(room.x) or not append(lasso, room, atom, count, 0.0):
                return count, math.inf, steps
            error = _inherited_error(room, count, ROUNDING * looseness * total_size(room, count, size))
            if excess <= error:  # A step along such an atom would gain nothing, and could have any length.
                store(room.barrier, atom, barrier + error)
                continue
            for i in range(count):
                store(room.slope, i, 0)
            store(room.x, count, 0)
            store(room.sign, count, sign_of(lasso, room, atom, correlation))
            store(room.slope, count, correlation - at(room.lmbda, atom) * at(room.sign, count))
            count, stalled = descend(lasso, room, count + 1, count)
            looseness = looseness * (1 + stalled)
            steps = steps + 1
    return count, math.inf, steps


@inlined
def _round_in_turn(lasso: Lasso, room: Room, count: int, codes: np.ndarray, sample: int) -> float:
    """Each code makes up for the rounding of those after it (Babai, 1986). Returns what is still lost."""
    for i in range(count):
        store(room.slope, i, 0)
    for i in range(count - 1, -1, -1):
        atom = at(room.support, i)
        x = at(room.x, i)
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
    objective = lasso.least * size * size / 2
    change = 0.0
    mass = 0.0
    for i in range(count):
        if abs(at(room.x, i)) <= ROUNDING * size:  # Tied atoms leave such dust.
            store(room.x, i, 0)
        atom = at(room.support, i)
        x = at(room.x, i)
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
    update_residual(lasso, room, row, count)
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
    size = shared.atoms.shape[1]
    tile = len(room.starts)
    for first in range(0, len(samples), tile):
        rows = min(tile, len(samples) - first)
        take_tile(shared, room, samples, first, rows)
        for row in range(rows):
            sample = at(samples, first + row)
            lasso, length = take_sample(shared, own, room, row, sample, first + row == 0)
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
                    update_residual(lasso, room, row, count)
                    for n in range(size):
                        results.residual[place, n] = at(room.residual, n)
            elif not may_go_on(room):
                return left
    return left
