"""Dᵀq in 16-bit integers, for scans, with a bound on the error. It has twice the speed of float32.

A scan only decides which codes to watch, so its rounding never reaches an iterate. With q̂ and d̂ rounded:

    |⟨d, q⟩ − ⟨d̂, q̂⟩| ≤ max|q| · (‖d − d̂‖₁ + ‖d‖₁ / levels)

where `levels` is the integer that max|q| becomes. Neighbouring values are packed in pairs into int32.
"""

import math
from typing import NamedTuple

import numpy as np

from ....kernels.numba.correlate import pack_panels
from ....kernels.numba.jit import helper
from ....kernels.numba.simd import lanes, load, minimum, smallest, splat, store_pairs


class Screen(NamedTuple):
    """The filters as integers, and what turns their products back into correlations."""

    panels: np.ndarray
    taps: np.ndarray
    """Where each pair starts in a window."""
    levels: float
    unit: float
    """The value of one in a product, over max|q|."""
    error: float
    """The bound above, over max|q|."""


def group_taps(taps: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Cover rising offsets with runs of `size`. Returns where the runs start, and each tap's slot in them."""
    starts = [0]
    for tap in taps.tolist():
        if tap >= starts[-1] + size:
            starts.append(tap)
    offsets = np.array(starts)
    run = np.searchsorted(offsets, taps, side="right") - 1
    return offsets, run * size + taps - offsets[run]


def make_screen(atoms: np.ndarray, taps: np.ndarray) -> Screen:
    """Round atoms `(M, taps)` to 16-bit integers, and bound the error."""
    real = atoms.dtype.type
    exact = np.nan_to_num(atoms.astype(np.float64), posinf=0, neginf=0)
    # This share of the 31 bits makes the two terms of the error about equal.
    levels = min(2**14, round(2**16 / math.sqrt(len(taps))))
    mass = np.abs(exact).sum(1).max()
    step = max(mass / (2**31 / (levels + 1) - len(taps)), np.abs(exact).max() / 32767) or 1.0
    rounded = np.rint(exact / step)
    error = np.abs(exact - step * rounded).sum(1).max() + mass / levels

    offsets, slots = group_taps(taps, 2)
    pairs = np.zeros((len(atoms), 2 * len(offsets)), np.int16)
    pairs[:, slots] = rounded
    # The margin covers the rounding of floats on the way.
    return Screen(
        pack_panels(pairs.view(np.int32)), offsets, real(levels), real(step / levels), real(1.05 * error)
    )


@helper
def round_window(window: np.ndarray, levels: float, pairs: np.ndarray) -> float:
    """pairs[i] = the rounded window[i] and window[i + 1]. Returns max|window|."""
    width = lanes(window)
    negated_peak = splat(window, -1e-30)
    for i in range(0, len(window), width):
        negated_peak = minimum(minimum(load(window, i), 0 - load(window, i)), negated_peak)
    peak = -smallest(negated_peak)
    scale = levels / peak
    # A window ends in a vector of padding.
    for i in range(0, len(window) - width, width):
        store_pairs(pairs, i, load(window, i) * scale, load(window, i + 1) * scale)
    return peak
