"""What a backward pass remembers of its forward solve."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torch import Tensor

from ..coding.state import State
from ..core.loop import Schedule
from ..core.outcome import Outcome
from ..core.settings import ADMM

Gradients = tuple[Tensor, Tensor | None, Tensor | None]
"""For the signal, the dictionary and λ."""


class Needs(NamedTuple):
    dictionary: bool
    lmbda: bool


@dataclass(eq=False)
class Request:
    solver: ADMM
    l2: float
    nonnegative: bool
    unrolled: bool
    exact: bool
    backward_rtol: float | None
    backward_max_iter: int
    init: State | None

    # The forward solve fills these in.
    backend: str = field(init=False)
    outcome: Outcome = field(init=False)
    schedule: Schedule = field(default_factory=list)
    tape: list[Any] = field(default_factory=list)
