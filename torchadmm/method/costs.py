"""What ADMM costs, in the units of `core/budget.py`. Every other method's budget is a multiple of that."""

import math

from ..core.budget import CALL, LOOP, PASS, PRODUCT, TRANSFORM, Budget
from ..model.coding_problem import CodingProblem
from ..model.operators import LANES
from ..model.periodic import PeriodicForm

TYPICAL_ITERATIONS = 100
# No budget is smaller than this work, which nobody waits for, or than this memory.
LEAST_WORK = 2.5e7
LEAST_MEMORY = 1 << 29
# Without a factorisation, iterations multiply with the redundancy of the filters, up to this factor.
MOST_EXTRA_ITERATIONS = 10.0
# ‖DDᵀ‖ of as many random unit filters as channels. Smooth and learned filters reach hundreds.
RANDOM_CROWDING = 5.0
# An iteration on all codes of a periodic convolution, for each code.
DENSE_PER_CODE = TRANSFORM + 9 * PASS
# A sample's ρ, residuals and status, which outweigh its codes if those are few.
PER_SAMPLE = 25 * PASS


def budget_for(problem: CodingProblem, iterations: float, effort: float, nonzeros: float | None) -> Budget:
    """`effort` times a solve of so many iterations. The kernels' cost rests on each sample's `nonzeros`."""
    overhead = 8 * CALL if problem.is_plain_lasso and not problem.grid else 40 * CALL
    if not problem.grid:  # Two products read the whole matrix, however few the samples are.
        overhead += problem.dictionary.numel() * PASS / 2
    iteration = overhead + len(problem.signal) * (PER_SAMPLE + iteration_work(problem, nonzeros))
    work = max(LEAST_WORK, _factorising_work(problem) + iterations * iteration)
    values = math.prod(problem.codes_shape) + problem.dictionary.numel()
    memory = max(LEAST_MEMORY, 8 * values * problem.signal.element_size())
    return Budget(effort * iterations, effort * work, memory)


def iteration_work(problem: CodingProblem, nonzeros: float | None = None) -> float:
    """For one sample."""
    codes, values = problem.codes_per_sample, math.prod(problem.signal.shape[1:])
    taps, channels = math.prod(problem.dictionary.shape[1:]), problem.signal.shape[1]
    width = problem.signal.element_size() / 4
    if not problem.grid:
        if problem.is_plain_lasso and problem.observed is None:
            return width * codes * (1.5 * PRODUCT * min(codes, values) + 3 * PASS)
        return width * (codes + values) * (3 * PRODUCT * values + 10 * PASS)
    if problem.geometry is not None:
        lanes_wasted = max(1.0, LANES / len(problem.dictionary))
        return width * codes * (4 * PASS + 2 * PRODUCT * taps * lanes_wasted)
    signals = values * (3 * TRANSFORM + PASS * channels / 2)
    dense = codes * (DENSE_PER_CODE + PASS * channels)
    if nonzeros is None:
        return width * (signals + dense)
    listed = codes * taps * PRODUCT / 5 + 3 * nonzeros * (5 * PASS + 2 * LOOP * taps)
    return width * (signals + min(dense, listed))


def _factorising_work(problem: CodingProblem) -> float:
    if not problem.grid:
        rank = min(problem.dictionary.shape)
        return 2 * PRODUCT * problem.dictionary.numel() * rank + 2 * LOOP * rank**3
    if problem.geometry is not None:
        return 0.0
    return _eigensystem_work(problem.signal.shape[1], math.prod(problem.grid))


def _eigensystem_work(channels: int, places: int) -> float:
    return places / 2 * (channels**3 + 60 * channels**2) / 4


def periodic_work(problem: CodingProblem, form: PeriodicForm, by_fft: bool) -> float:
    """A whole solve of one sample, so that its codes do not depend on its batch.

    `by_fft` allows for long filters, whose products cost less by FFT than tap by tap.
    """
    channels, places = problem.signal.shape[1] * math.prod(form.folds), math.prod(form.grid)
    taps = math.prod(-(-r // fold) for r, fold in zip(form.geometry.reach, form.folds, strict=True))
    per_code = 3 + 0.02 * channels * taps
    if by_fft:
        per_code = min(per_code, DENSE_PER_CODE / 3 + channels)
    iterating = places * (0.5 * channels**2 + 8 * channels + len(problem.dictionary) * per_code)
    work = _eigensystem_work(channels, places) + TYPICAL_ITERATIONS * iterating
    return 3 * work + TYPICAL_ITERATIONS * 1e5


def direct_work(problem: CodingProblem, crowding: float | None = None) -> float:
    """The same without a factorisation. Iterations multiply with `crowding`, the ‖DDᵀ‖ of unit atoms.

    Without it the estimate is a lower one, from the shapes alone.
    """
    codes, taps = problem.codes_per_sample, math.prod(problem.dictionary.shape[1:])
    redundancy = codes / math.prod(problem.signal.shape[1:])
    factor = min(max(redundancy, 1.0), MOST_EXTRA_ITERATIONS)
    if crowding is None:
        return TYPICAL_ITERATIONS * factor * (codes * (2 + 0.03 * taps) + 2e5)
    return TYPICAL_ITERATIONS * max(factor, crowding / RANDOM_CROWDING) * (iteration_work(problem) + 2e5)
