"""Several processes under `torchrun`. With one process, everything here does nothing."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any

import torch.distributed as dist
from torch import Tensor

# One rank may finish its files long before another.
PATIENCE = timedelta(days=7)
LOST_CONNECTION = (
    "connection (closed|reset|refused)|broken pipe|socket.* closed|timed out|remote process exited"
)


class RankLost(RuntimeError):
    pass


def _in_group() -> bool:
    return dist.is_available() and dist.is_initialized()


def rank() -> int:
    return dist.get_rank() if _in_group() else 0


def leads() -> bool:
    """Whether this is rank 0, also before the process has joined its group."""
    return rank() == 0 if _in_group() else os.environ.get("RANK", "0") == "0"


def world_size() -> int:
    return dist.get_world_size() if _in_group() else 1


@contextmanager
def joined() -> Iterator[None]:
    """Join the other ranks, if there are any. So little is exchanged that gloo serves GPUs too."""
    if int(os.environ.get("WORLD_SIZE", "1")) == 1 or _in_group():
        yield
        return
    dist.init_process_group("gloo", timeout=PATIENCE)
    try:
        yield
    finally:
        dist.destroy_process_group()


@contextmanager
def _lost_ranks_named() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        if not re.search(LOST_CONNECTION, str(error), re.IGNORECASE):
            raise
        raise RankLost("another rank has stopped; run the same command again to finish") from error


def sum_over_ranks(values: Tensor) -> Tensor:
    if world_size() == 1:
        return values
    # gloo cannot take the tensors of every device.
    sent = values.cpu() if dist.get_backend() == "gloo" else values
    with _lost_ranks_named():
        dist.all_reduce(sent)
    return values.copy_(sent)


def gather(value: Any) -> list[Any]:
    """Every rank's value. It returns once all ranks have called it."""
    values = [value] * world_size()
    if len(values) > 1:
        with _lost_ranks_named():
            dist.all_gather_object(values, value)
    return values
