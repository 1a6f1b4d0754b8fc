"""Where a robust loss is a straight line, a reading can move along it without moving the solution.

So outliers are capped. Otherwise their size would set the scale of every residual and of the gap.
"""

import torch
from torch import Tensor

from ..core.per_sample import per_sample
from .coding_problem import CodingProblem
from .scaling import lower_median

# A reading is an outlier past these multiples of the ninth decile, or the median, of all readings' sizes.
OVER_DECILE = 10.0
OVER_MEDIAN = 300.0


def is_robust(problem: CodingProblem) -> bool:
    terms = problem.terms
    return not terms.is_squared and terms.loss.uses_lmbda and terms.is_of_residual


def usual_range(problem: CodingProblem) -> tuple[Tensor, Tensor]:
    """Each sample's middle value, and how far from it outliers begin."""
    values = torch.where(problem.value_weights > 0, problem.signal, torch.nan).flatten(1)
    middle = lower_median(values).nan_to_num(0.0)
    sizes = (values - middle[:, None]).abs_()
    sizes, last = (
        torch.where(sizes > 0, sizes, torch.inf).sort(1).values,
        (sizes > 0).sum(1, keepdim=True) - 1,
    )
    decile, median = (sizes.gather(1, last.clamp(min=0) * tenths // 10)[:, 0] for tenths in (9, 5))
    reach = torch.minimum(OVER_DECILE * decile, OVER_MEDIAN * median)
    return per_sample(middle, problem.signal), per_sample(reach, problem.signal)


def capped(problem: CodingProblem, widening: Tensor | float = 1.0) -> CodingProblem:
    """The problem with its outliers capped, wherever the loss's slope stays the same at the cap."""
    if not is_robust(problem):
        return problem
    middle, reach = usual_range(problem)
    signal = problem.signal.clamp(middle - widening * reach, middle + widening * reach)
    signal = torch.where(_same_slope(problem, signal, middle), signal, problem.signal)
    return problem if torch.equal(signal, problem.signal) else problem.with_signal(signal)


def reaches_cap(problem: CodingProblem, solved: CodingProblem, residual: Tensor) -> Tensor:
    """Which samples' fit came so near a capped reading that its true size matters."""
    was_capped = solved.signal != problem.signal
    # A fit that passes through the reading leaves a residual of rounding error, with either sign.
    near = residual.abs() < (solved.signal - usual_range(problem)[0]).abs() / 4
    bent = ~_same_slope(problem, solved.signal, solved.signal - residual)
    return (was_capped & (near | bent) & residual.isfinite()).flatten(1).any(1)


def _same_slope(problem: CodingProblem, signal: Tensor, fit: Tensor) -> Tensor:
    return problem.slope(signal - fit).isclose(problem.slope(problem.signal - fit), 1e-5, 0.0)
