"""A matrix for each sample, beside SciPy; and the memory of coding many signals with many atoms."""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.optimize
import torch
import workloads
from tables import header, row
from torch import Tensor

import torchadmm as ta

from .timing import Run

STREAMED_ATOMS, STREAMED_SIZE = 50_000, 768


def _scipy(matrices: np.ndarray, targets: np.ndarray) -> np.ndarray:
    return np.stack([scipy.optimize.nnls(A, b)[0] for A, b in zip(matrices, targets, strict=True)])


def _with_gradients(matrices: Tensor, targets: Tensor) -> None:
    inputs = matrices.detach().requires_grad_(), targets.detach().requires_grad_()
    torch.autograd.grad(ta.nnls(*inputs).square().sum(), inputs)


def nnls(run: Run) -> None:
    header("Problems", "Seconds", "Over SciPy", "With gradients, over without", "Largest difference")
    for count, rows, columns in ((5000, 30, 10), (200, 200, 60)):
        generator = torch.Generator().manual_seed(0)
        matrices = torch.randn(count, rows, columns, generator=generator, dtype=torch.float64)
        targets = torch.randn(count, rows, generator=generator, dtype=torch.float64)
        given = matrices.to(run.device), targets.to(run.device)
        ours, peer = partial(ta.nnls, *given), partial(_scipy, matrices.numpy(), targets.numpy())
        seconds, peers, trained = run.medians(ours, peer, partial(_with_gradients, *given), repeats=9)
        difference = np.abs(ours().cpu().numpy() - peer()).max()
        row(f"{count} of {rows}×{columns}", seconds, peers / seconds, trained / seconds, difference)


def _ready(signals: int, options: dict[str, object], device: torch.device) -> Callable[[], ta.SparseCodes]:
    atoms, signal = workloads.wide_dictionary(signals, STREAMED_SIZE, STREAMED_ATOMS)
    layer = ta.BPDN.from_dictionary(atoms.to(device), **options)
    layer.sparse_codes(signal[:2].to(device))
    return partial(layer.sparse_codes, signal.to(device), progress=False)


def stream(run: Run) -> None:
    dictionary = 4 * STREAMED_ATOMS * STREAMED_SIZE / 2**20
    header("Signals", "MiB extra", "Beyond the dictionary's size")
    cases = {"lasso": {"lmbda": 0.2}, "`OMP(4)`": {"solver": ta.OMP(4)}}
    for name, signals in (("lasso", 500), ("lasso", 20_000), ("`OMP(4)`", 500)):
        extra = run.extra_memory(_ready, signals, cases[name], run.device)
        row(f"{signals}, {name}", extra, extra - dictionary)
