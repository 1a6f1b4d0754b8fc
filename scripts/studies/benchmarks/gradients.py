"""The implicit backward pass: its time, and its error."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
import workloads
from tables import header, row
from torch import Tensor

import torchadmm as ta

from .task import Task
from .timing import Run

Case = tuple[Task, dict[str, Any]]


def _cases() -> Iterator[Case]:
    (filters, images), (random, crops) = workloads.conv_pair(), workloads.train_step()
    crop, generator = images[:1, :, 64:128, 96:160], torch.Generator().manual_seed(0)
    wide = F.normalize(torch.randn(32, 288, generator=generator)).view(32, 32, 3, 3)
    yield Task("photograph, λ = 0.1", filters, crop, 0.1), {}
    yield Task("photograph, λ = 0.01", filters, crop, 0.01), {}
    yield Task("texture, λ = 0.02", filters, workloads.texture()[1][..., :64, :64], 0.02), {}
    yield Task("masked", filters, crop, 0.05, torch.rand(crop.shape, generator=generator) < 0.7), {}
    yield Task("`train-step`, 4 crops", random, crops[:4], 0.1), {}
    yield Task("the same, stride 2", random, crops[:4], 0.1), {"stride": 2, "padding": 2}
    yield Task("wide", wide, torch.randn(4, 32, 16, 16, generator=generator).relu(), 0.1), {"padding": 1}


def term_cases() -> Iterator[Case]:
    """A photograph of 96×96, and the shipped filters."""
    filters, raw = ta.default_dictionary(), workloads.photograph("camera", shrink=2)[None, :, 48:144, 80:176]
    detail = ta.highpass(raw)
    yield Task("the lasso", filters, detail, 0.05), {}
    yield Task("`background=5`", filters, raw.contiguous(), 0.05), {"background": 5.0}
    yield Task("`HuberLoss(0.05)`", filters, detail, 0.05), {"loss": ta.HuberLoss(0.05)}
    yield Task("`GroupL1(4)`", filters, detail, 0.1), {"regularizer": ta.GroupL1(4)}


def _gradients(task: Task, is_watched: bool = False, **options: Any) -> list[Tensor]:
    """The gradients of four losses, for the signal, the dictionary and λ."""
    layer, generator = task.layer(freeze=False, learn_lmbda=True, **options), torch.Generator().manual_seed(0)
    if is_watched:
        layer.register_iteration_hook(lambda progress: None)
    signal = task.signal.clone().requires_grad_()
    codes = layer(signal, mask=task.mask)
    target = task.signal + 0.3 * task.signal.std() * torch.randn(signal.shape, generator=generator).to(signal)
    head = torch.randn(task.dictionary.shape[0] * 16, 10, generator=generator).to(codes)
    labels = torch.arange(len(codes), device=codes.device) % 10
    features = codes, codes.square(), (codes - 0.02).relu()
    losses = (
        F.mse_loss(layer.reconstruct(codes, signal.shape[2:]), target),
        *(F.cross_entropy(F.adaptive_avg_pool2d(maps, 4).flatten(1) @ head, labels) for maps in features),
    )
    inputs = (signal, layer.weight, layer.log_lmbda)
    return [g.double() for loss in losses for g in torch.autograd.grad(loss, inputs, retain_graph=True)]


def gradient_error(run: Run) -> None:
    header("The worst of twelve gradients", "`exact=False`", "Default", "With a hook", "On the torch path")
    for task, options in _cases():
        task = task.to(run.device)
        truth = _gradients(task.to(torch.float64), exact=True, backward_max_iter=50_000, **options)
        kernels = ta.ADMM(backend="numba" if run.device.type == "cpu" and task.name != "wide" else "auto")
        errors = []
        for own in (
            {"exact": False, "solver": replace(kernels, on_failure="ignore")},
            {"solver": kernels},
            {"solver": kernels, "is_watched": True},
            {"solver": ta.ADMM(backend="torch")},
        ):
            pairs = zip(_gradients(task, **own, **options), truth, strict=True)
            errors.append(max(float((found - true).norm() / true.norm()) for found, true in pairs))
        row(task.name, *(f"{error:.0%}" if error > 0.1 else f"{100 * error:.2g}%" for error in errors))


def _step(task: Task, **options: Any) -> None:
    layer = task.layer(freeze=False, **options)
    codes = layer(task.signal, mask=task.mask)
    (layer.reconstruct(codes, task.signal.shape[2:]) - task.signal).square().sum().add(
        codes.square().sum()
    ).backward()


def backward(run: Run) -> None:
    header("A training step", "Back end", "Seconds with `exact=False`", "Default", "Ratio")
    whole = [Task(f"conv-pair, λ = {lmbda}", *workloads.conv_pair(), lmbda) for lmbda in (0.01, 0.1)]
    whole.append(Task("`train-step`", *workloads.train_step(), 0.1))
    cases = list(_cases())
    for backend, tasks in (("auto", [*((task, {}) for task in whole), cases[-1]]), ("torch", cases)):
        for task, options in tasks:
            solver = ta.ADMM(backend=backend, on_failure="ignore")  # type: ignore[arg-type]
            steps = (
                partial(_step, task.to(run.device), solver=solver, exact=exact, **options)
                for exact in (False, None)
            )
            rough, settled = run.medians(*steps, repeats=1 if backend == "torch" else 3)
            row(task.name, backend, rough, settled, settled / rough)

    header("A photograph of 96×96", "Back end", "Forward seconds", "A whole step", "Ratio")
    for task, options in term_cases():
        for backend in ("auto", "torch"):
            task, solver = task.to(run.device), ta.ADMM(backend=backend)  # type: ignore[arg-type]
            forward = partial(task.layer(solver, **options), task.signal)
            times = run.medians(forward, partial(_step, task, solver=solver, **options), repeats=3)
            row(task.name, backend, *times, times[1] / times[0])
