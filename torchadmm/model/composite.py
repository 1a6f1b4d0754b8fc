"""A problem with any terms: `min loss(s − Dx − b) + regulariser(x) + (l2/2)‖x‖² + (μ/2)‖∇b‖²`.

Everything here is differentiable. A step has a value per sample, and as many axes as the signal.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .coding_problem import CodingProblem, sum_per_sample
from .state import State


class Point(NamedTuple):
    """An iterate in the problem's own shapes and units."""

    codes: Tensor
    background: Tensor
    """Zeros if there is none."""
    multiplier: Tensor
    """At the solution, a slope of the loss at the residual."""

    @classmethod
    def of(cls, state: State | None) -> "Point | None":
        return None if state is None else cls(state.codes, state.fill, state.multiplier)


class Composite:
    def __init__(self, problem: CodingProblem) -> None:
        assert problem.terms is not None
        self.problem, self.terms = problem, problem.terms
        self.operator = problem.operator_for(problem.dictionary) if problem.memo is None else problem.operator
        self.huge = torch.finfo(problem.lmbda.dtype).max ** 0.4
        self.lmbda = problem.lmbda.clamp(max=self.huge)
        shown = problem.signal[:, ::2] if self.terms.paired else problem.signal
        self.weights = torch.ones_like(shown) if problem.weights is None else problem.weights

    def residual(self, codes: Tensor, background: Tensor) -> Tensor:
        return self.problem.signal - self.operator.synthesize(codes) - background

    def objective(self, codes: Tensor, background: Tensor, multiplier: Tensor | None = None) -> Tensor:
        """With the optimum's multiplier, it has the gradient of the optimal value."""
        residual = self.residual(codes, background)
        value = self.loss(residual if multiplier is None else residual.detach()) + self.roughness(background)
        if multiplier is not None:
            value = value + sum_per_sample(multiplier * (residual - residual.detach()))
        return value + self.price(codes)

    def price(self, codes: Tensor) -> Tensor:
        """The codes' own terms."""
        regularizer, l2 = self.terms.regularizer, self.problem.l2
        value = regularizer.value(self.terms.joined(codes), self.lmbda)
        value = _checked(value, codes.new_empty(codes.shape[0]), regularizer, "value")
        return value + l2 / 2 * sum_per_sample(codes.square()) if l2 else value

    def shrink(self, v: Tensor, step: Tensor, factor: Tensor | None = None) -> Tensor:
        """The prox of the codes' terms. The step may differ between atoms that are not coupled."""
        problem, terms = self.problem, self.terms
        if problem.l2:
            kept = 1 / (1 + problem.l2 * step)
            v, step = v * kept, step * kept
        step = step[:, ::2] if terms.paired and step.shape[1] > 1 else step
        given = terms.joined(v.relu() if problem.nonnegative else v)
        z = terms.regularizer.prox_with_step(
            given, self.lmbda if factor is None else self.lmbda * factor, step
        )
        return terms.parted(_checked(z, given, terms.regularizer, "prox"))

    def loss(self, residual: Tensor) -> Tensor:
        return self.terms.loss.value(self.terms.joined(residual), self.weights)

    def overshoot(self, residual: Tensor) -> Tensor:
        return self.terms.loss.overshoot(self.terms.joined(residual), self.weights)

    def fit(self, v: Tensor, step: Tensor) -> Tensor:
        """The prox of the loss."""
        given = self.terms.joined(v)
        return self.terms.parted(
            _checked(self.terms.loss.prox(given, step, self.weights), given, self.terms.loss, "prox")
        )

    def slope(self, residual: Tensor) -> Tensor:
        """Of the loss. For a constraint, the way from the nearest point that meets it."""
        if self.terms.loss.uses_lmbda:
            return torch.func.grad(lambda r: self.loss(r).sum())(residual)
        return residual - self.fit(residual, residual.new_ones((1,) * residual.ndim))

    @property
    def paired_weights(self) -> Tensor:
        return self.weights.repeat_interleave(2, 1) if self.terms.paired else self.weights

    @property
    def _wraps(self) -> bool:
        return self.problem.geometry is not None and self.problem.geometry.circular

    def roughness(self, background: Tensor) -> Tensor:
        total = background.new_zeros(background.shape[0])
        for axis in range(2, background.ndim) if self.terms.background else ():
            slopes = background.roll(1, axis) - background if self._wraps else background.diff(dim=axis)
            total = total + sum_per_sample(slopes.square())
        return (self.terms.background or 0) / 2 * total

    def smooth(self, v: Tensor, step: Tensor | float) -> Tensor:
        """The prox of the background's price. Edges that do not wrap round are mirrored."""
        size, axes = v.shape[2:], tuple(range(2, v.ndim))
        for axis in () if self._wraps else axes:
            v = torch.cat([v, v.flip(axis)], axis)
        roughness = v.new_zeros(())
        for axis in axes:
            count = v.shape[axis] // 2 + 1 if axis == axes[-1] else v.shape[axis]
            angles = torch.arange(count, dtype=v.dtype, device=v.device) * (math.pi / v.shape[axis])
            roughness = roughness[..., None] + 4 * angles.sin().square()
        spectrum = torch.fft.rfftn(v, dim=axes) / (1 + step * (self.terms.background or 0) * roughness)
        return torch.fft.irfftn(spectrum, v.shape[2:], axes)[:, :, *[slice(n) for n in size]]

    def first_background(self) -> Tensor:
        """A weighted local mean, which is the best background for no codes under plain squared loss."""
        signal = self.problem.signal
        if not self.terms.background:
            return torch.zeros_like(signal)
        if self.problem.weights is None:
            return self.smooth(signal, 1.0)
        weights = self.paired_weights
        share = sum_per_sample(weights).view(-1, *[1] * (signal.ndim - 1)).clamp(min=1e-30) / math.prod(
            signal.shape[1:]
        )
        weights, axes = weights / share, tuple(range(2, signal.ndim))
        mean = (weights * signal).mean(axes, keepdim=True) / weights.mean(axes, keepdim=True).clamp(min=1e-30)
        return mean + self.smooth(weights * (signal - mean), 1.0) / (self.smooth(weights, 1.0) + 1e-3)


def _checked(result: Tensor, like: Tensor, term: object, method: str) -> Tensor:
    if not isinstance(result, Tensor) or (not torch.jit.is_tracing() and result.shape != like.shape):
        got = f"shape {tuple(result.shape)}" if isinstance(result, Tensor) else repr(result)
        raise ValueError(
            f"{type(term).__name__}.{method} returned {got}; return a tensor of shape {tuple(like.shape)}"
        )
    return result
