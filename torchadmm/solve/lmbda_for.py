"""The λ that gives a chosen number of non-zero codes."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ..core.checks import check_count
from ..core.devices import for_linear_algebra, moved_like
from ..core.per_sample import per_sample
from ..methods.pursuit.backend import pursuit_backend
from ..methods.pursuit.homotopy import follow
from ..model.coding_problem import CodingProblem
from ..model.recognition import simplified
from ..model.slices import sample_blocks
from ..model.solvers import ADMM
from .backends import has_kernels, switch_off_or_raise
from .lmbda_max import lmbda_max
from .table import has_small_dictionaries

# No λ is below this share of the largest. A signal may need fewer codes than were asked for.
SMALLEST_SHARE = 1e-6
# Above the point where the next code enters, so that rounding does not let it in.
MARGINS = {torch.float32: 1e-5, torch.float64: 1e-7}
LEAST_SHARE_OF_COUNT = 0.95
MOST_SOLVES = 25
# Filters overlap, so at a first guess this many correlations exceed λ for each code.
CORRELATIONS_PER_CODE = 40
# About how the count's logarithm changes with λ's, and the range in which a measured slope is believed.
USUAL_SLOPE = -0.9
SLOPES = (-6.0, -0.15)

Coder = Callable[[CodingProblem], Tensor]


def lmbda_for(problem: CodingProblem, nonzeros: int, code: Coder, converged: ADMM | None) -> Tensor:
    """Each sample's λ for so many codes. `code` is the layer's solve, perhaps by a `converged` solver."""
    _check_possible(problem, nonzeros, converged is not None)
    if not problem.n_samples:
        return lmbda_max(problem)
    problem = simplified(problem) if converged else problem
    on_path = converged if problem.is_lasso and not problem.grid else None
    if problem.owners is not None and not (on_path and has_small_dictionaries(problem)):
        return problem.map_dictionaries(lambda part: lmbda_for(part, nonzeros, code, converged))
    # The path keeps no dense codes, so it can take more samples at once, and share a Gram matrix among them.
    size = problem.channels + 4 * nonzeros if on_path else problem.codes_per_sample
    if problem.owners is not None:  # A block has a copy of each sample's dictionary.
        size += problem.atom_size
    blocks = sample_blocks(problem.n_samples, size)
    return torch.cat([_of_block(problem.select(rows), nonzeros, code, on_path) for rows in blocks])


def _of_block(problem: CodingProblem, nonzeros: int, code: Coder, on_path: ADMM | None) -> Tensor:
    """The λ of a block of samples: from the path if there is a solver `on_path`, or else by a search."""
    largest = lmbda_max(problem)
    if largest.isinf().any():
        raise ValueError(
            "lmbda_for searches down from the lmbda that leaves all codes zero, and under "
            f"{problem.terms.loss!r} with {problem.regularizer!r} none does; choose lmbda yourself"
        )
    usable = replace(problem, lmbda=largest).usable_samples()
    tiny = torch.finfo(largest.dtype).tiny
    problem = problem.without_unusable(usable)
    largest = torch.where(per_sample(usable, largest) & (largest > 0), largest, tiny**0.5)
    if on_path is None:
        found = _search(problem, nonzeros, largest.flatten(), code).view_as(largest)
    else:
        end = _end_of_path(problem, nonzeros, SMALLEST_SHARE * for_linear_algebra(largest)[:, 0], on_path)
        found = moved_like(end[:, None] * (1 + MARGINS[largest.dtype]), largest)
    return torch.where(per_sample(usable, found), found, torch.nan)


def _end_of_path(problem: CodingProblem, nonzeros: int, floor: Tensor, solver: ADMM) -> Tensor:
    while True:
        try:
            backend = pursuit_backend(problem, "numba" if has_kernels(problem, solver) else "torch")
            return follow(problem, nonzeros, floor, None, backend).lmbda
        except Exception as error:
            switch_off_or_raise(error, solver)


def _check_possible(problem: CodingProblem, nonzeros: int, converges: bool) -> None:
    """Refuse more non-zeros than a solution can have."""
    check_count("nonzeros", nonzeros)
    halves = problem.terms.halves
    values = problem.values_per_sample
    most = problem.codes_per_sample // halves
    why = "codes"
    if converges and problem.terms.is_l1 and not problem.l2 and values < most:
        most = values
        why = "values, and without l2 no more codes than that are non-zero"
    if nonzeros > most:
        raise ValueError(f"nonzeros is {nonzeros}, but a sample has {most} {why}; pass at most {most}")


def _search(problem: CodingProblem, nonzeros: int, largest: Tensor, code: Coder) -> Tensor:
    """Search for λ by secant steps on logarithms, in a bracket. Solves are cold, as the user's will be."""
    aim = math.log((1 + LEAST_SHARE_OF_COUNT) / 2 * nonzeros)
    floor = (SMALLEST_SHARE * largest).log()
    best = largest * (1 + MARGINS[torch.float32])
    best_count = torch.zeros_like(largest)
    low = torch.full_like(floor, -math.inf)
    high = largest.log()
    trial = _first_guess(problem, nonzeros, largest)
    last = torch.full_like(trial, math.nan)
    last_level = torch.full_like(trial, math.nan)
    running = torch.ones_like(trial, dtype=torch.bool)
    for _ in range(MOST_SOLVES):
        count = _counts(problem, trial.exp(), running, code)
        fits = running & (count <= nonzeros)
        better = fits & (count >= best_count)
        best = torch.where(better, trial.exp(), best)
        best_count = torch.where(better, count, best_count)
        low = torch.where(running & ~fits, trial, low)
        high = torch.where(fits, trial, high)
        running &= (best_count < LEAST_SHARE_OF_COUNT * nonzeros) & (high > floor) & (high - low > 1e-5)
        if not running.any():
            break
        level = count.clamp(min=0.5).log()
        slope = ((level - last_level) / (trial - last)).nan_to_num(USUAL_SLOPE).clamp(*SLOPES)
        guess = (trial + ((aim - level) / slope).clamp(min=-2.5)).maximum(floor)
        rim = ((high - low) / 20).nan_to_num(posinf=0.0)
        inside = (guess > low + rim) & (guess < high - rim)
        last = trial
        last_level = level
        trial = torch.where(
            running, torch.where(inside, guess, (low.maximum(high - 2) + high) / 2), best.log()
        )
    return best


def _first_guess(problem: CodingProblem, nonzeros: int, largest: Tensor) -> Tensor:
    """The logarithm of a λ to start the search from."""
    if not problem.is_lasso:
        return (0.3 * largest).log()
    correlation = problem.magnitude(problem.operator.analyze(problem.weighted(problem.signal))).flatten(1)
    step = max(1, correlation.shape[1] >> 16) | 1
    share = min(0.5, CORRELATIONS_PER_CODE * nonzeros / correlation.shape[1])
    correlation = correlation[:, ::step]
    bar = correlation.topk(max(1, int(share * correlation.shape[1])), sorted=False).values.amin(1)
    return bar.clamp(1e-3 * largest, 0.9 * largest).log()


def _counts(problem: CodingProblem, lmbda: Tensor, running: Tensor, code: Coder) -> Tensor:
    rows = running.nonzero()[:, 0]
    codes = code(replace(problem, lmbda=per_sample(lmbda, problem.signal)).select(rows))
    counts = problem.terms.joined(codes).flatten(1).count_nonzero(1).to(lmbda.dtype)
    return torch.zeros_like(lmbda).index_copy_(0, rows, counts)
