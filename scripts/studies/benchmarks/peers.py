"""Other solvers, with their default settings unless a comment says otherwise."""

import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from .task import Task

Curve = list[tuple[float, float]]
"""Seconds, and the objective's relative excess over the optimum. The last point is the solver's answer."""
CHECKPOINTS = frozenset({3, 5, 8, 12, 18, 27, 40, 60, 90, 135, 200, 300, 450, 700})


class Recorder:
    """A stopwatch that stands still while an answer is judged."""

    def __init__(self, task: Task) -> None:
        self.task, self.started = task, time.perf_counter()
        self.curve: Curve = []

    def record(self, codes: Callable[[], Tensor]) -> Curve:
        paused = time.perf_counter()
        self.curve.append((paused - self.started, self.task.excess(codes())))
        self.started += time.perf_counter() - paused
        return self.curve


def sporco_layout(values: Tensor) -> np.ndarray:
    """`(samples or filters, channels, *size)` as `(*size, channels if several, samples or filters)`."""
    return values.cpu().permute(*range(2, values.ndim), 1, 0).squeeze(-2).contiguous().numpy()


def sporco(task: Task, xi: float | None = None) -> Curve:
    import sporco.fft
    from sporco.admm import bpdn, cbpdn

    sporco.fft.pyfftw_threads = torch.get_num_threads()

    def codes(solver: Any) -> Tensor:
        if not task.axes:
            return torch.from_numpy(solver.Y).T
        values = torch.from_numpy(solver.Y)[..., 0, :, : len(task.dictionary)]
        return values.movedim((-2, -1), (0, 1)).roll(task.centre, task.axes)

    def callback(solver: Any) -> None:
        if solver.k + 1 in CHECKPOINTS:
            recorder.record(lambda: codes(solver))

    recorder, settings = Recorder(task), {"Callback": callback, "AutoRho": {"RsdlTarget": xi}}
    if not task.axes:
        dictionary, signal = task.dictionary.cpu().numpy().T, task.signal.cpu().numpy().T
        solver = inner = bpdn.BPDN(dictionary, signal, task.lmbda, bpdn.BPDN.Options(settings))
    else:
        arrays = sporco_layout(task.dictionary), sporco_layout(task.signal)
        rest, shape = (task.lmbda, cbpdn.ConvBPDN.Options(settings)), {"dimK": 1, "dimN": len(task.axes)}
        if task.mask is None:
            solver = inner = cbpdn.ConvBPDN(*arrays, *rest, **shape)
        else:
            solver = cbpdn.AddMaskSim(cbpdn.ConvBPDN, *arrays, sporco_layout(task.mask), *rest, **shape)
            inner = solver.cbpdn
    solver.solve()
    return recorder.record(lambda: codes(inner))


def spams(task: Task) -> Curve:
    import spams

    dictionary, signal = (np.asfortranarray(t.cpu().numpy().T) for t in (task.dictionary, task.signal))
    recorder = Recorder(task)
    codes = spams.lasso(signal, D=dictionary, lambda1=task.lmbda, mode=2, numThreads=torch.get_num_threads())
    return recorder.record(lambda: torch.from_numpy(codes.toarray()).T)


def scikit_learn(task: Task) -> Curve:
    """On every eighth sample, with the time scaled up."""
    from sklearn.decomposition import sparse_encode

    part = replace(task, signal=task.signal[::8].contiguous()).to(torch.device("cpu"))
    recorder = Recorder(part)
    with warnings.catch_warnings(action="ignore"):
        codes = sparse_encode(
            part.signal.numpy(), part.dictionary.numpy(), algorithm="lasso_cd", alpha=task.lmbda
        )
    ((seconds, excess),) = recorder.record(lambda: torch.from_numpy(codes))
    return [(8 * seconds, excess)]


