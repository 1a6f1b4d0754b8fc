"""A step that factorises nothing: linearised ADMM on the dual, which is the primal-dual method of Chambolle
and Pock with Condat's relaxation. With L ≥ ‖DDᵀ‖, and q the multiplier, under squared loss:

    d = (s − Dv − q)·ρ/(ρ + L)
    z = prox(v + Dᵀ(q + 2d)/ρ, λ/ρ)
    v ← v + α(z − v)          q ← q + αd

Any other loss has its prox in d, and a background moves like the codes. A step costs one convolution and one
transposed convolution.
"""

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from ....core.per_sample import per_sample
from ....core.saved_tensors import Arithmetic, arithmetic
from ....model.background import first_background, smooth
from ....model.coding_problem import CodingProblem
from ....model.settings import Settings
from ....model.solvers import Mode
from ....model.state import State
from ....model.units import Units, scale_of, units_for
from ...interface import Norms
from ..pure import PureCarry, PureStep, length, scaled_shrink
from .divergence import Growth


class Relaxed(NamedTuple):
    """A block's thresholded variable z, and its over-relaxed one v."""

    v: Tensor
    z: Tensor


class LinearisedIterate(NamedTuple):
    multiplier: Tensor
    codes: Relaxed
    backgrounds: list[Relaxed]
    """One or none."""


