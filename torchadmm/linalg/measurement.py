"""The loss `½‖A·fit − measured‖²` of a user's linear operator A, as a likelihood that the solver can take.

The problem's signal is the back-projection `scale·Aᵀ·measured`, which has the fit's shape. The slope and
the prox need no more of the measurements than that, so their gradient passes through it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from ..model.likelihoods import Likelihood
from .krylov import Search

Map = Callable[[Tensor], Tensor]
Prox = Callable[[Tensor, Tensor, Tensor], Tensor]

# Without the user's prox, an exact one takes conjugate residuals to this many times the precision.
PROX_RTOL = 100.0
MOST_PROX_STEPS = 1000
# A rough one lowers its residual by this factor. `benchmark.py measured`
ROUGH_RTOL = 0.7


@dataclass(frozen=True)
class Operator:
    """A linear measurement, for `layer(measured, operator=...)`. It always gets the whole batch, in order.

    Args:
        forward: From signals, as the layer would take them, to measurements. Both have the samples first.
            It must not change its argument.
        adjoint: Its conjugate transpose.
        prox: Optional. `prox(v, measured, step)` minimises `step·½‖forward(x) − measured‖² + ½‖x − v‖²`
            over x. `step` has a value for each sample, and broadcasts against `v`.
    """

    forward: Map
    adjoint: Map
    prox: Prox | None = None


class _Linear(torch.autograd.Function):
    """A linear map whose gradient is its adjoint, so autograd need not be able to follow either."""

    @staticmethod
    def forward(values: Tensor, function: Map, adjoint: Map) -> Tensor:
        return function(values.detach()).resolve_conj().clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.maps = inputs[2], inputs[1]

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        return linear(upstream.resolve_conj(), *ctx.maps), None, None


def linear(values: Tensor, function: Map, adjoint: Map) -> Tensor:
    """Apply a linear function, with the gradient that its adjoint gives."""
    return _Linear.apply(values, function, adjoint)


class _Prox(torch.autograd.Function):
    """The prox `(1 + step·AᵀA)⁻¹(v + step·signal/scale)`. Its gradient is a prox with nothing measured."""

    @staticmethod
    def forward(loss: "Measurement", v: Tensor, signal: Tensor, step: Tensor) -> Tensor:
        return loss.solved(v.detach(), signal.detach(), step.detach()).clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.loss, v, _, step = inputs
        ctx.save_for_backward(v, step, output)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        v, step, fit = ctx.saved_tensors
        blank = replace(ctx.loss, is_blank=True)
        pulled = _Prox.apply(blank, upstream.resolve_conj(), torch.zeros_like(v), step)
        to_step = (pulled.conj() * (fit - v)).real.sum_to_size(step.shape) / step
        return None, pulled, pulled * (step / blank.scale), to_step


@dataclass(frozen=True, eq=False)
class Measurement(Likelihood):
    """The loss of some of a call's samples. The operator always gets all, with zeros for the others."""

    operator: Operator
    measured: Tensor
    """Of all samples, as the operator gives them."""
    whole: Tensor
    """A signal of all samples, for the shape and the dtype that the operator takes."""
    samples: int
    scale: Tensor
    """Each sample's. It is about the inverse of AᵀA."""
    last: list[Tensor]
    """The last rough prox of all samples, and AᵀA times it. It is empty before the first."""
    rows: Tensor | None = None
    """Where these samples lie among all. None stands for all."""
    is_blank: bool = False
    """Whether the measurements count as zero."""

    @property
    def _dtype(self) -> torch.dtype:  # type: ignore[override]
        return self.whole.real.dtype

    def _is_smooth(self, signal: Tensor, is_fit_nonnegative: bool) -> bool:
        return True

    def _select(self, samples: Tensor | slice) -> Self:
        rows = torch.arange(self.samples, device=self.whole.device) if self.rows is None else self.rows
        return replace(self, rows=rows[samples], scale=self.scale[samples])

    def _among_all(self, values: Tensor, others: float = 0.0) -> Tensor:
        """Put these samples' values into a batch of all, in the operator's precision."""
        values = values.to(self.whole.dtype if values.is_complex() else self.whole.real.dtype)
        if self.rows is not None:
            values = values.new_full((self.samples, *values.shape[1:]), others).index_copy(
                0, self.rows, values
            )
        return values.reshape(self.whole.shape[: self.whole.ndim - values.ndim + 1] + values.shape[1:])

    def _own(self, values: Tensor, like: Tensor) -> Tensor:
        """Take these samples' values out of a batch of all."""
        values = values.reshape(self.samples, *like.shape[1:])
        return (values if self.rows is None else values[self.rows]).to(like.dtype)

    def normal(self, values: Tensor) -> Tensor:
        """AᵀA·values, outside autograd."""
        return self._own(self.operator.adjoint(self.operator.forward(self._among_all(values))), values)

    def value(self, fit: Tensor, signal: Tensor, weights: Tensor) -> Tensor:
        misfit = linear(self._among_all(fit), self.operator.forward, self.operator.adjoint) - self.measured
        energy = (misfit.conj() * misfit).real.reshape(self.samples, -1).sum(1)
        return self._own(energy / 2, weights.flatten(1)[:, 0])

    def _slope(self, fit: Tensor, signal: Tensor, weights: Tensor) -> Tensor:
        return linear(fit, self.normal, self.normal) - signal / self.scale

    def prox(self, v: Tensor, signal: Tensor, step: Tensor, weights: Tensor) -> Tensor:
        return _Prox.apply(self, v, signal, step.expand_as(self.scale))

    def solved(self, v: Tensor, signal: Tensor, step: Tensor) -> Tensor:
        """The prox, outside autograd: the user's, or else by conjugate residuals."""
        if self.operator.prox is None:
            rtol = PROX_RTOL * torch.finfo(self._dtype).eps
            return self._nearer(v, self.normal(v), v, signal, step, rtol)[0]
        measured = torch.zeros_like(self.measured) if self.is_blank else self.measured.detach()
        return self._own(self.operator.prox(self._among_all(v), measured, self._among_all(step, 1.0)), v)

    def _rough_prox(self, v: Tensor, signal: Tensor, step: Tensor, weights: Tensor) -> Tensor:
        """Without the user's prox, go some of the way from the last iteration's."""
        step = step.expand_as(self.scale)
        if self.operator.prox is not None:
            return self.solved(v, signal, step)
        fit, product = (self._own(values, v) for values in self.last)
        fit, product = self._nearer(fit, product, v, signal, step, ROUGH_RTOL)
        self._remember(fit, product)
        return fit

    def _nearer(
        self, fit: Tensor, product: Tensor, v: Tensor, signal: Tensor, step: Tensor, rtol: float
    ) -> tuple[Tensor, Tensor]:
        """Move a fit, and its `product` with AᵀA, until the prox's residual has fallen by `rtol`."""
        downhill = (v - fit).addcmul_(step, signal / self.scale - product)
        equations: Any = _ProxEquations(self, step, v)
        search = Search(equations, _as_rows(downhill).clone(), rtol)
        for _ in range(MOST_PROX_STEPS):
            if not search.running.any():
                break
            search.step()
        move = equations.shaped(search.solution)
        return fit + move, product.addcdiv(downhill - equations.shaped(search.residual) - move, step)

    def _begin_at(self, fit: Tensor) -> None:
        if self.operator.prox is None:
            self._remember(fit, self.normal(fit))

    def _remember(self, *own: Tensor) -> None:
        if self.rows is None:
            self.last[:] = own
        else:
            held = self.last or own[0].new_zeros(2, self.samples, *own[0].shape[1:])
            pairs = zip(held, own, strict=True)
            self.last[:] = (kept.to(new.dtype).index_copy(0, self.rows, new) for kept, new in pairs)

    def _curved(self, curvature: Tensor, move: Tensor) -> Tensor:
        return self.normal(move)

    def _curvature(self, fit: Tensor, signal: Tensor, weights: Tensor) -> Tensor:
        return weights / self.scale

    def _usual_curvature(self, signal: Tensor, weights: Tensor) -> Tensor:
        return 1 / self.scale.to(weights.dtype)


@dataclass
class _ProxEquations:
    """`1 + step·AᵀA` as a `Search` takes it, on rows of real numbers."""

    loss: Measurement
    step: Tensor
    like: Tensor
    is_preconditioned = False
    flat = 0.0

    def shaped(self, rows: Tensor) -> Tensor:
        values = torch.view_as_complex(rows.unflatten(1, (-1, 2))) if self.like.is_complex() else rows
        return values.view(-1, *self.like.shape[1:])

    def apply(self, vector: Tensor) -> Tensor:
        return vector + _as_rows(self.step * self.loss.normal(self.shaped(vector)))

    def precondition(self, vector: Tensor) -> Tensor:
        return vector


def _as_rows(values: Tensor) -> Tensor:
    return (torch.view_as_real(values) if values.is_complex() else values).flatten(1)
