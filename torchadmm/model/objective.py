"""The objective and the duality gap."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..core.devices import precise_dtype
from ..core.per_sample import per_sample, sum_per_sample
from .background import roughness
from .coding_problem import CodingProblem
from .state import State


def objective(
    problem: CodingProblem,
    codes: Tensor,
    background: Tensor | None = None,
    optimum: Callable[[], State] | None = None,
) -> Tensor:
    """Each sample's objective. With the `optimum`'s state, it has a gradient even where the loss has none."""
    if not len(codes):  # The FFT refuses an empty batch.
        return sum_per_sample(codes) + problem.dictionary.sum()
    residual = problem.residual(codes, background)
    if optimum is None or problem.is_lasso:
        value = problem.loss(residual)
    else:
        multiplier = optimum().multiplier.nan_to_num(0.0, 0.0, 0.0).to(residual.dtype)
        # The multiplier stands for the slope with respect to what the loss sees: the residual, or the fit.
        seen = residual if problem.terms.is_of_residual else residual - problem.signal
        move = seen - seen.detach()
        value = problem.loss(residual - move) + sum_per_sample(multiplier * move)
    value = value + problem.price(codes)
    return value if background is None else value + roughness(problem, background)


def zero_is_optimal(problem: CodingProblem, rho: Tensor | None = None) -> Tensor:
    """Whether each sample's solution has no codes. `rho` sets a trial step, and matters little."""
    signal = problem.signal
    rho = signal.new_ones((1,) * signal.ndim) if rho is None else rho
    step = 1 / rho.clamp(min=2 * problem.regularizer.concavity)
    slope = problem.slope(signal)
    codes = problem.shrink(step * problem.operator.analyze(slope), step, problem.finite_lmbda)
    is_optimal = (codes.flatten(1).abs().amax(1) == 0) & (problem.overshoot(signal) == 0)
    if problem.terms.background:  # It is zero too only if nothing pulls at it.
        is_optimal &= sum_per_sample(slope.abs()) == 0
    return is_optimal


def duality_gap(problem: CodingProblem, codes: Tensor, multiplier: Tensor) -> Tensor:
    """A bound on how far the objective is above the optimum. It is finite for the lasso alone."""
    if not (problem.is_lasso and len(codes)):
        return codes.new_full((len(codes),), torch.inf)
    dtype = precise_dtype(codes)
    precise = problem.to(dtype)
    x = codes.to(dtype)
    q = multiplier.to(dtype)
    residual = precise.residual(x)
    q = q if precise.weights is None else torch.where(precise.weights > 0, q / precise.weights, 0.0)
    best = torch.maximum(_dual_objective(precise, residual), _dual_objective(precise, q))
    return (precise.loss(residual) + precise.price(x) - best).clamp(min=0).to(codes.dtype)


def _dual_objective(problem: CodingProblem, point: Tensor) -> Tensor:
    """`⟨ν, s − r/2⟩ − g*(Dᵀν)`, with ν the slope at r = `point`, shrunk until the conjugate g* is finite."""

    def quadratic(r: Tensor) -> Tensor:
        return sum_per_sample(problem.weighted(r) * (problem.signal - r / 2))

    correlation = problem.magnitude(problem.operator.analyze(problem.weighted(point)))
    excess = (correlation - problem.thresholds).clamp(min=0)
    shrink = torch.where(excess > 0, problem.thresholds / correlation, 1.0).flatten(1).amin(1)
    value = quadratic(point * per_sample(shrink, point))
    if problem.l2:
        value = torch.maximum(value, quadratic(point) - sum_per_sample(excess.square() / problem.ridge) / 2)
    return value


@torch.no_grad()
def evaluate(problem: CodingProblem, state: State) -> dict[str, Tensor]:
    values = {"objective": objective(problem, state.codes, state.background)}
    return values | (
        {"duality_gap": duality_gap(problem, state.codes, state.multiplier)} if problem.is_lasso else {}
    )
