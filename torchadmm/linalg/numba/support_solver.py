"""Conjugate residuals for `A·v = b` on one sample's support, with `A = D_SᵀD_S + l2` and preconditioner P.

β = ⟨z, Az⟩ / previous ⟨z, Az⟩      p = z + βp      Ap = Az + βAp
α = ⟨z, Az⟩ / ⟨Ap, P·Ap⟩            v = v + αp      r = r − αAp       z = z − αP·Ap
"""

import numpy as np

from ...kernels.numba.jit import helper, kernel
from ...kernels.numba.simd import lanes, load, store
from .cholesky import inner
from .layout.tiling import Filters, Tiles
from .preconditioner import precondition
from .support_kernels import Support, gather_codes, scatter_codes, sum_windows

SIZE, INITIAL, ENERGY = range(3)


@helper
def _inner(a: np.ndarray, b: np.ndarray) -> float:
    return inner(a, 0, b, 0, len(a))


@kernel
def conjugate_residuals(
    support: Support,
    tiles: Tiles,
    filters: Filters,
    observed: np.ndarray,
    windows: np.ndarray,
    planes: np.ndarray,
    window: np.ndarray,
    blocks: np.ndarray,
    vectors: np.ndarray,
    rtol: float,
    flat: float,
    steps: int,
    carried: np.ndarray,
) -> bool:
    """Take up to `steps` steps.

    `vectors` holds v, r, z, Az, p, Ap and l2, of which only r = b and l2 are given. True if it has ended.

    `carried` starts as zeros, and takes ‖r‖², ‖b‖² and ⟨z, Az⟩ from one call to the next.
    """
    v = vectors[0]
    r = vectors[1]
    z = vectors[2]
    az = vectors[3]
    p = vectors[4]
    ap = vectors[5]
    width = lanes(v)
    if carried[INITIAL] == 0:
        carried[SIZE] = carried[INITIAL] = _inner(r, r)
        carried[ENERGY] = 1.0
        precondition(blocks, r, z)
    for _ in range(steps):
        if carried[SIZE] <= rtol**2 * carried[INITIAL]:
            return True
        scatter_codes(support, tiles, filters, z, windows)
        sum_windows(windows, tiles, planes)
        for i in range(0, observed.size, width):
            store(planes, i, load(planes, i) * load(observed, i))
        gather_codes(support, tiles, filters, planes, window, az)
        for i in range(0, len(v), width):
            store(az, i, load(az, i) + load(vectors[6], i) * load(z, i))

        last_energy = carried[ENERGY]
        energy = np.float64(_inner(z, az))
        if not energy > flat * _inner(z, z):
            return True
        for i in range(0, len(v), width):
            store(p, i, load(z, i) + energy / last_energy * load(p, i))
            store(ap, i, load(az, i) + energy / last_energy * load(ap, i))
        precondition(blocks, ap, az)  # Az is spent, so it holds P·Ap.
        alpha = energy / _inner(ap, az)
        for i in range(0, len(v), width):
            store(v, i, load(v, i) + alpha * load(p, i))
            store(r, i, load(r, i) - alpha * load(ap, i))
            store(z, i, load(z, i) - alpha * load(az, i))
        carried[SIZE] = _inner(r, r)
        carried[ENERGY] = energy
    return False
