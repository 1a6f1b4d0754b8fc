"""The objective's second derivative on a support, for terms that are smooth there."""

from dataclasses import replace

import torch
from torch import Tensor

from ..core.devices import has_float64
from .coding_problem import CodingProblem
from .likelihoods import Likelihood, QuantileLoss
from .losses import AbsoluteLoss, HuberLoss
from .regularizers import L1, Firm, GroupL1, L1Ball, UnevenGroupL1


def group_size(problem: CodingProblem) -> int | None:
    """How many consecutive codes are zero together. None for a regulariser of which that is not known."""
    regularizer = problem.regularizer
    halves = problem.terms.halves
    if type(regularizer) in (L1, L1Ball, Firm):
        return halves
    if isinstance(regularizer, GroupL1) and type(regularizer) in (GroupL1, UnevenGroupL1):
        return halves * regularizer.size
    return None


def is_smooth_on_support(problem: CodingProblem) -> bool:
    terms = problem.terms
    if type(terms.regularizer) not in (L1, GroupL1, UnevenGroupL1, Firm):
        return False
    if terms.paired and type(terms.regularizer) is Firm:
        return False
    if isinstance(terms.loss, Likelihood):
        is_nonnegative = (
            problem.nonnegative and not terms.background and bool((problem.dictionary >= 0).all())
        )
        return terms.loss._is_smooth(problem.signal, is_nonnegative)
    return terms.is_squared or (type(terms.loss) is HuberLoss and not terms.paired)


def has_vertex(problem: CodingProblem) -> bool:
    """Whether the loss is two straight lines and the price is ℓ1 alone, on a device with float64."""
    terms = problem.terms
    is_linear = type(terms.loss) in (AbsoluteLoss, QuantileLoss) and terms.is_l1 and not terms.background
    return is_linear and has_float64(problem.signal.device)


def kink(problem: CodingProblem) -> tuple[float, float]:
    """The steepness and the tilt of a loss with a vertex, which is `steepness·(|r| + tilt·r)`."""
    loss = problem.terms.loss
    return (0.5, 2 * loss.q - 1) if isinstance(loss, QuantileLoss) else (1.0, 0.0)


def unweighted_slope(problem: CodingProblem, residual: Tensor) -> Tensor:
    """A smooth loss's slope, before its weights and its mask."""
    loss = problem.terms.loss
    if isinstance(loss, Likelihood):
        return replace(problem, weights=None).slope(residual)
    return residual.clamp(-loss.delta, loss.delta) if isinstance(loss, HuberLoss) else residual


def loss_slope(problem: CodingProblem, residual: Tensor) -> Tensor:
    slope = unweighted_slope(problem, residual)
    return problem.masked(slope) if problem.weights is None else problem.value_weights * slope


def loss_curvature(problem: CodingProblem, residual: Tensor) -> Tensor | None:
    """The loss's second derivative at each value of the residual, for `curved`. None stands for ones."""
    if isinstance(problem.terms.loss, Likelihood):
        return problem.terms.loss._curvature(*problem.at_fit(residual))
    weights = problem.observed if problem.weights is None else problem.value_weights
    weights = None if weights is None else weights.to(residual.dtype)
    if not isinstance(problem.terms.loss, HuberLoss):
        return weights
    inliers = (residual.abs() <= problem.terms.loss.delta).to(residual.dtype)
    return inliers if weights is None else inliers * weights


def curved(problem: CodingProblem, curvature: Tensor | None, move: Tensor) -> Tensor:
    """The change of the loss's slope for a small move. Under an operator, that couples the values."""
    if curvature is None:
        return move
    terms = problem.terms
    if isinstance(terms.loss, Likelihood):
        return terms.parted(terms.loss._curved(curvature, terms.joined(move)))
    return curvature * move


def code_lmbda(problem: CodingProblem, lmbda: Tensor) -> Tensor:
    """λ with a value for each half of a complex code."""
    return lmbda.repeat_interleave(2, 1) if problem.terms.paired and lmbda.shape[1] > 1 else lmbda


def group_lmbda(problem: CodingProblem) -> Tensor:
    """A finite λ that is the same for all codes of a group."""
    lmbda = code_lmbda(problem, problem.finite_lmbda)
    size = group_size(problem) or 1
    if size == 1 or lmbda.shape[1] == 1:
        return lmbda
    return lmbda.unflatten(1, (-1, size)).mean(2).repeat_interleave(size, 1)


def concave_part(problem: CodingProblem, codes: Tensor, lmbda: Tensor) -> Tensor:
    """The codes, cut off where `Firm` turns flat. Its slope is ℓ1's, less this times its concavity."""
    reach = lmbda / problem.regularizer.concavity
    return codes.clamp(-reach, reach)


class GroupCurvature:
    """The Hessian of λ‖x‖: λ/‖x‖ across x, and zero along it. Groups are consecutive on the last axis."""

    def __init__(self, codes: Tensor, lmbda: Tensor, size: int) -> None:
        self.size = size
        groups = codes.unflatten(-1, (-1, size))
        lengths = groups.norm(dim=-1, keepdim=True)
        lengths = torch.where(lengths > 0, lengths, torch.inf)
        self.direction = groups / lengths
        self.across = lmbda.unflatten(-1, (-1, size)).mean(-1, keepdim=True) / lengths

    def along(self, values: Tensor) -> Tensor:
        """Each group's component in the direction of its codes."""
        return (self.direction * values.unflatten(-1, (-1, self.size))).sum(-1, keepdim=True)

    def times(self, values: Tensor) -> Tensor:
        groups = values.unflatten(-1, (-1, self.size))
        return (self.across * (groups - self.direction * self.along(values))).flatten(-2)

    def solve(self, diagonal: Tensor, values: Tensor) -> Tensor:
        """Solve with this diagonal added to the Hessian, by Sherman and Morrison's formula."""
        diagonal, groups = (each.unflatten(-1, (-1, self.size)) for each in (diagonal, values))
        whole = diagonal + self.across
        leaning = self.direction / whole
        scale = (self.direction * leaning * diagonal).sum(-1, keepdim=True)
        share = self.across * (leaning * groups).sum(-1, keepdim=True) / torch.where(scale > 0, scale, 1.0)
        return (groups / whole + share * leaning).flatten(-2)
