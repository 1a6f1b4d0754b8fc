"""Choose a back end and build its iteration."""

import math
import os
import sys
from typing import Any, Protocol

import torch
from torch import Tensor

from ..backends.torch import active_set
from ..backends.torch.direct_iteration import DirectIteration
from ..backends.torch.support_system import TorchSupportSystem
from ..backends.torch.torch_iteration import TorchIteration
from ..core.iteration import Iteration
from ..core.settings import ADMM
from ..model.coding_problem import CodingProblem
from ..model.dense_lasso import DenseLasso, Finished
from ..model.devices import is_on_host
from ..model.doubt import Glimpse
from ..model.state import State
from .switching import SwitchingIteration

# Below this many codes times iterations, torch has finished before the compiled kernels have loaded.
WORTH_LOADING = 30_000_000
TYPICAL_ITERATIONS = 100

_loaded: set[tuple[bool, torch.dtype]] = set()


class CodingIteration(Iteration, Protocol):
    @property
    def backend(self) -> str: ...

    def correlation_peaks(self) -> tuple[Tensor, Tensor]:
        """Per sample, the largest pull of Dᵀs on any code, and the most by which a pull exceeds its λ."""

    def glimpse(self, positions: Tensor) -> Glimpse:
        """The iterates of these of the running samples."""

    def codes(self) -> Tensor:
        """The current z of every sample."""

    def state(self) -> State: ...


class SupportSystem(Protocol):
    """D restricted to some codes, without the rows that a mask hides. Values come one for each of them."""

    index: Tensor
    """Where they lie in the flattened codes. Each sample's are together, and the samples are in order."""

    def synthesize(self, values: Tensor) -> Tensor: ...

    def analyze(self, signal: Tensor) -> Tensor: ...

    def outer(self, values: Tensor, signal: Tensor) -> Tensor: ...

    def solve(
        self, target: Tensor, rtol: float, max_iter: int, among: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """v with `(D_SᵀD_S + l2)·v = target`, and each sample's relative residual. `among` narrows S."""


def is_tiny(problem: CodingProblem, solver: ADMM) -> bool:
    return math.prod(problem.codes_shape) * min(solver.max_iter, TYPICAL_ITERATIONS) < WORTH_LOADING


def _jit_is_disabled() -> bool:
    if "numba" in sys.modules:
        return bool(sys.modules["numba"].config.DISABLE_JIT)
    return os.environ.get("NUMBA_DISABLE_JIT", "0") not in ("", "0")


def choose_backend(problem: CodingProblem, solver: ADMM) -> str:
    if not is_on_host(problem.signal):
        if solver.backend == "numba":
            raise ValueError(
                f"backend is 'numba', which runs on CPUs, but the signal is on {problem.signal.device}; "
                "pass backend='auto' or 'torch'"
            )
        return "torch"
    if problem.geometry is not None:
        return "torch"
    if solver.backend != "torch" and _jit_is_disabled():
        if solver.backend == "numba":
            raise ValueError(
                "backend is 'numba', whose kernels cannot run while NUMBA_DISABLE_JIT is set; "
                "unset it, or pass backend='auto' or 'torch'"
            )
        return "torch"
    if solver.backend != "auto":
        return solver.backend
    if is_tiny(problem, solver) and (bool(problem.grid), problem.signal.dtype) not in _loaded:
        return "torch"
    return "numba"


def make_iteration(
    problem: CodingProblem, solver: ADMM, backend: str, init: State | None, tape: list[Any] | None
) -> CodingIteration:
    """The working set fills `tape` from a cold start. Other iterations leave it empty."""
    if problem.geometry is not None:
        return DirectIteration(problem, solver.relaxation, init)
    if backend == "torch":
        return TorchIteration(problem, solver, init)
    _loaded.add((bool(problem.grid), problem.signal.dtype))
    if problem.grid:
        from ..backends.numba.cbpdn.conv_iteration import WorkingSetIteration

        # Either back end may get a tiny problem, so there they agree to rounding error.
        accuracy = 0.0 if is_tiny(problem, solver) else solver.rtol
        if tape is not None and init is None:
            # The adjoint follows every term, so none may be dropped.
            return WorkingSetIteration(problem, solver.relaxation, init, 0.0, tape)
        sparse = WorkingSetIteration(problem, solver.relaxation, init, accuracy)
        return sparse if solver.backend == "numba" else SwitchingIteration(problem, solver, sparse)
    from ..backends.numba.bpdn.matrix_iteration import FusedIteration

    return FusedIteration(problem, solver.relaxation, init)


def finish_dense(lasso: DenseLasso, codes: Tensor, samples: Tensor, rtol: float, backend: str) -> Finished:
    if backend == "numba":
        from ..backends.numba.bpdn.active_set import finish

        return finish(lasso, codes, samples, rtol)
    return active_set.finish(lasso, codes, samples, rtol)


def has_kernels(problem: CodingProblem, solver: ADMM) -> bool:
    return solver.backend != "torch" and is_on_host(problem.signal) and not _jit_is_disabled()


def make_support_system(problem: CodingProblem, support: Tensor, backend: str) -> SupportSystem:
    if backend == "numba" and problem.grid:
        from ..backends.numba.support.compiled_system import CompiledSupportSystem

        return CompiledSupportSystem(problem, support)
    return TorchSupportSystem(problem, support)
