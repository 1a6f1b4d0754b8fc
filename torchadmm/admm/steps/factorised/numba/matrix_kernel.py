"""BPDN's iteration, fused, on tiles of samples that stay in cache for several steps.

Signals are rotated so that G = DDᵀ is the diagonal Λ. Du follows from a recurrence, whose rounding error
shrinks by |1 − α| each step. That leaves one dense product, Dᵀw, and one sparse product, Dz:

    w   = (s − Dz + Du) / (ρ + Λ)
    t   = z + (1 − α)u + αDᵀw
    z⁺  = prox(t)          u⁺ = t − z⁺
    Du⁺ = Dz + (1 − α)Du + αΛw − Dz⁺
"""

import math
from typing import NamedTuple

import numpy as np

from .....kernels.numba.correlate import correlate
from .....kernels.numba.jit import helper, kernel
from .....kernels.numba.simd import (
    at,
    lanes,
    less_bits,
    load,
    lowest_bit,
    maximum,
    minimum,
    splat,
    store,
    total,
)
from .....kernels.numba.threads import next_task
from ...norm_table import DUAL, PRIMAL, X_NORM, Y_NORM, Y_STEP, Z_NORM, Z_STEP

SIGNAL_VECTORS = 4
"""Signals are padded to a multiple of this many vectors."""


class RotatedAtoms(NamedTuple):
    """The atoms and their terms, rotated into the eigenbasis and padded with zeros."""

    rows: np.ndarray
    panels: np.ndarray
    taps: np.ndarray
    eigenvalues: np.ndarray
    thresholds: np.ndarray
    """λ, with one row or a row per sample."""
    floor: np.ndarray
    """Added to −λ/ρ, the lower clamp: −∞ for non-negative codes, else zero."""
    l2: np.ndarray


class KernelVariables(NamedTuple):
    """The kernel's variables, with one row for each sample."""

    signal: np.ndarray
    z: np.ndarray
    u: np.ndarray
    du: np.ndarray
    rho: np.ndarray


class MatrixWorkspace(NamedTuple):
    """One thread's room for a tile."""

    w: np.ndarray
    dz: np.ndarray
    inverse: np.ndarray
    correlation: np.ndarray
    starts: np.ndarray
    support: np.ndarray


@helper
def synthesize(
    rows: np.ndarray, z: np.ndarray, sample: int, support: np.ndarray, out: np.ndarray, row: int
) -> None:
    """out[row] = D·z[sample], from the non-zeros alone."""
    width = lanes(rows)
    n_atoms, size = rows.shape
    count = 0
    for word in range(0, n_atoms, 64):
        bits = 0
        for m in range(word, min(word + 64, n_atoms), width):
            values = load(z, sample * n_atoms + m)
            bits |= less_bits(0, maximum(values, 0 - values)) << (m - word)
        while bits:
            store(support, count, word + lowest_bit(bits))
            count += 1
            bits &= bits - 1
    for n in range(0, size, SIGNAL_VECTORS * width):
        a = b = c = d = splat(rows, 0)
        for i in range(count):
            atom = at(support, i)
            value = at(z, sample * n_atoms + atom)
            first = atom * size + n
            a += load(rows, first) * value
            b += load(rows, first + width) * value
            c += load(rows, first + 2 * width) * value
            d += load(rows, first + 3 * width) * value
        store(out, row * size + n, a)
        store(out, row * size + n + width, b)
        store(out, row * size + n + 2 * width, c)
        store(out, row * size + n + 3 * width, d)


@helper
def _rescale(values: np.ndarray, sample: int, factor: float) -> None:
    size = values.shape[1]
    for i in range(sample * size, (sample + 1) * size, lanes(values)):
        store(values, i, load(values, i) * factor)


