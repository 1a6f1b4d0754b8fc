"""What is paid beside the arithmetic: compilation and logging."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from statistics import median

import torch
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

    header("1000 training steps", "Milliseconds a step", "Watched", "Ratio")
    for name, solver, batch in (("converged", ta.ADMM(), 2), ("`Unrolled(2)`", ta.Unrolled(2), 2)):
        crops = workloads.conv_pair()[1].unfold(2, 48, 48).unfold(3, 48, 48).reshape(-1, 1, 48, 48)[:batch]
        options = {"solver": solver, "freeze": False, "unit_norm": True, "device": run.device}
        layers = [ta.CBPDN.from_dictionary(ta.default_dictionary(), 0.1, **options) for _ in range(2)]
        steps = [_training_step(layer, crops.to(run.device)) for layer in layers]
        steps[0]()
        with tempfile.TemporaryDirectory() as folder, ta.watch(layers[1], folder):
            pairs = [[run.once(step)[0] for step in steps] for _ in range(1000)]
        unwatched, watched = map(sum, zip(*pairs, strict=True))
        row(name, unwatched, watched, watched / unwatched)


def _training_step(layer: ta.CBPDN, signal: torch.Tensor) -> Callable[[], None]:
    optimiser = torch.optim.Adam(layer.parameters(), 1e-4)

    def step() -> None:
        optimiser.zero_grad()
        (layer.reconstruct(layer(signal)) - signal).square().mean().backward()
        optimiser.step()

    return step
