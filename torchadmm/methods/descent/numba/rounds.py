"""Rounds of the descent on all threads.

A round has a phase for the momentum, and then one for each colour of tiles. Tiles of one colour share no
value of the residual, so the result is the same whichever thread takes which.
"""

from typing import NamedTuple

import numpy as np

from ....kernels.numba.jit import helper, kernel
from ....kernels.numba.simd import at, claim, store
from ....kernels.numba.threads import next_task, wait_for
from ....linalg.numba.layout.screen import Screen
from ....linalg.numba.layout.tiling import Filters, Tiles
from ....linalg.numba.layout.windows import copy_window
from .admission import scan
from .entries import ACTIVE, ATOM, CODE, COUNT, FIELDS, PLACE, STIRRED, DescentArrays, Entries, TileWorkspace
from .sweeps import add_atom, go_on, sweep

# The columns of a task's report: what `sweep` returns, and the price of its codes.
SLOPE, WORST, ALONG, PRICE = range(4)
# What a call does: put the codes into the residual, measure them, or descend.
SUBTRACT, MEASURE, DESCEND = range(3)


class Rounds(NamedTuple):
    """What one call does, and the queues from which its threads take their tasks."""

    kind: int
    rounds: int
    tasks: np.ndarray
    bounds: np.ndarray
    """Where each phase of a round begins among the tasks. The first phase has all of them."""
    momentum: np.ndarray
    """`(rounds, B)`"""
    queues: np.ndarray
    """One for each phase of each round, like `done`, which counts its finished tasks."""
    done: np.ndarray
    reports: np.ndarray


@helper
def _carry_residual(lasso: DescentArrays, task: int, n_tiles: int, momentum: float) -> None:
    """Apply the momentum to this task's even share of its sample's residual."""
    size = lasso.residual.size // len(lasso.residual)
    for i in range(task * size // n_tiles, (task + 1) * size // n_tiles):
        value = at(lasso.residual, i)
        store(lasso.residual, i, value + (value - at(lasso.before, i)) * momentum)
        store(lasso.before, i, value)


@kernel
def run_rounds(
    entries: Entries,
    lasso: DescentArrays,
    tiles: Tiles,
    filters: Filters,
    screen: Screen,
    plan: Rounds,
    member: int,
    work: TileWorkspace,
) -> None:
    """Take part in each phase of each round, and wait for the other threads at its end."""
    counts = entries.counts
    channels = tiles.shape[9]
    n_tiles = len(tiles.origins)
    phases = len(plan.bounds) - 1
    for number in range(plan.rounds * phases):
        count, phase = divmod(number, phases)
        if phase == 0 and plan.kind != DESCEND:
            continue
        while True:
            index = next_task(plan.queues[number], member)
            if index < 0:
                break
            task = at(plan.tasks, at(plan.bounds, phase) + index)
            sample, tile = divmod(task, n_tiles)
            first = task * entries.keys.shape[1]
            if phase == 0:
                momentum = plan.momentum[count, sample]
                _carry_residual(lasso, task, n_tiles, momentum)
                plan.reports[task, PRICE] = go_on(entries, task, lasso.terms.floor, momentum)
                claim(plan.done, number, 1)
                continue

            copy_window(lasso.residual, sample, tiles, tile, work.residual, np.bool_(False))
            if len(lasso.weights):
                copy_window(lasso.weights, sample, tiles, tile, work.weights, np.bool_(False))
            if plan.kind == SUBTRACT:
                for j in range(first, first + counts[task, COUNT]):
                    start = at(entries.keys, 2 * j + PLACE) * channels
                    atom = at(entries.keys, 2 * j + ATOM)
                    add_atom(lasso, filters, work, atom, -at(entries.values, FIELDS * j + CODE), start)
            else:
                if count == 0:
                    scan(entries, lasso, tiles, filters, screen, work, task)
                # Zero codes seldom move. They are looked at after a scan, and again only while some do.
                looks = count == 0 or (count % 3 == 0 and counts[task, STIRRED] > 0)
                zeros = (counts[task, ACTIVE], counts[task, COUNT] if looks else 0)
                moves = plan.kind == DESCEND
                others = (np.int64(0), counts[task, ACTIVE])
                a = sweep(entries, lasso, filters, work, channels, task, zeros, moves)
                b = sweep(entries, lasso, filters, work, channels, task, others, moves)
                if looks:
                    counts[task, STIRRED] = a[1] > 0
                report = plan.reports[task]
                report[SLOPE] = a[0] + b[0]
                report[WORST] = max(a[1], b[1])
                report[ALONG] = a[2] + b[2] + (report[ALONG] if count else 0.0)
            if plan.kind != MEASURE:
                copy_window(lasso.residual, sample, tiles, tile, work.residual, np.bool_(True))
            claim(plan.done, number, 1)
        wait_for(plan.done, number, at(plan.bounds, phase + 1) - at(plan.bounds, phase))
