"""Getting along with activation checkpointing, which watches the tensors that a layer makes."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils import _python_dispatch as modes

from .devices import is_traced


@contextmanager
def outside_saved_tensor_hooks() -> Iterator[None]:
    """Suspend the hooks of checkpointing and `save_on_cpu`, which `torch.func` refuses."""
    autograd = torch._C._autograd
    with ExitStack() as undo:
        while not is_traced() and (hooks := autograd._top_saved_tensors_default_hooks(True)):
            autograd._pop_saved_tensors_default_hooks()
            undo.callback(autograd._push_saved_tensors_default_hooks, *hooks)
        yield


def checkpoint_hook() -> Callable[..., object] | None:
    """The hook by which a checkpoint that is not reentrant watches saved tensors, if one is running."""
    hooks = torch._C._autograd._top_saved_tensors_default_hooks(True)
    return hooks[0] if hooks and getattr(hooks[0], "__module__", "") == "torch.utils.checkpoint" else None


def is_checkpointed() -> bool:
    """Whether the backward pass may run this call again, and expect the same operations."""
    if is_traced() or torch.is_inference_mode_enabled():
        return False
    # A reentrant checkpoint is an autograd function, whose forward pass turns forward mode off.
    return not torch._C._is_fwd_grad_enabled() or checkpoint_hook() is not None


def is_in_backward() -> bool:
    return torch._C._current_graph_task_id() != -1


def _is_checkpointed_selectively() -> bool:
    return not is_traced() and type(modes._get_current_dispatch_mode()).__module__ == "torch.utils.checkpoint"


@contextmanager
def outside_selective_checkpoint() -> Iterator[None]:
    """Suspend a selective checkpoint, which needs the same operations in both passes."""
    with ExitStack() as undo:
        while _is_checkpointed_selectively():
            undo.enter_context(modes._pop_mode_temporarily())
        yield


class Arithmetic(NamedTuple):
    """Elementwise operations, each of which may overwrite its first argument."""

    add: Callable[..., Tensor]
    sub: Callable[..., Tensor]
    mul: Callable[..., Tensor]
    div: Callable[..., Tensor]
    sign: Callable[..., Tensor]


IN_PLACE = Arithmetic(Tensor.add_, Tensor.sub_, Tensor.mul_, Tensor.div_, Tensor.sign_)
COPYING = Arithmetic(torch.add, torch.sub, torch.mul, torch.div, torch.sign)


def arithmetic() -> Arithmetic:
    """The operations to use now: in place, unless a graph or a selective checkpoint may keep any result."""
    return COPYING if is_traced() or _is_checkpointed_selectively() else IN_PLACE
