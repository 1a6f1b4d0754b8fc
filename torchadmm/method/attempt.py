"""What a method is given, and what it returns."""

import enum
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..admm.loop import Schedule
from ..admm.progress import IterationHook
from ..core.outcome import Outcome, Stage, Status, complain, report_failures
from ..core.settings import ADMM
from ..lasso.active_set.dense_lasso import Finished
from ..model.coding_problem import CodingProblem
from ..model.state import State
from ..tensors.devices import moved_like
from .settings import Settings

REMEDY = "The finish could not certify them either: raise lmbda or max_iter, or add a small l2."


class Aim(enum.Enum):
    START = "codes that another method can start from"
    TRIAL = "an objective within rtol, if that comes soon"
    TOLERANCE = "an objective within rtol"
    CLOSE = "an objective within rtol, and residuals small enough to leave the optimum's support"
    OPTIMUM = "the optimum, to rounding error"


class Start(NamedTuple):
    codes: Tensor | None = None
    """None is a cold start."""
    make_state: Callable[[], State | None] = lambda: None

    def select(self, samples: Tensor) -> "Start":
        def make_state() -> State | None:
            state = self.make_state()
            return state and state.select(samples)

        return Start(None if self.codes is None else self.codes[samples], make_state)

    def own_codes(self, problem: CodingProblem) -> Tensor:
        """A finite copy, for a method to work on."""
        if self.codes is None:
            return problem.signal.new_zeros(problem.codes_shape)
        return moved_like(self.codes, problem.signal).nan_to_num(0.0, 0.0, 0.0).contiguous()


class Recording(NamedTuple):
    """ADMM's record for an unrolled gradient. Nested lists, whose tensors autograd can keep and free."""

    schedule: Schedule
    tape: list[Any]
    """The working set's non-zeros after each iteration. Other iterations leave it empty."""
    start: list[Any] | None
    """The tensors of a warm start."""

    def clear(self) -> None:
        self.schedule.clear()
        self.tape.clear()


class Goal(NamedTuple):
    aim: Aim
    reason: str
    settings: Settings
    backend: str
    precise: bool
    """Whether to iterate in float64."""
    hooks: Sequence[IterationHook] = ()
    recording: Recording | None = None
    remark: str = ""
    """Why this is not on Triton, where that was asked for."""

    @property
    def rtol(self) -> float:
        """`exact=True` may follow a fixed count, which has none."""
        return self.settings.solver.rtol or ADMM.rtol

    def stage(self, method: str, problem: CodingProblem, iterations: int) -> Stage:
        return Stage(method, self.backend, len(problem.signal), iterations, self.reason + self.remark)


@dataclass(eq=False)
class Attempt:
    codes: Tensor
    outcome: Outcome
    """`n_iter` and ρ are ADMM's. Where it did not run they are zero and NaN."""
    make_state: Callable[[], State]
    exact: Tensor
    """Which samples have the optimum itself."""
    route: tuple[Stage, ...] = ()
    background: Tensor | None = None

    @classmethod
    def at(
        cls, problem: CodingProblem, codes: Tensor, outcome: Outcome, exact: Tensor, *route: Stage
    ) -> "Attempt":
        """With a state that follows from the codes."""
        return cls(codes, outcome, lambda: State.at(problem, codes, outcome.rho), exact, route)

    @classmethod
    def unsolved(cls, problem: CodingProblem, codes: Tensor, status: Tensor) -> "Attempt":
        unknown = (codes.new_full(status.shape, torch.nan) for _ in range(3))
        outcome = Outcome(status, torch.zeros_like(status), *unknown)
        return cls.at(problem, codes, outcome, torch.zeros_like(status, dtype=torch.bool))

    @classmethod
    def finished(
        cls, problem: CodingProblem, codes: Tensor, finished: Finished, goal: Goal, stage: Stage
    ) -> "Attempt":
        """Of a method that tests the optimality conditions. Its dual residual is their worst violation."""
        certified = finished.certified.to(codes.device)
        fits_dtype = (finished.rounding_loss <= goal.rtol).to(codes.device)
        status = torch.where(fits_dtype, Status.CONVERGED, Status.IMPRECISE)
        status = torch.where(certified, status, Status.MAX_ITER)
        violation = moved_like(finished.violation, codes).masked_fill(~certified, torch.nan)
        rho = torch.full_like(violation, torch.nan)
        outcome = Outcome(status, torch.zeros_like(status), rho, 0 * violation, violation)
        return cls.at(problem, codes, outcome, certified, stage)

    @cached_property
    def is_exact(self) -> bool:
        return bool(self.exact.all())

    def as_start(self) -> Start:
        return Start(self.codes, self.make_state)

    def to(self, dtype: torch.dtype) -> "Attempt":
        """The state stays as precise as it is."""
        columns = (c.to(dtype) if c.is_floating_point() else c for c in self.outcome._columns())
        outcome = Outcome(*columns, _log=self.outcome._log)
        background = None if self.background is None else self.background.to(dtype)
        return replace(self, codes=self.codes.to(dtype), outcome=outcome, background=background)

    def report(self, settings: Settings) -> None:
        """Warn or raise, as the solver says, unless every sample got what was asked."""
        rtol = settings.solver.rtol or (ADMM.rtol if settings.exact else 0.0)
        remedy = REMEDY if self.route and self.route[-1].method != "admm" else None
        report_failures(self.outcome, replace(settings.solver, rtol=rtol), remedy)
        if settings.exact and self.route and not self.codes.is_meta:
            self._report_inexact(settings.solver)

    def _report_inexact(self, solver: ADMM) -> None:
        if count := int((self.outcome.converged & ~self.exact).sum()):
            complain(
                f"{count} of {len(self.exact)} samples are within rtol, but exact=True did not reach their "
                "optimum within its budget. Raise max_iter, which raises that budget, or add a small l2.",
                solver,
            )
