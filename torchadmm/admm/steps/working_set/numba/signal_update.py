"""CBPDN's x-update, which needs only arrays the size of the signal.

    b   = s − Dz + Dy/ρ                      `form_target`
    w   = (ρ + G)⁻¹ b                        by FFT; then Gw = b − ρw
    q⁺  = (1 − α)q + αρw                     `update_multiplier`
    Dy⁺ = (1 − α)Dy + ρ(Dz + αGw − Dz⁺)      begun there, and finished by the next `form_target`

A mask adds impulse atoms of height γ, so that G gains γ². Their y where the signal is observed, and their z
where it is not, are kept together as `fill`.
"""

from typing import NamedTuple

import numpy as np

from .....kernels.numba.jit import kernel
from .....kernels.numba.simd import at, lanes, load, splat, store, total
from .....linalg.numba.layout.tiling import Tiles
from .....linalg.numba.layout.windows import add_windows
from ...norm_table import DUAL, PRIMAL, X_NORM, Y_NORM, Y_STEP, Z_NORM, Z_STEP


class Planes(NamedTuple):
    """The arrays that have the size of the signal."""

    signal: np.ndarray
    dz: np.ndarray
    dy: np.ndarray
    gq: np.ndarray
    target: np.ndarray
    w: np.ndarray
    moved: np.ndarray
    """Σ_c (q⁺ − q)², in one channel."""
    fill: np.ndarray
    missing: np.ndarray
    """One where the signal is missing. Like `fill`, it has no samples when there is no mask."""


@kernel
def form_target(
    planes: Planes,
    windows: np.ndarray,
    tiles: Tiles,
    penalties: np.ndarray,
    last_penalties: np.ndarray,
    gain: float,
    region: tuple[int, int, int, int],
) -> None:
    """Sum the windows into Dz, and form b, for a region of samples and rows."""
    first_sample, last_sample, first_row, last_row = region
    _, channels, n0, n1, pitch = planes.signal.shape
    for sample in range(first_sample, last_sample):
        add_windows(windows, tiles, sample, first_row, last_row, planes.dz)
        per_rho = 1 / at(penalties, sample)
        last_rho = at(last_penalties, sample)
        for c in range(channels):
            plane = (sample * channels + c) * n0
            for i in range((plane + first_row) * n1 * pitch, (plane + last_row) * n1 * pitch, lanes(windows)):
                dz = load(planes.dz, i)
                dy = load(planes.dy, i) - dz * last_rho
                target = load(planes.signal, i) - dz + dy * per_rho
                if len(planes.missing):
                    fill = load(planes.fill, i)
                    missing = load(planes.missing, i)
                    target -= gain * fill * (missing - (1 - missing) * per_rho)
                store(planes.dy, i, dy)
                store(planes.target, i, target)


@kernel
def update_multiplier(
    planes: Planes,
    last_q: np.ndarray,
    new_q: np.ndarray,
    penalties: np.ndarray,
    shifts: np.ndarray,
    alpha: float,
    gain: float,
    sums: np.ndarray,
    region: tuple[int, int, int, int],
) -> None:
    """Update q and Dy on a region. `sums` has a row for each of its rows, whatever the threads."""
    first_sample, last_sample, first_row, last_row = region
    _, channels, n0, n1, pitch = planes.signal.shape
    line = n1 * pitch
    for sample in range(first_sample, last_sample):
        rho = at(penalties, sample)
        per_rho = 1 / rho
        for row in range(first_row, last_row):
            x2 = z2 = y2 = primal2 = z_step2 = y_step2 = dense_step2 = splat(new_q, 0)
            for column in range(0, line, lanes(new_q)):
                moved = splat(new_q, 0)
                for c in range(channels):
                    i = ((sample * channels + c) * n0 + row) * line + column
                    w = load(planes.w, i)
                    q = load(last_q, i)
                    gq = load(planes.gq, i)
                    gw = load(planes.target, i) - w * at(shifts, sample)
                    step = alpha * (w * rho - q)
                    g_step = alpha * (gw * rho - gq)
                    store(new_q, i, q + step)
                    store(planes.gq, i, gq + g_step)
                    dy = load(planes.dy, i)
                    store(planes.dy, i, dy - alpha * dy + (load(planes.dz, i) + alpha * gw) * rho)
                    moved += step * step
                    dense_step2 += step * g_step
                    y2 += (q + step) * (gq + g_step)
                    if len(planes.missing):
                        fill = load(planes.fill, i)
                        missing = load(planes.missing, i)
                        z = fill * missing
                        y = fill * (1 - missing)
                        x = z - y * per_rho + gain * w
                        t = z + y * per_rho + alpha * (x - z)
                        new_z = t * missing
                        new_y = t * (1 - missing) * rho
                        store(planes.fill, i, new_z + new_y)
                        x2 += x * x
                        z2 += new_z * new_z
                        y2 += new_y * new_y
                        primal2 += (x - new_z) * (x - new_z)
                        z_step2 += (new_z - z) * (new_z - z)
                        y_step2 += (new_y - y) * (new_y - y)
                store(planes.moved, (sample * n0 + row) * line + column, moved)
            # The dense part of x is Dᵀ(q⁺ − q)/(αρ).
            dense_x2 = total(dense_step2) / np.float64(alpha * rho) ** 2
            sums[sample, row, X_NORM] = total(x2) + dense_x2
            sums[sample, row, PRIMAL] = total(primal2) + dense_x2
            sums[sample, row, Y_STEP] = total(y_step2) + total(dense_step2)
            sums[sample, row, Z_NORM] = total(z2)
            sums[sample, row, Y_NORM] = total(y2)
            sums[sample, row, Z_STEP] = total(z_step2)


@kernel
def total_norms(
    row_sums: np.ndarray, tile_sums: np.ndarray, slots: np.ndarray, rho: np.ndarray, norms: np.ndarray
) -> None:
    """The norms that the loop wants, with a column for each of these slots."""
    n_tiles = len(tile_sums) // len(row_sums)
    for i, slot in enumerate(slots):
        for quantity in range(len(norms)):
            squared = 0.0
            for row in range(row_sums.shape[1]):
                squared += row_sums[slot, row, quantity]
            for task in range(slot * n_tiles, (slot + 1) * n_tiles):
                squared += tile_sums[task, quantity]
            # Rounding can take a sum just below zero. Its size is then the best estimate that there is.
            norms[quantity, i] = abs(squared) ** 0.5
        norms[DUAL, i] = rho[slot] * norms[Z_STEP, i]
