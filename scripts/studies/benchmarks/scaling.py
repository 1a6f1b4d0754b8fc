"""How time changes with threads, size and density."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import torch
import torch.nn.functional as F
import workloads
from tables import header, row
from threadpoolctl import threadpool_limits

import torchadmm as ta
from torchadmm.kernels.numba.threads import run_team

from .task import Task
from .timing import Run

SWEEP_MAX_ITER = 150


def _with_threads(count: int, work: Callable[[], object]) -> None:
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        work()
    finally:
        torch.set_num_threads(before)


def _independent_products() -> None:
    """The same arithmetic in all, shared among threads that never meet."""
    matrix, team = np.ones((512, 512), np.float32), torch.get_num_threads()
    with threadpool_limits(1, "blas"):
        run_team(lambda _: [(matrix @ matrix)[0, 0] for _ in range(200 // team)], team)


def threads(run: Run) -> None:
    filters, images = workloads.conv_pair()
    large = ta.highpass(workloads.photograph("astronaut"))[None].repeat(1, 1, 2, 2)
    works = {
        "A batch of 8 images of 256×256": Task("", filters, images.repeat(4, 1, 1, 1), 0.05).solve,
        "One image of 1024×1024": Task("", filters, large, 0.05).solve,
        "`conv-pair`, λ = 0.01": Task("", filters, images, 0.01).solve,
        "`patches`, λ = 0.01": Task("", *workloads.patches(), 0.01).solve,
        "Independent matrix products, the machine's limit": _independent_products,
    }
    header("Work", "Seconds on one thread", "On two", "Gain")
    for name, work in works.items():
        one, two = run.medians(*(partial(_with_threads, count, work) for count in (1, 2)))
        row(name, one, two, one / two)


def growth(run: Run) -> None:
    filters, images = workloads.conv_pair()
    image, patches = Task("", filters, images[:1], 0.05), Task("", *workloads.patches(), 0.1)
    header("Ten times the", "Seconds before", "After", "Growth")
    for name, task, copies in (
        ("pixels", image, (1, 1, 2, 5)),
        ("images", image, (10, 1, 1, 1)),
        ("patches", patches, (10, 1)),
    ):
        larger = replace(task, signal=task.signal.repeat(copies))
        before, after = run.medians(task.to(run.device).solve, larger.to(run.device).solve, repeats=3)
        row(name, before, after, after / before)


def _sweep() -> list[Task]:
    generator = torch.Generator().manual_seed(0)

    def noise(name: str, atoms: tuple[int, ...], signal: tuple[int, ...]) -> Task:
        dictionary = F.normalize(torch.randn(atoms, generator=generator).flatten(1)).view(atoms)
        return Task(name, dictionary, torch.randn(signal, generator=generator), 1.0)

    filters, crops = workloads.train_step()
    return [
        noise("BPDN 64×128, 1 sample", (128, 64), (1, 64)),
        noise("BPDN 64×128, 10000", (128, 64), (10_000, 64)),
        noise("BPDN 512×4096, 1", (4096, 512), (1, 512)),
        noise("BPDN 512×4096, 128", (4096, 512), (128, 512)),
        noise("BPDN 1024×256, 512", (256, 1024), (512, 1024)),
        noise("8 filters of 3×3, 1 of 16×16", (8, 1, 3, 3), (1, 1, 16, 16)),
        noise("64 of 8×8, 1 of 96×96", (64, 1, 8, 8), (1, 1, 96, 96)),
        noise("32 of 24×24, 1 of 96×96", (32, 1, 24, 24), (1, 1, 96, 96)),
        Task("`train-step`, 8 crops", filters, crops[:8], 1.0),
        noise("16 of 3×3×3, 512 of 8×8", (16, 3, 3, 3), (512, 3, 8, 8)),
        noise("64 of 3×3×32, 16 of 16×16", (64, 32, 3, 3), (16, 32, 16, 16)),
        noise("16 of 256, 2 of 8192", (16, 1, 256), (2, 1, 8192)),
    ]


def auto(run: Run) -> None:
    fractions, worst = (1e-3, 0.05, 0.5), 0.0
    print(
        "\nEach cell: the share of non-zeros; torch's time over numba's; auto's time over the better one's."
    )
    header("Problem", *(f"λ/λmax = {fraction:g}" for fraction in fractions))
    for task in _sweep():
        cells, peak = [], task.layer().lmbda_max(task.signal).median().item()
        # Cut short, BPDN leaves the torch finish minutes of work, and the row would time little else.
        most = SWEEP_MAX_ITER if task.axes else ta.ADMM.max_iter
        for fraction in fractions:
            solve = partial(replace(task, lmbda=fraction * peak).solve, max_iter=most, on_failure="ignore")
            seconds, solution = run.once(solve)
            backends = (partial(solve, backend=backend) for backend in ("numba", "torch", "auto"))
            compiled, plain, chosen = run.medians(*backends, repeats=3 if seconds > 0.15 else 9)
            loss, share = chosen / min(compiled, plain), solution.codes.bool().float().mean()
            worst = max(worst, loss)
            cells.append(f"{share:.1%}; {plain / compiled:.2g}; {loss:.2f}")
        row(task.name, *cells)
    print(f"\nAt worst, auto takes {worst:.2f} times the better back end's time.")
