"""The step for any loss, with a working set of the lasso's as its block of codes."""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ....model.background import first_correlation
from ....model.coding_problem import CodingProblem
from ....model.gap import Snapshot
from ....model.operators import per_sample
from ....model.regularizers import L1, L1Ball
from ....model.settings import Settings
from ....model.state import State
from ...interface import Norms
from ..factorised.terms import Iterate, Pair, TermsStep, squared_norms
from ..protocol import Step, WorkingSet
from ..pure import Squares

# A ball's threshold starts at this share of the one that gives zero codes.
FIRST_SHARE = 0.1


def group_of(problem: CodingProblem) -> int:
    return (problem.terms.regularizer.coupled_atoms or 1) * (1 + problem.terms.paired)


class TermsOnWorkingSet(WorkingSet[Iterate]):
    """`make_codes` gives the lasso's step for a problem and a group size. It must have `towards`."""

    def __init__(self, problem: CodingProblem, settings: Settings, make_codes: Callable[..., Any]) -> None:
        self.terms = TermsStep(problem, settings)
        self.make_codes = make_codes
        self.problem = self.terms.problem
        self.alpha = self.terms.alpha
        self.units = self.terms.units
        self.scale = self.terms.scale

    def start(self, init: State | None) -> Iterate:
        iterate = self.terms.initial(init)
        self.lasso = self.make_codes(self._lasso_problem(init), group=group_of(self.problem))
        self.backend = self.lasso.backend
        start = None if init is None else State(iterate.codes.z, iterate.multiplier)
        return iterate._replace(codes=self.lasso.start(start))

    def _lasso_problem(self, init: State | None) -> CodingProblem:
        given = self.problem
        scale = self.scale
        lmbda = self.terms.periodic.lmbda
        if isinstance(given.terms.regularizer, L1Ball):
            lmbda = L1().lmbda_max(FIRST_SHARE * first_correlation(given))
            if init is not None:
                warm = L1().lmbda_max(given.operator.analyze(init.multiplier))
                lmbda = torch.where(warm > 0, warm, lmbda)
        if lmbda.shape[1] > 1:
            size = given.terms.regularizer.coupled_atoms or 1
            lmbda = lmbda.unflatten(1, (-1, size)).mean(2).repeat_interleave(group_of(given), 1)
        problem = replace(self.terms.periodic, observed=None)
        if scale is not None:
            problem = replace(problem, ridge_scale=scale.square() if given.l2 else None)
            lmbda = lmbda * scale
        return replace(problem, lmbda=replace(given, lmbda=lmbda, allowed=None).finite_lmbda)

    def step(self, carry: Iterate, rho: Tensor, count: int, measures: bool) -> tuple[Iterate, Norms | None]:
        wide = per_sample(rho, self.problem.signal)
        regularizer = self.problem.terms.regularizer
        for taken in range(1, count + 1):
            codes, norms, w = self.lasso.towards(
                carry.codes, rho, *self.terms.target(carry, wide), measures and taken == count
            )
            carry, moves = self.terms.moved(carry, codes, w, wide, self.alpha)
            if isinstance(regularizer, L1Ball):
                self.lasso.project_on_ball(regularizer.radius)
        if norms is None:
            return carry, None
        own = torch.stack(Squares(norms.primal, norms.z_step, norms.bz, norms.dual_scale, norms.y_step / rho))
        return carry, Squares(*(squared_norms(moves, self.alpha) + own.square())).norms(rho)

    def state(self, carry: Iterate) -> State:
        z = self.lasso.codes(carry.codes)
        return self.terms.read(carry._replace(codes=Pair(z, z)))

    def dual(self, carry: Iterate) -> Tensor:
        return self.terms.dual(self.hand_over(carry, self.terms))

    def select(self, positions: Tensor) -> "TermsOnWorkingSet":
        part = copy.copy(self)
        part.terms = self.terms.select(positions)
        part.lasso = self.lasso.select(positions)
        part.problem = part.terms.problem
        part.units = part.terms.units
        return part

    @property
    def _tests_on_set(self) -> bool:
        # In a margin of zeros, the set's correlations count a multiplier that the problem lacks.
        return self.terms.periodic.observed is None and self.problem.terms.regularizer.uses_lmbda

    def snapshot(self, carry: Iterate, positions: Tensor) -> Snapshot:
        if not self._tests_on_set or self.units is None:
            return super().snapshot(carry, positions)
        own = self.lasso.snapshot(carry.codes, positions)
        scale = 1 if self.scale is None else self.scale.flatten()[own.atoms]
        q, background = self.terms.signals(carry)
        return Snapshot(
            codes=own.codes * scale,
            correlation=own.correlation / scale,
            lmbda=own.lmbda / scale,
            atoms=own.atoms,
            rebuilt=self.terms.given(own.rebuilt),
            multiplier=q[positions],
            problem=self.problem.select(positions),
            background=None if background is None else background[positions],
            curvature=self.units.curvature[positions],
            group=group_of(self.problem),
        )

    def cost(self, carry: Iterate) -> float:
        return self.lasso.cost(carry.codes)

    def hand_over(self, carry: Iterate, dense: Step) -> Any:
        assert isinstance(dense, TermsStep)
        z, y, _ = self.lasso.state(carry.codes).blocks(self.lasso.problem)
        return dense.start_at(carry._replace(codes=Pair(z, y)))
