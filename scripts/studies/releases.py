"""Time the benchmarks' workloads on this checkout and on another, each in a process of its own.

git archive e72e97f | tar -x -C /tmp/release
python scripts/studies/releases.py /tmp/release "torch.*conv-pair"
"""

import argparse
import multiprocessing
import os
import re
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
import workloads
from benchmarks import gradients, small, solving, terms, wide
from tables import header, row
from torch import Tensor

import torchadmm as ta

# A workload is repeated for about so many seconds, after a first run that loads the kernels.
SECONDS = 1.0
# After a run of so many seconds, loading the kernels hardly counts.
TOO_LONG = 30.0


class Workload(NamedTuple):
    dictionary: Tensor
    signal: Tensor
    lmbda: Tensor | float
    options: dict[str, Any] = {}  # noqa: RUF012 (it is never changed)
    given: dict[str, Any] = {}  # noqa: RUF012

    def layer(self, backend: str, freeze: bool = True) -> ta.BPDN | ta.CBPDN:
        kind, solver = ta.BPDN if self.dictionary.ndim == 2 else ta.CBPDN, ta.ADMM(backend=backend)
        return kind.from_dictionary(self.dictionary, self.lmbda, freeze, solver=solver, **self.options)

    def forward(self, backend: str) -> tuple[float, float]:
        """Seconds, and the objective."""
        started = time.perf_counter()
        solution = self.layer(backend).solve(self.signal, **self.given)
        return time.perf_counter() - started, float(solution.objective.double().sum())

    def training(self, backend: str) -> tuple[float, float]:
        """Seconds for a forward and a backward pass, and the norm of the dictionary's gradient."""
        layer = self.layer(backend, freeze=False)
        started = time.perf_counter()
        layer(self.signal, **self.given).square().sum().backward()
        return time.perf_counter() - started, float(layer.weight.grad.norm())


