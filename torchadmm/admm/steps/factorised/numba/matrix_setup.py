"""BPDN's set-up in one pass over the signals: rotate them, and find their largest correlations."""

import math

import numpy as np

from .....kernels.numba.correlate import correlate
from .....kernels.numba.jit import kernel
from .....kernels.numba.simd import at, lanes, load, maximum, minimum, smallest, splat, store
from .....kernels.numba.threads import next_task
from .matrix_kernel import Atoms, Scratch


@kernel
def rotate_and_correlate(
    atoms: Atoms,
    basis: np.ndarray,
    basis_taps: np.ndarray,
    signal: np.ndarray,
    rotated: np.ndarray,
    peaks: np.ndarray,
    counted: np.ndarray,
    queue: np.ndarray,
    member: int,
    scratch: Scratch,
) -> None:
    """`peaks` gets max |Dᵀs| and max (|Dᵀs| − λ), over the atoms where `counted` is one."""
    width = lanes(atoms.rows)
    n_atoms, size = atoms.rows.shape
    starts = scratch.starts
    while True:
        first = len(starts) * next_task(queue, member)
        if first < 0:
            return
        count = min(len(starts), len(signal) - first)
        for row in range(count):
            store(starts, row, (first + row) * signal.shape[1])
        correlate(signal, starts, count, basis_taps, basis, scratch.w)
        for row in range(count):
            store(starts, row, row * size)
            for n in range(0, size, width):
                store(rotated, (first + row) * size + n, load(scratch.w, row * size + n))
        correlate(scratch.w, starts, count, atoms.taps, atoms.panels, scratch.correlation)
        for row in range(count):
            own_thresholds = (first + row) * n_atoms if len(atoms.thresholds) > 1 else 0
            negated_peak = splat(rotated, 0)
            room = splat(rotated, math.inf)
            for m in range(0, n_atoms, width):
                value = load(scratch.correlation, row * n_atoms + m) * load(counted, m)
                correlation = maximum(value, at(atoms.floor, 0) - value)
                negated_peak = minimum(negated_peak, 0 - correlation)
                room = minimum(room, load(atoms.thresholds, own_thresholds + m) - correlation)
            peaks[0, first + row] = -smallest(negated_peak)
            peaks[1, first + row] = -smallest(room)
