"""Everything about a solve and its gradient that is not the problem itself."""

from dataclasses import dataclass

from .solvers import ADMM, Mode


@dataclass(frozen=True)
class Settings:
    """Saved graphs hold these fields by name."""

    solver: ADMM
    exact: bool | None = None
    """None solves exactly where that is cheap, or where iterating has failed."""
    unrolled: bool = False
    backward_rtol: float | None = None
    backward_max_iter: int = 1
    nonzeros: int | None = None
    """For `OMP`, which takes ADMM's place."""
    residual: float | None = None

    @property
    def mode(self) -> Mode:
        return min(self.solver._mode, Mode.ITERATES) if self.unrolled else self.solver._mode

    @property
    def polishes_for_gradient(self) -> bool:
        """Whether the backward pass goes on to the optimum first."""
        return self.exact is None and not self.unrolled and self.mode is not Mode.COUNT
