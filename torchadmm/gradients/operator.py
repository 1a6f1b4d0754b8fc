"""The converged solve as one opaque operation, for compiled, exported and traced graphs, and for `vmap`.

Nothing passes from the forward to the backward pass but tensors. So the lasso's implicit gradient starts
from the codes, and any other solves again.
"""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from ..core.devices import is_traced
from ..core.memo import Memo
from ..core.saved_tensors import outside_saved_tensor_hooks
from ..model.coding_problem import CodingProblem
from ..model.result import Result
from ..solve.description import read
from ..solve.table import SMALL_DICTIONARY
from .first_only import FORWARD_MODE, Pullback, row_by_row
from .function import differentiable_solve

RESTORED_KEYS = (
    "Conjugate",
    "Negative",
    "ZeroTensor",
    "ADInplaceOrView",
    "FuncTorchDynamicLayerFrontMode",
    "FuncTorchDynamicLayerBackMode",
    "FuncTorchGradWrapper",
)
INPUTS = "Tensor signal, Tensor dictionary, Tensor lmbda, Tensor? observed"
WAITS_ON_HOST = (torch.Tag.cudagraph_unsafe,)
N_INPUTS = 3
N_RESULTS = 6
"""The tensors that gradients reach; the codes and the columns of the outcome."""


def opaque_solve(problem: CodingProblem, descriptions: tuple[str, str]) -> Result:
    """Solve as one operation, given the text of its settings without a gradient and with one."""
    tensors = (problem.signal, problem.dictionary, problem.lmbda, problem.mask_or_weights)
    # An exported graph may be run either way, and shows which by its tensors then.
    is_known = not getattr(torch.compiler, "is_exporting", bool)() and not torch.jit.is_tracing()
    description = descriptions[is_known and torch.is_grad_enabled() and _need_gradients(tensors)]
    codes, *columns = (_solve_op if is_traced() else _Batchable.apply)(description, *tensors)
    return replace(Result.at(problem, codes.detach(), columns, columns[0] < 0), codes=codes)


def _need_gradients(tensors: Sequence[Any]) -> bool:
    return any([tensor is not None and tensor.requires_grad for tensor in tensors])


@contextmanager
def _as_in_eager_mode() -> Iterator[None]:
    """Restore the dispatcher inside an operator's body, where `conj()` would silently do nothing."""
    with torch.inference_mode(False), ExitStack() as stack:
        for name in RESTORED_KEYS:
            stack.enter_context(
                torch._C._SetExcludeDispatchKeyGuard(getattr(torch._C.DispatchKey, name), False)
            )
        yield


def _inputs(tensors: Sequence[Any]) -> Sequence[Tensor]:
    """The tensors that gradients reach. The last is left out unless it holds weights."""
    return tensors if tensors[-1] is not None and tensors[-1].is_floating_point() else tensors[:-1]


@lru_cache(16)
def _memo(description: str, shape: torch.Size) -> Memo:
    return Memo()


def _problem(description: str, signal: Tensor, dictionary: Tensor, lmbda: Tensor, last: Any) -> CodingProblem:
    """The problem of an operator's arguments. The `last` is a boolean mask, weights, or None."""
    given = {"weights" if last is not None and last.is_floating_point() else "observed": last}
    memo = _memo(description, dictionary.shape) if dictionary.ndim == signal.ndim else None
    return CodingProblem(signal, dictionary, lmbda, **given, **read(description)[1], memo=memo)


@_as_in_eager_mode()
def _solve(
    description: str, signal: Tensor, dictionary: Tensor, lmbda: Tensor, observed: Tensor | None
) -> list[Tensor]:
    """The operator's body. It returns the codes, and then the fields of an `Outcome`."""
    settings = read(description)[0]
    if _need_gradients((signal, dictionary, lmbda, observed)):
        settings = settings.with_gradient
    with torch.no_grad():  # A compiled graph reuses its buffers, and the memo keeps the dictionary.
        solved = differentiable_solve(
            _problem(description, signal, dictionary.clone(), lmbda, observed), settings
        )
    solved.result.complain(settings)
    columns = (column.clone(memory_format=torch.contiguous_format) for column in solved.result._columns())
    return [solved.codes.contiguous(), *columns]


@_as_in_eager_mode()
@outside_saved_tensor_hooks()
def _pull_back(
    description: str,
    upstream: Tensor,
    results: Sequence[Tensor],
    signal: Tensor,
    dictionary: Tensor,
    lmbda: Tensor,
    observed: Tensor | None,
) -> list[Tensor]:
    """The body of the backward operator. It returns the gradients of `_inputs`."""
    settings = read(description)[0]

    def codes(*inputs: Tensor) -> Tensor:
        tensors: Any = (*inputs, observed)[: N_INPUTS + 1]
        problem = replace(_problem(description, *tensors), memo=None)
        return differentiable_solve(problem, settings, known=(results[0], results[1])).codes

    gradients = torch.func.vjp(codes, *_inputs((signal, dictionary, lmbda, observed)))[1](
        upstream, create_graph=False
    )
    return [gradient.detach().clone(memory_format=torch.contiguous_format) for gradient in gradients]


_solve_op = torch.library.custom_op(
    "torchadmm::solve",
    _solve,
    mutates_args=(),
    schema=f"(str description, {INPUTS}) -> Tensor[]",
    tags=WAITS_ON_HOST,
)
_pull_back_op = torch.library.custom_op(
    "torchadmm::solve_backward",
    _pull_back,
    mutates_args=(),
    schema=f"(str description, Tensor upstream, Tensor[] results, {INPUTS}) -> Tensor[]",
    tags=WAITS_ON_HOST,
)


