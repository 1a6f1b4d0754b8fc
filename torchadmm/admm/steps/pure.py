"""Steps that are pure functions of their iterate, so that autograd can follow them. They serve any terms."""

from typing import Any, Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from ...core.devices import is_on_host
from ...model.coding_problem import CodingProblem
from ...model.operators import per_sample
from ...model.settings import Settings
from ...model.solvers import Mode
from ...model.state import State
from ...model.units import Units, choose_units
from ..interface import Norms
from .halpern import Anchor
from .protocol import Step

IterateT = TypeVar("IterateT")


class Squares(NamedTuple):
    """An iteration's squared norms. As a stack, those of several blocks can be added."""

    primal: Tensor
    z_step: Tensor
    z: Tensor
    y: Tensor
    u_step: Tensor

    def norms(self, rho: Tensor) -> Norms:
        primal, z_step, z, y, u_step = torch.stack(self).sqrt()
        return Norms(primal, rho * z_step, ax=primal, bz=z, dual_scale=y, y_step=rho * u_step, z_step=z_step)


class PureCarry(NamedTuple):
    iterate: Any
    anchor: Anchor | None
    growth: Any = None
    """The linearised step's."""


class PureStep(Step[PureCarry], Generic[IterateT]):
    """A subclass writes `initial`, `once` and `read`."""

    restarts = False
    """Whether it takes Halpern's restarts."""

    def initial(self, init: State | None) -> IterateT:
        raise NotImplementedError

    def once(self, iterate: IterateT, rho: Tensor, alpha: float, measures: bool) -> tuple[IterateT, Any]:
        """Run one iteration, which may spend the iterate. Returns the next, and what `norms` needs.

        `rho` broadcasts against signals and codes alike.
        """
        raise NotImplementedError

    def at_penalty(self, iterate: IterateT, rho: Tensor) -> IterateT:
        """Make an iterate ready for iterations with this ρ. It may spend the given one."""
        return iterate

    def norms(self, measured: Any, rho: Tensor) -> Norms:
        """The residuals' norms, from what `once` has measured."""
        return measured.norms(rho)

    def read(self, iterate: IterateT) -> State:
        raise NotImplementedError

    def follow(self, problem: CodingProblem, settings: Settings, units: Units | None) -> None:
        relaxation = settings.solver.relaxation
        self.units = units
        # Over-relaxation can diverge on a term that is not convex.
        self.alpha = float(min(relaxation, 1) if problem.terms.regularizer.concavity else relaxation)
        self.restarts = (
            problem.terms.loss.has_kink and settings.mode is not Mode.COUNT and not settings.unrolled
        )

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
            iterate, measured = self.once(iterate, wide, self.alpha, taken == count)
        norms = self.norms(measured, rho)
        if anchor is not None:
            anchor = anchor.reviewed(iterate, norms.z_step.hypot(norms.y_step / rho), rho)
        return carry._replace(iterate=iterate, anchor=anchor), norms

    def state(self, carry: PureCarry) -> State:
        return self.read(carry.iterate)


def units_for(problem: CodingProblem, settings: Settings) -> Units | None:
    """The plain lasso has one block, and needs none."""
    return (
        None
        if problem.is_plain_lasso
        else choose_units(problem, stepwise=settings.mode is not Mode.OBJECTIVE)
    )


def scale_of(problem: CodingProblem, units: Units | None) -> Tensor | None:
    """The atoms' factors, unless all are one. The lasso has taken them into its dictionary."""
    if units is None or problem.is_lasso or (is_on_host(units.scale) and (units.scale == 1).all()):
        return None
    return units.scale


def scaled_shrink(
    problem: CodingProblem, t: Tensor, step: Tensor, scale: Tensor | None, lmbda: Tensor
) -> Tensor:
    if scale is None:
        return problem.shrink(t, step, lmbda)
    return problem.shrink(t * scale, scale.square() * step, lmbda) / scale


def squared_norm(values: Tensor) -> Tensor:
    precise = torch.promote_types(values.dtype, torch.float32)
    return torch.linalg.vector_norm(values, dim=tuple(range(1, values.ndim)), dtype=precise) ** 2
