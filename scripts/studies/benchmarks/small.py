"""Calls so small that their time is all overhead."""

import cProfile
import pstats
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
import torch
import torch.nn.functional as F
import workloads
from tables import header, row

import torchadmm as ta

from .timing import Run


class SmallCall(NamedTuple):
    ours: Callable[[], Any]
    peer: Callable[[], Any] | None = None


def _spams(name: str, signal: torch.Tensor, atoms: torch.Tensor, **options: Any) -> Callable[[], Any]:
    import spams

    columns = (np.asfortranarray(values.T.numpy()) for values in (signal, atoms))
    return partial(getattr(spams, name), *columns, numThreads=1, **options)


def small_calls() -> dict[str, SmallCall]:
    torch.manual_seed(0)
    atoms = F.normalize(torch.randn(128, 64))
    signal = torch.randn(32, 64)
    matrix = torch.rand(30, 10).double()
    target = torch.rand(30).double()
    picture = ta.highpass(torch.rand(1, 1, 16, 16))
    learned, patches = workloads.patches()
    patches = patches[:: len(patches) // 24][:24].clone()
    trained = ta.BPDN.from_dictionary(atoms, 1.0, freeze=False, unit_norm=True)
    return {
        "The lasso of one signal, 128 atoms": SmallCall(
            partial(ta.BPDN.from_dictionary(atoms, 1.0), signal[:1]),
            _spams("lasso", signal[:1], atoms, lambda1=1.0, mode=2),
        ),
        "Its training step, on 32 signals": SmallCall(lambda: trained(signal).square().sum().backward()),
        "24 image patches at λ = 0.02": SmallCall(
            partial(ta.BPDN.from_dictionary(learned, 0.02), patches),
            _spams("lasso", patches, learned, lambda1=0.02, mode=2),
        ),
        "`OMP(8)` on 32 signals": SmallCall(
            partial(ta.BPDN.from_dictionary(atoms, solver=ta.OMP(8)), signal),
            _spams("omp", signal, atoms, L=8),
        ),
        "One `nnls` of 30×10": SmallCall(
            partial(ta.nnls, matrix, target), partial(scipy.optimize.nnls, matrix.numpy(), target.numpy())
        ),
        "CBPDN on 16×16": SmallCall(partial(ta.CBPDN.from_dictionary(ta.default_dictionary(), 0.2), picture)),
    }


def small(run: Run) -> None:
    torch.set_num_threads(1)
    header("On one thread", "Milliseconds", "Python calls", "The peer's milliseconds")
    for name, (ours, peer) in small_calls().items():
        seconds = run.medians(ours, repeats=200) + (run.medians(peer, repeats=200) if peer else [])
        with cProfile.Profile() as profile:
            ours()
        calls = pstats.Stats(profile).total_calls  # type: ignore[attr-defined]
        row(name, 1e3 * seconds[0], str(calls), 1e3 * seconds[1] if peer else "")
