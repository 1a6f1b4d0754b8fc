"""What state that moves in each training call needs, under checkpointing and `DistributedDataParallel`.

Both functions look at how they are being run. So in a graph each is an operator, whose body runs anew.
"""

from collections import deque
from typing import NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor
from torch.nn.parallel import DistributedDataParallel
from torch.utils.weak import WeakIdKeyDictionary

from .devices import is_traced
from .saved_tensors import is_checkpointed, is_in_backward

MOST_CALLS = 256
"""How many checkpointed calls of one layer may wait for their backward pass."""


class CheckpointedCall(NamedTuple):
    """A call that the backward pass may repeat."""

    first_node: int
    """Autograd's number for the first node that can ask for the repeat."""
    record: Tensor
    """The signal's fingerprint, and then the state."""


_calls = WeakIdKeyDictionary()


def _as_first_seen(state: Tensor, signal: Tensor, owner: Tensor) -> Tensor:
    if not (is_checkpointed() or is_in_backward()):
        return state.clone()
    calls = _calls.setdefault(owner.untyped_storage(), deque(maxlen=MOST_CALLS))
    fingerprint = signal.nan_to_num(0.0, 0.0, 0.0).abs().sum().to(state.dtype)
    if not is_in_backward():
        # Inside an autograd function, the node that repeats this call has been made already.
        first_node = torch._C._autograd._get_sequence_nr() - (not torch._C._is_fwd_grad_enabled())
        calls.appendleft(CheckpointedCall(first_node, torch.cat([fingerprint[None], state.flatten()])))
        return state.clone()
    node = torch._C._current_autograd_node()._sequence_nr()
    if not calls or (len(calls) == MOST_CALLS and calls[-1].first_node > node):
        raise RuntimeError(
            f"a layer with a density remembers its last {MOST_CALLS} checkpointed calls in training mode, "
            "and this backward pass repeats another; call backward() sooner"
        )
    # Of calls with the same signal, `argmin` takes the first: the latest one before this node.
    records = torch.stack([call.record for call in sorted(calls, key=lambda call: call.first_node > node)])
    nearest = (records[:, 0] - fingerprint).abs().argmin()
    return records.index_select(0, nearest[None])[0, 1:].view_as(state).clone()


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
