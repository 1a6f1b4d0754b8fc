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
from ..model.operators import per_sample
from ..model.state import State
from .route import PlannedStage
from .settings import Settings

REMEDY = "The finish could not certify them either: raise lmbda or max_iter, or add a small l2."


@dataclass(eq=False)
class Result:
    codes: Tensor
    outcome: Outcome
    make_state: Callable[[], State]
    settled: Tensor
    """Which samples have exact codes, or inputs that nothing can mend."""
    route: tuple[Stage, ...] = ()
    background: Tensor | None = None

    @classmethod
    def at(cls, problem: CodingProblem, codes: Tensor, outcome: Outcome | None = None) -> "Result":
        """Of no stage. Without an outcome, the codes are only a start."""
        if outcome is None:
            usable = problem.usable_samples()
            status, unknown = (
                torch.where(usable, Status.MAX_ITER, Status.NON_FINITE),
                codes.new_full(usable.shape, torch.nan),
            )
            codes = codes.masked_fill_(per_sample(~usable, codes), torch.nan) if not usable.all() else codes
            outcome = Outcome(status, torch.zeros_like(status), unknown, unknown.clone(), unknown.clone())
        # BPDN's finish leaves its mark in the residuals.
        settled = (outcome.status == Status.NON_FINITE) | (
            (outcome.primal_residual == 0) & (not problem.grid)
        )
        background = problem.signal if problem.terms.background else None
        result = cls(codes, outcome, lambda: State(codes, problem.signal), settled, (), background)
        if len(codes):
            result.start_from_codes(problem)
        return result

    def to(self, dtype: torch.dtype) -> "Result":
        """The state stays as precise as it is."""
        columns = (c.to(dtype) if c.is_floating_point() else c for c in self.outcome._columns())
        outcome = Outcome(*columns, _log=self.outcome._log)
        background = None if self.background is None else self.background.to(dtype)
        return replace(self, codes=self.codes.to(dtype), outcome=outcome, background=background)

    def report(self, settings: Settings) -> None:
        rtol = settings.solver.rtol or (ADMM.rtol if settings.exact else 0.0)
        remedy = REMEDY if self.route and self.route[-1].method != "admm" else None
        report_failures(self.outcome, replace(settings.solver, rtol=rtol), remedy)

    def start_from_codes(self, problem: CodingProblem) -> None:
        """Frees ADMM's iterate."""
        codes, outcome = self.codes, self.outcome
        self.make_state = lambda: State.at(problem, codes, outcome.rho)

    def note(self, problem: CodingProblem, samples: Tensor, finished: Finished, stage: PlannedStage) -> None:
        """A finish has written its codes in place. Samples that it gave up are no longer called converged."""
        outcome, codes, certified = self.outcome, self.codes, finished.certified.to(samples.device)
        held = (finished.rounding_loss <= (stage.solver.rtol or ADMM.rtol)).to(samples.device)
        ending = torch.where(held, Status.CONVERGED, Status.IMPRECISE)
        outcome.status[samples] = ending.masked_fill_(~certified, Status.MAX_ITER)
        fresh, violation = torch.zeros_like(self.settled), torch.zeros_like(outcome.rho)
        fresh[samples], violation[samples] = certified, moved_like(finished.violation, codes)
        self.settled |= fresh & stage.exact
        outcome.primal_residual.masked_fill_(fresh, 0.0)
        outcome.dual_residual = torch.where(fresh, violation, outcome.dual_residual)
        earlier = self.make_state

        def state() -> State:
            rows, found = fresh.nonzero()[:, 0], State.at(problem, codes, outcome.rho)
            return earlier().with_rows(rows, found.select(rows))

        self.make_state = state
