"""Seeded convolutions of more than 16,384 codes, judged by a duality gap that shares no code with ours."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
import torch.nn.functional as F
from hard_problems import FILTERS, HardProblem, hard_atoms
from torch import Tensor

import torchadmm as ta


@dataclass
class LargeProblem(HardProblem):
    def analyze(self, signal: Tensor) -> Tensor:
        sides = [side for k in reversed(self.dictionary.shape[2:]) for side in ((k - 1) // 2, k // 2)]
        padded = F.pad(
            signal[None], sides, "constant" if self.options["padding_mode"] == "zeros" else "circular"
        )
        convolve = F.conv1d if self.dictionary.ndim == 3 else F.conv2d
        return convolve(padded, self.dictionary.double(), stride=self.options["stride"])[0]

    def synthesize(self, codes: Tensor) -> Tensor:
        return torch.func.vjp(self.analyze, self.signal.double())[1](codes.double())[0]

    def residual(self, codes: Tensor) -> Tensor:
        return (self.signal - self.synthesize(codes)) * (1 if self.mask is None else self.mask)

    def objective(self, codes: Tensor) -> float:
        return float(self.residual(codes).square().sum() / 2 + (self.lmbda * codes.double().abs()).sum())

    def excess(self, codes: Tensor) -> float:
        return self.objective(codes) / self.optimum - 1

    @cached_property
    def optimum(self) -> float:
        """A lower bound: the dual objective at the residual of a precise solve, shrunk to be feasible."""
        solver = ta.ADMM(max_iter=5000, on_failure="ignore")
        layer = ta.CBPDN.from_dictionary(
            self.dictionary.double(), self.lmbda, solver=solver, exact=True, **self.options
        )
        residual = self.residual(layer(self.signal.double(), mask=self.mask))
        pull = self.analyze(residual) / self.lmbda
        point = residual / (pull if self.options["nonnegative"] else pull.abs()).max().clamp(min=1)
        return float((point * (self.signal - point / 2)).sum())


def large_problem(seed: int) -> LargeProblem:
    random = np.random.default_rng(seed)
    ndim, channels, count = (
        int(random.integers(1, 3)),
        int(random.choice([1, 1, 3])),
        int(random.integers(4, 17)),
    )
    kind, stride = random.choice(FILTERS, p=[0.55, 0.15, 0.15, 0.15]), int(random.choice([1, 1, 2]))
    side = stride * math.ceil((random.uniform(17_000, 30_000) / count) ** (1 / ndim))
    atoms = hard_atoms(random, kind, count, (channels, *[int(random.integers(3, (0, 25, 8)[ndim]))] * ndim))
    atoms = F.normalize(torch.from_numpy(atoms).flatten(1)).view(atoms.shape)
    atoms *= torch.from_numpy(10 ** (random.choice([0, 0, 1]) * random.uniform(-1, 1, count))).view(
        -1, *[1] * (ndim + 1)
    )
    options = {
        "padding_mode": str(random.choice(["circular", "zeros"])),
        "stride": stride,
        "nonnegative": bool(random.random() < 0.2),
    }
    noise = torch.from_numpy(random.standard_normal((channels, *[side] * ndim)))
    mask = torch.from_numpy(random.random(noise.shape) < 0.7) if random.random() < 0.25 else None
    problem = LargeProblem(f"large, {kind}", atoms.float(), noise, torch.ones(()), mask, options)
    shape = problem.analyze(noise).shape
    codes = random.standard_normal(shape) * (random.random(shape) < 10 ** random.uniform(-3, -1.5))
    clean = problem.synthesize(torch.from_numpy(codes))
    problem.signal = (
        (clean / clean.std() + 10 ** random.uniform(-2, 0) * noise) * 10 ** random.uniform(-3, 3)
    ).float()
    largest = problem.analyze(problem.residual(torch.zeros(shape))).abs().max()
    problem.lmbda = (largest * 10 ** random.uniform(-2.5, -0.3)).float()
    return problem
