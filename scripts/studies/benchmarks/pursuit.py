"""A chosen number of non-zeros: matching pursuit and `lmbda_for`, beside SPAMS and scikit-learn."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
import workloads
from sklearn.linear_model import orthogonal_mp_gram
from tables import header, row
from torch import Tensor

import torchadmm as ta

from .timing import Run


def _ours(atoms: Tensor, signal: Tensor, nonzeros: int) -> Tensor:
    return ta.BPDN.from_dictionary(atoms, solver=ta.OMP(nonzeros))(signal)


def _lmbda_for(atoms: Tensor, signal: Tensor, nonzeros: int) -> Tensor:
    return ta.BPDN.from_dictionary(atoms).lmbda_for(signal, nonzeros)


def _scikit_learn(atoms: np.ndarray, signal: np.ndarray, nonzeros: int) -> np.ndarray:
    return orthogonal_mp_gram(atoms @ atoms.T, atoms @ signal.T, n_nonzero_coefs=nonzeros)


def _ready(signals: int, size: int, count: int, device: torch.device) -> Callable[[], Tensor]:
    atoms, signal = (values.to(device) for values in workloads.wide_dictionary(signals, size, count))
    _ours(atoms[:64], signal[:4], 2)
    return partial(_ours, atoms, signal, 32)


def _stop_on_the_error(run: Run) -> None:
    import spams

    atoms, signal = workloads.wide_dictionary(500, 256, 8192)
    columns, theirs = (np.asfortranarray(values.numpy().T) for values in (signal, atoms))
    error, threads = 0.3, torch.get_num_threads()  # The signals have length 1.
    bound = ta.NoiseBound(error / signal.shape[1] ** 0.5)
    methods = {
        "`OMP(residual=0.3)`": (
            {"solver": ta.OMP(residual=error)},
            partial(spams.omp, columns, theirs, eps=error**2, numThreads=threads),
        ),
        "`NoiseBound`": (
            {"loss": bound},
            partial(spams.lasso, columns, theirs, lambda1=error**2, mode=1, numThreads=threads),
        ),
    }
    header("500 signals, 8192 atoms of 256", "Seconds", "Over SPAMS", "‖x‖₁ over SPAMS's")
    for name, (options, peer) in methods.items():
        ours = partial(ta.BPDN.from_dictionary(atoms.to(run.device), **options), signal.to(run.device))
        with torch.no_grad():
            seconds, peers = run.medians(ours, peer, repeats=3)
            row(name, seconds, peers / seconds, float(ours().abs().sum()) / abs(peer()).sum())


def pursuit(run: Run) -> None:
    import spams

    cases = {
        "2000 signals, 2048 atoms of 768, k = 32": (*workloads.wide_dictionary(2000, 768, 2048), 32),
        "32258 patches, 256 atoms, k = 8": (*workloads.patches(256), 8),
        "200 signals, 1024 atoms of 512, k = 250": (*workloads.wide_dictionary(200, 512, 1024), 250),
        "2000 signals, 8192 atoms of 256, k = 32": (*workloads.wide_dictionary(2000, 256, 8192), 32),
        "5000 signals, 1024 atoms of 256, k = 32": (*workloads.wide_dictionary(5000, 256, 1024), 32),
    }
    header(
        "Workload", "`OMP`, seconds", "Over SPAMS", "Over scikit-learn", "`lmbda_for`", "Over SPAMS's lasso"
    )
    for name, (atoms, signal, nonzeros) in cases.items():
        columns, theirs = (np.asfortranarray(values.numpy().T) for values in (signal, atoms))
        options = {"D": theirs, "L": nonzeros, "lambda1": 0.0, "numThreads": torch.get_num_threads()}
        given = atoms.to(run.device), signal.to(run.device), nonzeros
        ours, omp, path, lasso = run.medians(
            partial(_ours, *given),
            partial(spams.omp, columns, eps=0.0, **options),
            partial(_lmbda_for, *given),
            partial(spams.lasso, columns, mode=2, **options),
            repeats=3,
        )
        peer = run.once(partial(_scikit_learn, atoms.numpy(), signal.numpy(), nonzeros))[0]
        row(name, ours, omp / ours, peer / ours, path, lasso / path)

    _stop_on_the_error(run)
    header("Signals, values and atoms", "MiB extra", "Over the dictionary's and the codes'")
    for signals, size, count in ((2000, 768, 2048), (256, 768, 24_576)):
        extra = run.extra_memory(_ready, signals, size, count, run.device)
        row(f"{signals}, {size}, {count}", extra, extra / (4 * count * (signals + size) / 2**20))
