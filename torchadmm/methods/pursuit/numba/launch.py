"""The arrays and the threads of both compiled methods."""

import threading
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ....core.budget import UNLIMITED
from ....kernels.numba.simd import aligned_zeros
from ....kernels.numba.threads import WORK_PER_CALL, run_stoppably, run_tasks, share
from ....model.coding_problem import CodingProblem, Kind
from ...active_set.dense_lasso import DenseLasso
from ...active_set.numba.launch import FEWEST_CALLS, as_arrays, new_room
from .kernel import Found, Limits, pursue_samples


def pursue(
    problem: CodingProblem,
    most: int,
    most_steps: int,
    errors: Tensor | None,
    floors: Tensor | None = None,
    tolerances: tuple[float, float] = (0.0, 0.0),
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The columns of `Found`. With `floors` it follows the path. `errors` are lengths of the residual."""
    if floors is not None:
        problem = replace(problem, lmbda=problem.signal.new_ones(1, 1))
    lasso = DenseLasso.of_each(problem, None) if problem.kind is Kind.MATRICES else DenseLasso.of(problem)
    # In units of each signal's peak, so that no square overflows.
    peak = lasso.signal.abs().amax(1).double().clamp(min=torch.finfo(torch.float64).tiny)
    lasso = lasso._replace(signal=lasso.signal / peak[:, None])
    batch = len(peak)
    arrays, own = as_arrays(lasso, batch, replace(UNLIMITED))
    limits = Limits(
        np.zeros(batch) if errors is None else (errors / peak).square().numpy(),
        np.zeros(0) if floors is None else (floors / peak).numpy(),
        most_steps,
        *tolerances,
    )
    found = Found(
        np.zeros((batch, most), np.int64), np.zeros((batch, most)), np.zeros(batch, np.int64), np.zeros(batch)
    )
    rooms = threading.local()
    stop = np.zeros(1, np.int64)
    threads = min(torch.get_num_threads(), batch)

    def work(span: tuple[int, int]) -> None:
        if not hasattr(rooms, "own"):
            room = new_room(arrays, most, 1, stop)
            rooms.own = room, aligned_zeros(room.correlations.shape, np.float64)
        pursue_samples(arrays, own, *rooms.own, np.arange(*span), limits, found)

    each = most * (most**2 + arrays.atoms.size)
    spans = share(batch, max(FEWEST_CALLS, each * batch // (4 * WORK_PER_CALL)))
    if each > 4 * WORK_PER_CALL:
        work((0, 0))  # Compiles here, where Ctrl-C is seen.
        run_stoppably(partial(run_tasks, work, spans, threads), stop)
    else:
        run_tasks(work, spans, threads)
    indices, values, steps, lmbda = map(torch.from_numpy, found)
    return indices, values.mul_(peak[:, None]), steps, lmbda * peak
