"""What one stage of a solve hands to the next."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..core.outcome import Outcome, Stage, Status, report_failures
from ..core.settings import ADMM
from ..model.coding_problem import CodingProblem
from ..model.dense_lasso import Finished
from ..model.devices import moved_like
from ..model.state import State
from .settings import Settings

REMEDY = "The finish could not certify them either: raise lmbda or max_iter, or add a small l2."


@dataclass(eq=False)
class Result:
    codes: Tensor
    outcome: Outcome
    make_state: Callable[[], State]
    route: tuple[Stage, ...] = ()
    background: Tensor | None = None
    settled: Tensor | None = None
    """Which samples a finish has certified."""

    @classmethod
    def empty(cls, problem: CodingProblem) -> "Result":
        codes, nothing = problem.signal.new_zeros(problem.codes_shape), problem.signal.new_zeros(0)
        outcome = Outcome(nothing.long(), nothing.long(), nothing, nothing, nothing)
        background = problem.signal if problem.terms.background else None
        return cls(codes, outcome, lambda: State(codes, problem.signal), (), background)

    def to(self, dtype: torch.dtype) -> "Result":
        """The state stays as precise as it is."""
        columns = (c.to(dtype) if c.is_floating_point() else c for c in self.outcome._columns())
        outcome = Outcome(*columns, _log=self.outcome._log)
        background = None if self.background is None else self.background.to(dtype)
        return replace(self, codes=self.codes.to(dtype), outcome=outcome, background=background)

    def report(self, settings: Settings) -> None:
        rtol = settings.solver.rtol or (ADMM.rtol if settings.exact else 0.0)
        remedy = None if self.settled is None else REMEDY
        report_failures(self.outcome, replace(settings.solver, rtol=rtol), remedy)

    def note(self, problem: CodingProblem, samples: Tensor, finished: Finished, rtol: float) -> None:
        """A finish has written its codes in place. Samples that it gave up are no longer called converged."""
        outcome, codes, certified = self.outcome, self.codes, finished.certified.to(samples.device)
        held = (finished.rounding_loss <= rtol).to(samples.device)
        ending = torch.where(held, Status.CONVERGED, Status.IMPRECISE)
        outcome.status[samples] = ending.masked_fill_(~certified, Status.MAX_ITER)
        if self.settled is None:
            self.settled = torch.zeros_like(outcome.status, dtype=torch.bool)
        self.settled[samples], violation = certified, torch.zeros_like(outcome.rho)
        violation[samples] = moved_like(finished.violation, codes)
        fresh = torch.zeros_like(self.settled).index_copy_(0, samples, certified)
        outcome.primal_residual.masked_fill_(fresh, 0.0)
        outcome.dual_residual = torch.where(fresh, violation, outcome.dual_residual)
        self.make_state = lambda: State.at(problem, codes, outcome.rho)
