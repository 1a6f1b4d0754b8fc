"""What the back ends offer, and whether the kernels can run. Those are imported on first use."""

import os
import sys
import traceback
from typing import Protocol

from torch import Tensor

from ..core.devices import is_on_host, is_out_of_memory
from ..kernels.failure import LaunchError, StartAgain, first_line
from ..linalg.backends import support_system_class
from ..model.coding_problem import CodingProblem
from ..model.costs import iteration_work
from ..model.outcome import warn_caller
from ..model.problem_data import Kind
from ..model.solvers import ADMM
from .triton_backend import asks_for_triton, note_fault, obstacle

failures: list[str] = []
"""Why numba could not be imported, or could not compile."""


class SupportSystem(Protocol):
    """D restricted to the non-zero codes. Its rows have a value for each, and may be padded with zeros."""

    def take(self, values: Tensor) -> Tensor:
        """From values that broadcast against the codes."""

    def synthesize(self, rows: Tensor) -> Tensor: ...

    def outer(self, rows: Tensor, signal: Tensor) -> Tensor: ...

    def solve(
        self, curvature: Tensor | None, targets: list[Tensor], rtol: float, max_iter: int
    ) -> tuple[list[Tensor], Tensor]:
        """The system of `support_system.py`, for the codes and any background, and the residuals."""


def _jit_is_disabled() -> bool:
    config = getattr(sys.modules.get("numba"), "config", None)
    if config is not None:
        return bool(config.DISABLE_JIT)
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
    if solver.backend != "auto":
        return solver.backend == "numba"
    return is_on_host(problem.signal) and not failures and not _jit_is_disabled()


def numba_failure(error: Exception) -> str | None:
    """In words, if this arose while the kernels were being imported or compiled."""
    in_kernels = False
    for frame, _ in traceback.walk_tb(error.__traceback__):
        module = frame.f_globals.get("__name__", "")
        in_kernels = in_kernels or (module.startswith("torchadmm.") and ".numba." in module)
        in_numba = module.partition(".")[0] in ("numba", "llvmlite")
        if in_kernels and (in_numba or frame.f_code.co_name == "<module>") and not is_out_of_memory(error):
            return f"numba cannot be imported, or cannot compile the kernels ({first_line(error)})"
    return None


def choose_backend(problem: CodingProblem, solver: ADMM) -> tuple[str, str | None]:
    """The best that is there, and what keeps the solve off Triton if that was asked for."""
    if has_kernels(problem, solver):
        return "numba", None
    if not asks_for_triton(problem, solver):
        return "torch", None
    hindrance = obstacle(problem, solver)
    return "torch" if hindrance else "triton", hindrance


def switch_off_or_raise(error: Exception, solver: ADMM) -> None:
    """If compiled code has failed, it is not chosen from now on, and the caller may begin again."""
    if isinstance(error, LaunchError):
        return note_fault(error.device, str(error))
    if isinstance(error, StartAgain):
        return None
    if (failure := numba_failure(error)) is None:
        raise error
    if solver.backend == "numba":
        raise RuntimeError(f"backend is 'numba', but {failure}; pass backend='auto' or 'torch'") from error
    if not failures:
        failures.append(failure)
        warn_caller(
            f"{failure}, so torchadmm uses its torch back end, which is slower on a CPU. "
            "Install a numba that suits your NumPy, or pass solver=ADMM(backend='torch').",
            RuntimeWarning,
        )
    return None


def make_support_system(problem: CodingProblem, codes: Tensor, solver: ADMM) -> SupportSystem:
    backend = choose_backend(problem, solver)[0]
    if problem.kind is Kind.PERIODIC and backend == "numba":
        support = codes.bool()
        nonzeros = int(support.count_nonzero()) / len(support)
        if solver.backend == "numba" or iteration_work(problem, nonzeros / 2) < iteration_work(problem):
            from ..linalg.numba.compiled_system import CompiledSupportSystem

            return CompiledSupportSystem(problem, support)
    return support_system_class(backend).on_support(problem, codes)
