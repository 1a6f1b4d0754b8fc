"""The solver `Unrolled` for other terms than the lasso's."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from ..backends.torch.splittings import Carry, Direct, Move, as_norms, squared_norms
from ..core.progress import IterationHook
from ..core.settings import Unrolled
from ..model.coding_problem import CodingProblem, sum_per_sample
from ..model.composite import Composite, Point
from ..model.losses import HuberLoss, SquaredLoss
from ..model.norm import gram_norm, overlap
from ..model.state import State
from ..model.units import atom_scale
from .composite_solve import CONCAVITY_MARGIN, as_state
from .few_steps import RELAXATION, RHO_FACTOR, StepFactors, fixed_outcome, fixed_progress
from .iterating import Result


class CompositeSteps:
    def __init__(self, problem: CodingProblem, solver: Unrolled, factors: StepFactors | None) -> None:
        # torch 2.6 cannot compile `replace`, and a compiled problem has no memo.
        self.problem = problem if problem.memo is None else replace(problem, memo=None)
        self.solver, self.factors = solver, factors
        composite = Composite(self.problem)
        scale, energy = atom_scale(composite)
        norm = gram_norm(problem.dictionary * scale.transpose(0, 1), problem.geometry)
        norm = torch.maximum(norm.to(energy.dtype), energy) * overlap(
            problem.geometry, tuple(problem.signal.shape[2:])
        )
        self.splitting = Direct(self.problem, scale, norm)
        rho = (
            RHO_FACTOR * (norm / energy) ** 0.25 * _curvature(composite) if solver.rho is None else solver.rho
        )
        self.rho = energy * rho * problem.signal.new_ones((1,) * problem.signal.ndim)
        self.least_rho = CONCAVITY_MARGIN * composite.terms.regularizer.concavity * scale.amax() ** 2
        self.alpha = 1.0 if composite.terms.regularizer.concavity else RELAXATION

    def _step(self, index: int, carry: Carry) -> tuple[Carry, list[Move], Tensor]:
        rho, factors = self.rho, self.factors
        if factors is None:
            rho = torch.maximum(rho, self.least_rho)
            return *self.splitting.step(carry, rho, self.alpha), rho
        rho, alpha = (
            torch.maximum(rho * factors.rho[index], self.least_rho),
            factors.relaxation[index] * (self.alpha / RELAXATION),
        )
        return *self.splitting.step(carry, rho, alpha, factors.threshold[index]), rho

    def codes(self) -> Tensor:
        carry = self.splitting.start(None)
        for index in range(self.solver.steps):
            carry = self._step(index, carry)[0]
        return self.splitting.point(carry).codes

    def solve(self, init: State | None, hooks: Sequence[IterationHook]) -> tuple[Point, Result]:
        start = None if init is None else init.fitted_to(self.problem)
        carry = self.splitting.start(Point.of(start))
        for index in range(self.solver.steps):
            carry, moves, rho = self._step(index, carry)
            point = self.splitting.point(carry)
            if hooks or index == self.solver.steps - 1:
                with torch.no_grad():
                    penalties = rho.flatten().expand(len(point.codes)).clone()
                    norms = as_norms(squared_norms(moves, penalties), penalties)
                progress = fixed_progress(
                    index + 1, penalties, norms, self.problem, partial(self._evaluate, point)
                )
            for hook in hooks:
                hook(progress)
        values = Point(*(part.detach() for part in point))
        outcome = fixed_outcome(progress)
        return point, Result(values.codes, outcome, "torch", lambda: as_state(values, penalties * torch.nan))

    @torch.no_grad()
    def _evaluate(self, point: Point) -> dict[str, Tensor]:
        return {"objective": self.splitting.composite.objective(point.codes, point.background)}


def _curvature(composite: Composite) -> Tensor | float:
    """A loss that is not quadratic has none of its own, so ρ must follow the signal's size."""
    problem, quadratic = composite.problem, isinstance(composite.terms.loss, (SquaredLoss, HuberLoss))
    if quadratic and problem.weights is None:
        return 1.0
    weights = composite.paired_weights
    total = sum_per_sample(weights).clamp(min=1e-30)
    usual = sum_per_sample(weights.square()) / total if composite.terms.loss.uses_lmbda else 1.0
    if not quadratic:
        energy = sum_per_sample(weights * (problem.signal - composite.first_background()).square()) / total
        usual = usual * torch.where(energy > 0, energy, 1.0).rsqrt()
    return torch.as_tensor(usual).clamp(min=1e-30).view(-1, *[1] * (problem.signal.ndim - 1))
