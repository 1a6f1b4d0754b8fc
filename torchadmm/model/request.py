"""What a method is asked to do. Every method takes one `Request`, and returns one `Result`."""

import enum
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from torch import Tensor

from ..core.budget import UNLIMITED, Budget
from ..core.devices import moved_like
from ..progress import Iterates, IterationHook
from .coding_problem import CodingProblem
from .outcome import Stage
from .settings import Settings
from .solvers import ADMM
from .state import State


class Accuracy(enum.Enum):
    """How good a method's codes must be."""

    START = "codes that another method can start from"
    TRIAL = "an objective within rtol, if that comes soon"
    TOLERANCE = "an objective within rtol"
    OPTIMUM = "the optimum, to rounding error"


@dataclass(eq=False)
class Request:
    """A problem, where to start, and how far to go. A method changes only its budget and schedule."""

    problem: CodingProblem
    settings: Settings
    codes: Tensor | None = None
    """The codes to start from. None is a cold start."""
    make_state: Callable[[], State | None] = lambda: None
    """Gives the whole iterate that goes with those codes."""
    hooks: Sequence[IterationHook] = ()
    schedule: list[tuple[int, Tensor]] | None = None
    """Collects the penalties that ADMM uses, for an unrolled gradient."""
    as_given: Callable[[Iterates], Iterates] = lambda iterates: iterates
    """Puts iterates into the user's shapes and units."""

    # The router fills in the rest for each stage.
    label: Stage = Stage("", "torch", 0, 0, "")  # noqa: RUF009 (it is immutable)
    """How `solution.route` will list the stage, with its back end."""
    accuracy: Accuracy = Accuracy.TOLERANCE
    rtol: float = ADMM.rtol
    """The tolerance on the objective. The stage's own solver may have another for its residuals."""
    is_precise: bool = False
    """Whether to iterate in float64."""
    budget: Budget = field(default_factory=lambda: UNLIMITED)
    choose_step: Callable[[CodingProblem, Settings, str], Any] = lambda *given: None
    """Chooses ADMM's step, once ADMM has the problem in its working precision."""

    @property
    def backend(self) -> str:
        return self.label.backend

    def select(self, samples: Tensor) -> "Request":
        """The same request for some of the samples."""

        def make_state() -> State | None:
            state = self.make_state()
            return None if state is None else state.select(samples)

        codes = None if self.codes is None else self.codes[samples]
        return replace(self, problem=self.problem.select(samples), codes=codes, make_state=make_state)

    def own_codes(self) -> Tensor:
        """A finite copy of the starting codes, for a method to work on."""
        if self.codes is None:
            return self.problem.signal.new_zeros(self.problem.codes_shape)
        return moved_like(self.codes, self.problem.signal).nan_to_num(0.0, 0.0, 0.0).contiguous()

    def state(self) -> State:
        """The starting iterate, for a method that only ever follows another."""
        state = self.make_state()
        assert state is not None
        return state