def fista_steps(filters: Tensor, signal: Tensor, lmbda: float) -> Iterator[Tensor]:
    """FISTA on `conv2d`, with the exact Lipschitz constant. Autograd can follow it."""
    k, size = filters.shape[2], signal.shape[2:]
    spectra = torch.fft.rfft2(filters.detach(), size)
    step = 1 / torch.linalg.eigvalsh(torch.einsum("mi...,mj...->...ij", spectra, spectra.conj())).max().item()
    before, after = (k - 1) // 2, k // 2
    rows, columns = ((torch.arange(n + k - 1, device=signal.device) - before) % n for n in size)

    def descend(codes: Tensor) -> Tensor:
        wide = F.conv_transpose2d(codes, filters)
        folded = torch.zeros_like(wide[:, :, : size[0]]).index_add(2, rows, wide)
        misfit = (-signal).index_add(3, columns, folded)
        gradient = F.conv2d(F.pad(misfit, (before, after, before, after), "circular"), filters)
        return F.softshrink(torch.add(codes, gradient, alpha=-step), step * lmbda)

    return accelerated(descend, signal.new_zeros(len(signal), len(filters), *size))


def accelerated(descend: Callable[[Tensor], Tensor], codes: Tensor) -> Iterator[Tensor]:
    """FISTA's iterates from these codes, for a function that takes one proximal gradient step."""
    ahead = codes
    t = 1.0
    while True:
        last, codes = codes, descend(ahead)
        last_t, t = t, (1 + (1 + 4 * t * t) ** 0.5) / 2
        ahead = torch.lerp(codes, last, (1 - last_t) / t)
        yield codes


def fista(task: Task, iterations: int = 135) -> Curve:
    recorder = Recorder(task)
    for count, codes in zip(
        range(1, iterations + 1), fista_steps(task.dictionary, task.signal, task.lmbda), strict=False
    ):
        if count in CHECKPOINTS:
            recorder.record(codes.cpu().detach)
    return recorder.curve


def textbook_steps(filters: Tensor, signal: Tensor, lmbda: float, rho: float = 5.0) -> Iterator[Tensor]:
    """ADMM on `torch.fft` with Woodbury's identity, as one would write it for autograd."""
    size, centre = signal.shape[2:], [(k - 1) // 2 for k in filters.shape[2:]]
    spectra = torch.fft.rfft2(
        F.pad(filters, (0, size[1] - filters.shape[3], 0, size[0] - filters.shape[2])).roll(
            [-shift for shift in centre], (2, 3)
        )
    )
    gram = torch.einsum("mi...,mj...->...ij", spectra, spectra.conj())
    inverse = torch.linalg.inv(gram + rho * torch.eye(signal.shape[1], device=signal.device))
    correlation = torch.einsum("mc...,bc...->bm...", spectra.conj(), torch.fft.rfft2(signal))
    z = u = signal.new_zeros(len(signal), len(filters), *size)
    while True:
        right = correlation + rho * torch.fft.rfft2(z - u)
        w = torch.einsum("...ij,bj...->bi...", inverse, torch.einsum("mc...,bm...->bc...", spectra, right))
        x = torch.fft.irfft2((right - torch.einsum("mc...,bc...->bm...", spectra.conj(), w)) / rho, size)
        z = F.softshrink(x + u, lmbda / rho)
        u = u + x - z
        yield z


def textbook_admm(filters: Tensor, signal: Tensor, lmbda: float, iterations: int) -> Tensor:
    return next(islice(textbook_steps(filters, signal, lmbda), iterations - 1, None))


def sporco_cupy_steps(task: Task) -> Iterator[Tensor]:
    """Its codes lie at their filters' first pixels, so the signal is moved to match."""
    import cupy
    from sporco.cupy.admm import cbpdn

    signal = task.signal.roll(task.centre, task.axes)
    arrays = (cupy.asarray(sporco_layout(values)) for values in (task.dictionary, signal))
    options = cbpdn.ConvBPDN.Options({"MaxMainIter": 1, "RelStopTol": 0.0})
    solver = cbpdn.ConvBPDN(*arrays, task.lmbda, options, dimK=1)
    while True:
        yield torch.from_dlpack(solver.solve())[..., 0, :, :].movedim((-2, -1), (0, 1))


def alphacsc(filters: Tensor, signal: Tensor, lmbda: float) -> Tensor:
    """Non-negative codes under valid padding, by locally greedy coordinate descent."""
    from alphacsc.update_z_multi import update_z_multi

    options = {
        "solver": "lgcd",
        "solver_kwargs": {"tol": 1e-4, "max_iter": 10**9},
        "n_jobs": torch.get_num_threads(),
    }
    return torch.from_numpy(
        update_z_multi(signal.double().numpy(), filters.double().numpy(), lmbda, **options)[0]
    )
