"""Matching pursuit and the lasso's path, one sample at a time, on the active set's Cholesky factor.

Matching pursuit is the active set with no λ, and a limit on the support. On the path, the codes and all
correlations are linear in λ until the support changes, and ‖r‖² is linear in λ².
"""

import math
from typing import NamedTuple

import numpy as np

from ....kernels.numba.jit import inlined, kernel
from ....kernels.numba.simd import (
    at,
    lanes,
    less_bits,
    load,
    lowest_bit,
    maximum,
    minimum,
    smallest,
    splat,
    store,
)
from ....linalg.numba.cholesky import inner, solve_lower, solve_upper
from ...active_set.dense_lasso import ROUNDING
from ...active_set.numba.support import (
    LassoArrays,
    OwnAtoms,
    Workspace,
    append,
    close_row,
    correlate_all,
    enter,
    leave,
    less_rows,
    may_go_on,
    refit,
    squared_error,
    take_sample,
    take_tile,
    total_size,
)

# A step of the path leaves at least this share of ‖r‖². Cancellation would spoil a longer one.
LARGEST_FALL = 1e-8


class Limits(NamedTuple):
    """When a sample stops."""

    errors: np.ndarray
    """Each sample stops once ‖r‖² is this small. Zero is no such limit."""
    floors: np.ndarray
    """The least λ of each path. Matching pursuit has none."""
    most_steps: int
    rounding: float
    dependent: float
    """Matching pursuit's two tolerances."""


class Found(NamedTuple):
    """The results, which start as zeros. The first two have a column for each atom of a support."""

    indices: np.ndarray
    values: np.ndarray
    steps: np.ndarray
    ends: np.ndarray
    """A path's last λ. For matching pursuit it is 1 if the best atom lay in the support's span."""


@inlined
def _best_atom(lasso: LassoArrays, work: Workspace, allowed: float) -> int:
    """The first atom with the largest correlation off the support, or −1 if that is within `allowed`."""
    room = work.before
    least = splat(room, 0)
    for m in range(0, len(room), lanes(room)):
        correlation = load(work.correlations, m)
        below = load(work.barrier, m) - maximum(correlation, lasso.floor - correlation)
        store(room, m, below)
        least = minimum(least, below)
    best = smallest(least)
    for m in range(0, len(room) if -best > allowed else 0, lanes(room)):
        lane = lowest_bit(~less_bits(best, load(room, m)))
        if lane < lanes(room):
            return m + lane
    return -1


@inlined
def _orthogonalise(
    lasso: LassoArrays, work: Workspace, basis: np.ndarray, atom: int, count: int, least: float
) -> bool:
    """Add an atom to the support's orthonormal basis, and take its part out of the correlations.

    A row of `basis` holds one basis vector's products with all atoms. `work.x` gets the signal's coordinate
    along that vector. Unlike `append` and `enter`, this solves no triangular system.
    """
    line = work.factor[count]
    for i in range(count):
        store(line, i, basis[i, atom])
    if not close_row(work, atom, count, lasso.gram[atom, atom], least):
        return False
    new = basis[count]
    less_rows(new, lasso.gram[atom], basis, lasso.taps, line, count)
    scale = at(work.inverse, count)
    along = at(work.correlations, atom) * scale
    for m in range(0, len(new), lanes(new)):
        store(new, m, load(new, m) * scale)
        store(work.correlations, m, load(work.correlations, m) - load(new, m) * along)
    store(work.support, count, atom)
    store(work.sign, count, 0)
    store(work.x, count, along)
    return True


@inlined
def _match(
    lasso: LassoArrays,
    work: Workspace,
    basis: np.ndarray,
    row: int,
    size: float,
    most: int,
    error: float,
    limits: Limits,
) -> tuple[int, int, float]:
    """Run one sample's matching pursuit. Returns its support's size, its steps, and its end."""
    count = 0
    steps = 0
    while count < most and steps < limits.most_steps and may_go_on(work):
        if error > 0 and squared_error(lasso, work, row, count) <= error:
            break
        if not (count and len(basis)):
            correlate_all(lasso, work, row, count)
        atom = _best_atom(lasso, work, limits.rounding * total_size(work, count, size))
        if atom < 0:
            break
        if len(basis) and _orthogonalise(lasso, work, basis, atom, count, limits.dependent):
            count += 1
        elif not len(basis) and append(lasso, work, atom, count, limits.dependent):
            count = enter(lasso, work, count, at(work.correlations, atom))[0]
        else:
            return count, steps, 1.0
        steps += 1
    if len(basis):
        solve_upper(work.factor, work.inverse, work.x, count)
    # A Gram matrix squares the error that nearly dependent atoms bring, and the residual does not.
    return refit(lasso, work, row, count), steps, 0.0


