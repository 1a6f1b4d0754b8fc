"""Conjugate residuals for `(D_SᵀD_S + l2)·v = b` on one sample's support. With A that matrix:

β = ⟨r, Ar⟩ / previous ⟨r, Ar⟩      p = r + βp      Ap = Ar + βAp
α = ⟨r, Ar⟩ / ⟨Ap, Ap⟩              v = v + αp      r = r − αAp
"""

import math

import numpy as np

from .jit import kernel
from .simd import lanes, load, splat, store, total
from .support_kernels import Support, gather_codes, scatter_codes, sum_windows
from .tiling import Filters, Tiles


@kernel
def conjugate_residuals(
    support: Support,
    tiles: Tiles,
    filters: Filters,
    observed: np.ndarray,
    windows: np.ndarray,
    planes: np.ndarray,
    window: np.ndarray,
    vectors: np.ndarray,
    l2: float,
    rtol: float,
    flat: float,
    max_iter: int,
) -> float:
    """`vectors` holds v, r, Ar, p and Ap, and starts as zeros with r = b. Returns ‖r‖/‖b‖."""
    v, r, ar, p, ap = vectors[0], vectors[1], vectors[2], vectors[3], vectors[4]
    width, first, n_tiles = lanes(v), np.int64(0), len(tiles.origins)
    squares = splat(v, 0)
    for i in range(0, len(v), width):
        squares += load(r, i) * load(r, i)
    size = initial = total(squares)
    energy = 1.0
    for _ in range(max_iter):
        if size <= rtol**2 * initial:
            break
        scatter_codes(support, tiles, filters, r, windows, first, n_tiles)
        sum_windows(windows, tiles, planes, first, len(planes))
        for i in range(0, observed.size, width):
            store(planes, i, load(planes, i) * load(observed, i))
        gather_codes(support, tiles, filters, planes, window, ar, first, n_tiles)

        products = splat(v, 0)
        for i in range(0, len(v), width):
            store(ar, i, load(ar, i) + l2 * load(r, i))
            products += load(r, i) * load(ar, i)
        beta, energy = total(products) / energy, total(products)
        if not energy > flat * size:
            break
        squares = splat(v, 0)
        for i in range(0, len(v), width):
            store(p, i, load(r, i) + beta * load(p, i))
            store(ap, i, load(ar, i) + beta * load(ap, i))
            squares += load(ap, i) * load(ap, i)
        alpha = energy / total(squares)
        squares = splat(v, 0)
        for i in range(0, len(v), width):
            store(v, i, load(v, i) + alpha * load(p, i))
            store(r, i, load(r, i) - alpha * load(ap, i))
            squares += load(r, i) * load(r, i)
        size = total(squares)
    return math.sqrt(size / initial)
