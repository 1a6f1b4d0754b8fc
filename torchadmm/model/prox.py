"""The prox of all terms at once, on the codes, the residual and the background."""

from collections.abc import Sequence

from torch import Tensor

from .background import smooth
from .coding_problem import CodingProblem

Blocks = tuple[Tensor, ...]


def block_prox(problem: CodingProblem, steps: Sequence[Tensor], *t: Tensor) -> Blocks:
    """The prox of each block, with its own step: the codes, the residual and the background."""
    return problem.shrink(t[0], steps[0], problem.finite_lmbda), *signal_prox(problem, steps[1:], *t[1:])


def signal_prox(
    problem: CodingProblem, steps: Sequence[Tensor], residual: Tensor, background: Tensor
) -> Blocks:
    smoothed = smooth(problem, background, steps[1]) if problem.terms.background else 0 * background
    return problem.fit(residual, steps[0]), smoothed
