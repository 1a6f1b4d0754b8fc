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
from ..core.devices import is_plain, is_transformed, plain, precise_dtype
from ..core.per_sample import per_sample
from ..core.precision import full_precision
from ..core.saved_tensors import outside_saved_tensor_hooks
from ..model.coding_problem import CodingProblem, Gradients, Needs
from ..model.curvature import has_vertex, is_smooth_on_support
from ..model.outcome import Status
from ..model.problem_data import TENSORS
from ..model.request import Request
from ..model.result import Result
from ..model.settings import Settings
from ..model.state import State
from ..progress import IterationHook
from ..solve.backends import switch_off_or_raise
from ..solve.form import prepare
from ..solve.run import solve
from ..solve.steps import differentiable_step
from ..solve.table import Route, takes_whole_batch
from .at_vertex import check_in_reach, vertex_gradients
from .first_only import FORWARD_MODE, Pullback, row_by_row
from .on_support import DEFAULT_RTOL, support_gradients
from .solved import Solved, one_dictionary_at_a_time
from .through_prox import prox_gradients


def differentiable_solve(
    given: CodingProblem,
    settings: Settings,
    init: State | None = None,
    hooks: Sequence[IterationHook] = (),
    known: tuple[Tensor, Tensor] | None = None,
) -> Solved:
    """Solve a problem, with gradients for its tensors.

    `known` are the codes and the status of an earlier solve, which is all that the lasso's gradient needs.
    """
    if not takes_whole_batch(given, settings, bool(hooks)):

        def solve_part(part: CodingProblem, rows: Tensor) -> Solved:
            start = init and init.fitted_to(given).select(rows)
            return differentiable_solve(
                part, settings, start, hooks, known and (known[0][rows], known[1][rows])
            )

        return one_dictionary_at_a_time(given, solve_part)
    with full_precision(given.signal.device):
        prepared = prepare(given, settings)
        problem = prepared.problem
        inputs = problem.inputs()
        if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in inputs):
            settings = settings.with_gradient
        request = Request(problem, settings, hooks=hooks, as_given=prepared.given_iterates)
        if init is not None:
            start = prepared.warm_start(init)
            request = replace(request, codes=start.codes, make_state=lambda: start)
        if all(map(is_plain, inputs)) and not is_transformed():  # Autograd has nothing to follow.
            result = solve(request)
            own_codes = result.codes
            background = result.background
        else:
            is_known = known is not None and problem.is_least_squares and not settings.unrolled
            earlier = (prepared.own_codes(known[0]), known[1]) if known and is_known else (None, None)
            own_codes, background, result, _ = _Solve.apply(request, *earlier, *problem.tensors())
    codes = prepared.given_codes(own_codes)
    if prepared.factor is None and codes.requires_grad:
        codes = codes.clone()  # The backward pass needs the codes, and the next layer may work in place.
    # Under a bound on the residual, the objective's gradient for the weights must pass through the codes.
    weights = problem.weights
    moves_bound = not problem.terms.loss.uses_lmbda and weights is not None and weights.requires_grad
    return Solved(
        codes.contiguous(),
        background if problem.terms.background else None,
        prepared,
        result,
        own_codes if settings.unrolled or moves_bound else None,
    )


@dataclass(frozen=True)
class _Record:
    """What the gradient needs beside the codes: the iterations, or the tensors of the last state."""

    tensors: Recording | list[Any] | None


@dataclass(frozen=True)
class _Memory:
    """What backward needs beside the saved tensors. It lives as long as the codes, so it is small."""

    options: dict[str, Any]
    settings: Settings
    status: Tensor
    n_iter: Tensor
    needs: Needs
    layout: TreeSpec


