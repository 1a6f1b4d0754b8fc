"""Steps that are pure functions of their iterate, so that autograd can follow them. They serve any terms."""

from typing import Any, Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from ...core.per_sample import per_sample
from ...model.coding_problem import CodingProblem
from ...model.settings import Settings
from ...model.solvers import Mode
from ...model.state import State
from ...model.units import Units
from ..interface import Norms
from .halpern import Anchor
from .protocol import Step

IterateT = TypeVar("IterateT")


class PureCarry(NamedTuple):
    """An iterate, with what the restarts and the guard against divergence remember."""

    iterate: Any
    anchor: Anchor | None
    growth: Any = None
    """The linearised step's."""


class PureStep(Step[PureCarry], Generic[IterateT]):
    """A step that is a pure function of its iterate. A subclass writes `initial`, `once` and `read`."""

    restarts = False
    """Whether it takes Halpern's restarts."""
    is_rough = False
    """Whether the loss's prox may be rough, as no replay has to follow it."""

    def initial(self, init: State | None) -> IterateT:
        raise NotImplementedError

    def once(self, iterate: IterateT, rho: Tensor, alpha: float, measures: bool) -> tuple[IterateT, Any]:
        """Run one iteration, which may spend the iterate. Returns the next, and its norms if it `measures`.

        `rho` broadcasts against signals and codes alike.
        """
        raise NotImplementedError

    def at_penalty(self, iterate: IterateT, rho: Tensor) -> IterateT:
        """Make an iterate ready for iterations with this ρ. It may spend the given one."""
        return iterate

    def read(self, iterate: IterateT) -> State:
        raise NotImplementedError

    def follow(self, problem: CodingProblem, settings: Settings, units: Units | None) -> None:
        """Take these units, and the relaxation and the restarts that the terms and the settings call for."""
        relaxation = settings.solver.relaxation
        self.units = units
        self.is_rough = not settings.unrolled
        # Over-relaxation can diverge on a term that is not convex.
        self.alpha = float(min(relaxation, 1) if problem.regularizer.concavity else relaxation)
        self.restarts = problem.terms.has_kink and settings.mode is not Mode.COUNT and not settings.unrolled

    def start(self, init: State | None) -> PureCarry:
        return self.start_at(self.initial(init))

    def start_at(self, iterate: IterateT) -> PureCarry:
        return PureCarry(
            iterate, Anchor.at(iterate, self.units.rho.flatten()) if self.restarts and self.units else None
        )

    def step(self, carry: PureCarry, rho: Tensor, count: int, measures: bool) -> tuple[PureCarry, Norms]:
        iterate = self.at_penalty(carry.iterate, rho)
        anchor = carry.anchor
        if anchor is not None:
            anchor = anchor._replace(iterate=self.at_penalty(anchor.iterate, rho))
        wide = per_sample(rho, self.problem.signal)
        for taken in range(1, count + 1):
            if anchor is not None:
                anchor, iterate = anchor.attract(iterate)
            iterate, norms = self.once(iterate, wide, self.alpha, taken == count)
        if anchor is not None:
            anchor = anchor.reviewed(iterate, norms.z_step.hypot(norms.y_step / rho), rho)
        return carry._replace(iterate=iterate, anchor=anchor), norms

    def state(self, carry: PureCarry) -> State:
        return self.read(carry.iterate)


def scaled_shrink(
    problem: CodingProblem, t: Tensor, step: Tensor, scale: Tensor | None, lmbda: Tensor
) -> Tensor:
    if scale is None:
        return problem.shrink(t, step, lmbda)
    return problem.shrink(t * scale, scale.square() * step, lmbda) / scale


def length(values: Tensor) -> Tensor:
    """Each sample's Euclidean norm, in at least float32."""
    precise = torch.promote_types(values.dtype, torch.float32)
    return torch.linalg.vector_norm(values, dim=tuple(range(1, values.ndim)), dtype=precise)
