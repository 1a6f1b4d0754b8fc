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

faults: dict[torch.device, str] = {}
tried: set[object] = set()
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


def obstacle(problem: CodingProblem, solver: ADMM, kernels: str = "") -> str | None:
    """Say what keeps a solve that asks for Triton off it, if anything does.

    `kernels` names the step or the support system that is about to run. Its first use is a trial.
    """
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
    if kernels and signal.device not in faults:
        try:
            from .triton_trial import Trial

            with _lock:
                if (trial := Trial.of(problem, kernels)) not in tried:
                    if is_capturing(signal):
                        return "Triton's first use cannot be captured in a CUDA graph"
                    note_fault(signal.device, trial.mismatch())
                    tried.add(trial)
        except Exception as error:  # Triton needs Linux, a C compiler, Python's headers and a recent card.
            if is_out_of_memory(error) or isinstance(error, Warning):
                raise
            note_fault(signal.device, first_line(error))
    return f"Triton failed on {signal.device}" if signal.device in faults else None


def note_fault(device: torch.device, fault: str | None) -> None:
    """Record any fault of the kernels on a device, and warn of the first."""
    if fault and device not in faults:
        faults[device] = fault
        warn_caller(
            f"The Triton kernels do not work on {device} ({fault}), so torchadmm uses its torch back end, "
            "which is slower there. Please report this with the output of `torchadmm check`; "
            "solver=ADMM(backend='torch') avoids this warning.",
            RuntimeWarning,
        )
