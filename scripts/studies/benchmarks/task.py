"""A problem to solve, and the judge of every solver's answer."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchadmm as ta


@dataclass
class Task:
    name: str
    dictionary: Tensor
    signal: Tensor
    lmbda: float
    mask: Tensor | None = None

    @property
    def axes(self) -> tuple[int, ...]:
        return tuple(range(2, self.signal.ndim))

    @property
    def centre(self) -> list[int]:
        """The roll from codes at their filters' first pixels to ours, which lie at the centres."""
        return [(k - 1) // 2 for k in self.dictionary.shape[2:]]

    def to(self, where: torch.device | torch.dtype) -> "Task":
        signal = self.signal.to(where)
        mask = None if self.mask is None else self.mask.to(signal.device)
        return replace(self, dictionary=self.dictionary.to(where), signal=signal, mask=mask)

    def layer(self, solver: ta.ADMM | None = None, **options: Any) -> ta.BPDN | ta.CBPDN:
        kind = ta.CBPDN if self.axes else ta.BPDN
        return kind.from_dictionary(self.dictionary, self.lmbda, solver=solver or ta.ADMM(), **options)

    def solve(self, **settings: Any) -> ta.Solution:
        return self.layer(ta.ADMM(**settings)).solve(self.signal, mask=self.mask)

    def objective(self, codes: Tensor) -> float:
        """In float64, with none of the package's code."""
        device = self.signal.device if self.signal.is_cuda else "cpu"
        codes, dictionary, signal = (
            t.detach().to(device).double() for t in (codes, self.dictionary, self.signal)
        )
        if self.axes:
            size = signal.shape[2:]
            spectra = (torch.fft.rfftn(t, size, self.axes) for t in (codes, dictionary))
            rebuilt = torch.fft.irfftn(torch.einsum("bm...,mc...->bc...", *spectra), size, self.axes)
            misfit = rebuilt.roll([-shift for shift in self.centre], self.axes) - signal
        else:
            misfit = codes @ dictionary - signal
        if self.mask is not None:
            misfit *= self.mask.to(device)
        return (misfit.square().sum() / 2 + self.lmbda * codes.abs().sum()).item()

    @cached_property
    def optimum(self) -> float:
        """From a float64 solve, 100 times tighter than the default; for the lasso, from SPAMS's homotopy."""
        if not self.axes:
            import spams

            atoms, signal = (
                np.asfortranarray(t.cpu().double().numpy().T) for t in (self.dictionary, self.signal)
            )
            return self.objective(
                torch.from_numpy(spams.lasso(signal, D=atoms, lambda1=self.lmbda, mode=2).toarray()).T
            )
        return self.objective(
            self.to(torch.float64).solve(rtol=1e-5, max_iter=3000, on_failure="ignore").codes
        )

    def excess(self, codes: Tensor) -> float:
        return self.objective(codes) / self.optimum - 1
