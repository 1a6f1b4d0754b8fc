"""One step back through `code_update`, on the non-zeros of z alone. With a bar for a gradient:

    z̄ = Dᵀm + carry·r + upstream        m is the gradient of Dz
    a = z̄ / (ρ + l2)
    q̄ gains Da,  the dictionary's gradient gains z ⊗ m + a ⊗ q,  and λ's loses sign(z)·a
    r ← (1 − α)r + a

r is the sparse part of the gradient that flows through e. It decays everywhere but is read only at non-zeros,
so each value keeps the number of the step that last wrote it.
"""

from typing import NamedTuple

import numpy as np

from .....kernels.numba.jit import kernel
from .....kernels.numba.simd import SHORT, at, load_short, store
from .....kernels.numba.threads import next_task
from .....linalg.numba.layout.sparse_products import dot, scatter
from .....linalg.numba.layout.tiling import Filters, Tiles
from .....linalg.numba.layout.windows import clear, fill_window
from .tape import Step


class CodeGradients(NamedTuple):
    """All but `decay` are `(B, M, positions)`."""

    upstream: np.ndarray
    r: np.ndarray
    written: np.ndarray
    lmbda: np.ndarray
    """It has no samples when λ needs no gradient."""
    decay: np.ndarray
    """The powers of 1 − α."""


class Factors(NamedTuple):
    """One value for each sample of the step."""

    carry: np.ndarray
    is_last: np.ndarray
    shrink: np.ndarray
    """And for each atom."""


@kernel
def pull_back_codes(
    step: Step,
    number: int,
    m: np.ndarray,
    factors: Factors,
    gradients: CodeGradients,
    tiles: Tiles,
    filters: Filters,
    windows: np.ndarray,
    queue: np.ndarray,
    member: int,
    m_window: np.ndarray,
    q_window: np.ndarray,
    filter_gradients: np.ndarray,
) -> None:
    """`windows` gets Da. `filter_gradients` has a set of chunks for each share of the tasks."""
    (n_tiles, n_places), (_, n_atoms, n_positions) = tiles.positions.shape, gradients.r.shape
    chunks, offsets, size, support = filters.chunks, filters.chunk_offsets, windows.shape[2], step.support
    n_tasks, n_shares = len(support.bounds) - 1, len(filter_gradients)
    while True:
        share = next_task(queue, member)
        if share < 0:
            return
        for task in range(n_tasks * share // n_shares, n_tasks * (share + 1) // n_shares):
            slot, tile = divmod(task, n_tiles)
            fill_window(m, slot, tiles, tile, m_window)
            fill_window(step.q, slot, tiles, tile, q_window)
            clear(windows, task * size, (task + 1) * size)
            for j in range(support.bounds[task], support.bounds[task + 1]):
                place, atom, z = at(support.places, j), at(support.atoms, j), at(step.z, j)
                position, start = at(tiles.positions, tile * n_places + place), place * tiles.shape[9]
                code = (at(step.samples, slot) * n_atoms + atom) * n_positions + position
                age = max(at(gradients.written, code) - number - 1, 0)
                r = at(gradients.r, code) * at(gradients.decay, age)
                z_bar = dot(chunks, offsets, atom, m_window, start) + at(factors.carry, slot) * r
                if factors.is_last[slot]:
                    z_bar += at(gradients.upstream, code)
                a = z_bar * at(factors.shrink, slot * n_atoms + atom)
                store(gradients.r, code, r * at(gradients.decay, 1) + a)
                store(gradients.written, code, number)
                if len(gradients.lmbda):
                    store(gradients.lmbda, code, at(gradients.lmbda, code) - (a if z > 0 else -a))

                scatter(chunks, offsets, atom, a, windows, task * size + start)
                first = (share * n_atoms + atom) * len(offsets) * SHORT
                for k in range(len(offsets)):
                    here, there = first + k * SHORT, start + at(offsets, k)
                    gained = load_short(m_window, there) * z + load_short(q_window, there) * a
                    store(filter_gradients, here, load_short(filter_gradients, here) + gained)
