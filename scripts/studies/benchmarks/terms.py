"""The other terms beside SPORCO's classes for the same problems, at equal objective."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import sporco.fft
import torch
import workloads
from sporco.admm import cbpdn
from tables import header, row
from torch import Tensor

import torchadmm as ta

from .peers import sporco_layout
from .timing import Run

CHECK_EVERY, MOST_ITERATIONS = 10, 1000
# SPORCO is stopped once it has taken this many times our time, and it is within this share of our answer.
PATIENCE, EQUAL = 60, 1e-3


@dataclass
class Case:
    name: str
    filters: Tensor
    signal: Tensor
    lmbda: float
    peer: Callable[[dict[str, Any]], Any]
    options: dict[str, Any] = field(default_factory=dict)
    weights: Tensor | None = None

    def solve(self, device: torch.device) -> ta.Solution:
        layer = ta.CBPDN.from_dictionary(self.filters.to(device), self.lmbda, **self.options)
        return layer.solve(
            self.signal.to(device), weights=None if self.weights is None else self.weights.to(device)
        )

    def value(self, codes: Tensor, background: Tensor | None) -> float:
        """In double precision and with none of the package's code. Infinite past a bound."""
        x, filters = (t.cpu().to(torch.complex128) for t in (codes, self.filters))
        spectra = (torch.fft.fft2(t, self.signal.shape[2:]) for t in (x, filters))
        rebuilt = torch.fft.ifft2(torch.einsum("bm...,mc...->bc...", *spectra)).roll((-3, -3), (2, 3))
        b = torch.zeros_like(self.signal.real) if background is None else background.cpu()
        r, loss, regularizer = (
            (rebuilt + b - self.signal).abs(),
            *map(self.options.get, ("loss", "regularizer")),
        )
        if isinstance(loss, ta.NoiseBound):
            return x.abs().sum().item() if r.square().mean().sqrt() <= loss.sigma * (1 + EQUAL) else np.inf
        value = r.sum() if loss else ((1 if self.weights is None else self.weights) * r.square()).sum() / 2
        if isinstance(regularizer, ta.L1Ball):
            return value.item() if x.abs().sum() <= regularizer.radius * (1 + EQUAL) else np.inf
        sizes = x.abs().unflatten(1, (-1, regularizer.size if regularizer else 1)).square().sum(2).sqrt()
        value += (
            self.options.get("background", 0) / 2 * sum((b - b.roll(1, a)).square().sum() for a in (2, 3))
        )
        return (
            value + self.lmbda * sizes.sum() + self.options.get("l2", 0) / 2 * x.abs().square().sum()
        ).item()

    def peer_value(self, solver: Any) -> float:
        found = torch.from_numpy(solver.var_y1() if hasattr(solver, "var_y1") else solver.Y)
        codes = found[:, :, :, 0].permute(3, 2, 0, 1).flatten(0, 1)[None]
        if "background" in self.options:
            return self.value(codes[:, 1:].roll((3, 3), (2, 3)), codes[:, :1])
        return self.value(codes.roll((3, 3), (2, 3)), None)


