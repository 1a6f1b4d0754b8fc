"""What the back ends offer, and whether the kernels can run. Those are imported on first use."""

import os
import sys
from typing import Protocol

import torch
from torch import Tensor

from ..backends.torch import active_set
from ..backends.torch.support_system import TorchSupportSystem
from ..core.settings import ADMM
from ..model.coding_problem import CodingProblem
from ..model.dense_lasso import DenseLasso, Finished
from ..model.devices import is_on_host

loaded: dict[bool, set[torch.dtype]] = {False: set(), True: set()}
"""The precisions whose kernels have run, for BPDN and for CBPDN."""


class SupportSystem(Protocol):
    """D restricted to some codes. Values come one for each of them."""

    index: Tensor
    """Where they lie in the flattened codes. Each sample's are together, and the samples are in order."""

    def synthesize(self, values: Tensor) -> Tensor: ...

    def outer(self, values: Tensor, signal: Tensor) -> Tensor: ...

    def solve(self, target: Tensor, rtol: float, max_iter: int) -> tuple[Tensor, Tensor]:
        """v with `(D_SᵀW·D_S + l2)·v = target`, and each sample's relative residual."""


def _jit_is_disabled() -> bool:
    if "numba" in sys.modules:
        return bool(sys.modules["numba"].config.DISABLE_JIT)
    return os.environ.get("NUMBA_DISABLE_JIT", "0") not in ("", "0")


def has_kernels(problem: CodingProblem, solver: ADMM) -> bool:
    if solver.backend == "numba" and not is_on_host(problem.signal):
        raise ValueError(
            f"backend is 'numba', which runs on CPUs, but the signal is on {problem.signal.device}; "
            "pass backend='auto' or 'torch'"
        )
    if solver.backend == "numba" and _jit_is_disabled():
        raise ValueError(
            "backend is 'numba', whose kernels cannot run while NUMBA_DISABLE_JIT is set; "
            "unset it, or pass backend='auto' or 'torch'"
        )
    return solver.backend != "torch" and is_on_host(problem.signal) and not _jit_is_disabled()


def finish_dense(
    lasso: DenseLasso, codes: Tensor, samples: Tensor, rtol: float, backend: str, in_rounds: bool = False
) -> Finished:
    if backend == "numba":
        from ..backends.numba.bpdn.active_set import finish

        return finish(lasso, codes, samples, rtol, in_rounds)
    return active_set.finish(lasso, codes, samples, rtol, in_rounds)


def make_support_system(problem: CodingProblem, support: Tensor, backend: str) -> SupportSystem:
    if backend == "numba" and problem.grid and problem.geometry is None:
        from ..backends.numba.support.compiled_system import CompiledSupportSystem

        return CompiledSupportSystem(problem, support)
    return TorchSupportSystem(problem, support)
