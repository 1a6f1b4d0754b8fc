"""Refusing second derivatives that would be silently wrong."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..core.devices import is_transformed

SECOND_DERIVATIVE = (
    "the ADMM solver has first derivatives only; for a second derivative (create_graph=True and another "
    "backward pass, or a Hessian) pass solver=Unrolled(steps)"
)
FORWARD_MODE = "the ADMM solver has no forward-mode derivative; for jvp or jacfwd pass solver=Unrolled(steps)"


class Pullback(torch.autograd.Function):
    """A backward pass, as a function that `torch.func` can map and that has no derivative itself."""

    @classmethod
    def run(cls, *arguments: Any) -> Any:
        """Compute the gradients, under autograd only if a second derivative or a transform may follow."""
        return (cls.apply if torch.is_grad_enabled() or is_transformed() else cls.forward)(*arguments)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        """Nothing is needed for a backward pass that only refuses."""

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> Any:
        raise RuntimeError(SECOND_DERIVATIVE)


def row_by_row(function: Any, count: int, in_dims: Sequence[int | None], arguments: Sequence[Any]) -> Any:
    """A rule for `vmap` that calls the function on each row in turn."""
    rows = [
        function(*(a if d is None else a.select(d, i) for a, d in zip(arguments, in_dims, strict=True)))
        for i in range(count)
    ]
    return tuple(map(torch.stack, zip(*rows, strict=True))), (0,) * len(rows[0])


class _Passing(torch.autograd.Function):
    """The identity, with so many derivatives. It refuses the next."""

    generate_vmap_rule = True

    @staticmethod
    def forward(value: Tensor, derivatives: int) -> Tensor:
        return value.view_as(value)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.derivatives = inputs[1]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Any:  # type: ignore[override]
        if not ctx.derivatives:
            raise RuntimeError(SECOND_DERIVATIVE)
        return _Passing.apply(gradient, 0), None


def first_derivative_only(value: Tensor) -> Tensor:
    """Pass a value on, and refuse a second derivative through it, which would be silently wrong."""
    return _Passing.apply(value, 1)
