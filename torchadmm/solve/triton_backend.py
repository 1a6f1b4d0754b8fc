"""Whether the Triton kernels serve a problem, and whether they work on its device."""

import os
import threading

import torch

from ..core.devices import has_values, is_capturing, is_out_of_memory
from ..kernels.failure import first_line
from ..model.coding_problem import CodingProblem
from ..model.outcome import warn_caller
from ..model.problem_data import Kind
from ..model.solvers import ADMM

# Offsets within a sample have 32 bits, and a spectrum has up to twice a signal's values.
MOST_VALUES = 1 << 29

faults: dict[torch.device, str | None] = {}
"""For each device that has been tried: what is wrong there, if anything."""
_lock = threading.Lock()


def can_launch(device: torch.device) -> bool:
    return device.type == "cuda" or os.environ.get("TRITON_INTERPRET") == "1"


def asks_for_triton(problem: CodingProblem, solver: ADMM) -> bool:
    """Whether the solver wants Triton here. `"auto"` leaves a CPU to numba, even under the interpreter."""
    device = problem.signal.device
    if solver.backend == "triton" and not can_launch(device) and not problem.signal.is_meta:
        raise ValueError(
            f"backend is 'triton', which runs on CUDA, but the signal is on {device}; "
            "pass backend='auto', or set TRITON_INTERPRET=1 before Python starts"
        )
    if solver.backend == "auto":
        return can_launch(device) and device.type != "cpu"
    return solver.backend == "triton"


def obstacle(problem: CodingProblem, solver: ADMM) -> str | None:
    """Say what keeps a solve that asks for the kernels off them, if anything does."""
    signal = problem.signal
    if not problem.is_lasso:
        return "Triton serves the real lasso alone"
    if problem.kind is Kind.MATRICES:
        return "Triton serves one dictionary for all samples"
    if problem.weights is not None:
        return "Triton serves no weights but a mask"
    if signal.dtype != torch.float32:
        return "Triton serves float32 alone"
    if solver.compile and solver.backend == "auto":
        return "compile=True takes the place of Triton's kernels"
    if not has_values(signal):
        return "Triton needs values"
    if max(problem.codes_per_sample, signal[0].numel(), problem.dictionary.numel()) > MOST_VALUES:
        return f"Triton serves samples of up to {MOST_VALUES} codes"
    if signal.device not in faults and is_capturing(signal):
        return "Triton's first use cannot be captured in a CUDA graph"
    with _lock:
        if signal.device not in faults:
            note_fault(signal.device, _probe(signal.device))
    return faults[signal.device] and f"Triton failed on {signal.device}"


def _probe(device: torch.device) -> str | None:
    try:
        from .triton_trial import first_mismatch

        with torch.no_grad():
            return first_mismatch(device)
    except Exception as error:  # Triton needs Linux, a C compiler, Python's headers and a recent card.
        if is_out_of_memory(error):
            raise
        return first_line(error)


def note_fault(device: torch.device, fault: str | None) -> None:
    """Record whether the kernels work on a device, and warn of their first failure there."""
    is_new = fault and not faults.get(device)
    faults[device] = fault
    if is_new:
        warn_caller(
            f"The Triton kernels do not work on {device} ({fault}), so torchadmm uses its torch back end, "
            "which is slower there. Please report this with the output of `torchadmm check`; "
            "solver=ADMM(backend='torch') avoids this warning.",
            RuntimeWarning,
        )