@inlined
def _first_to_enter(
    lasso: LassoArrays, work: Workspace, high: float, low: float, allowed: float
) -> tuple[float, int]:
    """While λ falls from `high` to `low`: the share of that way at which an atom enters, and that atom."""
    share = 1.0
    entering = -1
    before = work.before
    after = work.correlations
    for m in range(0, len(after), lanes(after)):
        there = load(before, m) + (load(after, m) - load(before, m)) * share
        bound = load(work.barrier, m) * (high + share * (low - high))
        bits = less_bits(allowed, maximum(there, lasso.floor - there) - bound)
        while bits:
            atom = m + lowest_bit(bits)
            bits &= bits - 1
            sign = math.copysign(1.0, at(after, atom))
            weight = at(work.barrier, atom)
            inside = max(high * weight - sign * at(before, atom), 0.0)
            outside = abs(at(after, atom)) - low * weight
            if outside > 0 and inside < share * (inside + outside):
                share = inside / (inside + outside)
                entering = atom
    return share, entering


@inlined
def _follow_path(
    lasso: LassoArrays,
    work: Workspace,
    row: int,
    size: float,
    most: int,
    error: float,
    floor: float,
    most_steps: int,
) -> tuple[int, int, float]:
    """Follow one sample's path. Returns its support's size, its steps, and λ."""
    before = work.before
    x = work.x
    move = work.move
    count = 0
    lmbda = floor
    energy = size * size
    correlate_all(lasso, work, row, count)
    for atom in range(len(before)):
        correlation = at(work.correlations, atom)
        store(before, atom, correlation)
        store(work.barrier, atom, at(work.lmbda, atom))
        lmbda = max(lmbda, max(correlation, lasso.floor - correlation) / at(work.lmbda, atom))
    for steps in range(most_steps):
        if energy <= error or lmbda <= floor or not may_go_on(work):
            return count, steps, lmbda
        for i in range(count):
            store(move, i, at(work.sign, i) * at(work.lmbda, at(work.support, i)))
        solve_lower(work.factor, work.inverse, move, 0, 0, count)
        curvature = inner(move, 0, move, 0, count)
        solve_upper(work.factor, work.inverse, move, count)

        # Go as far as the support itself allows, and then back to where an atom enters.
        low = floor
        leaving = -1
        aim = max(error, LARGEST_FALL * energy)
        if error > 0 and curvature * (lmbda * lmbda - floor * floor) > energy - aim:
            low = math.sqrt(lmbda * lmbda - (energy - aim) / curvature)
        for i in range(count):
            if (at(x, i) + (lmbda - low) * at(move, i)) * at(work.sign, i) < 0:
                low = lmbda - abs(at(x, i) / at(move, i))
                leaving = i
        for i in range(count):
            store(work.slope, i, at(x, i))
            store(x, i, at(x, i) + (lmbda - low) * at(move, i))
        correlate_all(lasso, work, row, count)
        share, entering = _first_to_enter(lasso, work, lmbda, low, ROUNDING * total_size(work, count, size))
        for i in range(count):
            store(x, i, at(work.slope, i) + share * (at(x, i) - at(work.slope, i)))
        for m in range(0, len(before), lanes(before)):
            store(before, m, load(before, m) + (load(work.correlations, m) - load(before, m)) * share)
        lmbda += share * (low - lmbda)

        if entering >= 0 and count < most and append(lasso, work, entering, count, 0.0):
            store(x, count, 0)
            store(work.sign, count, math.copysign(1.0, at(work.correlations, entering)))
            count += 1
        elif entering < 0 and leaving >= 0:
            atom = at(work.support, leaving)
            leave(work, leaving, count)
            store(work.barrier, atom, at(work.lmbda, atom))
            count -= 1
        elif entering >= 0 or aim == error or low == floor:
            return count, steps + 1, lmbda
        energy = squared_error(lasso, work, row, count) if error > 0 else energy
    return count, most_steps, lmbda


@kernel
def pursue_samples(
    shared: LassoArrays,
    own: OwnAtoms,
    work: Workspace,
    basis: np.ndarray,
    samples: np.ndarray,
    limits: Limits,
    found: Found,
) -> None:
    """Follow these samples' paths if `limits` has floors, and else run their matching pursuit."""
    store(work.allowance, 0, math.inf)
    tile = len(work.starts)
    most = found.indices.shape[1]
    for first in range(0, len(samples), tile):
        rows = min(tile, len(samples) - first)
        take_tile(shared, work, samples, first, rows)
        for row in range(rows):
            sample = at(samples, first + row)
            lasso, size = take_sample(shared, own, work, row, sample, first + row == 0)
            error = limits.errors[sample]
            if len(limits.floors):
                floor = limits.floors[sample]
                count, steps, found.ends[sample] = _follow_path(
                    lasso, work, row, size, most, error, floor, limits.most_steps
                )
            else:
                count, steps, found.ends[sample] = _match(lasso, work, basis, row, size, most, error, limits)
            found.steps[sample] = steps
            for i in range(count):
                atom = at(work.support, i)
                found.indices[sample, i] = atom
                found.values[sample, i] = at(work.x, i) / at(lasso.lengths, atom)
