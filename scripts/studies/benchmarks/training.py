"""A forward and a backward pass, beside solvers that autograd unrolls."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import count, islice

import torch
import workloads
from tables import header, row
from torch import Tensor

import torchadmm as ta

from . import peers
from .task import Task
from .timing import Run

UNROLLED, IMPLICIT, TEXTBOOK, FISTA = "ours, unrolled", "ours, implicit", "textbook ADMM", "FISTA on conv2d"


def _task() -> Task:
    return Task("train-step", *workloads.train_step(), 0.1)


def _step(task: Task, method: str, iterations: int, backward: bool = True) -> Tensor:
    """The codes, after gradients to the filters and the signal."""
    filters, signal = (t.clone().requires_grad_(backward) for t in (task.dictionary, task.signal))
    if method == TEXTBOOK:
        codes = peers.textbook_admm(filters, signal, task.lmbda, iterations)
    elif method == FISTA:
        codes = next(islice(peers.fista_steps(filters, signal, task.lmbda), iterations - 1, None))
    else:
        solver = ta.ADMM(max_iter=iterations, rtol=0, on_failure="ignore")
        codes = task.layer(
            solver, freeze=not backward, gradient="unrolled" if method == UNROLLED else "implicit"
        )(signal)
    if backward:
        codes.square().sum().backward()
    return codes.detach()


def _ready_to_step(task: Task, device: torch.device, method: str, iterations: int) -> Callable[[], Tensor]:
    task = task.to(device)
    if device.type == "cpu":
        task.solve(backend="numba", max_iter=1, rtol=0)
    _step(replace(task, signal=task.signal[:1, :, :8, :8]), method, 2)
    return partial(_step, task, method, iterations)


def _table(run: Run, task: Task, cases: list[tuple[str, int]]) -> None:
    header(task.name, "Iterations", "Seconds", "Extra MiB", "Above the optimum", "Time over the first row's")
    there = task.to(run.device)
    times = run.medians(*(partial(_step, there, *case) for case in cases), repeats=3)
    for case, seconds in zip(cases, times, strict=True):
        memory = run.extra_memory(_ready_to_step, task, run.device, *case)
        row(
            *case,
            seconds,
            round(memory),
            f"{task.excess(_step(there, *case, backward=False)):.1e}",
            seconds / times[0],
        )


def train_step(run: Run) -> None:
    task = _task()
    _table(run, task, [(UNROLLED, 50), (TEXTBOOK, 50), (IMPLICIT, 50), (IMPLICIT, 500)])
    filters, photographs = workloads.conv_pair()
    _table(run, Task("a grey photograph", filters, photographs[:1], 0.1), [(UNROLLED, 50), (TEXTBOOK, 50)])

    there = task.to(run.device)
    ours = next(n for n in count(1) if task.excess(_step(there, UNROLLED, n, backward=False)) < 0.05)
    steps = enumerate(peers.fista_steps(there.dictionary, there.signal, task.lmbda), start=1)
    theirs = next(n for n, codes in steps if task.excess(codes) < 0.05)
    _table(run, task, [(UNROLLED, ours), (FISTA, theirs)])
