"""What the loop needs from a problem."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from torch import Tensor

from .progress import Suggestion

N_NORMS = 7
"""The rows that every iteration reports."""


class Iteration(Protocol):
    """The arithmetic of ADMM. It holds no stopping rule and no penalty policy."""

    def advance(self, rho: Tensor, steps: int) -> Tensor:
        """Run `steps` iterations on the running samples, keeping y = ρu when ρ has changed.

        Returns the last iteration's norms, with a column per running sample. The rows, in the terms of
        `Progress`: primal, dual, ‖Ax‖, dual_scale, y_step, z_step, ‖Bz‖. Two more may follow: ‖c‖ and
        ‖∇f‖. The loop takes the maxima that make up the scales, as joint mode must pool the norms first.
        """

    def keep(self, positions: Tensor) -> None:
        """Go on with these of the running samples, given in rising order, and leave the rest as they are."""


@dataclass(frozen=True)
class Plan:
    """What is known of a problem before its first iteration."""

    suggestion: Suggestion
    status: Tensor
    """`MAX_ITER` for the samples that need solving; any other status is final."""
    n_constraints: int
    n_unknowns: int
    period: int = 1
    """The suggested iterations between penalty updates."""
    check_every: int = 1
    """The suggested iterations between stopping tests on a CPU."""
    warm_rho: Tensor | None = None
    trusts: Callable[[Tensor, Tensor], Tensor] | None = None
    """Given ρ and norms that pass the stopping test, says which are more than rounding error."""
    evaluate: Callable[[], dict[str, Tensor]] = dict
