"""Coordinate descent on ½‖r‖² plus a price for storing each code. With c the code that fits best:

thinning:  x = soft(c, price·knee/(knee + |x|)/‖d‖²), a step on a logarithmic penalty
rounding:  x = the nearest multiple of `step`, or zero if that leaves less than price²/2 more error
"""

import numpy as np

from ....kernels.numba.jit import kernel


@kernel
def sweep(
    residual: np.ndarray,
    lines: np.ndarray,
    atoms: np.ndarray,
    energies: np.ndarray,
    starts: np.ndarray,
    filters: np.ndarray,
    values: np.ndarray,
    price: float,
    knee: float,
    step: float,
) -> None:
    """Sweep the codes once, to round them or, with a `step` of zero, to thin them. `residual` is flat."""
    width = np.uint64(atoms.shape[2])
    for i in range(len(values)):
        m = filters[i]
        old = values[i]
        correlation = np.float32(0)
        for j in range(len(lines)):
            at = np.uint64(starts[i] + lines[j])
            part = np.float32(0)
            for k in range(width):
                part += residual[at + k] * atoms[m, j, k]
            correlation += part
        best = old + correlation / energies[m]
        if step == 0:
            new = np.sign(best) * max(abs(best) - price * knee / (knee + abs(old)) / energies[m], 0.0)
        else:
            new = np.rint(best / step) * step
            if energies[m] * (best**2 - (best - new) ** 2) < price**2:
                new = 0.0
        values[i] = new
        change = old - values[i]
        if change != 0:
            for j in range(len(lines)):
                at = np.uint64(starts[i] + lines[j])
                for k in range(width):
                    residual[at + k] += change * atoms[m, j, k]
