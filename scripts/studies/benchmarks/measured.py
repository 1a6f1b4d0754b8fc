"""Coding through an operator, beside FISTA and DeepInverse's FISTA, at equal objective."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import torch
import torch.nn.functional as F
import workloads
from tables import header, row
from torch import Tensor

import torchadmm as ta

from .peers import accelerated
from .timing import Run

SIDE = 128
NOISE = 0.01
LMBDA_SHARE = 0.02
# A peer is stopped once it has taken this many times our time.
PATIENCE = 6
NAMES = ("MRI, one coil", "MRI, four coils", "A blur", "Super-resolution", "Tomography")


class Filters:
    """A circular convolution as a peer would write it, each way by the quicker of the FFT and `conv2d`."""

    def __init__(self, filters: Tensor, size: tuple[int, ...]) -> None:
        self.filters = filters
        self.before = (filters.shape[2] - 1) // 2
        padded = F.pad(filters[:, 0], (0, size[1] - filters.shape[3], 0, size[0] - filters.shape[2]))
        self.spectra = torch.fft.rfft2(padded.roll((-self.before, -self.before), (1, 2)))

    def synthesize(self, codes: Tensor) -> Tensor:
        if codes.is_complex():
            return torch.complex(self.synthesize(codes.real), self.synthesize(codes.imag))
        return torch.fft.irfft2((torch.fft.rfft2(codes) * self.spectra).sum(1, True), codes.shape[2:])

    def analyze(self, image: Tensor) -> Tensor:
        if image.is_complex():
            return torch.complex(self.analyze(image.real), self.analyze(image.imag))
        sides = (self.before, self.filters.shape[2] // 2) * 2
        return F.conv2d(F.pad(image, sides, "circular"), self.filters)


def shrink(v: Tensor, threshold: float) -> Tensor:
    return v.sgn() * (v.abs() - threshold).relu_() if v.is_complex() else F.softshrink(v, threshold)


def _mri(coils: int) -> ta.Operator:
    """A third of the lines of k-space, more of them near its middle."""
    generator = torch.Generator().manual_seed(0)
    distance = torch.fft.fftfreq(SIDE).abs()
    kept = (torch.rand(SIDE, generator=generator) < 0.25) | (distance < 0.05)
    mask = kept.float()[:, None]
    fft, ifft = (partial(transform, norm="ortho") for transform in (torch.fft.fft2, torch.fft.ifft2))
    if coils == 1:
        return ta.Operator(
            lambda x: mask * fft(x),
            lambda y: ifft(mask * y),
            lambda v, y, step: ifft((fft(v) + step * mask * y) / (1 + step * mask)),
        )
    grid = torch.linspace(-1, 1, SIDE)
    places = torch.polar(torch.ones(coils), torch.arange(coils) * 2 * torch.pi / coils)[:, None, None]
    offsets = torch.complex(*torch.meshgrid(grid, grid, indexing="ij")) - 1.5 * places
    maps = offsets.sgn() / offsets.abs()
    maps /= maps.norm(dim=0)
    return ta.Operator(lambda x: mask * fft(maps * x), lambda y: (maps.conj() * ifft(mask * y)).sum(1, True))


def _operator(name: str) -> Any:
    """Ours for complex MRI, and otherwise a DeepInverse physics."""
    import deepinv

    physics = deepinv.physics
    size = (1, SIDE, SIDE)
    blur = torch.signal.windows.gaussian(11, std=1.6)
    blur = (blur[:, None] * blur / blur.sum() ** 2)[None, None]
    makers = (
        partial(_mri, 1),
        partial(_mri, 4),
        partial(physics.BlurFFT, size, blur),
        partial(physics.Downsampling, size, "bicubic", 2),
        partial(physics.Tomography, 40, SIDE, normalize=False),
    )
    with warnings.catch_warnings(action="ignore"):
        return makers[NAMES.index(name)]()


@dataclass
class Case:
    """A high-passed photograph, measured with noise, and the shipped filters."""

    name: str
    picture: str = "camera"

    def __post_init__(self) -> None:
        self.operator = given = _operator(self.name)
        is_own = isinstance(given, ta.Operator)
        self.forward, self.adjoint = (given.forward, given.adjoint) if is_own else (given.A, given.A_adjoint)
        image = workloads.photograph(self.picture, shrink=4)[None]
        self.image = ta.highpass(image)
        if is_own:
            self.image = self.image * torch.polar(torch.ones(SIDE), torch.linspace(0, 3, SIDE))
        clean = self.forward(self.image)
        noise = torch.randn(clean.shape, generator=torch.Generator().manual_seed(1), dtype=clean.dtype)
        self.measured = clean + NOISE * clean.abs().max() * noise * (clean != 0)
        self.filters = Filters(ta.default_dictionary(), (SIDE, SIDE))
        self.lmbda = LMBDA_SHARE * self.analyze(self.measured).abs().max().item()

    def synthesize(self, codes: Tensor) -> Tensor:
        return self.forward(self.filters.synthesize(codes))

    def analyze(self, measured: Tensor) -> Tensor:
        return self.filters.analyze(self.adjoint(measured))

    def objective(self, codes: Tensor) -> float:
        misfit = (self.synthesize(codes) - self.measured).abs().double()
        return (misfit.square().sum() / 2 + self.lmbda * codes.abs().double().sum()).item()

    @cached_property
    def step(self) -> float:
        codes = self.analyze(torch.randn_like(self.measured))
        for _ in range(40):
            codes = self.analyze(self.synthesize(codes / codes.norm()))
        return 1 / (1.02 * codes.norm().item())

    def solve(self, is_plain: bool = False) -> ta.Solution:
        layer = ta.CBPDN.from_dictionary(self.filters.filters, self.lmbda)
        if is_plain:
            layer.lmbda = LMBDA_SHARE * layer.lmbda_max(self.image).item()
        return layer.solve(self.image) if is_plain else layer.solve(self.measured, operator=self.operator)

    def fista(self) -> Iterator[Tensor]:
        def descend(codes: Tensor) -> Tensor:
            slope = self.analyze(self.synthesize(codes) - self.measured)
            return shrink(codes.add(slope, alpha=-self.step), self.step * self.lmbda)

        return accelerated(descend, torch.zeros_like(self.analyze(self.measured)))

    def deepinverse(self, iterations: int) -> Tensor:
        import deepinv

        class Prior(deepinv.optim.L1Prior):  # Its own prox is for real codes alone.
            def prox(self, x: Tensor, *_: Any, gamma: float = 1.0, **__: Any) -> Tensor:
                return shrink(x, float(gamma))

        physics = deepinv.physics.LinearPhysics(
            lambda codes, **_: self.synthesize(codes), lambda y, **_: self.analyze(y)
        )
        solver = deepinv.optim.optim_builder(
            "FISTA",
            iterations,
            {"stepsize": self.step, "lambda": self.lmbda, "a": 3},
            deepinv.optim.L2(),
            Prior(),
            custom_init=lambda y, _: {"est": (0 * self.analyze(y),) * 2},
        )
        return solver(self.measured, physics)


def time_to_reach(
    run: Run, iterates: Iterator[Tensor], objective: Callable[[Tensor], float], wanted: float, limit: float
) -> tuple[float, int, bool]:
    """The seconds and the iterations until an objective is reached or time is up, and whether it was."""
    seconds = 0.0
    count = 0
    while seconds < limit:
        taken, codes = run.once(lambda: [next(iterates) for _ in range(5)][-1])
        seconds += taken
        count += 5
        if objective(codes) <= wanted:
            return seconds, count, True
    return seconds, count, False


def _ready(name: str, is_plain: bool) -> Callable[[], ta.Solution]:
    case = Case(name)
    ta.CBPDN(1, 4, 3)(case.image[..., :16, :16])
    ta.CBPDN(1, 4, 3, loss=ta.HuberLoss(1.0))(case.image[..., :16, :16])
    return partial(case.solve, is_plain)


@torch.no_grad()
def measured(run: Run) -> None:
    header(
        "Operator",
        "Iterations: ours, FISTA",
        "Seconds: ours, FISTA, DeepInverse",
        "Times as fast",
        "Extra MiB: ours, plain",
    )
    for name in NAMES:
        case = Case(name, "astronaut")
        solution = case.solve()
        (seconds,) = run.medians(case.solve, repeats=3)
        _ = case.step  # The peers get it for free.
        wanted = case.objective(solution.codes)
        theirs, count, has_reached = time_to_reach(
            run, case.fista(), case.objective, wanted, PATIENCE * seconds
        )
        deepinverse = run.once(partial(case.deepinverse, count))[0]
        row(
            name,
            f"{solution.n_iter.item()}, {count}",
            f"{seconds:.2f}, {theirs:.1f}, {deepinverse:.1f}",
            "over " * (not has_reached) + f"{min(theirs, deepinverse) / seconds:.1f}",
            ", ".join(f"{run.extra_memory(_ready, name, is_plain):.0f}" for is_plain in (False, True)),
        )
