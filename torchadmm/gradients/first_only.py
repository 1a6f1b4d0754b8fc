"""Refusing second derivatives that would be silently wrong."""

from typing import Any

import torch
from torch import Tensor

SECOND_DERIVATIVE = (
    "torchadmm layers have first derivatives only; a second derivative (create_graph=True and another "
    "backward pass, or a Hessian) is not supported"
)


class _Identity(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(value: Tensor) -> Tensor:
        return value.view_as(value)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        """The gradient does not depend on the value."""


class _RefuseGradient(_Identity):
    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:  # type: ignore[override]
        raise RuntimeError(SECOND_DERIVATIVE)


class _FirstDerivativeOnly(_Identity):
    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:  # type: ignore[override]
        return _RefuseGradient.apply(gradient)


def first_derivative_only(value: Tensor) -> Tensor:
    """For formulas, such as the envelope theorem's, whose second derivative would be silently wrong."""
    return _FirstDerivativeOnly.apply(value)
