"""How a solve ended, and how to tell the user when it ended badly."""

import enum
import os
import sys
import warnings
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import torch
from torch import Tensor

from .diagnosis import Ending, convergence_findings, penalty_findings
from .solve_log import SolveLog
from .solvers import ADMM


class Status(enum.IntEnum):
    """The values of a `status` tensor."""

    CONVERGED = 0
    MAX_ITER = 1
    NON_FINITE = 2
    IMPRECISE = 3
    """The optimum was found, but the codes' dtype cannot hold it."""
    UNCONFIRMED = 4
    """Joint mode stopped on its residuals, and the objective may be further than `rtol` from the optimum."""
    INFEASIBLE = 5
    """No codes meet the bound on the residual."""


FINDINGS = {
    Status.IMPRECISE: (
        "have an optimum that float32 cannot hold to within rtol: rounding its large codes spoils it. "
        "Pass float64, or centre the signal and the atoms."
    ),
    Status.UNCONFIRMED: (
        "stopped on the joint residuals, but their objective is not confirmed to be within rtol of the "
        "optimum. Pass per_sample=True, or exact=True."
    ),
    Status.INFEASIBLE: (
        "cannot meet the NoiseBound: the atoms leave more than sigma unexplained, whatever the codes. "
        "Raise sigma, or add atoms."
    ),
    Status.NON_FINITE: (
        "are non-finite, and their results are NaN. "
        "Remove or mask NaN and infinity in the inputs, and scale down values that overflow."
    ),
}


@dataclass(frozen=True)
class Stage:
    """One part of a solve, as `solution.route` lists them.

    Attributes:
        method: Its family: `"admm"`, `"unrolled"`, `"descent"`, `"active-set"`, `"newton"`,
            `"homotopy"` or `"omp"`.
        backend: `"torch"`, `"numba"` or `"triton"`.
        samples: How many entered it.
        iterations: The most that a sample ran in it.
        reason: Why it was chosen, or why it was skipped.
        algorithm: Which member of the family, in words.
    """

    method: str
    backend: str
    samples: int
    iterations: int
    reason: str
    algorithm: str = field(default="", compare=False)

    def after(self, iterations: int) -> "Stage":
        return replace(self, iterations=iterations)

    def __str__(self) -> str:
        counts = f"samples: {self.samples}, iterations: {self.iterations}"
        return f"{self.method} on {self.backend} ({counts}; {self.reason}) [{self.algorithm}]".removesuffix(
            " []"
        )


class ConvergenceWarning(UserWarning):
    """Some samples, or their gradients, did not reach the tolerance."""


class ConvergenceError(RuntimeError):
    """Raised in place of `ConvergenceWarning` under `on_failure="raise"`."""


@dataclass(eq=False)
class Outcome:
    """How each sample's solve ended. The residuals are normalised."""

    status: Tensor
    n_iter: Tensor
    rho: Tensor
    primal_residual: Tensor
    dual_residual: Tensor
    _log: SolveLog | None = field(default=None, kw_only=True, repr=False)

    @property
    def converged(self) -> Tensor:
        return self.status == Status.CONVERGED

    @property
    def _worst_residual(self) -> Tensor:
        return self.primal_residual.maximum(self.dual_residual).detach()

    def _columns(self) -> list[Tensor]:
        return [self.status, self.n_iter, self.rho, self.primal_residual, self.dual_residual]

    def _ending(self) -> Ending:
        status, *others = (column.detach().flatten().cpu() for column in self._columns())
        return Ending(status == Status.MAX_ITER, *others)

    @property
    def _ran_a_fixed_count(self) -> bool:
        return not (self._log and self._log.stops_early) and bool((self.status == Status.MAX_ITER).any())

    def _effort(self) -> str:
        counts = " to ".join(dict.fromkeys(str(int(n)) for n in self.n_iter.aminmax()))
        return f"{counts} iteration{'s' * (counts != '1')}"

    def _summary(self) -> str:
        total = self.status.numel()
        if self._ran_a_fixed_count:
            samples = f"{total} sample{'s' * (total != 1)}"
            worst = float(self._worst_residual.max())
            return (
                f"{samples} ran a fixed {self._effort()}, with no test of convergence. "
                f"The largest residual is {worst:.2g}."
            )
        return f"{int(self.converged.sum())} of {total} samples converged, in {self._effort()}."

    def _advice(self) -> list[str]:
        return convergence_findings(self._ending(), self._log) + self._status_findings() + self._findings

    def _status_findings(self) -> list[str]:
        """A finding for each status that more iterations would not change."""
        counts = {finding: int((self.status == status).sum()) for status, finding in FINDINGS.items()}
        return [f"{count} of {self.status.numel()} samples {text}" for text, count in counts.items() if count]

    def report(self) -> str:
        """How the solve went, in words: a summary, then a line for each finding with what to try."""
        if not self.status.numel():
            return "There were no samples."
        return "\n".join([self._summary(), *(f"- {finding}" for finding in self._advice())])

    @cached_property
    def _findings(self) -> list[str]:
        return []


def report_failures(outcome: Outcome, solver: ADMM, remedy: str | None) -> None:
    """Warn or raise if any sample did not converge. `remedy` replaces the usual advice."""
    silent = not solver._stops or solver.on_failure == "ignore" or outcome.status.is_meta
    if silent or bool(outcome.converged.all()):
        return
    total = outcome.status.numel()
    findings = []
    slow = outcome.status == Status.MAX_ITER
    if slow.any():
        worst = outcome._worst_residual[slow].max()
        if remedy is None and solver.rtol < 30 * torch.finfo(worst.dtype).eps and not solver.atol:
            remedy = f"This is past the precision of {worst.dtype}: loosen rtol or solve in float64."
        remedy = remedy or " ".join(penalty_findings(outcome._ending(), outcome._log)[0]) or None
        findings.append(
            f"{int(slow.sum())} of {total} samples did not converge in max_iter={solver.max_iter} "
            f"iterations; the worst normalised residual is {float(worst):.2g}, for rtol={solver.rtol:g}. "
            + (remedy or "Raise max_iter or loosen rtol; rtol=0 runs a fixed count with no warning.")
        )
        if worst <= solver.rtol and remedy is None:
            findings.append("The residuals are small, but the optimality conditions do not hold well enough.")
    complain(" ".join(findings + outcome._status_findings()), solver)


def complain(message: str, solver: ADMM) -> None:
    if solver.on_failure == "raise":
        raise ConvergenceError(message)
    if solver.on_failure == "warn":
        warn_caller(message, ConvergenceWarning)


def warn_caller(message: str, category: type[Warning]) -> None:
    warnings.warn(message, category, stacklevel=_depth_of_caller())


def _depth_of_caller() -> int:
    """The stack level of the user's code, so that the warning points there."""
    libraries = (f"{Path(__file__).parents[1]}{os.sep}", f"{Path(torch.__file__).parent}{os.sep}")
    frame = sys._getframe(1)
    depth = 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(libraries):
        frame = frame.f_back
        depth += 1
    return depth