@kernel
def advance(
    atoms: RotatedAtoms,
    iterate: KernelVariables,
    running: np.ndarray,
    penalties: np.ndarray,
    alpha: float,
    steps: int,
    norms: np.ndarray,
    queue: np.ndarray,
    member: int,
    scratch: MatrixWorkspace,
) -> None:
    """Run `steps` iterations on tiles of the running samples, until none is left."""
    rows, panels, taps, eigenvalues, thresholds, floor, l2 = atoms
    signal, all_z, all_u, all_du, last_rho = iterate
    all_w, all_dz, inverse, correlation, starts, support = scratch
    width = lanes(rows)
    n_atoms, size = rows.shape
    tile = len(starts)
    has_l2 = at(l2, 0) > 0
    while True:
        first = tile * next_task(queue, member)
        if first < 0:
            return
        count = min(tile, len(running) - first)
        for row in range(count):
            sample = at(running, first + row)
            rho = at(penalties, first + row)
            if rho != at(last_rho, sample):
                _rescale(all_u, sample, at(last_rho, sample) / rho)
                _rescale(all_du, sample, at(last_rho, sample) / rho)
                store(last_rho, sample, rho)
            for n in range(0, size, width):
                store(inverse, row * size + n, 1 / (load(eigenvalues, n) + rho))
            synthesize(rows, all_z, sample, support, all_dz, row)
            store(starts, row, row * size)

        for step in range(steps):
            for row in range(count):
                sample = at(running, first + row)
                for n in range(0, size, width):
                    here = row * size + n
                    there = sample * size + n
                    dz = load(all_dz, here)
                    du = load(all_du, there)
                    w = (load(signal, there) - dz + du) * load(inverse, here)
                    store(all_w, here, w)
                    store(all_du, there, dz + du + alpha * (load(eigenvalues, n) * w - du))
            correlate(all_w, starts, count, taps, panels, correlation)

            measured = step == steps - 1
            for row in range(count):
                sample = at(running, first + row)
                rho = at(penalties, first + row)
                own_thresholds = sample * n_atoms if len(thresholds) > 1 else 0
                per_rho = 1 / rho
                x2 = z2 = u2 = primal2 = z_step2 = u_step2 = splat(rows, 0)
                for m in range(0, n_atoms, width):
                    z = load(all_z, sample * n_atoms + m)
                    u = load(all_u, sample * n_atoms + m)
                    x_minus_z = load(correlation, row * n_atoms + m) - u
                    t = u + alpha * x_minus_z + z
                    bound = load(thresholds, own_thresholds + m) * per_rho
                    new_u = maximum(load(floor, m) - bound, minimum(bound, t))
                    new_z = t - new_u
                    if has_l2:
                        ridge = new_z * load(l2, m) / (load(l2, m) + rho)
                        new_z -= ridge
                        new_u += ridge
                    store(all_z, sample * n_atoms + m, new_z)
                    store(all_u, sample * n_atoms + m, new_u)
                    if measured:
                        x = x_minus_z + z
                        x2 += x * x
                        z2 += new_z * new_z
                        u2 += new_u * new_u
                        primal2 += (x - new_z) * (x - new_z)
                        z_step2 += (new_z - z) * (new_z - z)
                        u_step2 += (new_u - u) * (new_u - u)
                if measured:
                    z_step = math.sqrt(total(z_step2))
                    norms[PRIMAL, first + row] = math.sqrt(total(primal2))
                    norms[DUAL, first + row] = rho * z_step
                    norms[X_NORM, first + row] = math.sqrt(total(x2))
                    norms[Y_NORM, first + row] = rho * math.sqrt(total(u2))
                    norms[Y_STEP, first + row] = rho * math.sqrt(total(u_step2))
                    norms[Z_STEP, first + row] = z_step
                    norms[Z_NORM, first + row] = math.sqrt(total(z2))

            for row in range(count):
                sample = at(running, first + row)
                synthesize(rows, all_z, sample, support, all_dz, row)
                for n in range(0, size, width):
                    there = sample * size + n
                    store(all_du, there, load(all_du, there) - load(all_dz, row * size + n))
