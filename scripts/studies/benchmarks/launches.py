"""Operations and waits on the tests' pretend GPU. On a real one, each operation is at least one launch."""

import multiprocessing
import os
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import torch
import workloads
from tables import header, row

import torchadmm as ta

from .task import Task
from .timing import Run

sys.path.append(str(Path(__file__).parents[3] / "tests" / "support"))


def _counts(gpu: Any, work: Callable[[], object]) -> tuple[int, int, int, int, int, str]:
    gpu.reset()
    before = gpu.held
    work()
    calls = gpu.ops["convolution"], gpu.ops.total(), gpu.waits.total()
    return (
        *calls,
        gpu.moved >> 20,
        (gpu.peak - before) >> 20,
        f"{gpu.double_products / max(gpu.products, 1):.0%}",
    )


def _of_default_solve(name: str) -> tuple[int, int]:
    from counted_problems import COUNTED, launches_and_waits

    return launches_and_waits(COUNTED[name])


def _with_kernels() -> None:
    """Triton chooses its interpreter as it is imported, so each column has a process of its own."""
    from counted_problems import COUNTED

    columns = []
    for interpreted in ("1", "0"):
        with (
            patch.dict(os.environ, TRITON_INTERPRET=interpreted),
            multiprocessing.get_context("spawn").Pool(1) as pool,
        ):
            columns.append(pool.map(_of_default_solve, COUNTED))
    header("Launches, waits", "On Triton", "On the torch back end")
    for name, *counts in zip(COUNTED, *columns, strict=True):
        row(name, *("{}, {}".format(*pair) for pair in counts))


def launches(run: Run) -> None:
    from pretend_gpu import pretend

    _with_kernels()

    filters, crops = workloads.train_step()
    solves = [
        Task("BPDN, 4096 patches", *workloads.patches(), 0.01),
        Task("CBPDN, 32 crops", filters, crops, 0.1),
        Task("`conv-pair`, λ = 0.1", *workloads.conv_pair(), 0.1),
    ]
    solves[0].signal = solves[0].signal[::7][:4096]
    converted = ta.CBPDN.from_conv(torch.nn.Conv2d(64, 64, 3, padding=1, bias=False))
    with pretend() as gpu:
        header(
            "A forward call",
            "Convolutions",
            "Operations",
            "Waits",
            "MiB moved",
            "Peak MiB",
            "Products in float64",
        )
        converted, features = converted.to(gpu.device), torch.randn(2, 64, 14, 14).to(gpu.device)
        for name, trains in (("in training", True), ("frozen", False)):
            converted.requires_grad_(trains)(features)
            row(f"`Unrolled(2)`, {name}", *_counts(gpu, partial(converted, features)))
        for task in (task.to(gpu.device) for task in solves):
            row(task.name, *_counts(gpu, partial(task.layer(), task.signal)))

        patches = solves[0].to(gpu.device)
        weights = torch.rand(patches.signal.shape, generator=torch.Generator().manual_seed(0)).to(gpu.device)
        row(
            "BPDN, with weights",
            *_counts(gpu, partial(patches.layer(), patches.signal, weights=weights + 0.5)),
        )
        row(
            "BPDN, with groups",
            *_counts(gpu, partial(patches.layer(regularizer=ta.GroupL1(4)), patches.signal)),
        )

        header("Operations in an iteration", "By default", "With `rtol=0`", "And a fixed ρ")
        for task in (
            Task("BPDN", filters.flatten(1), crops[:2, :, :5, :5].flatten(1), 0.01),
            Task("CBPDN, grey", filters[:, :1], crops[:2, :1], 0.01),
            Task("CBPDN, colour", filters, crops[:2], 0.01),
        ):
            cells = []
            for settings in ({"rtol": 1e-9}, {"rtol": 0}, {"rtol": 0, "penalty": ta.FixedPenalty()}):
                solve = partial(task.to(gpu.device).solve, on_failure="ignore", **settings)
                short, long = (_counts(gpu, partial(solve, max_iter=count))[1] for count in (20, 80))
                cells.append((long - short) / 60)
            row(task.name, *cells)
