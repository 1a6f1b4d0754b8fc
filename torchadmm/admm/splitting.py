"""The general iteration on the one loop. Where it can, a working set serves as the codes' block."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..core.settings import ADMM
from ..method.settings import Settings
from ..model.background import first_background
from ..model.coding_problem import CodingProblem
from ..model.gap import Snapshot
from ..model.operators import per_sample
from ..model.regularizers import L1, L1Ball
from ..model.state import State
from ..model.units import Units, choose_units
from ..route.stages import choose_form, lists_codes
from ..tensors.devices import is_on_host
from ..tensors.memo import Memo
from .interface import Norms
from .steps.factorised.terms import ProjectedStep, as_norms, squared_norms
from .steps.halpern import Halpern
from .steps.linearised.caution import Caution
from .steps.linearised.step import DirectStep
from .steps.working_set.lasso import ListedIteration
from .switching import Patience

# On the kernels, a ball's threshold starts at this share of the one that gives zero codes.
FIRST_SHARE = 0.1


def first_pull(problem: CodingProblem) -> Tensor:
    return problem.operator.analyze(problem.slope(problem.signal - first_background(problem)))


def units_for(problem: CodingProblem, settings: Settings) -> Units | None:
    """The plain lasso has one block, and needs none."""
    return None if problem.is_plain_lasso else choose_units(problem, stepwise=not settings.seeks_optimum)


def make_splitting(problem: CodingProblem, units: Units | None, solver: ADMM) -> ProjectedStep | DirectStep:
    scale = None if units is None or problem.is_lasso else units.scale
    scale = None if scale is None or (is_on_host(scale) and (scale == 1).all()) else scale
    form = None if problem.is_lasso else choose_form(problem, solver, centred=False)
    if units is not None and (form is not None or problem.geometry is None):
        return ProjectedStep(problem, units, form, scale is not None)
    operator = (problem if scale is None else replace(problem, dictionary=problem.scaled(scale))).operator
    laid_out = replace(problem, signal=_channels_last(problem, problem.signal), lmbda=problem.finite_lmbda)
    return DirectStep(laid_out, operator, scale, operator.norm)


def _channels_last(problem: CodingProblem, values: Tensor) -> Tensor:
    """Convolutions run up to twice as fast so."""
    suits = problem.is_plain_lasso and len(problem.grid) == 2
    return values.contiguous(memory_format=torch.channels_last) if suits else values


def relaxation(problem: CodingProblem, solver: ADMM) -> float:
    """Over-relaxation can diverge on a term that is not convex."""
    return float(min(solver.relaxation, 1) if problem.terms.regularizer.concavity else solver.relaxation)


class SplittingIteration:
    """`part`, `units`, `splitting` and `carry` hold the running samples alone."""

    def __init__(
        self, problem: CodingProblem, settings: Settings, solver: ADMM, backend: str, init: State | None
    ) -> None:
        self.solver, self.patience = solver, Patience(problem, solver)
        self.part, self.alpha = replace(problem, memo=problem.memo or Memo()), relaxation(problem, solver)
        self.units = units_for(self.part, settings)
        self.is_fused = backend == "triton"
        self.splitting: Any = self._make_splitting()
        self.carry = tuple(_channels_last(problem, values) for values in self.splitting.start(init))
        self.running = torch.arange(len(problem.signal), device=problem.signal.device)
        self.stopped: State | None = None
        self.sparse: Any = None
        if backend == "numba" or lists_codes(problem, settings, solver):
            self.sparse = self._working_set(init, backend)
        self.circles = problem.terms.loss.has_kink and solver._stops_early and not settings.unrolled
        self.halpern = None if self.sparse else self._halpern()
        may_diverge = isinstance(self.splitting, DirectStep) and settings.seeks_optimum
        self.caution = Caution(problem.signal) if may_diverge and solver._stops_early else None

    def _make_splitting(self) -> ProjectedStep | DirectStep:
        splitting = make_splitting(self.part, self.units, self.solver)
        if not (self.is_fused and isinstance(splitting, DirectStep)):
            return splitting
        from .steps.linearised.triton import FusedDirectStep

        return FusedDirectStep(splitting)

    @property
    def backend(self) -> str:
        if self.is_fused:
            return "triton"
        return "torch" if self.sparse is None else self.sparse.backend

    @property
    def has_working_set(self) -> bool:
        return self.sparse is not None

    def _halpern(self) -> Halpern | None:
        return Halpern(self.carry, self.units.rho.flatten()) if self.circles and self.units else None

    def _leave_working_set(self) -> None:
        z, y, _ = self.sparse.state().blocks(self.sparse.problem)
        self.carry, self.sparse = (*self.carry, z[self.running], y[self.running]), None
        self.halpern = self._halpern()

    def correlation_peaks(self) -> tuple[Tensor, Tensor]:
        return self.part.correlation_peaks()

    def _working_set(self, init: State | None, backend: str) -> Any:
        assert self.units is not None
        part, splitting, scale = self.part, self.splitting, self.splitting.scale
        size = part.terms.regularizer.coupled_atoms or 1
        group, lmbda = size * (1 + part.terms.paired), splitting.periodic.lmbda
        if backend == "numba":
            from .steps.working_set.numba.step import WorkingSetIteration, takes_groups_of

            if not takes_groups_of(group, part):
                return None
        if isinstance(part.terms.regularizer, L1Ball):
            lmbda = L1().lmbda_max(FIRST_SHARE * first_pull(part))
            if init is not None:
                warm = L1().lmbda_max(part.operator.analyze(init.multiplier))
                lmbda = torch.where(warm > 0, warm, lmbda)
        if lmbda.shape[1] > 1:
            lmbda = lmbda.unflatten(1, (-1, size)).mean(2).repeat_interleave(group, 1)
        problem = replace(splitting.periodic, lmbda=lmbda, observed=None)
        if scale is not None:
            problem = replace(problem, lmbda=lmbda * scale, ridge_scale=scale.square() if part.l2 else None)
        problem = replace(problem, lmbda=replace(part, lmbda=problem.lmbda, allowed=None).finite_lmbda)
        start, self.carry = init and State(self.carry[-2], self.carry[0]), self.carry[:-2]
        if backend == "torch":
            return ListedIteration(problem, self.alpha, start, group)
        return WorkingSetIteration(problem, self.alpha, start, self.solver.rtol / 10, group=group)

    def advance(self, rho: Tensor, steps: int) -> Norms:
        wide = per_sample(rho, self.part.signal)
        if self.sparse is not None and self.patience.is_spent and self.solver.backend != "numba":
            self._leave_working_set()
        for count in range(1, steps + 1):
            if self.sparse is not None:
                squared = self._step_on_working_set(rho, wide, count == steps)
            else:
                carry = self.carry if self.halpern is None else self.halpern.pulled(self.carry)
                self.carry, squared = self.splitting.step(carry, wide, self.alpha, count == steps)
        if self.halpern is not None:
            self.halpern.review(self.carry, (squared[1] + squared[4]).sqrt(), rho)
        if self.caution is not None and self.caution.review(steps, squared[0] + squared[1], rho):
            self.splitting.widen(self.caution.factor)
        return as_norms(squared, rho)

    def _step_on_working_set(self, rho: Tensor, wide: Tensor, measured: bool) -> Any:
        assert self.sparse is not None
        target, shifts = self.splitting.target(self.carry, wide)
        w = self.sparse.step_towards(target, rho, shifts)
        self.patience.note(self.sparse.last_cost(), len(rho))
        self.carry, moves = self.splitting.move_signals(self.carry, w, wide, self.alpha)
        if isinstance(regularizer := self.part.terms.regularizer, L1Ball):
            self.sparse.project_on_ball(regularizer.radius)
        if not measured:
            return None
        codes = self.sparse.norms(rho)
        rows = [codes.primal, codes.z_step, codes.bz, codes.dual_scale, codes.y_step / rho]
        return squared_norms(moves, self.alpha) + torch.stack(rows).square()

    def _running_state(self) -> State:
        if self.sparse is None:
            return self.splitting.state(self.carry)
        codes = self.sparse.codes()
        codes = codes if len(codes) == len(self.running) else codes[self.running]
        return self.splitting.state(self.carry, codes)

    def snapshot(self, positions: Tensor) -> Snapshot:
        part, splitting = self.part.select(positions), self.splitting
        curvature = None if self.units is None else self.units.curvature[positions]
        # In a margin of zeros, the set's correlations count a multiplier that the problem lacks.
        has_rows = self.sparse is not None and splitting.periodic.observed is None
        if not has_rows or not part.terms.regularizer.uses_lmbda:
            return Snapshot.of(part, self._running_state().select(positions), curvature)
        z, correlation, lmbda, atoms, rebuilt, *_ = self.sparse.snapshot(positions)
        scale = 1 if splitting.scale is None else splitting.scale.flatten()[atoms]
        q, b = (None if values is None else values[positions] for values in splitting.signals(self.carry))
        assert q is not None
        codes = z * scale, correlation / scale, lmbda / scale, atoms
        return Snapshot(*codes, splitting.given(rebuilt), q, part, b, curvature, self.sparse.group)

    def keep(self, positions: Tensor) -> None:
        self.stopped = self.state()
        self.running, self.part = self.running[positions], self.part.select(positions)
        self.units = self.units and self.units.select(positions)
        self.carry = tuple(values[positions] for values in self.carry)
        for helper in (self.sparse, self.halpern, self.caution):
            if helper is not None:
                helper.keep(positions)
        if len(positions):
            self.splitting = self._make_splitting()
            if self.caution is not None:
                self.splitting.widen(self.caution.factor)

    def state(self) -> State:
        if self.stopped is None:
            return self._running_state()
        if len(self.running):
            for whole, part in zip(self.stopped.tensors(), self._running_state().tensors(), strict=True):
                if whole is not None:
                    whole[self.running] = part
        return self.stopped

    def codes(self) -> Tensor:
        return self.state().codes.contiguous() + 0.0  # A copy, without negative zeros.