class _Solve(torch.autograd.Function):
    """The forward pass. The request's tensors are passed beside it, so that autograd sees them."""

    @staticmethod
    def forward(
        request: Request, known_codes: Tensor | None, known_status: Tensor, *tensors: Any
    ) -> tuple[Tensor, Tensor, Result, _Record]:
        problem = CodingProblem.put_together(request.problem.options(), tensors)
        settings = request.settings
        request = replace(request, problem=problem)
        record: Any = None
        if settings.for_gradient and settings.unrolled:
            init = request.make_state()
            record = Recording([], None if init is None else init.mapped(plain).tensors())
            request.schedule = record.schedule
        if known_codes is None:
            result = solve(request)
        else:
            result = Result.unsolved(problem, plain(known_codes), plain(known_status))
        if settings.for_gradient and record is None and not problem.is_least_squares:
            record = result.make_state().tensors()
        background = result.codes.new_zeros(()) if result.background is None else result.background.clone()
        # A new tensor object, or the one that the caller keeps would join the graph.
        return result.codes.detach(), background, result, _Record(record)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Any, ...]) -> None:
        request, _, _, *tensors = inputs
        codes, _, result, record = output
        leaves, layout = tree_flatten(record.tensors)
        needs = Needs(tensors[1].requires_grad, tensors[2].requires_grad)
        options = request.problem.options()
        ctx.memory = _Memory(options, request.settings, result.status, result.n_iter, needs, layout)
        leaves = [torch.tensor(leaf, device="cpu") if isinstance(leaf, int) else leaf for leaf in leaves]
        ctx.save_for_backward(codes, *tensors, *leaves)

    @staticmethod
    def backward(ctx: Any, *upstream: Any) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        gradients = _SolveBackward.run(ctx.memory, *upstream[:2], *ctx.saved_tensors)
        pairs = zip_longest(gradients, ctx.needs_input_grad[3:])
        return None, None, None, *(gradient if wanted else None for gradient, wanted in pairs)

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Any:
        raise RuntimeError(FORWARD_MODE)


class _SolveBackward(Pullback):
    """The backward pass of `_Solve`."""

    @staticmethod
    def forward(
        memory: _Memory, to_codes: Tensor, to_background: Tensor, codes: Tensor, *saved: Any
    ) -> tuple[Tensor, ...]:
        problem = CodingProblem.put_together(memory.options, saved[: len(TENSORS)])
        leaves = [tensor if tensor is None else plain(tensor) for tensor in saved[len(TENSORS) :]]
        inputs = problem.inputs()
        codes = plain(codes)
        if not problem.n_samples:
            return tuple(map(torch.zeros_like, inputs))
        upstream = [plain(to_codes), plain(to_background)] if problem.terms.background else [plain(to_codes)]
        usable = memory.status != Status.NON_FINITE
        if not codes.is_cpu or not usable.all():
            problem = problem.without_unusable(usable)
            codes, *upstream = (torch.where(per_sample(usable, t), t, 0.0) for t in (codes, *upstream))
        with full_precision(codes.device), outside_saved_tensor_hooks():
            record = tree_unflatten(leaves, memory.layout)
            while True:
                try:
                    gradients = _gradients(problem, memory, record, codes, upstream)
                    break
                except Exception as error:
                    switch_off_or_raise(error, memory.settings.solver)
        pairs = zip(gradients, inputs, strict=True)
        return tuple(like.new_zeros(()) if found is None else found.to(like.dtype) for found, like in pairs)

    @staticmethod
    def vmap(info: Any, in_dims: Sequence[int | None], *arguments: Any) -> Any:
        """One backward solve for each row of a Jacobian."""
        return row_by_row(_SolveBackward.apply, info.batch_size, in_dims, arguments)


def _gradients(
    given: CodingProblem, memory: _Memory, record: Any, codes: Tensor, upstream: list[Tensor]
) -> Gradients:
    """The gradients of the problem's inputs: from one linear solve, or by replaying the iterations."""
    settings = memory.settings
    if record is None:
        return support_gradients(given, settings, State(codes, given.signal), upstream, memory.needs)
    problem = given
    if given.is_lasso:
        upstream = [torch.where(codes != 0, upstream[0], 0.0)]
    else:  # A sample whose codes were known to be zero has codes that stay so.
        moves = (memory.n_iter > 0) | codes.flatten(1).any(1)
        is_precise = Route(given, settings).is_precise
        problem = replace(given.to(precise_dtype(codes)) if is_precise else given, memo=None)
        upstream = [torch.where(per_sample(moves, t), t, 0.0).to(problem.dtype) for t in upstream]
    if isinstance(record, Recording):
        make_step = differentiable_step(problem, settings)
        return replayed_gradients(record, problem, settings, make_step, memory.n_iter, upstream, memory.needs)
    state = State(*record).fitted_to(problem)
    check_in_reach(problem, codes)
    if settings.needs_optimum and is_smooth_on_support(problem):
        return support_gradients(given, settings, state, upstream, memory.needs)
    if settings.needs_optimum and has_vertex(problem):
        rtol = settings.backward_rtol or DEFAULT_RTOL[torch.float32]
        if (gradients := vertex_gradients(problem, state, upstream[0], rtol)) is not None:
            return gradients
    return prox_gradients(problem, settings, state, upstream, codes.dtype)
