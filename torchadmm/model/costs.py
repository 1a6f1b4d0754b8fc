"""What an iteration of ADMM costs, in the units of `core/budget.py`. Budgets are multiples of it."""

import math

from ..core.budget import CALL, LOOP, PASS, PRODUCT, TRANSFORM
from .coding_problem import CodingProblem
from .operators import LANES
from .problem_data import Kind

TYPICAL_ITERATIONS = 100
# An iteration on all codes of a periodic convolution, for each code.
DENSE_PER_CODE = TRANSFORM + 9 * PASS
# A sample's ρ, residuals and status, which outweigh its codes if those are few.
PER_SAMPLE = 25 * PASS
# No solve counts as less work than this, which nobody waits for.
LEAST_WORK = 2.5e7


def admm_work(problem: CodingProblem, iterations: float, nonzeros: float | None) -> float:
    """The work of a whole solve by ADMM. On numba's working set it rests on each sample's `nonzeros`."""
    overhead = 40 * CALL
    factorising = 0.0
    if problem.kind is Kind.MATRIX:
        rank = min(problem.dictionary.shape)
        entries = problem.dictionary.numel()
        # Two products read the whole matrix, however few the samples are.
        overhead = (8 * CALL if problem.is_plain_lasso else overhead) + entries * PASS / 2
        factorising = 2 * PRODUCT * entries * rank + 2 * LOOP * rank**3
    elif problem.kind is Kind.PERIODIC:
        factorising = eigensystem_work(problem.channels, math.prod(problem.grid))
    iteration = overhead + problem.n_samples * (PER_SAMPLE + iteration_work(problem, nonzeros))
    return max(LEAST_WORK, factorising + iterations * iteration)


def iteration_work(problem: CodingProblem, nonzeros: float | None = None) -> float:
    """The work of one iteration on one sample, and on numba's working set if it has `nonzeros`."""
    codes = problem.codes_per_sample
    values = problem.values_per_sample
    width = problem.signal.element_size() / 4
    if problem.kind is Kind.MATRIX:
        if problem.has_one_gram:
            return width * codes * (1.5 * PRODUCT * min(codes, values) + 3 * PASS)
        return width * (codes + values) * (3 * PRODUCT * values + 10 * PASS)
    taps = problem.atom_size
    channels = problem.channels
    if problem.kind is Kind.DIRECT:
        idle_lanes = max(1.0, LANES / problem.n_atoms)
        return width * codes * (4 * PASS + 2 * PRODUCT * taps * idle_lanes)
    signals = values * (3 * TRANSFORM + PASS * channels / 2)
    dense = codes * (DENSE_PER_CODE + PASS * channels)
    if nonzeros is None:
        return width * (signals + dense)
    sparse = codes * taps * PRODUCT / 5 + 3 * nonzeros * (5 * PASS + 2 * LOOP * taps)
    return width * (signals + min(dense, sparse))


def eigensystem_work(channels: int, places: int) -> float:
    return places / 2 * (channels**3 + 60 * channels**2) / 4
