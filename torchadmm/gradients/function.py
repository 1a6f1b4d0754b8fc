"""The solve as an autograd function.

Inside `forward` every tensor is a plain one, also under `torch.func`, so any back end can run there. The
backward pass is a second function for the same reason.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import TreeSpec, tree_flatten, tree_unflatten

from ..core.outcome import Outcome, Status
from ..core.progress import IterationHook
from ..model.coding_problem import CodingProblem, Needs
from ..model.devices import full_precision, plain
from ..model.operators import per_sample
from ..model.state import State
from ..solving.iterating import Result
from ..solving.recipe import Recipe
from ..solving.solve import solve
from ..solving.trace import Trace, follow_back
from .first_only import SECOND_DERIVATIVE
from .implicit import implicit_gradients


def differentiable_solve(
    problem: CodingProblem, recipe: Recipe, init: State | None, hooks: Sequence[IterationHook]
) -> tuple[Tensor, Result]:
    """The codes, with gradients to the problem's signal, dictionary and λ, and the rest of the result."""
    traced = recipe.unrolled and torch.is_grad_enabled() and any(t.requires_grad for t in problem.inputs())
    form, tensors = problem.taken_apart()
    codes, solved = _Solve.apply(_Order(form, recipe, init, hooks, traced), *tensors)
    return codes, solved.result


@dataclass(frozen=True)
class _Order:
    """The arguments that autograd passes through unopened."""

    form: dict[str, Any]
    recipe: Recipe
    init: State | None
    hooks: Sequence[IterationHook]
    traced: bool


@dataclass(frozen=True)
class _Solved:
    result: Result
    trace: Trace | None


@dataclass(frozen=True)
class _Memory:
    """What backward needs beside the saved tensors. It lives as long as the codes, so it is small."""

    form: dict[str, Any]
    recipe: Recipe
    backend: str
    outcome: Outcome
    needs: Needs
    trace_layout: TreeSpec


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(order: _Order, *tensors: Any) -> tuple[Tensor, _Solved]:
        problem = CodingProblem.put_together(order.form, tensors)
        result, trace = solve(problem, order.recipe, order.init, order.hooks, order.traced)
        # A new tensor object, or the one that the caller keeps would join the graph.
        return result.codes.detach(), _Solved(result, trace)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, _Solved]) -> None:
        (order, *tensors), (codes, solved) = inputs, output
        recorded, layout = tree_flatten(solved.trace)
        needs = Needs(*(tensor.requires_grad for tensor in tensors[1:3]))
        result = solved.result
        ctx.memory = _Memory(order.form, order.recipe, result.backend, result.outcome, needs, layout)
        ctx.save_for_backward(codes, *tensors, *recorded)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor, _: None) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        gradients = _Pullback.apply(ctx.memory, upstream, *ctx.saved_tensors)
        wanted = zip_longest(gradients, ctx.needs_input_grad[1:])
        return None, *(gradient if want else None for gradient, want in wanted)


class _Pullback(torch.autograd.Function):
    @staticmethod
    def forward(memory: _Memory, upstream: Tensor, codes: Tensor, *saved: Any) -> tuple[Tensor, ...]:
        own = len(saved) - memory.trace_layout.num_leaves
        problem = CodingProblem.put_together(memory.form, saved[:own])
        trace, inputs = tree_unflatten(saved[own:], memory.trace_layout), problem.inputs()
        if not len(codes):
            return tuple(map(torch.zeros_like, inputs))
        codes, upstream = plain(codes), plain(upstream)
        usable = memory.outcome.status != Status.NON_FINITE
        if codes.device.type != "cpu" or not usable.all():
            problem = problem.without_unusable(usable)
            codes, upstream = (torch.where(per_sample(usable, codes), t, 0.0) for t in (codes, upstream))
        with full_precision(codes.device):
            if trace is None:
                gradients = implicit_gradients(
                    problem, memory.recipe, memory.backend, codes, upstream, memory.needs
                )
            else:
                upstream = torch.where(codes != 0, upstream, 0.0)
                gradients = follow_back(
                    trace, problem, memory.recipe.solver, memory.outcome, upstream, memory.needs
                )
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
