"""A solve with other terms as an autograd function, in the manner of `function.py`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import TreeSpec, tree_flatten, tree_map_only, tree_unflatten

from ..core.outcome import Outcome, Status
from ..core.progress import IterationHook
from ..model.coding_problem import TENSORS, CodingProblem
from ..model.composite import Point
from ..model.devices import full_precision, plain
from ..model.operators import per_sample
from ..model.state import State
from ..solving.composite_solve import Record, as_solved, as_state, replay, solve_composite
from ..solving.forms import state_for
from ..solving.iterating import Result, empty_result
from ..solving.recipe import Recipe
from .composite_implicit import implicit_value
from .first_only import FORWARD_MODE, Pullback, row_by_row
from .function import Solved
from .implicit import DEFAULT_RTOL, report_backward

INPUTS = ("signal", "dictionary", "lmbda", "weights")


def differentiable_composite(
    problem: CodingProblem, recipe: Recipe, init: State | None = None, hooks: Sequence[IterationHook] = ()
) -> Solved:
    if not len(problem.signal):
        result = empty_result(problem)
        codes = result.codes + problem.dictionary.sum()
        return Solved(codes, problem, result, codes, problem.signal)
    values, tensors = problem.taken_apart()
    init = state_for(init, problem, None)
    with full_precision(problem.signal.device):
        codes, background, report = _Solve.apply(_Order(values, recipe, init, hooks), *tensors)
    # The weights move a constraint, and its price is known only through the codes.
    moves_bound = (
        problem.terms
        and not problem.terms.loss.uses_lmbda
        and problem.weights is not None
        and problem.weights.requires_grad
    )
    followed = codes if recipe.unrolled or moves_bound else None
    return Solved(codes.clone(), replace(problem, memo=None), report.result, followed, background)


@dataclass(frozen=True)
class _Order:
    values: dict[str, Any]
    recipe: Recipe
    init: State | None
    hooks: Sequence[IterationHook]


@dataclass(frozen=True)
class _Report:
    result: Result
    record: Record


@dataclass(frozen=True)
class _Memory:
    values: dict[str, Any]
    recipe: Recipe
    outcome: Outcome
    layout: TreeSpec


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(order: _Order, *tensors: Any) -> tuple[Tensor, Tensor, _Report]:
        problem = CodingProblem.put_together(order.values, tensors)
        record, outcome, backend = solve_composite(problem, order.recipe, order.init, order.hooks)
        point, rho, dtype = record.point, outcome.rho, problem.signal.dtype
        outcome = Outcome(
            *(c.to(dtype) if c.is_floating_point() else c for c in outcome._columns()), _trail=outcome._trail
        )
        result = Result(point.codes.to(dtype), outcome, backend, lambda: as_state(point, rho))
        return result.codes.detach(), point.background.to(dtype, copy=True), _Report(result, record)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor, _Report]) -> None:
        (order, *tensors), (recorded, layout) = inputs, tree_flatten(output[2].record)
        ctx.memory = _Memory(order.values, order.recipe, output[2].result.outcome, layout)
        ctx.save_for_backward(*tensors, *recorded)

    @staticmethod
    def backward(ctx: Any, to_codes: Tensor, to_background: Tensor, _: None) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        gradients = dict(
            zip(
                INPUTS, _Pullback.apply(ctx.memory, to_codes, to_background, *ctx.saved_tensors), strict=False
            )
        )
        return None, *(gradients.get(name) for name in TENSORS)

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Any:
        raise RuntimeError(FORWARD_MODE)


class _Pullback(Pullback):
    @staticmethod
    def forward(memory: _Memory, to_codes: Tensor, to_background: Tensor, *saved: Any) -> tuple[Tensor, ...]:
        given, recipe = CodingProblem.put_together(memory.values, saved[: len(TENSORS)]), memory.recipe
        usable = memory.outcome.status != Status.NON_FINITE
        problem = replace(as_solved(given.without_unusable(usable)), memo=None)
        record = tree_map_only(Tensor, plain, tree_unflatten(saved[len(TENSORS) :], memory.layout))
        # A sample that took no iteration has codes that stay at zero.
        counted = per_sample(usable & (memory.outcome.n_iter > 0), to_codes)
        upstream = tuple(
            torch.where(counted, plain(g), 0.0).to(problem.signal.dtype) for g in (to_codes, to_background)
        )

        def unrolled(problem: CodingProblem, plain: CodingProblem = problem) -> Tensor:
            point = replay(problem, plain, recipe, record, memory.outcome.n_iter)
            return (point.codes * upstream[0]).sum() + (point.background * upstream[1]).sum()

        with full_precision(problem.signal.device):
            value: Any = unrolled
            if not recipe.unrolled:
                point = Point(*(values.nan_to_num(0.0) for values in record.point))
                rtol = recipe.backward_rtol or DEFAULT_RTOL[given.signal.dtype]
                value, residual = implicit_value(
                    problem, point, record.units, upstream, rtol, recipe.backward_max_iter
                )
                report_backward(residual, residual > 10 * rtol, rtol, recipe)
            inputs = {name: tensor for name in INPUTS if (tensor := getattr(problem, name)) is not None}
            gradients = torch.func.grad(lambda inputs: value(replace(problem, **inputs)))(inputs)
        return tuple(gradient.to(given.signal.dtype) for gradient in gradients.values())

    @staticmethod
    def vmap(info: Any, in_dims: Sequence[int | None], *arguments: Any) -> Any:
        return row_by_row(_Pullback.apply, info.batch_size, in_dims, arguments)
