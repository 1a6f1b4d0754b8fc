"""The layers on a GPU, beside what else runs on the same card. It needs no peer: the filters are our own."""

import math
import multiprocessing
import time
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from itertools import islice
from typing import NamedTuple

import torch
import torch.nn.functional as F
import workloads
from tables import header, row
from torch import Tensor
from torchvision.models import resnet18

import torchadmm as ta

from . import peers
from .task import Task
from .timing import Run

COLUMNS = ("Workload", "Our ms", "Torch back end", "Textbook ADMM", "FISTA", "SPORCO's CuPy", "Remark")
LEGEND = (
    "A peer's cell is its time over ours. It runs until its objective is within 1e-4 of ours, "
    'and "over" marks one that was stopped short.'
)
NEAR = 1e-4
# No peer gets more iterations or seconds than these.
MOST_ITERATIONS = 1000
MOST_SECONDS = 3.0
FIXED_COUNT = 100


class Result(NamedTuple):
    ms: float
    torch: float | str = ""
    textbook: float | str = ""
    fista: float | str = ""
    sporco: float | str = ""
    remark: str = ""


def _pictures(count: int, side: int, run: Run) -> Tensor:
    """Two photographs, each turned and mirrored in up to eight ways."""
    side = 16 if run.quick else side
    whole = [workloads.photograph(name, shrink=512 // side) for name in ("camera", "astronaut")]
    turned = [picture.rot90(turns, (1, 2)) for turns in range(4) for picture in whole]
    views = [*turned, *(picture.flip(2) for picture in turned)]
    return ta.highpass(torch.stack([views[i % len(views)] for i in range(count)]))


def _time_to_match(
    run: Run, task: Task, steps: Callable[[], Iterator[Tensor]], reached: float
) -> tuple[float, bool]:
    """Seconds, and whether it got there. The iterations are counted first, so that judging is not timed."""
    started, count, arrived = run.clock(), 0, False
    for count, codes in enumerate(islice(steps(), MOST_ITERATIONS), start=1):
        if count % 5 == 0:
            arrived = task.objective(codes) <= reached * (1 + NEAR)
            if arrived or run.clock() > started + MOST_SECONDS:
                break
    return run.medians(lambda: next(islice(steps(), count - 1, None)), repeats=1)[0], arrived


def _ratio(seconds: float, arrived: bool, ours: float) -> float | str:
    return seconds / ours if arrived else f"over {seconds / ours:.3g}"


def _on_both_back_ends(run: Run, work: Callable[[str], object], remark: str) -> Result:
    ours, plain = run.medians(partial(work, "auto"), partial(work, "torch"), repeats=1 if run.quick else 5)
    return Result(1000 * ours, plain / ours, remark=remark)


def _solving(run: Run, task: Task) -> Result:
    task = task.to(run.device)
    solution = task.solve()
    remark = f"{solution.backend}, up to {int(solution.n_iter.max())} iterations"
    result = _on_both_back_ends(run, lambda backend: task.solve(backend=backend), remark)
    if not task.axes:
        return result
    reached, seconds, given = (
        task.objective(solution.codes),
        result.ms / 1000,
        (task.dictionary, task.signal, task.lmbda),
    )
    textbook, fista = (
        _ratio(*_time_to_match(run, task, partial(steps, *given), reached), seconds)
        for steps in (peers.textbook_steps, peers.fista_steps)
    )
    return result._replace(textbook=textbook, fista=fista, sporco=_beside_sporco(run, task, reached, seconds))


def _beside_sporco(run: Run, task: Task, reached: float, ours: float) -> float | str:
    if not (find_spec("cupy") and find_spec("sporco") and run.device.type == "cuda"):
        return "not installed"
    try:
        steps = partial(peers.sporco_cupy_steps, task)
        return _ratio(*_time_to_match(run, task, steps, reached), ours)
    except Exception as error:  # A peer's failure must not cost the row.
        return f"raised {type(error).__name__}"


def _coding(count: int, side: int, run: Run) -> Result:
    return _solving(run, Task("", ta.default_dictionary(), _pictures(count, side, run), 0.1))


def _one_iteration(run: Run) -> Result:
    filters = F.interpolate(ta.default_dictionary()[:36], 12, mode="bicubic")
    filters = F.normalize(filters.flatten(1)).view_as(filters)
    task, count = (
        Task("", filters, _pictures(1, 512, run), 0.1).to(run.device),
        2 if run.quick else FIXED_COUNT,
    )
    ours, plain, textbook = run.medians(
        partial(task.solve, rtol=0, max_iter=count),
        partial(task.solve, rtol=0, max_iter=count, backend="torch"),
        partial(peers.textbook_admm, task.dictionary, task.signal, task.lmbda, count),
    )
    return Result(
        1000 * ours / count, plain / ours, textbook / ours, remark=f"the mean of {count}, with set-up"
    )


def _patches(run: Run) -> Result:
    layer, step = ta.BPDN(64, 128, 0.1).to(run.device), 64 if run.quick else 4
    ta.learn_dictionary(layer, workloads.training_patches(), steps=2 if run.quick else 50, progress=False)
    signal = workloads.patches_of("camera", "astronaut", step=step)
    return _solving(run, Task("", layer.dictionary.detach(), signal, 0.1))


def _training(run: Run) -> Result:
    filters, crops = workloads.train_step()
    task = Task("", filters, crops[:1, :, :8, :8] if run.quick else crops, 0.1).to(run.device)

    def step(backend: str) -> None:
        task.layer(ta.ADMM(backend=backend), freeze=False)(task.signal).square().sum().backward()

    return _on_both_back_ends(run, step, "to convergence, and the optimum's gradient")


def _pursuit(run: Run) -> Result:
    atoms, signal = (
        t.to(run.device) for t in workloads.wide_dictionary(50 if run.quick else 5000, 256, 1024)
    )
    (seconds,) = run.medians(lambda: ta.BPDN.from_dictionary(atoms, solver=ta.OMP(32))(signal))
    return Result(1000 * seconds)


def _resnet(compiled: bool, run: Run) -> Result:
    plain = resnet18().to(run.device)
    models = [ta.sparsify(plain, solver=ta.Unrolled(2)), plain]
    if compiled:
        models = [torch.compile(model, backend="aot_eager" if run.quick else "inductor") for model in models]
    images = torch.randn((2, 3, 32, 32) if run.quick else (32, 3, 224, 224), device=run.device)
    ours, theirs = run.medians(*(lambda model=model: model(images).sum().backward() for model in models))
    return Result(1000 * ours, remark=f"{ours / theirs:.2g} times the plain network's")


WORKLOADS: dict[str, Callable[[Run], Result]] = {
    "`conv-pair`": partial(_coding, 2, 256),
    "One 64×64 picture": partial(_coding, 1, 64),
    "32 pictures of 256×256": partial(_coding, 32, 256),
    "An iteration at 512×512, 36 filters of 12×12": _one_iteration,
    "`patches`": _patches,
    "`train-step`": _training,
    "`OMP(32)`, 5000 signals, 1024 atoms of 256": _pursuit,
    "A step of ResNet-18 with `Unrolled(2)`": partial(_resnet, False),
    "The same, compiled": partial(_resnet, True),
}


def _seeded(name: str, run: Run) -> Result:
    torch.manual_seed(0)
    return WORKLOADS[name](run)


def print_rows(run: Run, deadline: float = math.inf) -> bool:
    """Each workload has a process of its own. Returns False if one of them raised."""
    sound = True
    for name in WORKLOADS:
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            seconds = None if deadline == math.inf else max(0.0, deadline - time.monotonic())
            try:
                result = pool.apply_async(_seeded, (name, run)).get(seconds)
            except multiprocessing.TimeoutError:
                result = Result(math.nan, remark="not finished: the time is up")
            except Exception as error:
                result, sound = Result(math.nan, remark=f"FAILED: {error!r}"), False
        row(name, *result)
    return sound


def gpu(run: Run) -> None:
    print(LEGEND)
    header(*COLUMNS)
    if not print_rows(run):
        raise RuntimeError("a workload failed")
