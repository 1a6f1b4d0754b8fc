"""The problems on which penalty policies are compared, and the search for each one's best fixed ρ."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
import torch.nn.functional as F
import workloads
from torch import Tensor

import torchadmm as ta

FRACTIONS = (0.001, 0.005, 0.02, 0.1, 0.25, 0.5)
MAX_ITER = 3000
OTHER_FILTERS: dict[str, Callable[[], Tensor]] = {
    "RGB:random": lambda: workloads.train_step()[0][:32],
    "RGB:random48": lambda: F.normalize(
        torch.randn(48, 147, generator=torch.Generator().manual_seed(1))
    ).view(48, 3, 7, 7),
    "RGB:shipped": lambda: ta.default_dictionary(3),
}


def _picture(name: str, filters: str) -> tuple[Tensor, Tensor]:
    image = workloads.photograph(name, colour=filters.startswith("RGB"), shrink=2)
    dictionary = OTHER_FILTERS[filters]() if filters in OTHER_FILTERS else workloads.sporco_filters(filters)
    return dictionary, ta.highpass(image)[None, :, 32:128, 64:160]


def _patches(name: str, atoms: int) -> tuple[Tensor, Tensor]:
    patches = workloads.patches_of(name, step=16)
    return workloads.patch_atoms(atoms), patches[patches.norm(dim=1) > 1e-3]


def _gaussian(size: int, atoms: int) -> tuple[Tensor, Tensor]:
    generator = torch.Generator().manual_seed(size)
    dictionary = torch.randn(atoms, size, generator=generator)
    codes = torch.randn(64, atoms, generator=generator) * (
        torch.rand(64, atoms, generator=generator) < size / 8 / atoms
    )
    return dictionary, codes @ dictionary + 0.5 * torch.randn(64, size, generator=generator)


# The default was fitted on the first half alone. The halves share no picture and no dictionary.
HALVES: dict[str, dict[str, Callable[[], tuple[Tensor, Tensor]]]] = {
    "fit": {
        "camera G:8x8x64": lambda: _picture("camera", "G:8x8x64"),
        "coffee G:12x12x36": lambda: _picture("coffee", "G:12x12x36"),
        "rocket RGB:8x8x3x64": lambda: _picture("rocket", "RGB:8x8x3x64"),
        "camera patches, 128 atoms": lambda: _patches("camera", 128),
        "Gaussian 128×1024": lambda: _gaussian(128, 1024),
        "astronaut G:8x8x32": lambda: _picture("astronaut", "G:8x8x32"),
        "coins G:12x12x72": lambda: _picture("coins", "G:12x12x72"),
        "chelsea random 5x5x3x32": lambda: _picture("chelsea", "RGB:random"),
        "astronaut patches, 96 atoms": lambda: _patches("astronaut", 96),
        "Gaussian 200×600": lambda: _gaussian(200, 600),
    },
    "held out": {
        "brick G:8x8x96": lambda: _picture("brick", "G:8x8x96"),
        "moon G:12x12x64": lambda: _picture("moon", "G:12x12x64"),
        "grass G:8x8x128": lambda: _picture("grass", "G:8x8x128"),
        "retina G:12x12x108": lambda: _picture("retina", "G:12x12x108"),
        "immunohistochemistry shipped colour": lambda: _picture("immunohistochemistry", "RGB:shipped"),
        "hubble_deep_field random 7x7x3x48": lambda: _picture("hubble_deep_field", "RGB:random48"),
        "gravel patches, 64 atoms": lambda: _patches("gravel", 64),
        "text patches, 192 atoms": lambda: _patches("text", 192),
        "Gaussian 100×400": lambda: _gaussian(100, 400),
        "Gaussian 256×1536": lambda: _gaussian(256, 1536),
    },
}


@dataclass
class Case:
    name: str
    fraction: float
    dictionary: Tensor
    signal: Tensor

    def run(
        self, penalty: ta.PenaltyPolicy, rho: float | None = None, max_iter: int = MAX_ITER
    ) -> tuple[float, float]:
        """The mean iterations and the summed objective. Each sample's λ is the fraction of its own λmax."""
        solver = ta.ADMM(penalty, rho, max_iter, on_failure="ignore", backend="numba", verify=False)
        layer = (ta.BPDN if self.dictionary.ndim == 2 else ta.CBPDN).from_dictionary(
            self.dictionary, 1.0, solver=solver
        )
        solution = layer.solve(self.signal, self.fraction * layer.lmbda_max(self.signal))
        return solution.n_iter.double().mean().item(), solution.objective.double().sum().item()

    def best_fixed(self) -> tuple[float, float, float]:
        """ρ, iterations and objective: downhill from a rough guess, in steps that end at 2^(1/8)."""
        energy = self.dictionary.square().sum().item() / len(self.dictionary)
        rho = 4 * energy * math.sqrt(self.fraction)
        best = self.run(ta.FixedPenalty(), rho)
        for step in (2, 2**0.5, 2**0.25, 2**0.125):
            for factor in (step, 1 / step):
                start = rho
                while (trial := self.run(ta.FixedPenalty(), rho * factor))[0] < best[0]:
                    rho, best = rho * factor, trial
                if rho != start:
                    break
        return rho, *best


def cases(half: str) -> list[Case]:
    problems = {name: make() for name, make in HALVES[half].items()}
    return [Case(name, fraction, *problem) for name, problem in problems.items() for fraction in FRACTIONS]
