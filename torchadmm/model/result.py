"""What a method returns, and what the runner makes of the results of all its stages."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..core.devices import moved_like
from .coding_problem import CodingProblem
from .outcome import Outcome, Stage, Status, complain, report_failures
from .request import Request
from .settings import Settings
from .solvers import ADMM
from .state import State

REMEDY = "The fallback could not solve them either: raise lmbda or max_iter, or add a small l2."


@dataclass(eq=False)
class Result(Outcome):
    """The codes, and how each sample's solve ended. Where ADMM did not run, `n_iter` is 0 and ρ is NaN."""

    codes: Tensor
    exact: Tensor
    """Which samples need no further stage to have the optimum."""
    make_state: Callable[[], State]
    route: tuple[Stage, ...] = ()
    background: Tensor | None = None
    skipped: tuple[Stage, ...] = ()

    @classmethod
    def of(cls, columns: list[Tensor], *fields: Any) -> "Result":
        """A result from the columns of an `Outcome`, and then its own fields."""
        return cls(*columns, *fields)  # type: ignore[arg-type]

    @classmethod
    def at(
        cls, problem: CodingProblem, codes: Tensor, columns: list[Tensor], exact: Tensor, *route: Stage
    ) -> "Result":
        """A result whose state follows from its codes."""
        return cls.of(columns, codes, exact, lambda: State.at(problem, codes, columns[2]), route)

    @classmethod
    def unsolved(cls, problem: CodingProblem, codes: Tensor, status: Tensor) -> "Result":
        """A result that no method has worked on yet."""
        unknown = codes.new_full(status.shape, torch.nan)
        zeros = torch.zeros_like(status)
        return cls.at(problem, codes, [status, zeros, unknown, unknown, unknown], zeros.bool())

    @classmethod
    def certified(
        cls, request: Request, codes: Tensor, holds: Tensor, violation: Tensor, rounding: Tensor, steps: int
    ) -> "Result":
        """The result of a method that tests the optimality conditions. The tensors have a value per sample.

        Args:
            holds: Whether the conditions hold.
            violation: The most by which one is off, over ‖signal‖. It stands in for the dual residual.
            rounding: At least what rounding the codes adds to the objective, over the objective.
        """
        holds = holds.to(codes.device)
        fails = ~holds
        status = torch.where(rounding <= request.rtol, Status.CONVERGED, Status.IMPRECISE).to(codes.device)
        violation = moved_like(violation, codes).masked_fill(fails, torch.nan)
        columns = [
            status.masked_fill_(fails, Status.MAX_ITER),
            torch.zeros_like(status),
            torch.full_like(violation, torch.nan),
            violation - violation,
            violation,
        ]
        return cls.at(request.problem, codes, columns, holds, request.label.after(steps))

    @cached_property
    def is_exact(self) -> bool:
        return bool(self.exact.all())

    @cached_property
    def has_converged(self) -> bool:
        """Whether every sample has converged. On an accelerator it is one wait, however often it is read."""
        return not self.status.any()

    def with_state(self, state: State) -> "Result":
        """The same result with this state, for terms whose state does not follow from the codes."""
        background = None if state.background is None else state.background.to(self.codes.dtype)
        return replace(self, make_state=lambda: state, background=background)

    def to(self, dtype: torch.dtype) -> "Result":
        """The same result in another precision. Its state stays as precise as it is."""
        if dtype == self.codes.dtype:
            return self
        names = ("rho", "primal_residual", "dual_residual", "codes", "background")
        tensors = {name: getattr(self, name) for name in names}
        return replace(self, **{name: t.to(dtype) for name, t in tensors.items() if t is not None})

    def complain(self, settings: Settings) -> None:
        """Warn or raise, as the solver says, unless every sample got what was asked."""
        solver = settings.solver
        if solver.on_failure == "ignore" or self.status.is_meta:
            return
        if (settings.exact or solver._stops) and not self.has_converged:
            remedy = REMEDY if self.route and self.route[-1].method != "admm" else None
            report_failures(
                self, replace(solver, rtol=solver.rtol or ADMM.rtol * bool(settings.exact)), remedy
            )
        if not settings.insists_on_optimum or not self.route or self.is_exact:
            return
        if count := int((self.converged & ~self.exact).sum()):
            purpose = "exact=True" if settings.exact else "the solve for a gradient"
            complain(
                f"{count} of {len(self.exact)} samples are within rtol, but {purpose} did not reach their "
                "optimum, so any gradients are approximate. Raise max_iter, which raises its budget, raise "
                "lmbda, or add a small l2. exact=False takes a rough gradient without this work.",
                solver,
            )
