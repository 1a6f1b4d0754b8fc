"""The prox of all terms at once, on the codes, the residual and the background."""

from collections.abc import Sequence

from torch import Tensor

from .background import smooth
from .coding_problem import CodingProblem

Blocks = tuple[Tensor, ...]


def block_prox(problem: CodingProblem, steps: Sequence[Tensor], *t: Tensor) -> Blocks:
    background = smooth(problem, t[2], steps[2]) if problem.terms.background else 0 * t[2]
    return problem.shrink(t[0], steps[0], problem.finite_lmbda), problem.fit(t[1], steps[1]), background
