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
    LassoArrays,
    OwnAtoms,
    Workspace,
    append,
    correlation_of,
    descend,
    enter,
    may_go_on,
    price,
    refit,
    sign_of,
    squared_error,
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
def _start(lasso: LassoArrays, work: Workspace, codes: np.ndarray, sample: int) -> int:
    """Take in the given codes, the largest first, as those that leave cost less near the end."""
    sizes = work.move
    order = work.turns
    count = 0
    most = len(work.x) - 1
    for atom in range(codes.shape[1]):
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
        if not may_go_on(work):
            break
        atom = int(at(order, i))
        if at(work.barrier, atom) < math.inf and append(lasso, work, atom, count, DEPENDENT):
            store(work.x, count, codes[sample, atom] * at(lasso.lengths, atom))
            store(work.sign, count, sign_of(lasso, work, atom, at(work.x, count)))
            count += 1
    return count


@inlined
def _inherited_error(work: Workspace, count: int, allowed: float) -> float:
    """The error in the last appended atom's correlation if that atom lies in the support's span, else zero.

    The atom is then a mixture of the support's atoms, whose correlations may each be off by `allowed`.
    """
    distance = 1 / at(work.inverse, count)
    if distance > NEAR_SPAN:
        return 0.0
    for i in range(count):
        store(work.move, i, at(work.factor, count * work.factor.shape[1] + i))
    solve_upper(work.factor, work.inverse, work.move, count)
    mixture = 1.0
    for i in range(count):
        mixture += abs(at(work.move, i))
    return allowed * mixture if distance * distance <= ROUNDING * mixture * mixture else 0.0


@inlined
def _solve(lasso: LassoArrays, work: Workspace, row: int, count: int, size: float) -> tuple[int, float, int]:
    """Solve one sample. Returns its support's size, its worst violation or infinity, and its steps."""
    count = refit(lasso, work, row, count)
    looseness = 1.0
    steps = 0
    while looseness < MOST_LOOSENESS and steps < 20 * len(work.x) + 100 and may_go_on(work):
        allowed = ROUNDING * looseness * total_size(work, count, size)
        listed = price(lasso, work, row, count, allowed)
        worst = 0.0
        solved = True
        for i in range(count):
            atom = at(work.support, i)
            slope = at(work.correlations, atom) - at(work.lmbda, atom) * at(work.sign, i)
            store(work.slope, i, slope)
            worst = max(worst, abs(slope))
            solved &= abs(slope) <= allowed + SHARE_OF_LMBDA * at(work.lmbda, atom)
        if solved and not listed:
            return count, worst, steps + 1
        steps += 1
        if not solved:
            count, _ = descend(work, count, np.int64(0))
            looseness *= 1 if listed else 2
        for place in range(listed):
            atom = at(work.shortlist, place)
            if (place or not solved) and not len(lasso.gram):
                update_residual(lasso, work, row, count)
            correlation = (
                correlation_of(lasso, work, row, count, atom)
                if place or not solved
                else at(work.correlations, atom)
            )
            barrier = at(work.barrier, atom)
            excess = max(correlation, lasso.floor - correlation) - barrier
            # One that has lost most of its excess waits for the next pricing.
            if excess <= max(allowed, at(work.excesses, place) / 2):
                continue
            if count == len(work.x) or not append(lasso, work, atom, count, 0.0):
                return count, math.inf, steps
            error = _inherited_error(work, count, ROUNDING * looseness * total_size(work, count, size))
            if excess <= error:  # A step along such an atom would gain nothing, and could have any length.
                store(work.barrier, atom, barrier + error)
                continue
            count, stalled = enter(lasso, work, count, correlation)
            looseness *= 1 + stalled
            steps += 1
    return count, math.inf, steps


@inlined
def _round_in_turn(lasso: LassoArrays, work: Workspace, count: int, codes: np.ndarray, sample: int) -> float:
    """Round so that each code makes up for those after it (Babai, 1986). Returns what is still lost."""
    work.slope[:count] = 0
    for i in range(count - 1, -1, -1):
        atom = at(work.support, i)
        x = at(work.x, i)
        shift = at(work.slope, i) * at(work.inverse, i)
        if abs(shift) < abs(x):  # It must keep its sign.
            codes[sample, atom] = (x + shift) / at(lasso.lengths, atom)
        move = (codes[sample, atom] - x / at(lasso.lengths, atom)) * at(lasso.lengths, atom)
        subtract(work.slope, move, work.factor, i * work.factor.shape[1], i + 1)
    return inner(work.slope, 0, work.slope, 0, count) / 2


@inlined
def _write(
    lasso: LassoArrays,
    work: Workspace,
    row: int,
    count: int,
    codes: np.ndarray,
    sample: int,
    rtol: float,
    size: float,
) -> float:
    """Write a sample's codes. Returns a bound on what rounding adds to the objective, over the objective."""
    codes[sample] = 0
    objective = lasso.least * size * size / 2
    change = 0.0
    mass = 0.0
    for i in range(count):
        if abs(at(work.x, i)) <= ROUNDING * size:  # Tied atoms leave such dust.
            store(work.x, i, 0)
        atom = at(work.support, i)
        x = at(work.x, i)
        exact = x / at(lasso.lengths, atom)
        codes[sample, atom] = exact
        objective += at(work.lmbda, atom) * abs(x) + at(lasso.ridge, atom) * x * x / 2
        change += abs(codes[sample, atom] - exact) * at(lasso.lengths, atom)
        mass += abs(x)
    unseen = 0.0
    for atom in range(codes.shape[1] if mass > CANCELLING * size else 0):
        correlation = at(work.correlations, atom)
        if (
            max(correlation, lasso.floor - correlation) + ROUNDING * mass > at(work.barrier, atom)
            or mass > SINGULAR * size
        ):
            unseen = ROUNDING * (mass - CANCELLING * size) ** 2
    added = unseen + change * change / 2
    if added <= rtol * objective:
        return added / objective if added else 0.0
    objective += squared_error(lasso, work, row, count) / 2
    return (unseen + _round_in_turn(lasso, work, count, codes, sample)) / objective


@kernel
def solve_samples(
    shared: LassoArrays,
    own: OwnAtoms,
    work: Workspace,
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
    store(work.allowance, 0, CREDIT * left)
    size = shared.atoms.shape[1]
    tile = len(work.starts)
    for first in range(0, len(samples), tile):
        rows = min(tile, len(samples) - first)
        take_tile(shared, work, samples, first, rows)
        for row in range(rows):
            sample = at(samples, first + row)
            lasso, length = take_sample(shared, own, work, row, sample, first + row == 0)
            allowance = min(at(work.allowance, 0) + share, left)
            store(work.allowance, 0, allowance)
            count = _start(lasso, work, codes, sample)
            count, violation, steps = _solve(lasso, work, row, count, length)
            left -= allowance - at(work.allowance, 0)
            place = first + row
            results.steps[place] = steps
            if violation < math.inf or steps:
                results.rounding_loss[place] = _write(lasso, work, row, count, codes, sample, rtol, length)
            if violation < math.inf:
                results.certified[place] = True
                results.violation[place] = violation / length if violation else 0.0
                if results.residual.shape[1]:
                    update_residual(lasso, work, row, count)
                    for n in range(size):
                        results.residual[place, n] = at(work.residual, n)
            elif not may_go_on(work):
                return left
    return left
