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


def pursuit(run: Run) -> None:
    import spams

    cases = {
        "2000 signals, 2048 atoms of 768, k = 32": (*workloads.wide_dictionary(2000, 768, 2048), 32),
        "32258 patches, 256 atoms, k = 8": (*workloads.patches(256), 8),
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

    header("Signals, values and atoms", "MiB extra", "Over the dictionary's and the codes'")
    for signals, size, count in ((2000, 768, 2048), (256, 768, 24_576)):
        extra = run.extra_memory(_ready, signals, size, count, run.device)
        row(f"{signals}, {size}, {count}", extra, extra / (4 * count * (signals + size) / 2**20))