@_solve_op.register_fake
def _solve_shapes(description: str, signal: Tensor, dictionary: Tensor, *others: Any) -> list[Tensor]:
    geometry = read(description)[1]["geometry"]
    batch = signal.shape[0]
    grid = () if geometry is None else geometry.output(signal.shape[2:])
    dtypes = (torch.long, torch.long, signal.dtype, signal.dtype, signal.dtype)
    return [
        signal.new_empty(batch, dictionary.shape[-signal.ndim], *grid),
        *(signal.new_empty(batch, dtype=d) for d in dtypes),
    ]


@_pull_back_op.register_fake
def _pull_back_shapes(description: str, upstream: Tensor, results: Any, *tensors: Tensor) -> list[Tensor]:
    return [tensor.new_empty(tensor.shape) for tensor in _inputs(tensors)]


def _remember(ctx: Any, inputs: tuple[Any, ...], output: Sequence[Tensor]) -> None:
    ctx.description = inputs[0]
    ctx.mark_non_differentiable(*output[1:])
    # A copy, as the next layer may work in place.
    ctx.save_for_backward(output[0].detach().clone(), *output[1:], *inputs[1:])


def _padded(gradients: Sequence[Tensor], ctx: Any) -> tuple[Tensor | None, ...]:
    return None, *gradients, *[None] * (len(ctx.saved_tensors) - N_RESULTS - len(gradients))


def _backward(ctx: Any, upstreams: Sequence[Tensor]) -> tuple[Tensor | None, ...]:
    saved = ctx.saved_tensors
    return _padded(
        _pull_back_op(ctx.description, upstreams[0], list(saved[:N_RESULTS]), *saved[N_RESULTS:]), ctx
    )


_solve_op.register_autograd(_backward, setup_context=_remember)


def _joined(count: int, in_dims: Sequence[int | None], arguments: Sequence[Any]) -> list[Any] | None:
    """The arguments with the mapped axis among the samples, or None if each row needs a call of its own.

    They begin with the description, and end with the signal, the dictionary, λ and the weights.
    """
    stacks = [
        (t[None] if dim is None else t.movedim(dim, 0)) if isinstance(t, Tensor) else t
        for t, dim in zip(arguments, in_dims, strict=True)
    ]
    signal, dictionary = stacks[-4:-2]
    batch = signal.shape[1]
    has_own = dictionary.ndim > signal.ndim
    if in_dims[-3] is not None and not has_own:
        if signal.ndim > 3 or batch * dictionary[0].numel() > SMALL_DICTIONARY:
            return None
        stacks[-3] = dictionary[:, None]
        has_own = True
    if not read(arguments[0])[0].solver.per_sample:
        return None
    joined = list(arguments)
    for i, stack in enumerate(stacks):
        if isinstance(stack, Tensor) and (has_own or i != len(stacks) - 3):
            joined[i] = stack.expand(count, batch, *stack.shape[2:]).flatten(0, 1).contiguous()
    return joined


def _solve_batches(function: Any, count: int, in_dims: Sequence[int | None], arguments: Sequence[Any]) -> Any:
    if (joined := _joined(count, in_dims, arguments)) is None:
        return row_by_row(function, count, in_dims, arguments)
    return tuple(result.unflatten(0, (count, -1)) for result in function(*joined)), (0,) * N_RESULTS


@_solve_op.register_vmap
def _solve_op_batches(info: Any, in_dims: Sequence[int | None], *arguments: Any) -> Any:
    results, dims = _solve_batches(_solve_op, info.batch_size, in_dims, arguments)
    return list(results), list(dims)


class _Batchable(torch.autograd.Function):
    """The solve for `torch.func`, whose `grad` does not take a custom operator's backward rule."""

    @staticmethod
    def forward(description: str, *tensors: Any) -> tuple[Tensor, ...]:
        return tuple(_solve(description, *tensors))

    setup_context = staticmethod(_remember)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor, *others: Any) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        return _padded(_BatchablePullback.apply(ctx.description, upstream, *ctx.saved_tensors), ctx)

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Any:
        raise RuntimeError(FORWARD_MODE)

    @staticmethod
    def vmap(info: Any, in_dims: Sequence[int | None], *arguments: Any) -> Any:
        return _solve_batches(_Batchable.apply, info.batch_size, in_dims, arguments)


class _BatchablePullback(Pullback):
    """The backward pass of `_Batchable`."""

    @staticmethod
    def forward(description: str, upstream: Tensor, *saved: Any) -> tuple[Tensor, ...]:
        return tuple(_pull_back(description, upstream, saved[:N_RESULTS], *saved[N_RESULTS:]))

    @staticmethod
    def vmap(info: Any, in_dims: Sequence[int | None], *arguments: Any) -> Any:
        """Join the rows into one batch, unless they share a dictionary and each need its gradient."""
        joined = None if in_dims[-3] is None else _joined(info.batch_size, in_dims, arguments)
        if joined is None:
            return row_by_row(_BatchablePullback.apply, info.batch_size, in_dims, arguments)
        gradients = []
        for gradient, given, dim in zip(
            _BatchablePullback.apply(*joined), arguments[-4:], in_dims[-4:], strict=False
        ):
            shape = (given if dim is None else given.select(dim, 0)).shape
            stack = gradient.unflatten(0, (info.batch_size, -1))
            gradients.append(
                stack.sum(1) if stack.ndim > 1 + len(shape) else stack.sum_to_size(len(stack), *shape)
            )
        return tuple(gradients), (0,) * len(gradients)
