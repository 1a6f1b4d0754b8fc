"""A splitting of any terms on the one loop. Where they can, CBPDN's kernels serve as the codes' block."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..backends.torch.splittings import Direct, Projected, as_norms, squared_norms
from ..core.iteration import Norms
from ..core.settings import ADMM
from ..model.coding_problem import CodingProblem
from ..model.composite import Composite, Point
from ..model.composite_doubt import CodeEvidence, composite_doubt
from ..model.devices import is_on_host
from ..model.norm import gram_norm, overlap
from ..model.operators import per_sample
from ..model.periodic import PeriodicForm
from ..model.regularizers import L1, GroupL1, L1Ball
from ..model.state import State
from ..model.units import Units
from .anchor import Anchor
from .backend import choose_backend, is_tiny

# The dual variable vanishes where a constraint on the codes is idle, so its scale is at least this share of
# its start.
IDLE_DUAL = 1e-3
# On the kernels, a ball's threshold starts at this share of the one that gives zero codes.
FIRST_SHARE = 0.1


def make_splitting(problem: CodingProblem, units: Units, form: PeriodicForm | None) -> Projected | Direct:
    scaled = not is_on_host(units.scale) or bool((units.scale != 1).any())
    if form is not None or not problem.grid:
        return Projected(problem, units, form, scaled)
    norm = gram_norm(problem.dictionary * units.scale.transpose(0, 1), problem.geometry)
    return Direct(
        problem,
        units.scale if scaled else None,
        norm * overlap(problem.geometry, tuple(problem.signal.shape[2:])),
    )


class CompositeIteration:
    """`part`, `units`, `splitting` and `carry` hold the running samples alone."""

    def __init__(
        self,
        problem: CodingProblem,
        units: Units,
        form: PeriodicForm | None,
        solver: ADMM,
        init: Point | None,
        kernels: bool,
    ) -> None:
        self.part, self.units, self.form, self.alpha = problem, units, form, relaxation(problem, solver)
        self.splitting: Any = make_splitting(problem, units, form)
        self.carry = self.splitting.start(init)
        self.running = torch.arange(len(problem.signal), device=problem.signal.device)
        self.finished = Point(*(values.clone() for values in self.splitting.point(self.carry)))
        self.kernels = self._kernels(solver, init is not None) if kernels else None
        self.backend = "torch" if self.kernels is None else "numba"
        composite = self.splitting.composite
        self.anchor = self.least_dual = None
        if kernels and self.kernels is None and solver._stops_early and composite.terms.loss.has_kink:
            self.anchor = Anchor(self.carry, units.rho.flatten())
        if not composite.terms.regularizer.uses_lmbda:
            pull = composite.operator.analyze(composite.slope(problem.signal - self.finished.background))
            self.least_dual = IDLE_DUAL * pull.flatten(1).norm(dim=1)

    def _kernels(self, solver: ADMM, warm: bool) -> Any:
        terms, splitting, scale = self.splitting.composite.terms, self.splitting, self.units.scale
        # The ball's iterates differ from the plain ones, so only the same optimum is promised.
        ball = type(terms.regularizer) is L1Ball and not terms.paired and solver._verifies
        if self.form is None or not (ball or type(terms.regularizer) in (L1, GroupL1)):
            return None
        size = terms.regularizer.coupled_atoms or 1
        group, lmbda = size * (1 + terms.paired), splitting.periodic.lmbda
        if ball:
            lmbda = self._first_threshold(warm)
        if lmbda.shape[1] > 1:
            lmbda = lmbda.unflatten(1, (-1, size)).mean(2).repeat_interleave(group, 1)
        lmbda = (lmbda if splitting.scale is None else lmbda * scale).clamp(max=splitting.composite.huge)
        ridge_scale = scale.square() if self.part.l2 else None
        problem = replace(splitting.periodic, lmbda=lmbda, observed=None, ridge_scale=ridge_scale)
        # Where iterations are cheap anyway, the anchor is worth more than the kernels.
        anchored = terms.loss.has_kink and solver.backend == "auto" and is_tiny(problem, solver)
        if anchored or choose_backend(problem, solver) != "numba":
            return None
        from ..backends.numba.cbpdn.conv_iteration import WorkingSetIteration, takes_groups_of

        if not takes_groups_of(group, problem):
            return None
        q, z = self.carry[0], self.carry[-2]
        self.carry, init = self.carry[:-2], None
        if warm:
            init = State(z, q, torch.zeros_like(z), torch.zeros_like(q), self.units.rho.flatten())
        return WorkingSetIteration(problem, self.alpha, init, solver.rtol / 10, group=group)

    def _first_threshold(self, warm: bool) -> Tensor:
        composite, point = self.splitting.composite, self.finished
        slope = (
            point.multiplier if warm else FIRST_SHARE * composite.slope(self.part.signal - point.background)
        )
        return L1().lmbda_max(composite.operator.analyze(slope))

    def advance(self, rho: Tensor, steps: int) -> Norms:
        wide, splitting = per_sample(rho, self.part.signal), self.splitting
        for _ in range(steps):
            if self.kernels is None:
                carry = self.carry if self.anchor is None else self.anchor.pulled(self.carry)
                self.carry, moves = splitting.step(carry, wide, self.alpha)
            else:
                target, shifts = splitting.target(self.carry, wide)
                w = self.kernels.step_towards(target, rho, shifts)
                self.carry, moves = splitting.move_signals(self.carry, w, wide, self.alpha)
                if isinstance(regularizer := splitting.composite.terms.regularizer, L1Ball):
                    self.kernels.project_on_ball(regularizer.radius)
        squared = squared_norms(moves, rho, self.alpha)
        if self.kernels is not None:
            codes = self.kernels.norms(rho)
            squared += torch.stack(
                [codes.primal, codes.z_step, codes.bz, codes.dual_scale, codes.y_step / rho]
            ).square()
        if self.anchor is not None:
            self.anchor.review(self.carry, (squared[1] + squared[4]).sqrt(), rho)
        return as_norms(squared, rho)._replace(gradient_f=self.least_dual)

    def point(self) -> Point:
        """Of the running samples."""
        if self.kernels is None:
            return self.splitting.point(self.carry)
        codes = self.kernels.codes()
        return self.splitting.point(
            self.carry, codes if len(codes) == len(self.running) else codes[self.running]
        )

    def doubt(self, rtol: float, positions: Tensor) -> Tensor:
        composite, units = Composite(self.part.select(positions)), self.units.select(positions)
        # In a margin of zeros, the kernels' correlations count a multiplier that the problem lacks.
        has_margin = self.kernels is not None and self.splitting.periodic.observed is not None
        if self.kernels is None or has_margin or not composite.terms.regularizer.uses_lmbda:
            point = Point(*(values[positions] for values in self.point()))
            codes, rest = CodeEvidence.of_all(composite, units, point), point[1:]
        else:
            assert self.form is not None
            glimpse = self.kernels.glimpse(positions)
            glimpse = glimpse._replace(rebuilt=self.form.given_signal(glimpse.rebuilt))
            codes = CodeEvidence.of_working_set(glimpse, self.kernels.arrays.group, units.rho)
            background, q = self.splitting.signals(self.carry)
            rest = background[positions], q[positions]
        return composite_doubt(composite, units, codes, *rest, rtol)

    def keep(self, positions: Tensor) -> None:
        self.all_points()
        self.running, self.part, self.units = (
            self.running[positions],
            self.part.select(positions),
            self.units.select(positions),
        )
        self.carry = tuple(values[positions] for values in self.carry)
        self.least_dual = None if self.least_dual is None else self.least_dual[positions]
        for helper in (self.kernels, self.anchor):
            if helper is not None:
                helper.keep(positions)
        if len(positions):
            self.splitting = make_splitting(self.part, self.units, self.form)

    def all_points(self) -> Point:
        if len(self.running):
            for whole, part in zip(self.finished, self.point(), strict=True):
                whole[self.running] = part
        return self.finished


def relaxation(problem: CodingProblem, solver: ADMM) -> float:
    """Over-relaxation can diverge on a term that is not convex."""
    concave = problem.terms is not None and problem.terms.regularizer.concavity > 0
    return min(solver.relaxation, 1.0) if concave else solver.relaxation
