"""Conjugate residuals for `A·v = b` on one sample's support, with `A = D_SᵀW·D_S + l2`.

β = ⟨r, Ar⟩ / previous ⟨r, Ar⟩      p = r + βp      Ap = Ar + βAp
α = ⟨r, Ar⟩ / ⟨Ap, Ap⟩              v = v + αp      r = r − αAp
"""

import numpy as np

from ...kernels.numba.jit import helper, kernel
from ...kernels.numba.simd import lanes, load, store
from .cholesky import inner, subtract
from .layout.tiling import Filters, Tiles
from .support_kernels import Support, gather_codes, scatter_codes, sum_windows

# The rows of `vectors`.
SOLUTION, RESIDUAL, PRODUCT, DIRECTION, MAPPED, RIDGE = range(6)


@helper
def _inner(a: np.ndarray, b: np.ndarray) -> float:
    return inner(a, 0, b, 0, len(a))


@kernel
def conjugate_residuals(
    support: Support,
    tiles: Tiles,
    filters: Filters,
    weights: np.ndarray,
    windows: np.ndarray,
    planes: np.ndarray,
    window: np.ndarray,
    vectors: np.ndarray,
    wanted: float,
    flat: float,
    steps: int,
    energy: float,
) -> float:
    """Take up to `steps` steps, until ‖r‖² is as small as `wanted`. At first only r = b and l2 are given.

    `energy` is ⟨r, Ar⟩ of the last call, which returns it. It returns zero once the solve has ended.
    """
    r = vectors[RESIDUAL]
    ar = vectors[PRODUCT]
    p = vectors[DIRECTION]
    ap = vectors[MAPPED]
    width = lanes(r)
    for _ in range(steps):
        size = _inner(r, r)
        if size <= wanted:
            return 0.0
        scatter_codes(support, tiles, filters, r, windows)
        sum_windows(windows, tiles, planes)
        for i in range(0, weights.size, width):
            store(planes, i, load(planes, i) * load(weights, i))
        gather_codes(support, tiles, filters, planes, window, ar)
        for i in range(0, len(r), width):
            store(ar, i, load(ar, i) + load(vectors[RIDGE], i) * load(r, i))
        last_energy = energy
        energy = np.float64(_inner(r, ar))
        if not energy > flat * size:
            return 0.0
        for i in range(0, len(r), width):
            store(p, i, load(r, i) + energy / last_energy * load(p, i))
            store(ap, i, load(ar, i) + energy / last_energy * load(ap, i))
        alpha = energy / _inner(ap, ap)
        subtract(vectors[SOLUTION], -alpha, p, 0, len(r))
        subtract(r, alpha, ap, 0, len(r))
    return energy
