"""Everything about a solve and its gradient that is not the problem itself."""

from dataclasses import dataclass, replace
from functools import cached_property

from ..policies import ResidualBalancing
from .solvers import ADMM, Mode

# A smaller `max_iter` is the user's own budget, which no other method may add to. `penalty_study.py`
SMALL_BUDGET = 100


@dataclass(frozen=True)
class Settings:
    """A layer's options, as the solver needs them. Saved graphs hold these fields by name."""

    solver: ADMM
    exact: bool | None = None
    """None solves exactly where that is cheap, where iterating has failed, or for a gradient."""
    unrolled: bool = False
    backward_rtol: float | None = None
    backward_max_iter: int = 1
    nonzeros: int | None = None
    """For `OMP`, which takes ADMM's place."""
    residual: float | None = None
    for_gradient: bool = False
    """Whether a backward pass may follow this solve."""

    @cached_property
    def mode(self) -> Mode:
        return min(self.solver._mode, Mode.ITERATES) if self.unrolled else self.solver._mode

    @cached_property
    def is_unattended(self) -> bool:
        """Whether other methods may take over from ADMM. A small budget or another policy forbids it."""
        solver = self.solver
        return (
            solver.per_sample and solver.penalty.policy_traits().steered and solver.max_iter >= SMALL_BUDGET
        )

    @cached_property
    def is_custom(self) -> bool:
        """Whether the user has set ADMM up in a way of their own, and so wants it to run first."""
        solver = self.solver
        is_usual = solver.penalty == ResidualBalancing() and solver.rho is None
        return not (is_usual and solver._mode is Mode.OBJECTIVE and self.is_unattended)

    @cached_property
    def with_gradient(self) -> "Settings":
        return replace(self, for_gradient=True)

    @cached_property
    def needs_optimum(self) -> bool:
        """Whether the solve goes on from `rtol` to the optimum.

        A few wrong entries of the support hardly change the objective, but the gradient by tens of per cent.
        """
        is_implicit = self.for_gradient and not self.unrolled and self.mode is not Mode.COUNT
        return is_implicit if self.exact is None else self.exact

    @cached_property
    def insists_on_optimum(self) -> bool:
        """Whether to miss the optimum is a failure. A loose solver asks for a cheap gradient too."""
        is_loose = self.solver._looseness > 1 or self.solver.max_iter < ADMM.max_iter
        return bool(self.exact) or (self.needs_optimum and not is_loose)
