"""What an iteration of ADMM costs, in the units of `core/budget.py`. Budgets are multiples of it."""

import math

from ..core.budget import LOOP, PASS, PRODUCT, TRANSFORM
from .coding_problem import CodingProblem, Kind
from .operators import LANES

TYPICAL_ITERATIONS = 100
# An iteration on all codes of a periodic convolution, for each code.
DENSE_PER_CODE = TRANSFORM + 9 * PASS


def iteration_work(problem: CodingProblem, nonzeros: float | None = None) -> float:
    """For one sample, and on numba's working set if it has so many `nonzeros`."""
    codes = problem.codes_per_sample
    values = math.prod(problem.signal.shape[1:])
    taps = math.prod(problem.dictionary.shape[1:])
    channels = problem.signal.shape[1]
    width = problem.signal.element_size() / 4
    if problem.kind is Kind.MATRIX:
        if problem.is_plain_lasso and problem.observed is None:
            return width * codes * (1.5 * PRODUCT * min(codes, values) + 3 * PASS)
        return width * (codes + values) * (3 * PRODUCT * values + 10 * PASS)
    if problem.kind is Kind.DIRECT:
        return width * codes * direct_work_per_code(problem)
    signals = values * (3 * TRANSFORM + PASS * channels / 2)
    dense = codes * (DENSE_PER_CODE + PASS * channels)
    if nonzeros is None:
        return width * (signals + dense)
    sparse = codes * taps * PRODUCT / 5 + 3 * nonzeros * (5 * PASS + 2 * LOOP * taps)
    return width * (signals + min(dense, sparse))


def direct_work_per_code(problem: CodingProblem) -> float:
    """The work of an iteration on a convolution as it stands, for each code."""
    idle_lanes = max(1.0, LANES / len(problem.dictionary))
    return 4 * PASS + 2 * PRODUCT * problem.dictionary[0].numel() * idle_lanes


def eigensystem_work(channels: int, places: int) -> float:
    return places / 2 * (channels**3 + 60 * channels**2) / 4
