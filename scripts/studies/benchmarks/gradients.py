"""The implicit backward pass: its time, and its error."""

from statistics import median
from typing import Any

import torch
import workloads
from tables import header, row
from torch import Tensor

import torchadmm as ta

from .task import Task
from .timing import Run

TOLERANCES = (1e-3, 1e-4, 1e-5)


def _losses(layer: ta.BPDN | ta.CBPDN, codes: Tensor) -> dict[str, Tensor]:
    generator = torch.Generator().manual_seed(0)
    outputs = {"reconstruction": layer.reconstruct(codes), "codes": codes}
    return {
        name: (value * torch.randn(value.shape, generator=generator).to(value)).sum()
        for name, value in outputs.items()
    }


def backward(run: Run) -> None:
    header("conv-pair", "Forward seconds", "Backward seconds", "Backward over forward")
    for lmbda in (0.01, 0.1):
        task = Task("conv-pair", *workloads.conv_pair(), lmbda).to(run.device)
        layer, signal, times = task.layer(freeze=False), task.signal.requires_grad_(), []
        upstream = torch.randn(len(signal), len(task.dictionary), *signal.shape[2:], device=run.device)
        for _ in range(6):
            forward, codes = run.once(lambda: layer(signal))  # noqa: B023 (it is called at once)
            times.append((forward, run.once(lambda: codes.backward(upstream))[0]))  # noqa: B023
        forward, back = (median(column) for column in zip(*times[1:], strict=True))
        row(f"λ = {lmbda}", forward, back, back / forward)


def _gradients(task: Task, rtol: float, **options: Any) -> dict[str, Tensor]:
    layer = task.layer(
        ta.ADMM(rtol=rtol, max_iter=200_000), freeze=False, backward_max_iter=50_000, **options
    )
    losses = _losses(layer, layer(task.signal))
    return {
        name: torch.autograd.grad(loss, layer.weight, retain_graph=True)[0].double()
        for name, loss in losses.items()
    }


def gradient_error(run: Run) -> None:
    filters, images = workloads.conv_pair()
    header("λ", "Loss on the", *(f"rtol {rtol:.0e}" for rtol in TOLERANCES), "`exact=True`")
    for lmbda in (0.1, 0.01):
        task = Task("crop", filters, images[:1, :, 64:112, 96:144], lmbda).to(run.device)
        reference = _gradients(task.to(torch.float64), 1e-9)
        trials = [*(_gradients(task, rtol) for rtol in TOLERANCES), _gradients(task, 1e-3, exact=True)]
        for name, truth in reference.items():
            row(
                lmbda,
                name,
                *(f"{100 * (trial[name] - truth).norm() / truth.norm():.2g}%" for trial in trials),
            )
