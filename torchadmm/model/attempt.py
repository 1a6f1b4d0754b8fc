"""What a method is given, and what it returns."""

import enum
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..core.budget import Budget, Cost
from ..core.devices import moved_like
from ..progress import Iterates, IterationHook
from .coding_problem import CodingProblem
from .outcome import Outcome, Stage, Status, complain, report_failures
from .settings import Settings
from .solvers import ADMM
from .state import State

REMEDY = "The fallback could not solve them either: raise lmbda or max_iter, or add a small l2."


class Accuracy(enum.Enum):
    START = "codes that another method can start from"
    TRIAL = "an objective within rtol, if that comes soon"
    TOLERANCE = "an objective within rtol"
    OPTIMUM = "the optimum, to rounding error"


class Start(NamedTuple):
    codes: Tensor | None = None
    """None is a cold start."""
    make_state: Callable[[], State | None] = lambda: None

    def select(self, samples: Tensor) -> "Start":
        def make_state() -> State | None:
            state = self.make_state()
            return None if state is None else state.select(samples)

        return Start(None if self.codes is None else self.codes[samples], make_state)

    def own_codes(self, problem: CodingProblem) -> Tensor:
        """A finite copy, for a method to work on."""
        if self.codes is None:
            return problem.signal.new_zeros(problem.codes_shape)
        return moved_like(self.codes, problem.signal).nan_to_num(0.0, 0.0, 0.0).contiguous()

    def state(self) -> State:
        """For a method that only ever follows ADMM."""
        state = self.make_state()
        assert state is not None
        return state


class Observers(NamedTuple):
    """Who follows the first stage's iterations."""

    hooks: Sequence[IterationHook] | None = None
    schedule: list[tuple[int, Tensor]] | None = None
    """Gets the penalties that are used, for an unrolled gradient."""
    as_given: Callable[[Iterates], Iterates] = lambda iterates: iterates
    """Puts iterates into the user's shapes and units."""


class Method(NamedTuple):
    """A row of the router. `solve` leaves its arguments as they are."""

    family: str
    """What `Stage.method` calls it."""
    name: str
    solve: Callable[[CodingProblem, Start, "Goal", Budget], "Attempt"]
    supports: Callable[[CodingProblem], bool] = lambda problem: True
    cost: Callable[[CodingProblem, Start, "Goal", Budget], Cost] | None = None
    """The least that is worth beginning with. A method that has none is limited by its settings instead."""
    backends: tuple[str, ...] = ()
    """Those that it has besides torch."""


class Goal(NamedTuple):
    method: Method
    accuracy: Accuracy
    reason: str
    settings: Settings
    """With this stage's own solver."""
    rtol: float
    """The user's."""
    backend: str
    precise: bool
    """Whether to iterate in float64."""
    choose_step: Callable[[CodingProblem, Settings, str], Any]
    """The router's choice for ADMM, once it has the problem in its working precision."""
    observers: Observers = Observers()

    def stage(self, problem: CodingProblem, iterations: int) -> Stage:
        family, name, *_ = self.method
        return Stage(family, self.backend, len(problem.signal), iterations, self.reason, name)


class Certificate(NamedTuple):
    """From a test of the optimality conditions, with one value per sample."""

    certified: Tensor
    violation: Tensor
    """The most by which a condition is off, over ‖s‖."""
    rounding_loss: Tensor
    """At least what rounding adds to the objective, over the objective."""
    steps: Tensor | None = None
    residual: Tensor | None = None
    """Of the codes before rounding, and times the mask. It has columns only for a subset of the atoms."""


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
    skipped: tuple[Stage, ...] = ()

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
    def certified(
        cls, problem: CodingProblem, codes: Tensor, certificate: Certificate, goal: Goal, steps: int
    ) -> "Attempt":
        """Its dual residual is the worst violation of the optimality conditions."""
        certified = certificate.certified.to(codes.device)
        fits_dtype = (certificate.rounding_loss <= goal.rtol).to(codes.device)
        status = torch.where(fits_dtype, Status.CONVERGED, Status.IMPRECISE)
        status = torch.where(certified, status, Status.MAX_ITER)
        violation = moved_like(certificate.violation, codes).masked_fill(~certified, torch.nan)
        rho = torch.full_like(violation, torch.nan)
        outcome = Outcome(status, torch.zeros_like(status), rho, 0 * violation, violation)
        return cls.at(problem, codes, outcome, certified, goal.stage(problem, steps))

    @cached_property
    def is_exact(self) -> bool:
        return bool(self.exact.all())

    def as_start(self) -> Start:
        return Start(self.codes, self.make_state)

    def with_state(self, state: State) -> "Attempt":
        """For terms whose state does not follow from the codes."""
        background = None if state.background is None else state.background.to(self.codes.dtype)
        return replace(self, make_state=lambda: state, background=background)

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
