"""The lasso in other shapes than patches: wide dictionaries, single regressions, paths and unmixing."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
import workloads
from tables import header, row
from torch import Tensor

import torchadmm as ta

from .timing import Run


class Lasso(NamedTuple):
    name: str
    atoms: Tensor
    signal: Tensor
    lmbda: Tensor | float
    nonnegative: bool = False

    def ours(self, device: torch.device, **solver: Any) -> Tensor:
        options = {"nonnegative": self.nonnegative, "solver": ta.ADMM(**solver)}
        lmbda = self.lmbda.to(device) if isinstance(self.lmbda, Tensor) else self.lmbda
        return ta.BPDN.from_dictionary(self.atoms.to(device), lmbda, **options)(self.signal.to(device))

    def objective(self, codes: Any) -> float:
        """Of our codes, or of a peer's, which has them in columns."""
        if not isinstance(codes, Tensor):
            codes = torch.from_numpy(codes.toarray() if hasattr(codes, "toarray") else codes).T
        codes = codes.cpu().double()
        misfit = codes @ self.atoms.double() - self.signal
        return float(misfit.square().sum() / 2 + (self.lmbda * codes.abs()).sum())


Peer = Callable[[Lasso], Callable[[], Any]]
"""Lays the data out as the peer likes it, and returns the work that is timed."""


def _columns(values: Tensor, dtype: type) -> np.ndarray:
    return np.asfortranarray(values.numpy().T, dtype)


def _spams(lasso: Lasso, dtype: type = np.float32) -> Callable[[], Any]:
    import spams

    options = {
        "lambda1": lasso.lmbda,
        "mode": 2,
        "pos": lasso.nonnegative,
        "numThreads": torch.get_num_threads(),
    }
    return partial(spams.lasso, _columns(lasso.signal, dtype), D=_columns(lasso.atoms, dtype), **options)


def _celer(lasso: Lasso) -> Callable[[], Any]:
    """In float64 and Fortran order, with its estimator's default tolerance."""
    from celer import celer_path

    design, target = _columns(lasso.atoms, np.float64), lasso.signal[0].double().numpy()
    alphas = torch.as_tensor(lasso.lmbda, dtype=torch.float64).flatten().numpy() / len(target)
    return lambda: celer_path(design, target, "lasso", alphas=alphas, tol=1e-4, prune=1, p0=10)[1]


def _nothing_solved(lasso: Lasso, device: torch.device) -> Callable[[], object]:
    lasso._replace(signal=lasso.signal[:9], lmbda=float(torch.as_tensor(lasso.lmbda).mean())).ours(device)
    return partial(lasso.ours, device)


def _compare(run: Run, cases: Iterator[Lasso], name: str, peer: Peer, repeats: int = 5) -> None:
    header(
        "Workload",
        "Seconds",
        "On the torch path",
        name,
        "Times ours",
        "Its objective over ours, − 1",
        "MiB extra",
    )
    for lasso in cases:
        ours, theirs = partial(lasso.ours, run.device), peer(lasso)
        seconds, took = run.medians(ours, theirs, repeats=repeats)
        plain = run.once(partial(ours, backend="torch"))[0]
        excess = lasso.objective(theirs()) / lasso.objective(ours()) - 1
        memory = run.extra_memory(_nothing_solved, lasso, run.device)
        row(lasso.name, seconds, plain, took, took / seconds, f"{excess:.0e}", f"{memory:.0f}")


def wide_dictionary(run: Run) -> None:
    shapes = ((512, 512, 10_000, 0.1), (256, 768, 24_576, 0.05), (2048, 128, 4096, 0.1))
    cases = (
        Lasso(f"{b} signals, {n}×{m}", *workloads.wide_dictionary(b, n, m), lmbda, True)
        for b, n, m, lmbda in shapes
    )
    _compare(run, cases, "SPAMS", _spams, repeats=1)


def _regression(name: str, rows: int, features: int, shares: Tensor) -> Lasso:
    atoms, signal = workloads.regression(rows, features)
    lmbda = shares[:, None] * (signal @ atoms.T).abs().max()
    return Lasso(f"{name}, {rows}×{features}", atoms, signal.expand(len(shares), -1), lmbda)


def regressions(run: Run) -> None:
    shapes = (("tall", 10_000, 500), ("wide", 500, 10_000))
    cases = [_regression(*shape, torch.tensor([0.02])) for shape in shapes]
    cases = [case._replace(atoms=case.atoms.double(), signal=case.signal.double()) for case in cases]
    _compare(run, iter(cases), "celer", _celer)
    header("A later call of the same layer", "Seconds", "celer", "Times ours")
    for case in cases:
        layer = ta.BPDN.from_dictionary(case.atoms.to(run.device), float(case.lmbda))
        seconds, took = run.medians(partial(layer, case.signal.to(run.device)), _celer(case))
        row(case.name, seconds, took, took / seconds)


def path(run: Run) -> None:
    _compare(
        run, iter([_regression("50 values of λ", 500, 10_000, torch.logspace(0, -2, 50))]), "celer", _celer
    )


def unmixing(run: Run) -> None:
    shapes = ((1_000_000, 3, 2), (10_000, 198, 4), (10_000, 224, 240))
    cases = (Lasso(f"{b} pixels, {n}×{m}", *workloads.mixtures(b, n, m), 0.0, True) for b, n, m in shapes)
    _compare(run, cases, "SPAMS, float64", partial(_spams, dtype=np.float64), repeats=3)


def other_patches(run: Run) -> None:
    pictures = (("camera", "astronaut"), ("coffee", "chelsea"), ("rocket", "coins"), ("gravel", "brick"))
    cases = (
        Lasso(", ".join(names), workloads.patch_atoms(), workloads.patches_of(*names), 0.1)
        for names in pictures
    )
    _compare(run, cases, "SPAMS, float32", _spams)
