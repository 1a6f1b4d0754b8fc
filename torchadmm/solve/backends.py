"""What the back ends offer, and whether the kernels can run. Those are imported on first use."""

import os
import sys
import traceback

from ..core.devices import is_on_host, is_out_of_memory
from ..kernels.failure import LaunchError, first_line
from ..model.coding_problem import CodingProblem
from ..model.outcome import warn_caller
from ..model.solvers import ADMM
from .triton_backend import asks_for_triton, note_fault, obstacle

failures: list[str] = []
"""Why numba could not be imported, or could not compile."""


def _jit_is_disabled() -> bool:
    config = getattr(sys.modules.get("numba"), "config", None)
    if config is not None:
        return bool(config.DISABLE_JIT)
    return os.environ.get("NUMBA_DISABLE_JIT", "0") not in ("", "0")


def has_kernels(problem: CodingProblem, solver: ADMM) -> bool:
    """Whether numba's kernels serve this solve. If they were asked for and cannot, it raises."""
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
    """Describe an error that arose while the kernels were imported or compiled. Others give None."""
    in_kernels = False
    for frame, _ in traceback.walk_tb(error.__traceback__):
        module = frame.f_globals.get("__name__", "")
        in_kernels = in_kernels or (module.startswith("torchadmm.") and ".numba." in module)
        in_numba = module.partition(".")[0] in ("numba", "llvmlite")
        if in_kernels and (in_numba or frame.f_code.co_name == "<module>") and not is_out_of_memory(error):
            return f"numba cannot be imported, or cannot compile the kernels ({first_line(error)})"
    return None


def choose_backend(problem: CodingProblem, solver: ADMM, kernels: str = "") -> tuple[str, str | None]:
    """The best back end that can run, and what keeps the solve off Triton if that was wanted."""
    if has_kernels(problem, solver):
        return "numba", None
    if not asks_for_triton(problem, solver):
        return "torch", None
    hindrance = obstacle(problem, solver, kernels)
    return "torch" if hindrance else "triton", hindrance


def switch_off_or_raise(error: Exception, solver: ADMM) -> None:
    """Switch off compiled code that has failed, so that the caller can begin again. Raise others."""
    if isinstance(error, LaunchError):
        return note_fault(error.device, str(error))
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