def cases() -> Iterator[Case]:
    filters, images = workloads.conv_pair()
    image = images[:1]
    raw = workloads.photograph("camera", shrink=2)[None]
    random = torch.Generator().manual_seed(0)
    d, s = sporco_layout(filters), image[0, 0].numpy()

    def peer(kind: Any, *arguments: Any, **more: Any) -> Callable[[dict[str, Any]], Any]:
        return lambda settings: kind(*arguments, opt=kind.Options(settings | more), dimK=0)

    weights = torch.rand(image.shape, generator=random) * 2
    root = weights[0, 0].sqrt().numpy()
    yield Case(
        "`weights`", filters, image, 0.05, peer(cbpdn.ConvBPDNMaskDcpl, d, s, 0.05, root), weights=weights
    )

    colour = workloads.colour()[1]
    per_channel = torch.einsum("mhw,cd->mcdhw", filters[:, 0], torch.eye(3)).flatten(0, 1)
    joint = peer(cbpdn.ConvBPDNJoint, d, sporco_layout(colour)[..., 0], 0.0, 0.1)
    yield Case("`GroupL1`, colour", per_channel, colour, 0.1, joint, {"regularizer": ta.GroupL1(3)})
    ball = peer(cbpdn.ConvBPDNProjL1, d, s, 300.0)
    yield Case("`L1Ball`", filters, image, 0.0, ball, {"regularizer": ta.L1Ball(300.0)})
    bound = peer(cbpdn.ConvMinL1InL2Ball, d, s, 0.02 * 256)
    yield Case("`NoiseBound`", filters, image, 1.0, bound, {"loss": ta.NoiseBound(0.02)})

    spikes = (torch.rand(image.shape, generator=random) < 0.1) * torch.randn(
        image.shape, generator=random
    ).sign()
    spiked = image + spikes / 2
    absolute = peer(cbpdn.ConvL1L1Grd, d, spiked[0, 0].numpy(), 3.0, 0.0)
    yield Case("`AbsoluteLoss`", filters, spiked, 3.0, absolute, {"loss": ta.AbsoluteLoss()})

    impulse, is_impulse = np.zeros_like(d[..., :1]), np.eye(65, dtype=np.float32)[0]
    impulse[0, 0] = 1
    per_filter = {"L1Weight": (1 - is_impulse).reshape(1, 1, 1, 1, -1), "GradWeight": is_impulse}
    smooth = peer(cbpdn.ConvBPDNGradReg, np.dstack([impulse, d]), raw[0, 0].numpy(), 0.05, 5.0, **per_filter)
    yield Case("`background`", filters, raw, 0.05, smooth, {"background": 5.0})
    yield Case("`l2`", filters, image, 0.05, peer(cbpdn.ConvElasticNet, d, s, 0.05, 0.1), {"l2": 0.1})

    turning = torch.complex(filters[:32], filters[32:]) / 2**0.5
    both = torch.complex(images[:1], images[1:])
    yield Case(
        "complex", turning, both, 0.05, peer(cbpdn.ConvBPDN, sporco_layout(turning), both[0, 0].numpy(), 0.05)
    )


def peer_time(case: Case, wanted: float, limit: float) -> tuple[float, int, float]:
    """Seconds, iterations and objective, once that is as low as wanted or SPORCO's time is up."""
    judging, value, started = 0.0, np.inf, time.perf_counter()

    def has_ended(solver: Any) -> bool:
        nonlocal judging, value
        if (solver.k + 1) % CHECK_EVERY:
            return False
        paused = time.perf_counter()
        value = case.peer_value(solver)
        judging += time.perf_counter() - paused
        return value <= wanted or time.perf_counter() - started - judging > limit

    solver = case.peer({"MaxMainIter": MOST_ITERATIONS, "RelStopTol": 0.0, "Callback": has_ended})
    solver.solve()
    return time.perf_counter() - started - judging, solver.k, value


def terms(run: Run) -> None:
    sporco.fft.pyfftw_threads = torch.get_num_threads()
    header("Term", "Iterations: ours, SPORCO", "Seconds", "SPORCO's objective over ours, − 1", "Times ours")
    for case in cases():
        solution = case.solve(run.device)
        (seconds,) = run.medians(lambda case=case: case.solve(run.device), repeats=2)
        ours = case.value(solution.codes, solution.background)
        theirs, count, value = peer_time(case, ours * (1 + EQUAL / 10), PATIENCE * seconds)
        ratio = ("" if value <= ours * (1 + EQUAL / 10) else "over ") + f"{theirs / seconds:.3g}"
        row(
            case.name,
            f"{solution.n_iter.item()}, {count}",
            f"{seconds:.2f}, {theirs:.1f}",
            f"{value / ours - 1:.1e}",
            ratio,
        )
