"""Matching pursuit and the lasso's path, one sample at a time, on the active set's Cholesky factor.

Matching pursuit is the active set with no λ, and a limit on the support. On the path, the codes and all
correlations are linear in λ until the support changes, and ‖r‖² is linear in λ².
"""

import math
from typing import NamedTuple

import numpy as np

from ....kernels.numba.jit import inlined, kernel
from ....kernels.numba.simd import at, lanes, less_bits, load, lowest_bit, maximum, store
from ....linalg.numba.cholesky import inner, solve_lower, solve_upper
from ...active_set.dense_lasso import ROUNDING
from ...active_set.numba.support import (
    Lasso,
    OwnAtoms,
    Room,
    append,
    correlate_all,
    descend,
    leave,
    may_go_on,
    price,
    sign_of,
    take_sample,
    take_tile,
    total_size,
    update_residual,
)

# A step of the path leaves at least this share of ‖r‖². Cancellation would spoil a longer one.
LARGEST_FALL = 1e-8


class Limits(NamedTuple):
    errors: np.ndarray
    """Each sample stops once ‖r‖² is this small. Zero is no such limit."""
    floors: np.ndarray
    """The least λ of each path. Matching pursuit has none."""
    most_steps: int
    rounding: float
    dependent: float
    """Matching pursuit's two tolerances."""


class Found(NamedTuple):
    """They start as zeros. The first two have a column for each atom that a support may have."""

    indices: np.ndarray
    values: np.ndarray
    steps: np.ndarray
    lmbda: np.ndarray


@inlined
def _error(lasso: Lasso, room: Room, row: int, count: int) -> float:
    update_residual(lasso, room, row, count)
    return inner(room.residual, 0, room.residual, 0, len(room.residual))


@inlined
def _match(
    lasso: Lasso, room: Room, row: int, size: float, most: int, error: float, limits: Limits
) -> tuple[int, int]:
    """Returns the support's size and the steps."""
    count = 0
    steps = 0
    while count < most and steps < limits.most_steps and may_go_on(room):
        if error > 0 and _error(lasso, room, row, count) <= error:
            break
        if not price(lasso, room, row, count, limits.rounding * total_size(room, count, size)):
            break
        atom = at(room.shortlist, 0)
        if not append(lasso, room, atom, count, limits.dependent):
            break
        for i in range(count):
            store(room.slope, i, 0)
        store(room.x, count, 0)
        store(room.slope, count, at(room.correlations, atom))
        store(room.sign, count, sign_of(lasso, room, atom, at(room.slope, count)))
        count = descend(lasso, room, count + 1, count)[0]
        steps = steps + 1
    return count, steps


@inlined
def _first_to_enter(lasso: Lasso, room: Room, high: float, low: float, allowed: float) -> tuple[float, int]:
    """While λ falls from `high` to `low`: the share of that way at which an atom enters, and that atom."""
    share = 1.0
    entering = -1
    before = room.before
    after = room.correlations
    for m in range(0, len(after), lanes(after)):
        there = load(before, m) + (load(after, m) - load(before, m)) * share
        bound = load(room.barrier, m) * (high + share * (low - high))
        bits = less_bits(allowed, maximum(there, lasso.floor - there) - bound)
        while bits:
            atom = m + lowest_bit(bits)
            bits &= bits - 1
            sign = math.copysign(1.0, at(after, atom))
            weight = at(room.barrier, atom)
            inside = max(high * weight - sign * at(before, atom), 0.0)
            outside = abs(at(after, atom)) - low * weight
            if outside > 0 and inside < share * (inside + outside):
                share = inside / (inside + outside)
                entering = atom
    return share, entering


@inlined
def _follow_path(
    lasso: Lasso,
    room: Room,
    row: int,
    size: float,
    most: int,
    error: float,
    floor: float,
    most_steps: int,
) -> tuple[int, int, float]:
    """Returns the support's size, the steps, and λ."""
    before = room.before
    x = room.x
    move = room.move
    count = 0
    lmbda = floor
    energy = size * size
    correlate_all(lasso, room, row, count)
    for atom in range(len(before)):
        correlation = at(room.correlations, atom)
        store(before, atom, correlation)
        store(room.barrier, atom, at(room.lmbda, atom))
        lmbda = max(lmbda, max(correlation, lasso.floor - correlation) / at(room.lmbda, atom))
    for steps in range(most_steps):
        if energy <= error or lmbda <= floor or not may_go_on(room):
            return count, steps, lmbda
        for i in range(count):
            store(move, i, at(room.sign, i) * at(room.lmbda, at(room.support, i)))
        solve_lower(room.factor, room.inverse, move, 0, 0, count)
        curvature = inner(move, 0, move, 0, count)
        solve_upper(room.factor, room.inverse, move, count)

        # Go as far as the support itself allows, and then back to where an atom enters.
        low = floor
        leaving = -1
        aim = max(error, LARGEST_FALL * energy)
        if error > 0 and curvature * (lmbda * lmbda - floor * floor) > energy - aim:
            low = math.sqrt(lmbda * lmbda - (energy - aim) / curvature)
        for i in range(count):
            if (at(x, i) + (lmbda - low) * at(move, i)) * at(room.sign, i) < 0:
                low = lmbda - abs(at(x, i) / at(move, i))
                leaving = i
        for i in range(count):
            store(room.slope, i, at(x, i))
            store(x, i, at(x, i) + (lmbda - low) * at(move, i))
        correlate_all(lasso, room, row, count)
        share, entering = _first_to_enter(lasso, room, lmbda, low, ROUNDING * total_size(room, count, size))
        for i in range(count):
            store(x, i, at(room.slope, i) + share * (at(x, i) - at(room.slope, i)))
        for m in range(0, len(before), lanes(before)):
            store(before, m, load(before, m) + (load(room.correlations, m) - load(before, m)) * share)
        lmbda += share * (low - lmbda)

        if entering >= 0 and count < most and append(lasso, room, entering, count, 0.0):
            store(x, count, 0)
            store(room.sign, count, math.copysign(1.0, at(room.correlations, entering)))
            count += 1
        elif entering < 0 and leaving >= 0:
            atom = at(room.support, leaving)
            leave(room, leaving, count)
            store(room.barrier, atom, at(room.lmbda, atom))
            count -= 1
        elif entering >= 0 or aim == error or low == floor:
            return count, steps + 1, lmbda
        energy = _error(lasso, room, row, count) if error > 0 else energy
    return count, most_steps, lmbda


@kernel
def pursue_samples(
    shared: Lasso,
    own: OwnAtoms,
    room: Room,
    samples: np.ndarray,
    limits: Limits,
    found: Found,
) -> None:
    store(room.allowance, 0, math.inf)
    tile = len(room.starts)
    most = found.indices.shape[1]
    for first in range(0, len(samples), tile):
        rows = min(tile, len(samples) - first)
        take_tile(shared, room, samples, first, rows)
        for row in range(rows):
            sample = at(samples, first + row)
            lasso, size = take_sample(shared, own, room, row, sample, first + row == 0)
            error = limits.errors[sample]
            if len(limits.floors):
                floor = limits.floors[sample]
                count, steps, found.lmbda[sample] = _follow_path(
                    lasso, room, row, size, most, error, floor, limits.most_steps
                )
            else:
                count, steps = _match(lasso, room, row, size, most, error, limits)
            found.steps[sample] = steps
            for i in range(count):
                atom = at(room.support, i)
                found.indices[sample, i], found.values[sample, i] = (
                    atom,
                    at(room.x, i) / at(lasso.lengths, atom),
                )
