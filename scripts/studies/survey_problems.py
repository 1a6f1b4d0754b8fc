"""Seeded problems with sizes that nobody chose. Each size is even in its logarithm."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from numpy.random import Generator
from torch import Tensor

import torchadmm as ta

# Problems are drawn again until they are this small, so that hundreds run in minutes.
MOST_CODES = 1 << 19
MOST_PRODUCTS = 1 << 27
MOST_ATOM_VALUES = 1 << 21
TERMS = ("groups", "ball", "simplex", "firm", "huber", "absolute", "noise bound", "background")


@dataclass
class SurveyProblem:
    dictionary: Tensor
    signal: Tensor
    lmbda: Tensor
    labels: list[str]
    options: dict[str, Any] = field(default_factory=dict)
    mask: Tensor | None = None
    weights: Tensor | None = None
    watched: bool = False

    @property
    def is_lasso(self) -> bool:
        return not {"regularizer", "loss", "background"} & self.options.keys()

    def layer(self, dtype: torch.dtype = torch.float32, **options: Any) -> ta.BPDN | ta.CBPDN:
        kind = ta.BPDN if self.dictionary.ndim == 2 else ta.CBPDN
        return kind.from_dictionary(self.dictionary.to(dtype), 1.0, **self.options, **options)

    def solve(self, layer: ta.BPDN | ta.CBPDN, signal: Tensor) -> ta.Solution:
        weights = None if self.weights is None else self.weights.to(signal.dtype)
        return layer.solve(signal, self.lmbda.to(signal.dtype), self.mask, weights=weights)

    def __str__(self) -> str:
        shapes = f"{tuple(self.dictionary.shape)} on {tuple(self.signal.shape)}"
        return ", ".join([shapes, *self.labels])


def _size(random: Generator, low: int, high: int) -> int:
    return round(math.exp(random.uniform(math.log(low), math.log(high))))


def _shapes(random: Generator, ndim: int) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """Of the dictionary and of the signal."""
    while True:
        if ndim == 0:
            count, channels, batch = _size(random, 4, 8000), _size(random, 3, 1000), _size(random, 1, 2000)
            grid, taps = (), ()
        elif ndim == 1:
            count, channels, batch = _size(random, 1, 64), _size(random, 1, 128), _size(random, 1, 32)
            grid = (_size(random, 16, 30_000),)
            taps = (_size(random, 4, grid[0]),)
        else:
            count, channels, batch = _size(random, 1, 96), _size(random, 1, 16), _size(random, 1, 32)
            grid = tuple(_size(random, 8, 128) for _ in range(ndim))
            taps = (_size(random, 3, min(24, *grid)),) * ndim
        atom = channels * math.prod(taps)
        places = batch * math.prod(grid)
        small = max(count, channels) * places <= MOST_CODES and count * atom <= MOST_ATOM_VALUES
        if small and count * places * atom <= MOST_PRODUCTS:
            return (count, channels, *taps), (batch, channels, *grid)


def _smoothed(values: Tensor, width: float, axes: tuple[int, ...]) -> Tensor:
    for axis in axes:
        frequencies = torch.fft.fftfreq(values.shape[axis])
        gains = (-2 * (math.pi * width * frequencies).square()).exp()
        values = torch.fft.ifft(torch.fft.fft(values.movedim(axis, -1)) * gains).real.movedim(-1, axis)
    return values


def _atoms(random: Generator, kind: str, shape: tuple[int, ...]) -> Tensor:
    atoms = torch.from_numpy(random.standard_normal(shape)).float()
    if kind == "smooth":
        axes = (1,) if len(shape) == 2 else tuple(range(2, len(shape)))
        atoms = _smoothed(atoms, max(0.7, shape[-1] * random.uniform(0.01, 0.08)), axes) + 0.01 * atoms
    if kind == "learned":
        # The shipped filters, stretched to the shape, and mixed a little so that none is repeated.
        shipped = ta.default_dictionary()[random.integers(64, size=shape[0])]
        height, width = (math.prod(shape[2:-1]) or 1, shape[-1])
        stretched = F.interpolate(shipped, (height, width), mode="bilinear").flatten(1)
        if len(shape) > 2:
            colours = torch.from_numpy(random.normal(1, 0.5, (*shape[:2], 1))).float()
            stretched = stretched[:, None] * colours
        atoms = F.normalize(stretched.flatten(1)) + 0.2 * F.normalize(atoms.flatten(1))
    return F.normalize(atoms.flatten(1)).view(shape)


def _placing(random: Generator, taps: tuple[int, ...]) -> dict[str, Any]:
    options: dict[str, Any] = {}
    if random.random() < 0.4:
        options["padding"] = int(random.choice([0, taps[0] // 2, taps[0] - 1]))
    if random.random() < 0.2:
        options["stride"] = 2
    return options


def _signal(random: Generator, problem: SurveyProblem, noise_level: float) -> Tensor:
    noise, layer = problem.signal, problem.layer(solver=ta.Unrolled(1, 1.0))
    if noise_level == math.inf:
        return noise
    shape = layer(noise).shape
    per_sample = max(1.0, min(shape[1:].numel(), noise[0].numel()) * 10 ** random.uniform(-2.5, -0.7))
    used = random.random(shape) < per_sample / shape[1:].numel()
    codes = torch.from_numpy(random.standard_normal(shape) * used).float()
    clean = layer.reconstruct(codes) if noise.ndim == 2 else layer.reconstruct(codes, noise.shape[2:])
    return clean / clean.square().mean().sqrt().clamp(min=1e-6) + noise_level * noise


def _term(random: Generator, name: str, problem: SurveyProblem) -> dict[str, Any]:
    """A term that does not suit the shapes leaves the lasso."""
    count, values = len(problem.dictionary), problem.signal[0].numel()
    is_matrix, level = problem.signal.ndim == 2, float(problem.signal.square().mean().sqrt())
    if name == "groups" and count % 2 == 0:
        return {"regularizer": ta.GroupL1(4 if count % 4 == 0 else 2)}
    if name == "ball":
        return {"regularizer": ta.L1Ball(level * math.sqrt(values) * random.uniform(0.2, 1))}
    if name == "simplex" and is_matrix:
        return {"regularizer": ta.Simplex(level * math.sqrt(values))}
    if name == "firm":
        return {"regularizer": ta.Firm(4.0)}
    if name == "huber":
        return {"loss": ta.HuberLoss(level * random.uniform(0.2, 1))}
    if name == "absolute":
        return {"loss": ta.AbsoluteLoss()}
    if name == "noise bound":
        return {"loss": ta.NoiseBound(level * random.uniform(0.5, 0.95))}
    if name == "background" and not is_matrix:
        return {"background": 5.0}
    return {}


def _add_options(random: Generator, problem: SurveyProblem) -> None:
    shape, options = problem.signal.shape, problem.options
    if random.random() < 0.25:
        options |= _term(random, str(random.choice(TERMS)), problem)
    if random.random() < 0.15:
        options["nonnegative"] = True
    if random.random() < 0.2:
        options["l2"] = float(f"{10 ** random.uniform(-3, 1):.2g}")
    problem.labels += [f"{name}={value}" for name, value in options.items()]
    if random.random() < 0.15:
        problem.mask = torch.from_numpy(random.random(shape) < random.uniform(0.4, 0.95))
        problem.labels.append("mask")
    elif random.random() < 0.1:
        problem.weights = torch.from_numpy(random.uniform(0.1, 2, shape)).float()
        problem.labels.append("weights")
    if random.random() < 0.1:
        problem.watched = True
        problem.labels.append("hook")


def _choose_lmbda(random: Generator, problem: SurveyProblem) -> None:
    layer, share = problem.layer(), 10 ** random.uniform(-2, math.log10(0.5))
    if not (layer.regularizer.uses_lmbda and layer.loss.uses_lmbda):
        return
    largest = layer.lmbda_max(problem.signal, problem.mask, problem.weights).clamp(min=1e-3)
    problem.lmbda = share * largest.median()
    problem.labels.append(f"λ = {share:.2g} λmax")
    if random.random() < 0.15:
        spread = 2 ** random.uniform(-1, 1, (len(largest), len(problem.dictionary), *largest.shape[2:]))
        problem.lmbda = share * largest * torch.from_numpy(spread).float()
        problem.labels.append("λ for each sample and atom")


@torch.no_grad()
def survey_problem(seed: int) -> SurveyProblem:
    random = np.random.default_rng([7, seed])
    ndim = int(random.choice(4, p=[0.4, 0.25, 0.3, 0.05]))
    atoms_shape, signal_shape = _shapes(random, ndim)
    kind = str(random.choice(["Gaussian", "smooth", "learned"]))
    noise = torch.from_numpy(random.standard_normal(signal_shape)).float()
    noise_level = float(random.choice([0.02, 0.5, math.inf]))
    labels = [kind, f"noise {noise_level:g}"]
    problem = SurveyProblem(_atoms(random, kind, atoms_shape), noise, torch.ones(()), labels)
    if ndim:
        problem.options = _placing(random, atoms_shape[2:])
    problem.signal = _signal(random, problem, noise_level)
    _add_options(random, problem)
    _choose_lmbda(random, problem)
    return problem
