"""Layers past the first: wide convolutions with zero padding, beside FISTA on `conv2d` and a plain ResNet."""

import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import count, islice
from statistics import fmean
from unittest.mock import patch

import torch
import torch.nn.functional as F
import workloads
from tables import header, row
from torch import Tensor
from torchvision.models import resnet18

import torchadmm as ta

from .timing import Run

LMBDA, BATCH = 0.1, 16
SHAPES = [(3, 64, 7, 2, 64), (3, 64, 5, 1, 32), (64, 64, 3, 1, 32), (64, 128, 3, 2, 32), (256, 256, 3, 1, 8)]
"""Channels in and out, kernel, stride, side."""


@dataclass
class Wide:
    filters: Tensor
    signal: Tensor
    stride: int
    lipschitz: float = 0.0
    lmbda: float = LMBDA
    label: str = ""

    @classmethod
    def of(cls, channels: int, filters: int, kernel: int, stride: int, side: int) -> "Wide":
        """Random unit-norm filters, and rectified smooth noise."""
        generator = torch.Generator().manual_seed(0)
        atoms = F.normalize(torch.randn(filters, channels * kernel**2, generator=generator))
        noise = torch.randn(BATCH, channels, side + 2, side + 2, generator=generator)
        signal = 3 * F.avg_pool2d(noise, 3, 1).relu()
        return cls.holding(atoms.view(filters, channels, kernel, kernel), signal, stride)

    @classmethod
    def holding(cls, filters: Tensor, signal: Tensor, stride: int = 1) -> "Wide":
        """With the filters scaled to unit norm."""
        task = cls(F.normalize(filters.flatten(1)).view_as(filters), signal, stride)
        probe = torch.randn(signal[:1].shape, generator=torch.Generator().manual_seed(0))
        for _ in range(100):
            probe = task.synthesize(task.analyze(probe / probe.norm()))
        return replace(task, lipschitz=probe.norm().item())

    def at(self, share: float) -> "Wide":
        """With λ at this share of λmax."""
        return replace(self, lmbda=share * self.analyze(self.signal).abs().max().item())

    @property
    def name(self) -> str:
        (m, c, k, _), side = self.filters.shape, self.signal.shape[2]
        return (
            f"{self.label}{c}→{m}, {k}×{k}{f', stride {self.stride}' * (self.stride > 1)}, at {side}×{side}"
        )

    def to(self, where: torch.device | torch.dtype) -> "Wide":
        return replace(self, filters=self.filters.to(where), signal=self.signal.to(where))

    def analyze(self, signal: Tensor) -> Tensor:
        return F.conv2d(signal, self.filters, None, self.stride, self.filters.shape[2] // 2)

    def synthesize(self, codes: Tensor) -> Tensor:
        return F.conv_transpose2d(
            codes, self.filters, None, self.stride, self.filters.shape[2] // 2, self.stride - 1
        )

    def objective(self, codes: Tensor) -> float:
        misfit = (self.synthesize(codes) - self.signal).double()
        return (misfit.square().sum() / 2 + self.lmbda * codes.double().abs().sum()).item()

    def fista(self) -> Iterator[Tensor]:
        step, t = 1 / self.lipschitz, 1.0
        ahead = codes = F.softshrink(self.analyze(step * self.signal), step * self.lmbda)
        while True:
            yield codes
            t = (1 + (1 + 4 * t * t) ** 0.5) / 2
            gradient = self.analyze(self.synthesize(ahead) - self.signal)
            last, codes = codes, F.softshrink(torch.add(ahead, gradient, alpha=-step), step * self.lmbda)
            ahead = torch.lerp(codes, last, (1 - t) / ((1 + (1 + 4 * t * t) ** 0.5) / 2))

    def after_fista(self, steps: int) -> Tensor:
        return next(islice(self.fista(), steps - 1, None))

    def layer(self, solver: ta.ADMM | ta.Unrolled, freeze: bool = True) -> ta.CBPDN:
        placing = {"stride": self.stride, "padding": self.filters.shape[2] // 2}
        return ta.CBPDN.from_dictionary(self.filters, self.lmbda, freeze, **placing, solver=solver)

    @cached_property
    def optimum(self) -> float:
        return self.objective(self.layer(ta.ADMM(rtol=2e-5, max_iter=3000, on_failure="ignore"))(self.signal))


def _training_step(task: Wide, steps: int, ours: bool) -> None:
    """Gradients to the filters and the signal."""
    signal = task.signal.clone().requires_grad_()
    if ours:
        codes = task.layer(ta.Unrolled(steps), freeze=False)(signal)
    else:
        codes = replace(task, filters=task.filters.clone().requires_grad_(), signal=signal).after_fista(steps)
    codes.square().sum().backward()


def _ready(task: Wide, device: torch.device, steps: int, ours: bool) -> Callable[[], None]:
    _training_step(replace(task, signal=task.signal[:2]).to(device), 2, ours)
    return partial(_training_step, task.to(device), steps, ours)


def _few_steps(run: Run, tasks: list[Wide]) -> None:
    header(
        "To 5% of the optimum",
        "Steps: ours, FISTA",
        "Seconds",
        "FISTA's over ours",
        "Peak MiB in use",
        "Resident",
    )
    ratios = []
    for task in tasks:
        good = 1.05 * task.optimum
        ours = next(n for n in count(1) if task.objective(task.layer(ta.Unrolled(n))(task.signal)) < good)
        theirs = next(n for n, codes in enumerate(task.fista(), 1) if task.objective(codes) < good)
        cases = ((ours, True), (theirs, False))
        times = run.medians(*(partial(_training_step, task, *case) for case in cases))
        memory = [run.extra_memory(_ready, task.to(torch.device("cpu")), run.device, *case) for case in cases]
        # glibc then gives freed tensors back at once, so the holes in its heap do not count.
        with patch.dict(os.environ, MALLOC_MMAP_THRESHOLD_="131072"):
            in_use = [
                run.extra_memory(_ready, task.to(torch.device("cpu")), run.device, *case) for case in cases
            ]
        ratios.append(times[1] / times[0])
        row(
            task.name,
            f"{ours}, {theirs}",
            "{:.3f}, {:.3f}".format(*times),
            ratios[-1],
            "{:.0f}, {:.0f}".format(*in_use),
            "{:.0f}, {:.0f}".format(*memory),
        )
    print(f"\nThe mean ratio is {fmean(ratios):.2f}.")


def _converged(run: Run, tasks: list[Wide]) -> None:
    header(
        "The default solver",
        "Above the optimum",
        "Our route",
        "FISTA's iterations",
        "Seconds",
        "FISTA's over ours",
    )
    for task in tasks:
        solution = task.layer(ta.ADMM()).solve(task.signal)
        reached = task.objective(solution.codes)
        theirs = next(
            n for n, codes in enumerate(task.fista(), 1) if n == 3000 or task.objective(codes) <= reached
        )
        works = (lambda task=task: task.layer(ta.ADMM())(task.signal), partial(task.after_fista, theirs))
        times = run.medians(*works, repeats=3)
        route = ", ".join(f"`{stage.method}`" for stage in solution.route)
        row(
            task.name,
            f"{reached / task.optimum - 1:.1e}",
            route,
            theirs,
            "{:.2f}, {:.2f}".format(*times),
            times[1] / times[0],
        )


def _resnet(run: Run) -> None:
    header("ResNet-18, a training step", "Plain seconds", "Every convolution swapped, 2 steps", "Ratio")
    plain = resnet18().to(run.device)
    models = (plain, ta.sparsify(plain, solver=ta.Unrolled(2)))
    optimisers = [torch.optim.SGD(model.parameters(), 1e-3, 0.9) for model in models]

    def step(which: int, images: Tensor) -> None:
        optimisers[which].zero_grad()
        F.cross_entropy(models[which](images), torch.arange(len(images), device=run.device)).backward()
        optimisers[which].step()

    for batch, side in ((16, 224), (32, 64), (64, 32)):
        images = torch.randn(batch, 3, side, side, device=run.device)
        times = run.medians(partial(step, 0, images), partial(step, 1, images), repeats=3)
        row(f"{batch} images of {side}×{side}", *times, times[1] / times[0])


def _trained() -> list[Wide]:
    """The shipped filters and a pretrained ResNet's, on crops of a photograph, at λ = 0.1 λmax."""
    photograph = workloads.photograph("astronaut", colour=True, shrink=2)
    crops = photograph.unfold(1, 64, 64).unfold(2, 64, 64).flatten(1, 2).transpose(0, 1).contiguous()
    detail = ta.highpass(crops.mean(1, keepdim=True))[..., :32, :32].contiguous()
    tasks = {"shipped": Wide.holding(ta.default_dictionary(), detail)}
    for name, *layer in workloads.resnet_layers(crops):
        tasks[f"ResNet-18's {name}"] = Wide.holding(*layer)
    return [replace(task.at(0.1), label=f"{name}: ") for name, task in tasks.items()]


def wide(run: Run) -> None:
    tasks = [task.to(run.device) for task in (*(Wide.of(*shape) for shape in SHAPES), *_trained())]
    _few_steps(run, tasks)
    _converged(run, tasks)
    _resnet(run)
