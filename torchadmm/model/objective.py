"""The objective and the duality gap."""

import torch
from torch import Tensor

from .coding_problem import CodingProblem, sum_per_sample
from .devices import precise_dtype
from .operators import per_sample


def objective(problem: CodingProblem, codes: Tensor) -> Tensor:
    if not len(codes):  # The FFT refuses an empty batch.
        return sum_per_sample(codes) + problem.dictionary.sum()
    return _objective(problem, codes, problem.residual(codes))


def _objective(problem: CodingProblem, codes: Tensor, residual: Tensor) -> Tensor:
    finite = problem.lmbda.clamp(max=torch.finfo(problem.lmbda.dtype).max)
    value = sum_per_sample(residual.square()) / 2 + sum_per_sample(finite * codes.abs())
    return value + sum_per_sample(problem.ridge * codes.square()) / 2 if problem.l2 else value


def duality_gap(problem: CodingProblem, codes: Tensor, multiplier: Tensor) -> Tensor:
    """An upper bound on how far the objective is above the optimum, from the better of two dual points."""
    if not len(codes):
        return codes.new_zeros(0)
    dtype = precise_dtype(codes)
    precise, precise_codes = problem.to(dtype), codes.to(dtype)
    residual = precise.residual(precise_codes)
    best = torch.maximum(
        _dual_objective(precise, residual), _dual_objective(precise, precise.masked(multiplier.to(dtype)))
    )
    return (_objective(precise, precise_codes, residual) - best).clamp(min=0).to(codes.dtype)


def _dual_objective(problem: CodingProblem, point: Tensor) -> Tensor:
    """`⟨ν, s⟩ − ½‖ν‖² − g*(Dᵀν)` at ν = `point`, shrunk if need be until the conjugate g* is finite."""

    def quadratic(nu: Tensor) -> Tensor:
        return sum_per_sample(nu * (problem.signal - nu / 2))

    pull = problem.pull(problem.operator.analyze(point))
    excess = (pull - problem.thresholds).clamp(min=0)
    shrink = torch.where(excess > 0, problem.thresholds / pull, 1.0).flatten(1).amin(1)
    value = quadratic(point * per_sample(shrink, point))
    if problem.l2:
        value = torch.maximum(value, quadratic(point) - sum_per_sample(excess.square() / problem.ridge) / 2)
    return value
