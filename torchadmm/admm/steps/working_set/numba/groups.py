"""What the working set does differently for the ℓ2 norms of groups of consecutive atoms.

A group's entries share one λ, lie side by side, and enter and leave together. Shrinking a group is then
shrinking each entry by its own share of the threshold.
"""

import math

import numpy as np

from .....kernels.numba.jit import helper
from .....kernels.numba.simd import at, store
from .lists import CORRELATION, LMBDA, E, Z


@helper
def pool_products(products: np.ndarray, places: int, atoms: int, group: int, floor: float) -> None:
    """Give each atom the root mean square of its group's correlations, which an integer can hold."""
    for row in range(0, places * products.shape[1], products.shape[1]):
        for first in range(row, row + atoms, group):
            energy = 0.0
            for i in range(first, first + group):
                value = float(at(products, i))
                energy += max(value, floor - value, 0.0) ** 2
            size = np.int32(math.sqrt(energy / group))
            for i in range(first, first + group):
                store(products, i, size)


@helper
def share_thresholds(
    values: np.ndarray, first: int, count: int, group: int, fresh: np.ndarray, alpha: float, rho: float,
    floor: float, shares: np.ndarray,
) -> None:  # fmt: skip
    """Write each entry's share of its group's threshold: its correlation over their length."""
    arena = values.shape[1]
    for start in range(0, count, group):
        energy = 0.0
        for i in range(start, start + group):
            z = at(values, Z * arena + first + i)
            e = at(values, E * arena + first + i)
            t = z * rho + (1 - alpha) * e + at(fresh, i)
            correlation = max(t, floor - t, 0.0)
            store(shares, i, correlation)
            energy += correlation * correlation
        scale = 1 / math.sqrt(energy + 1e-300)
        for i in range(start, start + group):
            store(shares, i, at(shares, i) * scale)


@helper
def group_room(values: np.ndarray, first: int, group: int, floor: float) -> float:
    """λ minus the length of the correlations' magnitudes."""
    arena = values.shape[1]
    energy = 0.0
    for j in range(first, first + group):
        correlation = at(values, CORRELATION * arena + j)
        energy += max(correlation, floor - correlation, 0.0) ** 2
    return at(values, LMBDA * arena + first) - math.sqrt(energy)


@helper
def whole_groups(
    values: np.ndarray, quiet: np.ndarray, start: int, group: int, floor: float, margin: float
) -> int:
    """Of the quiet entries of a list, keep whole groups with room of `margin`·λ. Returns their count."""
    kept = i = 0
    while i <= len(quiet) - group:
        j = at(quiet, i)
        whole = (j - start) % group == 0 and at(quiet, i + group - 1) == j + group - 1
        if whole and group_room(values, j, group, floor) > margin * at(values, LMBDA * values.shape[1] + j):
            for member in range(group):
                store(quiet, kept + member, j + member)
            kept += group
        i += group if whole else 1
    return kept
