"""Counts and labels, beside the quickest peer at equal objective."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
import workloads
from tables import header, row
from torch import Tensor

import torchadmm as ta

from .measured import PATIENCE, Filters, time_to_reach
from .timing import Run

# CVXPY solves so many spectra, and its time is scaled up.
CVXPY_SAMPLES = 20
STIFFNESS = 0.5


@dataclass
class Case:
    """A problem, with its model `fit = synthesize(x)`. A picture's x holds its background last."""

    name: str
    dictionary: Tensor
    signal: Tensor
    lmbda: float
    options: dict[str, Any]
    peers: dict[str, Callable[["Case", Run, float], float]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.is_picture = self.signal.ndim == 4
        self.is_poisson = isinstance(self.options["loss"], ta.PoissonLoss)
        if self.is_picture:
            self.filters = Filters(self.dictionary, self.signal.shape[2:])

    def solve(self, is_plain: bool = False) -> ta.Solution:
        layer = (ta.CBPDN if self.is_picture else ta.BPDN).from_dictionary(
            self.dictionary, self.lmbda, **self.options
        )
        if is_plain:
            layer.loss = ta.SquaredLoss()
            layer.lmbda = 0.05 * layer.lmbda_max(self.signal).mean().item()
        return layer.solve(self.signal)

    def synthesize(self, x: Tensor) -> Tensor:
        return self.filters.synthesize(x[:, :-1]) + x[:, -1:] if self.is_picture else x @ self.dictionary

    def smooth_part(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Each sample's loss, with the background's price, and the fit."""
        fit = self.synthesize(x)
        precise, signal = fit.double(), self.signal.double()
        if self.is_poisson:
            loss = precise - signal + torch.xlogy(signal, signal / precise.relu().clamp(min=1e-300))
        else:
            loss = F.softplus(precise) - signal * precise
        for axis in (2, 3) if self.is_picture else ():
            loss += STIFFNESS / 2 * (x[:, -1:] - x[:, -1:].roll(1, axis)).square()
        return loss.flatten(1).sum(1), fit

    def slope(self, x: Tensor, fit: Tensor) -> Tensor:
        slope = 1 - self.signal / fit.clamp(min=1e-12) if self.is_poisson else fit.sigmoid() - self.signal
        if not self.is_picture:
            return slope @ self.dictionary.T
        b = x[:, -1:]
        bending = 4 * b - sum(b.roll(shift, axis) for shift in (1, -1) for axis in (2, 3))
        return torch.cat([self.filters.analyze(slope), slope + STIFFNESS * bending], 1)

    def shrink(self, v: Tensor, step: Tensor) -> Tensor:
        cut = self.lmbda * step
        x = (v - cut).relu_() if self.options.get("nonnegative") else v - v.clamp(-cut, cut)
        if self.is_picture:
            x[:, -1] = v[:, -1]
        return x

    def objective(self, x: Tensor) -> float:
        codes = x[:, :-1] if self.is_picture else x
        return (self.smooth_part(x)[0].sum() + self.lmbda * codes.double().abs().sum()).item()

    def fista(self) -> Iterator[Tensor]:
        """FISTA with restarts, and a step for each sample that is found by backtracking."""
        x = self.signal.new_zeros(
            len(self.signal), len(self.dictionary) + self.is_picture, *self.signal.shape[2:]
        )
        if self.is_picture:
            x[:, -1:] = self.signal.mean()
        elif self.is_poisson:
            x += self.signal.mean(1, True) / self.dictionary.mean(1).sum()
        wide = (-1, *[1] * (x.ndim - 1))
        ahead = x
        step = x.new_ones(len(x)).view(wide)
        t = torch.ones_like(step)
        while True:
            value, fit = self.smooth_part(ahead)
            slope = self.slope(ahead, fit)
            step = step * 1.05
            for _ in range(100):
                trial = self.shrink(ahead - step * slope, step)
                move = trial - ahead
                bound = value + (move * (slope + move / (2 * step))).flatten(1).sum(1)
                if not (fails := self.smooth_part(trial)[0] > bound + 1e-7 * value).any():
                    break
                step = torch.where(fails.view(wide), step / 2, step)
            last, x = x, trial
            t = torch.where(((x - last) * move).flatten(1).sum(1).view(wide) < 0, 1.0, t)
            last_t, t = t, (1 + (1 + 4 * t * t).sqrt()) / 2
            ahead = x + (last_t - 1) / t * (x - last)
            ahead = ahead.relu_() if self.options.get("nonnegative") else ahead
            yield x


def _cvxpy(case: Case, run: Run, wanted: float) -> float:
    """One compiled problem, solved for each of a few spectra."""
    import cvxpy as cp

    x, counts = (
        cp.Variable(len(case.dictionary), nonneg=True),
        cp.Parameter(case.signal.shape[1], nonneg=True),
    )
    fit = case.dictionary.double().numpy().T @ x
    problem = cp.Problem(cp.Minimize(cp.sum(fit) - counts @ cp.log(fit) + case.lmbda * cp.sum(x)))

    def solve(spectra: Tensor) -> None:
        for counts.value in spectra.double().numpy():
            problem.solve()

    with warnings.catch_warnings(action="ignore"):
        solve(case.signal[:1])
        return run.once(partial(solve, case.signal[:CVXPY_SAMPLES]))[0] * len(case.signal) / CVXPY_SAMPLES


def _liblinear(case: Case, run: Run, wanted: float) -> float:
    """At the loosest tolerance that reaches our objective."""
    from sklearn.linear_model import LogisticRegression

    features = np.ascontiguousarray(case.dictionary.double().numpy().T)

    def solve(tolerance: float) -> Tensor:
        model = LogisticRegression(
            C=1 / case.lmbda, l1_ratio=1, solver="liblinear", fit_intercept=False, tol=tolerance
        )
        return torch.from_numpy(
            np.vstack([model.fit(features, labels).coef_ for labels in case.signal.numpy()])
        )

    for tolerance in (1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 1e-5, 1e-6):
        seconds, codes = run.once(partial(solve, tolerance))
        if case.objective(codes.float()) <= wanted:
            break
    return seconds


def _cases() -> list[Case]:
    generator = torch.Generator().manual_seed(0)
    spectra, mixed = workloads.mixtures(2000, 200, 20)
    counts = torch.poisson(20 * mixed.relu(), generator)
    poisson = {"loss": ta.PoissonLoss()}
    cases = [
        Case(
            "Unmixing 2000 spectra of counts",
            spectra,
            counts,
            1.0,
            poisson | {"nonnegative": True},
            {"CVXPY": _cvxpy},
        )
    ]

    features = workloads.regression(2000, 500)[0]
    features = features / features.std()
    truth = torch.randn(32, 500, generator=generator) * (torch.rand(32, 500, generator=generator) < 0.05)
    labels = torch.bernoulli((truth @ features).sigmoid(), generator=generator)
    for name, part in (("One logistic lasso", labels[:1]), ("32 of them", labels)):
        lmbda = 0.02 * ((labels[0] - 0.5) @ features.T).abs().max().item()
        cases.append(
            Case(name, features, part, lmbda, {"loss": ta.LogisticLoss()}, {"liblinear": _liblinear})
        )

    picture = torch.poisson(5 + 100 * workloads.photograph("astronaut", shrink=4)[None], generator)
    options = poisson | {"background": STIFFNESS}
    return [*cases, Case("A picture of counts, 64 filters", ta.default_dictionary(), picture, 0.3, options)]


def _ready(index: int, is_plain: bool) -> Callable[[], ta.Solution]:
    case = _cases()[index]
    for loss in (ta.SquaredLoss(), ta.HuberLoss(1.0)):
        ta.CBPDN(1, 4, 3, loss=loss)(torch.randn(1, 1, 16, 16))
        ta.BPDN(8, 16, loss=loss)(torch.randn(2, 8))
    return partial(case.solve, is_plain)


@torch.no_grad()
def likelihoods(run: Run) -> None:
    header("Problem", "Our seconds", "The peers'", "Times as fast as the quickest", "Extra MiB: ours, plain")
    for index, case in enumerate(_cases()):
        solution = case.solve()
        (seconds,) = run.medians(case.solve, repeats=3)
        wanted = case.objective(
            torch.cat([solution.codes, solution.background], 1) if case.is_picture else solution.codes
        )
        theirs, _, has_reached = time_to_reach(run, case.fista(), case.objective, wanted, PATIENCE * seconds)
        times = {"FISTA" + ", over" * (not has_reached): theirs}
        times |= {name: peer(case, run, wanted) for name, peer in case.peers.items()}
        row(
            case.name,
            seconds,
            "; ".join(f"{name} {time:.2g}" for name, time in times.items()),
            min(times.values()) / seconds,
            ", ".join(f"{run.extra_memory(_ready, index, is_plain):.0f}" for is_plain in (False, True)),
        )
