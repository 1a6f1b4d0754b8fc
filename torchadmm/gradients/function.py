"""The solve as an autograd function.

Inside `forward` every tensor is a plain one, also under `torch.func`, so any back end can run there. The
backward pass is a second function for the same reason.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..coding.operators import per_sample
from ..coding.problem import CodingProblem
from ..coding.solve import without_unusable
from ..core.outcome import Status
from .implicit import implicit_gradients
from .request import Needs, Request
from .unrolled import unrolled_gradients

SECOND_DERIVATIVE = (
    "torchadmm layers have first derivatives only; a second derivative (create_graph=True and another "
    "backward pass, or a Hessian) is not supported"
)


def differentiable_codes(
    problem: CodingProblem, request: Request, run: Callable[[CodingProblem], Tensor]
) -> Tensor:
    """`run(problem)`, with gradients to the problem's signal, dictionary and λ."""
    tensors = (problem.signal, problem.dictionary, problem.lmbda, problem.observed, problem.allowed)
    return _Solve.apply(request, run, *tensors)


def _plain_problem(request: Request, *tensors: Any) -> CodingProblem:
    signal, dictionary, lmbda = (tensor.detach() for tensor in tensors[:3])
    observed, allowed = tensors[3:]
    return CodingProblem(signal, dictionary, lmbda, observed, allowed, request.l2, request.nonnegative)


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(request: Request, run: Callable[[CodingProblem], Tensor], *tensors: Any) -> Tensor:
        # A new tensor object, or the one that the caller keeps would join the graph.
        return run(_plain_problem(request, *tensors)).detach()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.request = inputs[0]
        ctx.save_for_backward(output, *inputs[2:])

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        wanted = ctx.needs_input_grad[2:5]
        gradients = _Pullback.apply(ctx.request, wanted[1], wanted[2], upstream, *ctx.saved_tensors)
        return (
            None,
            None,
            *(g if want else None for g, want in zip(gradients, wanted, strict=True)),
            None,
            None,
        )


class _Pullback(torch.autograd.Function):
    @staticmethod
    def forward(
        request: Request, to_dictionary: bool, to_lmbda: bool, upstream: Tensor, codes: Tensor, *tensors: Any
    ) -> tuple[Tensor, ...]:
        problem = _plain_problem(request, *tensors)
        inputs = (problem.signal, problem.dictionary, problem.lmbda)
        if not len(codes):
            return tuple(map(torch.zeros_like, inputs))
        codes, upstream = codes.detach(), upstream.detach()
        usable = request.outcome.status != Status.NON_FINITE
        if codes.device.type != "cpu" or not usable.all():
            problem = without_unusable(problem, usable)
            codes, upstream = (torch.where(per_sample(usable, codes), t, 0.0) for t in (codes, upstream))
        method = unrolled_gradients if request.unrolled else implicit_gradients
        with torch.autocast(codes.device.type, enabled=False):
            gradients = method(problem, codes, upstream, Needs(to_dictionary, to_lmbda), request)
        return tuple(
            like.new_zeros(()) if gradient is None else gradient.to(like.dtype)
            for gradient, like in zip(gradients, inputs, strict=True)
        )

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        """Nothing is needed for a backward pass that only refuses."""

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> Any:
        raise RuntimeError(SECOND_DERIVATIVE)

    @staticmethod
    def vmap(info: Any, in_dims: tuple[int | None, ...], *arguments: Any) -> Any:
        """One backward solve for each row of a Jacobian."""
        rows = [
            _Pullback.apply(
                *(a if d is None else a.select(d, i) for a, d in zip(arguments, in_dims, strict=True))
            )
            for i in range(info.batch_size)
        ]
        return tuple(map(torch.stack, zip(*rows, strict=True))), (0, 0, 0)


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
