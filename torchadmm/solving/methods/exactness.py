"""When the finishes of a large convolution call its codes exact."""

import torch
from torch import Tensor

from ...model.coding_problem import CodingProblem

# Shares of the largest correlation that a signal could have. The first is well below what rounding the codes
# to float32 leaves. The last is for devices that have no float64.
FOR_FLOAT32, FOR_FLOAT64, IN_FLOAT32 = 1e-9, 1e-12, 3e-7


def allowed_violation(problem: CodingProblem, dtype: torch.dtype) -> Tensor:
    """For each sample of a problem in its most precise form, whose codes are wanted in `dtype`."""
    share = FOR_FLOAT64 if dtype == torch.float64 else FOR_FLOAT32
    largest = problem.weighted(problem.signal).flatten(1).abs().amax(1)
    largest = largest * problem.dictionary.flatten(1).abs().sum(1).amax()
    return largest * (share if problem.signal.dtype == torch.float64 else IN_FLOAT32)


def violations(problem: CodingProblem, x: Tensor, sign: Tensor) -> tuple[Tensor, Tensor]:
    """Each code's pull, and by how much it misses its condition. That is negative for a zero with room."""
    lmbda = problem.finite_lmbda
    pull = problem.operator.analyze(problem.weighted(problem.residual(x))) - problem.ridge * x
    return pull, torch.where(sign != 0, (pull - lmbda * sign).abs(), problem.pull(pull) - lmbda)


def rounding_loss(
    problem: CodingProblem,
    index: tuple[Tensor, Tensor],
    values: Tensor,
    dtype: torch.dtype,
    objective: object,
) -> Tensor:
    """About what rounding these codes adds to each sample's objective, over that objective."""
    energy = (
        problem.dictionary.flatten(1)
        .square()
        .sum(1)[index[1] * len(problem.dictionary) // problem.codes_per_sample]
    )
    added = values.new_zeros(len(problem.signal)).index_add_(
        0, index[0], energy * (values.to(dtype) - values).square()
    )
    weight = 1.0 if problem.weights is None else problem.weights.flatten(1).amax(1)
    return (weight * added / torch.as_tensor(objective)).nan_to_num(0.0)
