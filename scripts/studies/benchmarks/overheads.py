"""What is paid beside the arithmetic: compilation, logging, kernel launches and waits."""

import os
import subprocess
import sys
import tempfile
from collections import Counter
from functools import partial
from statistics import median
from typing import Any

import torch
import workloads
from tables import header, row
from torch.utils._python_dispatch import TorchDispatchMode

import torchadmm as ta
from torchadmm.core.loop import ACCELERATOR_CHECK_EVERY

from .task import Task
from .timing import Run

FIRST_SOLVE = """
import time, torch, torchadmm as ta
layer, signal = ta.{layer}, solver=ta.ADMM(backend="numba")), torch.randn({size})
started = time.perf_counter()
layer(signal).sum().backward()
print(time.perf_counter() - started)
"""


def compilation(run: Run) -> None:
    header("First forward and backward pass", "Seconds with an empty cache", "In a later process")
    for layer, size in (("CBPDN(1, 8, 5, 1.0", (1, 32, 32)), ("BPDN(16, 32, 1.0", (8, 16))):
        command = [sys.executable, "-c", FIRST_SOLVE.format(layer=layer, size=size)]
        with tempfile.TemporaryDirectory() as cache:
            environment = os.environ | {"NUMBA_CACHE_DIR": cache}
            row(
                layer.split("(")[0],
                *(float(subprocess.check_output(command, env=environment)) for _ in range(2)),
            )


def logging(run: Run) -> None:
    header("conv-pair", "Seconds", "With full curves logged", "Median of the pairs' ratios")
    for lmbda in (0.01, 0.1):
        task = Task("", *workloads.conv_pair(), lmbda).to(run.device)
        plain, logged = task.layer(), task.layer()
        with tempfile.TemporaryDirectory() as folder, ta.watch(logged, folder, every=1):
            works = [partial(layer, task.signal) for layer in (plain, logged)]
            pairs = [[run.once(work)[0] for work in works] for _ in range(26)][1:]
        row(f"λ = {lmbda}", *map(median, zip(*pairs, strict=True)), median(b / a for a, b in pairs))


class _Count(TorchDispatchMode):
    """Operations that compute, each at least one launch on a GPU, and those that make the host wait."""

    def __init__(self) -> None:
        super().__init__()
        self.seen: Counter[str] = Counter()

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = function.overloadpacket.__name__
        if name in ("_local_scalar_dense", "nonzero", "is_nonzero"):
            self.seen["waits"] += 1
        elif not function.is_view and name not in ("_unsafe_view", "scalar_tensor", "empty", "empty_like"):
            self.seen["launches"] += 1
        return function(*args, **(kwargs or {}))


def _per_iteration(task: Task, what: str, **settings: Any) -> float:
    totals = []
    for iterations in (30, 90):
        with _Count() as count:
            task.solve(backend="torch", max_iter=iterations, on_failure="ignore", **settings)
        totals.append(count.seen[what])
    return (totals[1] - totals[0]) / 60


def launches(run: Run) -> None:
    """Launches are counted on meta tensors, which take the accelerators' path."""
    header("Per iteration", "Operations", "With a fixed ρ", "Waits", "With `rtol=0`")
    filters, crops = workloads.train_step()
    for task in (
        Task("BPDN", filters.flatten(1), crops[:2, :, :5, :5].flatten(1), 0.01),
        Task("CBPDN, grey", filters[:, :1], crops[:2, :1], 0.01),
        Task("CBPDN, colour", filters, crops[:2], 0.01),
    ):
        meta, real = task.to(torch.device("meta")), task.to(run.device)
        row(
            task.name,
            _per_iteration(meta, "launches", rtol=0),
            _per_iteration(meta, "launches", rtol=0, penalty=ta.FixedPenalty()),
            _per_iteration(real, "waits", rtol=1e-9, check_every=ACCELERATOR_CHECK_EVERY),
            _per_iteration(real, "waits", rtol=0),
        )