class LinearisedStep(PureStep[LinearisedIterate]):
    """The linearised step, for `Unrolled` and for ADMM's loop."""

    estimate: Tensor | None = None
    """Of L, if a sample that diverges may get a larger one."""

    def __init__(self, problem: CodingProblem, operator: Any, scale: Tensor | None, norm: Tensor) -> None:
        """Make the step. `operator` and its `norm` are those of the atoms times `scale`."""
        self.problem = problem
        self.operator = operator
        self.scale = scale
        self.lmbda = problem.lmbda
        self.squared_gain = norm / 4 if problem.terms.background else None
        self.norm = norm if self.squared_gain is None else norm + self.squared_gain
        self.last: tuple[Tensor, Tensor, Tensor, Tensor] | None = None

    @classmethod
    def of(cls, problem: CodingProblem, settings: Settings, replayed: PureStep | None = None) -> Self:
        """Make the step for ADMM's loop."""
        units = replayed.units if replayed else units_for(problem, settings)
        scale = scale_of(problem, units)
        operator = (problem if scale is None else replace(problem, dictionary=problem.scaled(scale))).operator
        laid_out = replace(problem, signal=_channels_last(units, problem.signal), lmbda=problem.finite_lmbda)
        laid_out.__dict__["operator"] = problem.operator
        step = cls(laid_out, operator, scale, operator.norm)
        step.follow(problem, settings, units)
        step.estimate = step.norm if settings.mode is Mode.OBJECTIVE else None
        return step

    def select(self, positions: Tensor) -> Self:
        part = copy.copy(self)
        part.problem = self.problem.select(positions)
        part.units = self.units and self.units.select(positions)
        part.lmbda = part.problem.lmbda
        return part

    def start(self, init: State | None) -> PureCarry:
        carry = self.start_at(tree_map(partial(_channels_last, self.units), self.initial(init)))
        return carry if self.estimate is None else carry._replace(growth=Growth.of(self.problem.signal))

    def step(self, carry: PureCarry, rho: Tensor, count: int, measures: bool) -> tuple[PureCarry, Norms]:
        if self.estimate is None:
            return super().step(carry, rho, count, measures)
        self.norm = self.estimate * per_sample(carry.growth.factor, self.problem.signal)
        carry, norms = super().step(carry, rho, count, measures)
        return carry._replace(growth=carry.growth.reviewed(count, norms.primal, norms.z_step, rho)), norms

    def initial(self, init: State | None) -> LinearisedIterate:
        problem = self.problem
        if init is None:
            zeros = problem.signal.new_zeros(problem.codes_shape), torch.zeros_like(problem.signal)
            init = State(*zeros, first_background(problem) if problem.terms.background else None)
        z = init.codes if self.scale is None else init.codes / self.scale
        b = init.background
        return LinearisedIterate(
            problem.masked(init.multiplier), Relaxed(z, z), [] if b is None else [Relaxed(b, b)]
        )

    def _factors(self, rho: Tensor) -> tuple[Tensor, Tensor]:
        """ρ/(ρ + L) and 1/ρ, which mostly stay from step to step."""
        if self.last is None or self.last[0] is not rho or self.last[1] is not self.norm:
            self.last = rho, self.norm, rho / (rho + self.norm), rho.reciprocal()
        return self.last[2:]

    def _multiplier_move(self, iterate: LinearisedIterate, rho: Tensor, ops: Arithmetic) -> Tensor:
        """The multiplier's move d."""
        problem = self.problem
        q = iterate.multiplier
        fit = self.operator.synthesize(iterate.codes.v)
        for background in iterate.backgrounds:
            fit = fit + background.v
        if problem.terms.is_squared and problem.weights is None:
            return problem.masked(ops.mul(problem.signal - ops.add(fit, q), self._factors(rho)[0]))
        given = problem.signal - fit + (step := self.norm / rho) * q
        return (given - problem.fit(given, step, self.is_rough)) / step - q

    def once(
        self, iterate: LinearisedIterate | None, rho: Tensor, alpha: Tensor | float | None, measures: bool
    ) -> tuple[LinearisedIterate, Norms | None]:
        """Run one step. No `iterate` is the lasso's cold start. With no `alpha`, only z is good."""
        ops = arithmetic()
        if iterate is None:
            d = self._factors(rho)[0] * self.problem.signal
            t = self.operator.analyze(d / (rho / 2))
        else:
            d = self._multiplier_move(iterate, rho, ops)
            ahead = ops.div(iterate.multiplier.add(d, alpha=2), rho)
            t = ops.add(self.operator.analyze(ahead), iterate.codes.v)
        z = scaled_shrink(self.problem, t, self._factors(rho)[1], self.scale, self.lmbda)
        norms = None
        if measures:
            moves = z if iterate is None else z - iterate.codes.v, z, t - z
            norms = self._norms([length(move.detach()) for move in moves], d, rho, alpha)
        if alpha is None:
            return LinearisedIterate(d, Relaxed(z, z), []), norms
        if iterate is None:
            return LinearisedIterate(alpha * d, Relaxed(alpha * z, z), []), norms
        q = iterate.multiplier
        backgrounds = []
        q = q.addcmul(d, alpha) if isinstance(alpha, Tensor) else q.add(d, alpha=alpha)
        for v, _ in iterate.backgrounds:
            assert self.squared_gain is not None
            b = smooth(self.problem, v + self.squared_gain * ahead, self.squared_gain / rho)
            backgrounds.append(_relaxed(v, b, alpha))
        return LinearisedIterate(q, _relaxed(iterate.codes.v, z, alpha), backgrounds), norms

    @torch.no_grad()
    def _norms(self, sizes: Sequence[Tensor], d: Tensor, rho: Tensor, alpha: Any) -> Norms:
        """ADMM's norms, from the `sizes` of z − v, z and t − z. The multiplier's move stands for x − z."""
        z_step, z, u = sizes
        rho = rho.flatten()
        primal = length(d) * self.norm.flatten().sqrt() / rho
        u_step = primal if self.units is None else (alpha * primal).hypot((1 - alpha) * z_step)
        return Norms(primal, rho * z_step, primal, z, rho * u, rho * u_step, z_step)

    def read(self, iterate: LinearisedIterate) -> State:
        codes = iterate.codes.z if self.scale is None else iterate.codes.z * self.scale
        return State(codes, iterate.multiplier, iterate.backgrounds[0].z if iterate.backgrounds else None)


def _channels_last(units: Units | None, values: Tensor) -> Tensor:
    """Lay pictures out with their channels last, which halves a convolution's time, if they are one block."""
    suits = units is None and values.ndim == 4
    return values.contiguous(memory_format=torch.channels_last) if suits else values


def _relaxed(old: Tensor, new: Tensor, alpha: Tensor | float) -> Relaxed:
    v = torch.addcmul(old, new - old, alpha) if isinstance(alpha, Tensor) else torch.lerp(old, new, alpha)
    return Relaxed(v, new)
