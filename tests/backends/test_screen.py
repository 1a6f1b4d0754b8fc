"""The integer scan, whose error bound keeps the working set complete, and the thread pool."""

import threading

import numba
import numpy as np
import pytest

from torchadmm.kernels.numba.correlate import correlate
from torchadmm.kernels.numba.threads import run_tasks, run_team
from torchadmm.linalg.numba.layout.screen import make_screen, round_window


@numba.njit
def screened(screen, window, pairs, starts, products):
    peak = round_window(window, screen.levels, pairs)
    correlate(pairs, starts, len(starts), screen.taps, screen.panels, products)
    return peak


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_error_stays_within_its_bound(seed, dtype):
    random = np.random.default_rng(seed)
    taps = np.unique([0, *random.integers(900, size=random.choice([1, 9, 64, 2000]))])
    atoms = (random.standard_normal((5, len(taps))) * 10.0 ** random.integers(-6, 6)).astype(dtype)
    window = np.zeros(1024, dtype)
    window[:950] = random.uniform(-1, 1, 950)
    window[taps] = np.sign(atoms[np.abs(atoms).sum(1).argmax()])  # The largest sum that there can be.
    window *= 10.0 ** random.integers(-6, 6)

    screen, starts = make_screen(atoms, taps), np.arange(16)
    products = np.zeros((16, screen.panels[:, 0].size), np.int32)
    peak = screened(screen, window, np.zeros(1024, np.int32), starts, products)
    exact = window[starts[:, None] + taps].astype(float) @ atoms.T
    assert (
        np.abs(products[:, :5] * (screen.unit * peak) - exact).max()
        <= screen.error * peak
        < 0.005 * exact.max()
    )


def test_every_task_runs_once_also_for_several_callers():
    results = [[] for _ in range(4)]
    callers = [threading.Thread(target=run_tasks, args=(seen.append, range(500), 3)) for seen in results]
    for caller in callers:
        caller.start()
    for caller in callers:
        caller.join()
    assert all(sorted(seen) == list(range(500)) for seen in results)


def test_a_workers_error_reaches_the_caller():
    started = threading.Event()

    def work(member):
        if member:
            started.set()
            raise IndexError("from the worker")
        started.wait(60)

    with pytest.raises(IndexError, match="from the worker"):
        run_team(work, 2)
