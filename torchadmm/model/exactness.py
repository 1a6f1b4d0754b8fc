"""When the methods for a large convolution call its codes exact."""

import torch
from torch import Tensor

from .background import first_slope
from .coding_problem import CodingProblem

# Shares of the largest correlation that a signal could have. The first is well below what rounding the codes
# to float32 leaves. The last is for devices that have no float64.
FOR_FLOAT32 = 1e-9
FOR_FLOAT64 = 1e-12
IN_FLOAT32 = 3e-7
# Other terms get this share of `rtol`, and at most the second.
OF_RTOL = 0.01
FOR_OTHER_TERMS = 1e-8


def allowed_violation(problem: CodingProblem, dtype: torch.dtype, rtol: float | None = None) -> Tensor:
    """How far each sample's conditions may be off, for codes that are wanted in `dtype`.

    Other terms than the lasso's have no `exact=True`, so they need only pass the gap estimate at an `rtol`.
    """
    share = FOR_FLOAT64 if dtype == torch.float64 else FOR_FLOAT32
    if rtol is not None:
        share = min(max(OF_RTOL * rtol, FOR_FLOAT64), FOR_OTHER_TERMS)
    slope = problem.weighted(problem.signal) if problem.terms.is_of_residual else first_slope(problem)
    largest = slope.flatten(1).abs().amax(1)
    largest = largest * problem.dictionary.flatten(1).abs().sum(1).amax()
    return largest * (share if problem.dtype == problem.terms.loss._dtype == torch.float64 else IN_FLOAT32)