def _convolutions() -> Iterator[tuple[str, Workload]]:
    for lmbda in (0.1, 0.01):
        yield f"conv-pair, λ = {lmbda}", Workload(*workloads.conv_pair(), lmbda)
        yield f"exact, λ = {lmbda}", Workload(*workloads.conv_pair(), lmbda, {"exact": True})
    for task in solving._other_shapes():
        given = {"mask": task.mask}
        yield f"other-shapes, {task.name}", Workload(task.dictionary, task.signal, task.lmbda, {}, given)
        exact = Workload(task.dictionary, task.signal, task.lmbda, {"exact": True}, given)
        yield f"exact, {task.name}", exact
    yield "train-step", Workload(*workloads.train_step(), 0.1)
    for shape in ((1, 64, 100_000), (32, 128, 30_000)):
        filters, signal = workloads.recordings(*shape)
        lmbda = 0.1 * torch.nn.functional.conv1d(signal, filters).max().item()
        yield f"recordings, {shape[0]}", Workload(filters, signal, lmbda, {"padding": 0, "nonnegative": True})
    for task in (wide.Wide.of(*shape) for shape in wide.SHAPES):
        placing = {"stride": task.stride, "padding": task.filters.shape[2] // 2}
        yield f"wide, {task.name}", Workload(task.filters, task.signal, wide.LMBDA, placing)
    for case in terms.cases():
        given = {"weights": case.weights}
        yield f"terms, {case.name}", Workload(case.filters, case.signal, case.lmbda, case.options, given)
    for task, options in gradients.term_cases():
        yield f"96×96, {task.name}", Workload(task.dictionary, task.signal, task.lmbda, options)


def _matrices() -> Iterator[tuple[str, Workload]]:
    positive = {"nonnegative": True}
    for lmbda in (0.1, 0.01):
        yield f"patches, λ = {lmbda}", Workload(*workloads.patches(), lmbda)
        yield f"cosine patches, λ = {lmbda}", Workload(*workloads.cosine_patches(), lmbda)
    yield "random", Workload(*workloads.random_problem(), 40.0)
    for *shape, lmbda in ((512, 512, 10_000, 0.1), (256, 768, 24_576, 0.05), (2048, 128, 4096, 0.1)):
        yield f"wide-dictionary, {shape[2]}", Workload(*workloads.wide_dictionary(*shape), lmbda, positive)
    one, many = torch.tensor([0.02]), torch.logspace(0, -2, 50)
    for name, shape, shares in (
        ("tall", (10_000, 500), one),
        ("wide", (500, 10_000), one),
        ("path", (500, 10_000), many),
    ):
        atoms, signal = workloads.regression(*shape)
        lmbda = shares[:, None] * (signal @ atoms.T).abs().max()
        yield f"regressions, {name}", Workload(atoms, signal.expand(len(shares), -1), lmbda)
    for shape in ((1_000_000, 3, 2), (10_000, 198, 4), (10_000, 224, 240)):
        yield f"unmixing, {shape[2]}", Workload(*workloads.mixtures(*shape), 0.0, positive)


def _learning(layer: ta.BPDN | ta.CBPDN, signals: Tensor, steps: int) -> tuple[float, float]:
    started = time.perf_counter()
    objectives = ta.learn_dictionary(layer, signals, steps=steps, progress=False)
    return time.perf_counter() - started, objectives[-1]


def _timed(call: Callable[[], Any]) -> tuple[float, float]:
    started = time.perf_counter()
    call()
    return time.perf_counter() - started, 1.0


def _measurements() -> dict[str, Callable[[], tuple[float, float]]]:
    found = {}
    for name, workload in (*_convolutions(), *_matrices()):
        for backend in ("auto", "torch"):
            found[f"{backend}, forward, {name}"] = partial(workload.forward, backend)
            found[f"{backend}, training, {name}"] = partial(workload.training, backend)
    for name, call in small.small_calls().items():
        found[f"auto, small, {name}"] = partial(_timed, call.ours)
    pictures, patches = workloads.conv_pair()[1], workloads.training_patches()
    found["auto, forward, learning filters"] = partial(_learning, ta.CBPDN(1, 64, 8, 0.1), pictures, 20)
    found["auto, forward, learning atoms"] = partial(_learning, ta.BPDN(64, 128, 0.1), patches, 100)
    return found


def _measure(work: Callable[[], tuple[float, float]], threads: int) -> None:
    torch.set_num_threads(threads)
    warnings.simplefilter("ignore")
    runs, started = [work()], time.perf_counter()
    while runs[-1][0] < TOO_LONG and (len(runs) < 2 or time.perf_counter() < started + SECONDS):
        runs.append(work())
    print(*min(runs), flush=True)


def _serve() -> None:
    """For each name that is read, in a fork of a process that has solved nothing."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)  # A fork would not survive a pool of threads.
    measurements = _measurements()
    print(*measurements, sep="|", flush=True)
    for line in sys.stdin:
        process = multiprocessing.get_context("fork").Process(
            target=_measure, args=(measurements[line.strip()], threads)
        )
        process.start()
        process.join()
        if process.exitcode:
            print("nan nan", flush=True)


def _server(checkout: Path) -> subprocess.Popen[str]:
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    return subprocess.Popen([sys.executable, __file__, "--serve", "."], env=environment, text=True, **pipes)


def _ask(server: subprocess.Popen[str], name: str) -> list[float]:
    print(name, file=server.stdin, flush=True)
    return [float(word) for word in server.stdout.readline().split()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("checkout", type=Path, help="the other one")
    parser.add_argument("pattern", nargs="?", default="auto, forward", help="of the workloads' names")
    parser.add_argument(
        "--rounds", type=int, default=1, help="the two take turns, and each one's best counts"
    )
    parser.add_argument("--serve", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.serve:
        return _serve()
    with _server(Path(__file__).parents[2]) as ours, _server(arguments.checkout) as theirs:
        names, _ = (server.stdout.readline().strip().split("|") for server in (ours, theirs))
        header("Workload", "Seconds", "The other's", "Times as fast", "Objective or gradient over its, − 1")
        for name in filter(re.compile(arguments.pattern).search, names):
            rounds = [(_ask(ours, name), _ask(theirs, name)) for _ in range(arguments.rounds)]
            (seconds, value), (other_seconds, other_value) = map(min, zip(*rounds, strict=True))
            row(name, seconds, other_seconds, other_seconds / seconds, f"{value / other_value - 1:.0e}")


if __name__ == "__main__":
    main()
