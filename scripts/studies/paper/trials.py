"""The grids of solves behind the figures."""

from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
import workloads
from torch import Tensor

import torchadmm as ta

MAX_ITER = 500
RULES = {"10/2": (10, 2), "5/2": (5, 2), "2/1.2": (2, 1.2), "2/Auto": (2, None), "1.2/Auto": (1.2, None)}
"""μ and τ."""
BEST = "1.2/Auto"
VARIANTS = [("Fixed", True), *product(RULES, (False, True))]
"""A rule, and whether its residuals are normalised."""
PATCH_ATOMS = (64, 96, 128)


class Trial(NamedTuple):
    convolutional: bool
    atoms: int
    size: int
    """The side of the images, or the step between the patches that are used."""
    lmbda: float
    rho: float
    rule: str
    normalize: bool = True
    xi: float | str = 1.0
    tau_max: float = 100.0

    def layer(self) -> tuple[ta.BPDN | ta.CBPDN, Tensor]:
        penalty: ta.PenaltyPolicy = ta.FixedPenalty()
        if self.rule != "Fixed":
            period = 1 if self.convolutional else 10
            penalty = ta.ResidualBalancing(
                *RULES[self.rule], self.tau_max, self.xi, period, self.normalize, settle=False
            )
        solver = ta.ADMM(
            penalty, self.rho, MAX_ITER, per_sample=False, on_failure="ignore", backend="numba", verify=False
        )
        dictionary, signal = _data(self.convolutional, self.atoms, self.size)
        kind = ta.CBPDN if self.convolutional else ta.BPDN
        return kind.from_dictionary(dictionary, self.lmbda, solver=solver), signal


@cache
def _data(convolutional: bool, atoms: int, size: int) -> tuple[Tensor, Tensor]:
    if not convolutional:
        dictionary, patches = workloads.patches(atoms)
        return dictionary, patches[::size].contiguous()
    middle = slice(128 - size // 2, 128 + size // 2)
    return workloads.sporco_filters(f"G:8x8x{atoms}"), workloads.conv_pair()[1][..., middle, middle]


def iterations(trial: Trial) -> tuple[Trial, int]:
    layer, signal = trial.layer()
    return trial, int(layer.solve(signal).n_iter.max())


def spaced(low: float, high: float, count: int) -> list[float]:
    return [float(f"{value:.4g}") for value in np.geomspace(low, high, count)]


class Grid(NamedTuple):
    patch_step: int
    image_side: int
    lmbdas: int
    starts: int
    """Starting penalties that a mean is taken over."""
    fine_starts: int
    """Starting penalties of Figure 4, and of the search for the best fixed one."""
    targets: int

    def conv_lmbdas(self) -> list[float]:
        return spaced(1e-3, 0.3, self.lmbdas)

    def patch_lmbdas(self) -> list[float]:
        return spaced(3e-4, 0.3, self.lmbdas)

    def xis(self) -> list[float]:
        return spaced(0.3, 10, self.targets)

    def figure_4(self, rule: str, normalize: bool) -> list[Trial]:
        return [
            Trial(False, 128, self.patch_step, 0.01, rho, rule, normalize)
            for rho in spaced(1e-4, 1, self.fine_starts)
        ]

    def over_starts(
        self, convolutional: bool, atoms: int, lmbda: float, rule: str, *options: object
    ) -> list[Trial]:
        size, span = (self.image_side, (0.1, 1e4)) if convolutional else (self.patch_step, (1e-2, 1e3))
        return [
            Trial(convolutional, atoms, size, lmbda, rho, rule, *options)
            for rho in spaced(span[0] * lmbda, span[1] * lmbda, self.starts)
        ]

    def fixed_search(self, convolutional: bool, atoms: int, lmbda: float) -> list[Trial]:
        size, span = (self.image_side, (10, 1000)) if convolutional else (self.patch_step, (1, 100))
        return [
            Trial(convolutional, atoms, size, lmbda, rho, "Fixed")
            for rho in spaced(span[0] * lmbda, span[1] * lmbda, self.fine_starts)
        ]

    def with_target(self, lmbda: float, xi: float | str) -> list[Trial]:
        return self.over_starts(True, 64, lmbda, BEST, True, xi, 1000.0)

    def trials(self) -> list[Trial]:
        groups = [self.figure_4(*variant) for variant in VARIANTS]
        problems = [
            *product([False], PATCH_ATOMS, self.patch_lmbdas()),
            *product([True], [64], self.conv_lmbdas()),
        ]
        for problem in problems:
            groups += [
                self.fixed_search(*problem),
                *(self.over_starts(*problem, *variant) for variant in VARIANTS),
            ]
        groups += [self.with_target(*pair) for pair in product(self.conv_lmbdas(), [*self.xis(), "paper"])]
        return list(dict.fromkeys(trial for group in groups for trial in group))


GRIDS = {
    "quick": Grid(patch_step=2000, image_side=8, lmbdas=2, starts=1, fine_starts=2, targets=2),
    "default": Grid(patch_step=16, image_side=96, lmbdas=6, starts=5, fine_starts=13, targets=8),
    "full": Grid(patch_step=1, image_side=256, lmbdas=6, starts=51, fine_starts=51, targets=21),
}
