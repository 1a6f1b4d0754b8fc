"""Dᵀ at chosen places: the dense product behind BPDN's iteration and CBPDN's scans.

out[i, m] = Σ_k source[starts[i] + taps[k]] · atoms[m, k]
"""

import numpy as np

from .jit import helper
from .simd import aligned_zeros, at, lanes, lanes_of, load, multiply_add, splat, store

GROUP = 4
"""Places that share each load of the atoms. `starts` and `out` need room up to a multiple of this."""


def pack_panels(atoms: np.ndarray) -> np.ndarray:
    """Atoms `(M, taps)` as `(panels, taps, two vectors)`, padded with zero atoms."""
    width = 2 * lanes_of(atoms.dtype)
    count, taps = atoms.shape
    whole, rest = divmod(count, width)
    panels = aligned_zeros((whole + bool(rest), taps, width), atoms.dtype)
    panels[:whole] = atoms[: count - rest].reshape(whole, width, taps).mT
    panels[whole:, :, :rest] = atoms[count - rest :].T
    return panels


@helper
def correlate(
    source: np.ndarray, starts: np.ndarray, count: int, taps: np.ndarray, panels: np.ndarray, out: np.ndarray
) -> None:
    n_panels, n_taps, _ = panels.shape
    width = lanes(panels)
    row = 2 * width * n_panels
    for i in range(count, (count + GROUP - 1) // GROUP * GROUP):
        store(starts, i, at(starts, 0))
    for panel in range(n_panels):
        for i in range(0, count, GROUP):
            a = at(starts, i)
            b = at(starts, i + 1)
            c = at(starts, i + 2)
            d = at(starts, i + 3)
            a0 = a1 = b0 = b1 = c0 = c1 = d0 = d1 = splat(panels, 0)
            for k in range(n_taps):
                tap = at(taps, k)
                first = 2 * width * (panel * n_taps + k)
                low = load(panels, first)
                high = load(panels, first + width)
                value = at(source, a + tap)
                a0 = multiply_add(a0, low, value)
                a1 = multiply_add(a1, high, value)
                value = at(source, b + tap)
                b0 = multiply_add(b0, low, value)
                b1 = multiply_add(b1, high, value)
                value = at(source, c + tap)
                c0 = multiply_add(c0, low, value)
                c1 = multiply_add(c1, high, value)
                value = at(source, d + tap)
                d0 = multiply_add(d0, low, value)
                d1 = multiply_add(d1, high, value)
            first = i * row + 2 * width * panel
            store(out, first, a0)
            store(out, first + width, a1)
            store(out, first + row, b0)
            store(out, first + row + width, b1)
            store(out, first + 2 * row, c0)
            store(out, first + 2 * row + width, c1)
            store(out, first + 3 * row, d0)
            store(out, first + 3 * row + width, d1)
