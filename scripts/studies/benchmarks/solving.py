"""Time from dictionary and signal to codes beside the peers, and each answer's distance from the optimum."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from statistics import median

import torch
import workloads
from matplotlib.figure import Figure
from tables import header, row

import torchadmm as ta

from . import peers
from .peers import CHECKPOINTS, Curve
from .task import Task
from .timing import Run

Peers = dict[str, Callable[[Task], Curve]]
OURS = "torchadmm"
# A solver that takes less than this many seconds is timed several times.
SHORT, REPEATS = 4.0, 3


def _ours(run: Run, task: Task, **settings: object) -> Curve:
    seconds, solution = run.once(partial(task.solve, **settings))
    return [(seconds, task.excess(solution.codes))]


def _admm_alone(run: Run, task: Task) -> Curve:
    seconds, codes = run.once(lambda: task.layer(exact=False)(task.signal))
    return [(seconds, task.excess(codes))]


def _repeated(solver: Callable[[Task], Curve], task: Task) -> Curve:
    first = solver(task)
    if first[-1][0] > SHORT:
        return first
    return sorted([first, *(solver(task) for _ in range(REPEATS - 1))], key=lambda curve: curve[-1][0])[
        REPEATS // 2
    ]


def _ready_to_solve(task: Task, device: torch.device) -> Callable[[], object]:
    task = task.to(device)
    corner = task.signal[(slice(1), slice(None), *(slice(8 * k) for k in task.dictionary.shape[2:]))]
    # Loads the kernels, whose code would otherwise count.
    replace(task, signal=corner, mask=None).solve(backend="numba" if device.type == "cpu" else "torch")
    return task.solve


def _compare(run: Run, name: str, tasks: list[Task], others: Peers) -> None:
    header("Workload", "Solver", "Seconds", "Above the optimum", "Times ours")
    figure = Figure(figsize=(4.4 * len(tasks) + 2, 3.6), layout="constrained")
    for axis, task in zip(figure.subplots(1, len(tasks), squeeze=False)[0], tasks, strict=True):
        memory, task = run.extra_memory(_ready_to_solve, task, run.device), task.to(run.device)
        solution, times, curves = task.solve(), [], {}
        for label, solver in others.items():
            # Ours is timed before and after every peer, as the machine's speed drifts.
            times += [run.once(task.solve)[0] for _ in range(3)]
            curves[label] = _repeated(solver, task)
        seconds = median(times + [run.once(task.solve)[0] for _ in range(3)])
        excess = task.excess(solution.codes)
        row(task.name, f"{OURS}, {memory:.0f} MiB extra", seconds, f"{excess:.1e}", "")
        for label, curve in curves.items():
            row("", label, curve[-1][0], f"{curve[-1][1]:.1e}", curve[-1][0] / seconds)

        counts = sorted(
            count for count in CHECKPOINTS if task.axes and count < solution.n_iter.float().mean()
        )
        early = [_ours(run, task, max_iter=count, on_failure="ignore")[0] for count in counts]
        for label, curve in {OURS: [*early, (seconds, excess)], **curves}.items():
            axis.loglog(
                *zip(*((t, max(e, 1e-7)) for t, e in curve), strict=True), "o-", markevery=[-1], label=label
            )
        axis.set(title=task.name, xlabel="seconds", ylabel="objective / optimum − 1")
        axis.grid(alpha=0.3)
        axis.tick_params(which="minor", labelbottom=False)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right center", fontsize=8)
    run.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(run.out / f"benchmark-{name}.png", dpi=90)


def _torch_backend(run: Run) -> Peers:
    return (
        {'ours with backend="torch"': partial(_ours, run, backend="torch")}
        if run.device.type == "cpu"
        else {}
    )


def _precise_spams(task: Task) -> Curve:
    precise = task.to(torch.float64)
    precise.optimum = task.optimum
    return peers.spams(precise)


def conv_pair(run: Run) -> None:
    tasks = [Task(f"conv-pair, λ = {lmbda}", *workloads.conv_pair(), lmbda) for lmbda in (0.01, 0.1)]
    others: Peers = {
        "ours with exact=False": partial(_admm_alone, run),
        "SPORCO": peers.sporco,
        "FISTA, 135 iterations": peers.fista,
    }
    _compare(run, "conv-pair", tasks, _torch_backend(run) | others)


def _other_shapes() -> list[Task]:
    filters, images = workloads.conv_pair()
    observed = torch.rand(images[:1].shape, generator=torch.Generator().manual_seed(0)) < 0.7
    return [
        Task("odd size, 12×12", *workloads.odd_sized(), 0.05),
        Task("texture, 12×12", *workloads.texture(), 0.05),
        Task("colour", *workloads.colour(), 0.05),
        Task("masked", filters, images[:1] * observed, 0.05, observed),
        Task("long 1-D", *workloads.long_signal(), 0.05),
    ]


def other_shapes(run: Run) -> None:
    _compare(run, "other-shapes", _other_shapes(), {"SPORCO": peers.sporco})


def patches(run: Run) -> None:
    tasks = [Task(f"patches, λ = {lmbda}", *workloads.patches(), lmbda) for lmbda in (0.01, 0.1)]
    spams: Peers = {"SPAMS, float32": peers.spams, "SPAMS, float64": _precise_spams}
    others: Peers = {"SPORCO": peers.sporco, "scikit-learn": peers.scikit_learn}
    _compare(run, "patches", tasks, spams | others | _torch_backend(run))
    tasks = [
        Task(f"cosine patches, λ = {lmbda}", *workloads.cosine_patches(), lmbda) for lmbda in (0.01, 0.1)
    ]
    _compare(run, "cosine-patches", tasks, spams)


def exact(run: Run) -> None:
    header("Workload", "ADMM alone, seconds", "Default", "`exact=True`", "Exact over ADMM alone")
    tasks = [Task(f"conv-pair, λ = {lmbda}", *workloads.conv_pair(), lmbda) for lmbda in (0.01, 0.1)]
    for seed in range(3):
        filters, crops = workloads.train_step(seed)
        tasks.append(Task(f"16 crops of `train-step`, seed {seed}", filters, crops[:16], 0.1))
    for task in (task.to(run.device) for task in tasks + _other_shapes()):
        layers = (task.layer(exact=exact) for exact in (False, None, True))
        times = run.medians(*(partial(layer, task.signal, mask=task.mask) for layer in layers), repeats=3)
        row(task.name, *times, times[2] / times[0])


def recordings(run: Run) -> None:
    header("Channels", "Seconds", "alphacsc's", "Times ours", "Its objective over ours, − 1")
    for shape in ((1, 64, 100_000), (32, 128, 30_000)):
        filters, signal = workloads.recordings(*shape)
        lmbda = 0.1 * torch.nn.functional.conv1d(signal, filters).max().item()

        def ours(
            filters: torch.Tensor = filters, signal: torch.Tensor = signal, lmbda: float = lmbda
        ) -> torch.Tensor:
            layer = ta.CBPDN.from_dictionary(filters.to(run.device), lmbda, padding=0, nonnegative=True)
            return layer(signal.to(run.device))

        peers.alphacsc(filters, signal[..., :1000], lmbda)  # Compiles its kernels.
        took, theirs = run.once(partial(peers.alphacsc, filters, signal, lmbda))
        seconds, objectives = [*run.medians(ours), took], []
        for codes in (ours().cpu().double(), theirs):
            misfit = torch.nn.functional.conv_transpose1d(codes, filters.double()) - signal
            objectives.append(float(misfit.square().sum() / 2 + lmbda * codes.sum()))
        row(shape[0], *seconds, seconds[1] / seconds[0], f"{objectives[1] / objectives[0] - 1:.1e}")


def random(run: Run) -> None:
    task = Task("random", *workloads.random_problem(), 40.0)
    precise = task.to(run.device).to(torch.float64)
    precise.solve()  # Loads the kernels for float64.
    others: Peers = {
        "SPAMS, float64": _precise_spams,
        "SPAMS, float32": peers.spams,
        "SPORCO, ξ = 1": partial(peers.sporco, xi=1.0),
        "ours in float64": lambda _: _ours(run, precise),
    }
    _compare(run, "random", [task], others | _torch_backend(run))
