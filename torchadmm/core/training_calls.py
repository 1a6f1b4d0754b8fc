"""Helpers for state that each training call updates, under checkpointing and `DistributedDataParallel`.

Both functions ask PyTorch how they are being run. In a graph each is an operator, so that it asks every time.
"""

import weakref
from collections import deque
from typing import NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor
from torch.nn.parallel import DistributedDataParallel
from torch.utils.weak import WeakIdKeyDictionary

from .devices import is_traced
from .saved_tensors import checkpoint_hook, is_checkpointed, is_in_backward

MOST_CALLS = 256
"""How many checkpointed calls of one layer may wait for their backward pass."""
FINGERPRINT_VALUES = 4096
PRIME = 1_000_003


class CheckpointedCall(NamedTuple):
    """A call that the backward pass may repeat."""

    first_node: int
    """Autograd's number for the first node that can ask for the repeat."""
    turn: int
    """How many calls of the layer came before it in the same checkpointed function."""
    record: Tensor
    """The signal's fingerprint, and then the state."""


class CallHistory:
    """A layer's checkpointed calls, the latest first."""

    def __init__(self) -> None:
        self.calls: deque[CheckpointedCall] = deque(maxlen=MOST_CALLS)
        self.run: object = None
        self.turn = 0

    def _next_turn(self, run: object) -> int:
        """Count the calls within one run of a checkpointed function."""
        self.turn = self.turn + 1 if run == self.run else 0
        self.run = run
        return self.turn

    def add(self, fingerprint: Tensor, state: Tensor) -> None:
        # An autograd function, such as a reentrant checkpoint, has forward mode off and has made its node.
        first_node = torch._C._autograd._get_sequence_nr() - (not torch._C._is_fwd_grad_enabled())
        hook = checkpoint_hook()
        turn = self._next_turn(first_node if hook is None else weakref.ref(hook))
        self.calls.appendleft(CheckpointedCall(first_node, turn, torch.cat([fingerprint, state.flatten()])))

    def repeated(self, fingerprint: Tensor) -> Tensor:
        """The flattened state of the call that is being repeated. Finding it makes no wait on a GPU."""
        node = torch._C._current_autograd_node()._sequence_nr()
        if not self.calls or (len(self.calls) == MOST_CALLS and self.calls[-1].first_node > node):
            raise RuntimeError(
                f"a layer with a density remembers its last {MOST_CALLS} checkpointed calls in training "
                "mode, and this backward pass repeats another; call backward() sooner"
            )
        turn = self._next_turn((torch._C._current_graph_task_id(), node))
        # Of calls with the same signal, `argmin` takes the first in this order.
        calls = sorted(self.calls, key=lambda call: (call.first_node > node, call.turn != turn))
        records = torch.stack([call.record for call in calls])
        nearest = (records[:, 0] - fingerprint).abs().argmin()
        return records.index_select(0, nearest[None])[0, 1:]


_histories = WeakIdKeyDictionary()


def _fingerprint(signal: Tensor) -> Tensor:
    """One number that tells signals apart: some of their values, each with a factor of its own."""
    index = torch.arange(min(signal.numel(), FINGERPRINT_VALUES), device=signal.device)
    values = signal.take(index * PRIME % max(1, signal.numel())).nan_to_num(0.0, 0.0, 0.0)
    return (values * (index + 1).sin()).sum(0, keepdim=True)


def _as_first_seen(state: Tensor, signal: Tensor, owner: Tensor) -> Tensor:
    if is_checkpointed() or is_in_backward():
        history = _histories.setdefault(owner.untyped_storage(), CallHistory())
        if is_in_backward():
            return history.repeated(_fingerprint(signal)).view_as(state).clone()
        history.add(_fingerprint(signal), state)
    return state.clone()


def _counted_once(sums: Tensor) -> Tensor:
    if is_in_backward():
        return torch.zeros_like(sums)
    sums = sums.clone()
    parallel = DistributedDataParallel._get_active_ddp_module()
    # Where a rank may skip the layer, the others would wait for ever. Rank 0's buffers then serve all.
    if parallel is not None and not (parallel.find_unused_parameters or parallel._join_config.enable):
        dist.all_reduce(sums, group=parallel.process_group)
    return sums


RUNS_PYTHON = (torch.Tag.cudagraph_unsafe,)
_as_first_seen_op = torch.library.custom_op(
    "torchadmm::as_first_seen", _as_first_seen, mutates_args=(), tags=RUNS_PYTHON
)
_as_first_seen_op.register_fake(lambda state, signal, owner: torch.empty_like(state))
_counted_once_op = torch.library.custom_op(
    "torchadmm::counted_once", _counted_once, mutates_args=(), tags=RUNS_PYTHON
)
_counted_once_op.register_fake(torch.empty_like)


def as_first_seen(state: Tensor, signal: Tensor, owner: Tensor) -> Tensor:
    """A copy of the state. When a checkpoint repeats a call, it is the state that the call first had.

    `owner` is a tensor of the layer that no call changes, which tells the layers apart.
    """
    return (_as_first_seen_op if is_traced() else _as_first_seen)(state, signal.detach(), owner)


def counted_once(sums: Tensor) -> Tensor:
    """A call's sums, added up over the ranks. When a checkpoint repeats the call, they are zero."""
    return (_counted_once_op if is_traced() else _counted_once)(sums)
