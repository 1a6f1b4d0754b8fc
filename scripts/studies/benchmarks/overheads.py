"""What is paid beside the arithmetic: compilation and logging."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from statistics import median

import workloads
from tables import header, row

import torchadmm as ta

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
