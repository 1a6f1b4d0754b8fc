"""The solve as an autograd function.

Inside `forward` every tensor is a plain one, also under `torch.func`, so any back end can run there. The
backward pass is a second function for the same reason.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import TreeSpec, tree_flatten, tree_unflatten

from ..core.outcome import Outcome, Status
from ..core.progress import IterationHook
from ..model.coding_problem import CodingProblem, Needs
from ..model.devices import full_precision, plain
from ..model.operators import per_sample
from ..model.state import State
from ..solving.backend import choose_backend
from ..solving.forms import choose_form, state_for
from ..solving.iterating import Result
from ..solving.recipe import Recipe
from ..solving.scaling import equilibrated
from ..solving.solve import solve
from ..solving.trace import Trace, follow_back
from .first_only import FORWARD_MODE, Pullback, row_by_row
from .implicit import implicit_gradients


class Solved(NamedTuple):
    codes: Tensor
    """Those of the problem as it was given, with gradients to its signal, dictionary and λ."""
    problem: CodingProblem
    """In the form that was solved, like the rest."""
    result: Result
    unrolled_codes: Tensor | None
    """With their gradient, if that of the objective must pass through them."""
    background: Tensor | None = None


def differentiable_solve(
    given: CodingProblem,
    recipe: Recipe,
    init: State | None = None,
    hooks: Sequence[IterationHook] = (),
    known: tuple[Tensor, Outcome] | None = None,
) -> Solved:
    """With `known` codes and their outcome nothing is solved, and they are given their implicit gradient."""
    form = choose_form(given, recipe.solver, recipe.centred)
    given, factor = equilibrated(given, recipe, factorised=form is not None or not given.grid)
    problem = given if form is None else form.problem(given)
    codes, outcome = known or (None, None)
    if codes is not None:
        codes = codes if factor is None else codes / factor
        codes = codes if form is None else form.placed(codes)

    traced = recipe.unrolled and torch.is_grad_enabled() and any(t.requires_grad for t in problem.inputs())
    values, tensors = problem.taken_apart()
    order = _Order(values, recipe, state_for(init, given, form, factor), hooks, traced, outcome)
    with full_precision(problem.signal.device):
        solved_codes, report = _Solve.apply(order, codes, *tensors)
    result, make_state = report.result, report.result.make_state
    result.make_state = lambda: replace(make_state(), scale=factor)

    codes = solved_codes if form is None else form.visible(solved_codes)
    if factor is not None:
        codes = codes * factor
    elif codes.requires_grad:  # The backward pass needs the codes, and the next layer may work in place.
        codes = codes.clone()
    unrolled_codes = solved_codes if recipe.unrolled else None
    return Solved(codes.contiguous(), replace(problem, memo=None), result, unrolled_codes)


@dataclass(frozen=True)
class _Order:
    """The arguments that autograd passes through unopened."""

    values: dict[str, Any]
    recipe: Recipe
    init: State | None
    hooks: Sequence[IterationHook]
    traced: bool
    known: Outcome | None


@dataclass(frozen=True)
class _Report:
    result: Result
    trace: Trace | None


@dataclass(frozen=True)
class _Memory:
    """What backward needs beside the saved tensors. It lives as long as the codes, so it is small."""

    values: dict[str, Any]
    recipe: Recipe
    backend: str
    outcome: Outcome
    needs: Needs
    trace_layout: TreeSpec


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(order: _Order, known_codes: Tensor, *tensors: Any) -> tuple[Tensor, _Report]:
        problem = CodingProblem.put_together(order.values, tensors)
        if order.known is None:
            result, trace = solve(problem, order.recipe, order.init, order.hooks, order.traced)
        else:
            codes, backend = plain(known_codes), choose_backend(problem, order.recipe.solver)
            result, trace = Result(codes, order.known, backend, lambda: State.at(problem, codes)), None
        # A new tensor object, or the one that the caller keeps would join the graph.
        return result.codes.detach(), _Report(result, trace)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, _Report]) -> None:
        (order, _, *tensors), (codes, solved) = inputs, output
        recorded, layout = tree_flatten(solved.trace)
        needs = Needs(*(tensor.requires_grad for tensor in tensors[1:3]))
        result = solved.result
        ctx.memory = _Memory(order.values, order.recipe, result.backend, result.outcome, needs, layout)
        ctx.save_for_backward(codes, *tensors, *recorded)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor, _: None) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        gradients = _Pullback.apply(ctx.memory, upstream, *ctx.saved_tensors)
        wanted = zip_longest(gradients, ctx.needs_input_grad[2:])
        return None, None, *(gradient if want else None for gradient, want in wanted)

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Any:
        raise RuntimeError(FORWARD_MODE)


class _Pullback(Pullback):
    @staticmethod
    def forward(memory: _Memory, upstream: Tensor, codes: Tensor, *saved: Any) -> tuple[Tensor, ...]:
        own = len(saved) - memory.trace_layout.num_leaves
        problem = CodingProblem.put_together(memory.values, saved[:own])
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
    def vmap(info: Any, in_dims: Sequence[int | None], *arguments: Any) -> Any:
        """One backward solve for each row of a Jacobian."""
        return row_by_row(_Pullback.apply, info.batch_size, in_dims, arguments)
