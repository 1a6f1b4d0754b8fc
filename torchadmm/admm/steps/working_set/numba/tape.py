"""What the unrolled backward pass needs of each iteration on the working set: the non-zeros, and q."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from .....kernels.numba.jit import kernel
from .....kernels.numba.simd import at, store
from .....linalg.numba.support_kernels import Support
from .conv_state import ConvState
from .working_set import COUNT, START, WorkingSet, Z


class Step(NamedTuple):
    """After an iteration, for the samples that ran in it."""

    samples: np.ndarray
    rho: np.ndarray
    q: np.ndarray
    fill: np.ndarray
    support: Support
    z: np.ndarray


@kernel
def _copy_nonzeros(entries: WorkingSet, support: Support, z: np.ndarray) -> int:
    arena, count = entries.keys.shape[1], 0
    for task in range(len(support.bounds) - 1):
        start = entries.lists[task, START]
        for j in range(start, start + entries.lists[task, COUNT]):
            value = at(entries.values, Z * arena + j)
            store(support.places, count, at(entries.keys, j))
            store(support.atoms, count, at(entries.keys, arena + j))
            store(z, count, value)
            count += value != 0
        support.bounds[task + 1] = count
    return count


def record_step(arrays: ConvState, running: int) -> Step:
    tasks = running * arrays.tiling.n_tiles
    room = int(arrays.entries.lists[:tasks, COUNT].sum())
    bounds = np.zeros(tasks + 1, np.int64)
    keys = np.empty((2, room), np.int32)
    z = np.empty(room, arrays.q.dtype)
    count = _copy_nonzeros(arrays.entries, Support(bounds, keys[0], keys[1]), z)
    samples, rho, q, fill = (
        values[:running].copy() for values in (arrays.samples, arrays.rho, arrays.q, arrays.planes.fill)
    )
    step = Step(
        samples,
        rho,
        q,
        fill,
        Support(bounds, keys[0, :count].copy(), keys[1, :count].copy()),
        z[:count].copy(),
    )
    return tree_map_only(np.ndarray, torch.from_numpy, step)


def as_arrays(tape: list[Step]) -> list[Step]:
    """A tape is kept as tensors, which autograd frees after the backward pass."""
    return tree_map_only(Tensor, Tensor.numpy, tape)
