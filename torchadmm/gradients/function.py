"""The solve as an autograd function.

Inside `forward` every tensor is a plain one, also under `torch.func`, so any back end can run there. The
backward pass is a second function for the same reason.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import TreeSpec, tree_flatten, tree_unflatten

from ..admm.replay import Recording, replayed_gradients
from ..core.devices import plain, precise_dtype
from ..core.precision import full_precision
from ..core.saved_tensors import outside_saved_tensor_hooks
from ..model.attempt import Attempt, Observers
from ..model.coding_problem import TENSORS, CodingProblem, Gradients, Kind, Needs
from ..model.curvature import has_vertex, is_smooth_on_support
from ..model.operators import per_sample
from ..model.outcome import Outcome, Status
from ..model.settings import Settings
from ..model.state import State
from ..progress import IterationHook
from ..solve.backends import switch_off_or_raise
from ..solve.polish import polished_codes, polished_state
from ..solve.prepare import prepare
from ..solve.run import solve
from ..solve.steps import differentiable_step
from ..solve.table import choose_route, takes_dictionaries_together
from .at_vertex import check_in_reach, vertex_gradients
from .first_only import FORWARD_MODE, Pullback, row_by_row
from .on_support import DEFAULT_RTOL, support_gradients
from .solved import Solved, one_dictionary_at_a_time
from .through_prox import prox_gradients


def differentiable_solve(
    given: CodingProblem,
    settings: Settings,
    init: State | None = None,
    hooks: Sequence[IterationHook] | None = None,
    known: tuple[Tensor, Outcome] | None = None,
) -> Solved:
    """With `known` codes and their outcome, the lasso is not solved again for its implicit gradient."""
    if given.kind is Kind.MATRICES and not takes_dictionaries_together(given, settings, hooks is not None):

        def solve_part(part: CodingProblem, rows: Tensor) -> Solved:
            own = (
                None if known is None else (known[0][rows], Outcome(*(c[rows] for c in known[1]._columns())))
            )
            return differentiable_solve(
                part, settings, init and init.fitted_to(given).select(rows), hooks, own
            )

        return one_dictionary_at_a_time(given, solve_part)
    with full_precision(given.signal.device):
        prepared = prepare(given, settings)
        problem = prepared.problem
        codes = prepared.own_codes(known[0]) if known and problem.is_lasso and not settings.unrolled else None
        needs_gradient = torch.is_grad_enabled() and any(t.requires_grad for t in problem.inputs())
        values, tensors = problem.taken_apart()
        observers = Observers(hooks, as_given=prepared.given_iterates)
        order = _Order(
            values, settings, prepared.warm_start(init), observers, needs_gradient, known and known[1]
        )
        own_codes, background, tap, report = _Solve.apply(order, codes, *tensors)
    codes = prepared.given_codes(own_codes)
    if prepared.factor is None and codes.requires_grad:
        codes = codes.clone()  # The backward pass needs the codes, and the next layer may work in place.
    # Weights move a bound on the residual, whose price is known only through the codes.
    moves_bound = (
        not problem.terms.loss.uses_lmbda and problem.weights is not None and problem.weights.requires_grad
    )
    return Solved(
        codes.contiguous(),
        background if problem.terms.background else None,
        prepared._replace(problem=replace(problem, memo=None)),
        report.result,
        own_codes if settings.unrolled or moves_bound else None,
        tap if settings.polishes_for_gradient and given.dictionary.requires_grad and needs_gradient else None,
    )


@dataclass(frozen=True)
class _Order:
    """The arguments that autograd passes through unopened."""

    values: dict[str, Any]
    settings: Settings
    init: State | None
    observers: Observers
    needs_gradient: bool
    known: Outcome | None


@dataclass(frozen=True)
class _Report:
    result: Attempt
    record: Recording | list[Any] | None
    """What the gradient needs beside the codes: the iterations, or the tensors of the last state."""


@dataclass(frozen=True)
class _Memory:
    """What backward needs beside the saved tensors. It lives as long as the codes, so it is small."""

    values: dict[str, Any]
    settings: Settings
    outcome: Outcome
    exact: Tensor
    needs: Needs
    layout: TreeSpec


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(
        order: _Order, known_codes: Tensor | None, *tensors: Any
    ) -> tuple[Tensor, Tensor, Tensor, _Report]:
        problem = CodingProblem.put_together(order.values, tensors)
        init = order.init
        record = None
        if order.needs_gradient and order.settings.unrolled:
            record = Recording([], None if init is None else init.mapped(plain).tensors())
        if known_codes is None or order.known is None:
            observers = order.observers._replace(schedule=None if record is None else record.schedule)
            result = solve(problem, order.settings, init, observers)
        else:
            result = Attempt.at(
                problem, plain(known_codes), order.known, torch.zeros_like(order.known.converged)
            )
        keeps_state = order.needs_gradient and record is None and not problem.is_least_squares
        report = _Report(result, result.make_state().tensors() if keeps_state else record)
        background = result.codes.new_zeros(()) if result.background is None else result.background.clone()
        # A new tensor object, or the one that the caller keeps would join the graph.
        return (
            result.codes.detach(),
            background,
            background.new_zeros(()).expand_as(problem.signal),
            report,
        )

    @staticmethod
    def setup_context(
        ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor, Tensor, _Report]
    ) -> None:
        order, _, *tensors = inputs
        codes, _, _, report = output
        leaves, layout = tree_flatten(report.record)
        needs = Needs(*(tensor.requires_grad for tensor in tensors[1:3]))
        ctx.memory = _Memory(
            order.values, order.settings, report.result.outcome, report.result.exact, needs, layout
        )
        leaves = [torch.tensor(leaf, device="cpu") if isinstance(leaf, int) else leaf for leaf in leaves]
        ctx.save_for_backward(codes, *tensors, *leaves)

    @staticmethod
    def backward(ctx: Any, *upstream: Any) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        gradients = _Pullback.apply(ctx.memory, *upstream[:3], *ctx.saved_tensors)
        pairs = zip_longest(gradients, ctx.needs_input_grad[2:])
        return None, None, *(gradient if wanted else None for gradient, wanted in pairs)

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Any:
        raise RuntimeError(FORWARD_MODE)


class _Pullback(Pullback):
    @staticmethod
    def forward(
        memory: _Memory, to_codes: Tensor, to_background: Tensor, to_tap: Tensor, codes: Tensor, *saved: Any
    ) -> tuple[Tensor, ...]:
        problem = CodingProblem.put_together(memory.values, saved[: len(TENSORS)])
        leaves = [tensor if tensor is None else plain(tensor) for tensor in saved[len(TENSORS) :]]
        inputs = problem.inputs()
        codes = plain(codes)
        if not len(codes):
            return tuple(map(torch.zeros_like, inputs))
        upstream = [plain(to_codes), plain(to_background)][: 1 + bool(problem.terms.background)]
        usable = memory.outcome.status != Status.NON_FINITE
        if codes.device.type != "cpu" or not usable.all():
            problem = problem.without_unusable(usable)
            codes, *upstream = (torch.where(per_sample(usable, t), t, 0.0) for t in (codes, *upstream))
        with full_precision(codes.device), outside_saved_tensor_hooks():
            record = tree_unflatten(leaves, memory.layout)
            while True:
                try:
                    gradients, optimum = _gradients(problem, memory, record, codes, upstream)
                    break
                except Exception as error:
                    switch_off_or_raise(error, memory.settings.solver)
            if optimum is not codes and gradients[1] is not None and to_tap.any():
                slope = torch.where(per_sample(usable, to_tap), plain(to_tap), 0.0)
                gradients[1].add_(problem.operator.outer(optimum.to(codes.dtype) - codes, slope))
        return tuple(
            like.new_zeros(()) if g is None else g.to(like.dtype)
            for g, like in zip(gradients, inputs, strict=True)
        )

    @staticmethod
    def vmap(info: Any, in_dims: Sequence[int | None], *arguments: Any) -> Any:
        """One backward solve for each row of a Jacobian."""
        return row_by_row(_Pullback.apply, info.batch_size, in_dims, arguments)


def _gradients(
    problem: CodingProblem, memory: _Memory, record: Any, codes: Tensor, upstream: list[Tensor]
) -> tuple[Gradients, Tensor]:
    """With the codes at which they were taken."""
    settings = memory.settings
    outcome = memory.outcome
    if record is None:
        codes = polished_codes(problem, settings, codes, outcome, memory.exact)
        return support_gradients(
            problem, settings, State(codes, problem.signal), upstream, memory.needs
        ), codes
    given = problem
    if problem.is_lasso:
        upstream = [torch.where(codes != 0, upstream[0], 0.0)]
    else:  # A sample whose codes were known to be zero has codes that stay so.
        moves = (outcome.n_iter > 0) | codes.flatten(1).any(1)
        precise = choose_route(problem, settings, has_hooks=False, needs_optimum=False).precise
        problem = replace(problem.to(precise_dtype(codes)) if precise else problem, memo=None)
        upstream = [torch.where(per_sample(moves, t), t, 0.0).to(problem.signal.dtype) for t in upstream]
    if isinstance(record, Recording):
        make_step = differentiable_step(problem, settings)
        return replayed_gradients(record, problem, settings, make_step, outcome.n_iter, upstream), codes
    state = State(*record).fitted_to(problem)
    if has_vertex(problem):
        check_in_reach(problem, codes)
    state = polished_state(problem, settings, state, outcome)
    if settings.polishes_for_gradient and is_smooth_on_support(problem):
        return support_gradients(given, settings, state, upstream, memory.needs), state.codes
    if settings.polishes_for_gradient and has_vertex(problem):
        rtol = settings.backward_rtol or DEFAULT_RTOL[torch.float32]
        if (gradients := vertex_gradients(problem, state, upstream[0], rtol)) is not None:
            return gradients, state.codes
    return prox_gradients(problem, settings, state, upstream, codes.dtype), state.codes
