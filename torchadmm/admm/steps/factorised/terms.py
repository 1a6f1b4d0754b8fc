"""The factorised step for any terms.

It splits into the codes x, the residual γe and the background βb, under `Dx + γe + βb = s`. With v = z − y/ρ:

    w = (G + γ² + β²)⁻¹ (s − Dv − γv_e − βv_b)
    t = z + (1 − α)y/ρ + α(Dᵀw, γw, βw)
    z⁺ = prox(t)          y⁺ = ρ(t − z⁺)

Plain squared loss needs no block of its own, and puts ρ in the place of γ². The lasso's mask is a block of
impulse atoms, as in `lasso.py`, so that this step can replay that one.
"""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ....core.memo import Memo
from ....model.background import first_background, smooth
from ....model.coding_problem import CodingProblem
from ....model.periodic import PeriodicForm
from ....model.problem_data import Kind
from ....model.settings import Settings
from ....model.state import State
from ....model.terms import LASSO
from ..pure import Carry, PureStep, Squares, scale_of, scaled_shrink, squared_norm, units_for


class Pair(NamedTuple):
    z: Tensor
    y: Tensor


class Iterate(NamedTuple):
    multiplier: Tensor
    signals: list[Pair]
    """For each block that is shaped like the signal. A background's is the last."""
    codes: Any
    """A pair, or the carry of a working set."""


class Block(NamedTuple):
    gain: Tensor
    prox: Callable[[Tensor, Tensor], Tensor]


class Move(NamedTuple):
    """One block's step, for the norms."""

    x_minus_z: Tensor
    new: Pair
    last_z: Tensor


class TermsStep(PureStep[Iterate]):
    def __init__(
        self, problem: CodingProblem, settings: Settings, replayed: "TermsStep | None" = None
    ) -> None:
        """For autograd, `replayed` is the same step outside its graph, as an eigenbasis has no derivative."""
        self.follow(problem, settings, units_for(problem, settings) if replayed is None else replayed.units)
        self.replayed = replayed
        self.scale = scale_of(problem, self.units)
        self.form = PeriodicForm.of(problem) if problem.kind is Kind.DIRECT else None
        self._pose(problem if replayed else replace(problem, memo=problem.memo or Memo()))

    def _pose(self, problem: CodingProblem) -> None:
        self.problem = problem
        self.lmbda = problem.finite_lmbda
        units = self.units
        atoms = problem.dictionary if self.scale is None else problem.scaled(self.scale)
        plain = replace(problem, dictionary=atoms, terms=LASSO, weights=None)
        self.periodic = plain if self.form is None else self.form.problem(plain)
        self.signal = self.periodic.signal
        self.operator = self.periodic.operator
        is_plain = problem.terms.is_squared and problem.weights is None and self.periodic.observed is None
        self.has_residual = units is not None and not is_plain
        self.blocks = []
        if not is_plain:
            self.blocks.append(
                Block(problem.impulse_gain, self._fill) if units is None else Block(units.gain, self._fit)
            )
        if units is not None and problem.terms.background:
            self.blocks.append(Block(units.background_gain, self._smooth))

    def select(self, positions: Tensor) -> "TermsStep":
        part = copy.copy(self)
        part.units = None if self.units is None else self.units.select(positions)
        part._pose(self.problem.select(positions))
        return part

    def given(self, signal: Tensor) -> Tensor:
        return signal if self.form is None else self.form.given_signal(signal)

    def _placed(self, signal: Tensor) -> Tensor:
        return signal if self.form is None else self.form.signal(signal)

    def _visible(self, codes: Tensor) -> Tensor:
        return codes if self.form is None else self.form.visible(codes)

    def _fill(self, t: Tensor, step: Tensor) -> Tensor:
        return t - self.problem.masked(t)

    def _fit(self, t: Tensor, step: Tensor) -> Tensor:
        fitted = self._placed(self.problem.fit(self.given(t), step))
        observed = self.periodic.observed
        return fitted if observed is None else torch.where(observed, fitted, t)

    def _smooth(self, t: Tensor, step: Tensor) -> Tensor:
        return self._placed(smooth(self.problem, self.given(t), step))

    def initial(self, init: State | None) -> Iterate:
        problem = self.problem
        if problem.is_plain_lasso and init is not None:
            z, y, fill = init.blocks(problem)
            impulses = Pair(fill - problem.masked(fill), problem.masked(fill))
            return Iterate(init.multiplier, [impulses] * len(self.blocks), Pair(z, y))
        background = first_background(problem) if init is None or init.background is None else init.background
        if init is None:
            q = torch.zeros_like(self.signal)
            z = self.signal.new_zeros(self.periodic.codes_shape)
            y = z
            residual = self._placed((problem.signal - background) * (problem.value_weights == 0))
        else:
            q = self._placed(init.multiplier)
            z = init.codes if self.scale is None else init.codes / self.scale
            z = z if self.form is None else self.form.placed(z)
            y = self.operator.analyze(q)
            residual = self.signal - self.operator.synthesize(z) - self._placed(background)
        values = [residual, self._placed(background)] if problem.terms.background else [residual]
        pairs = zip(self.blocks, values[len(values) - len(self.blocks) :], strict=True)
        return Iterate(q, [Pair(value / block.gain, block.gain * q) for block, value in pairs], Pair(z, y))

    def target(self, iterate: Iterate, rho: Tensor) -> tuple[Tensor, Tensor]:
        """What the signal's blocks leave for the codes, and the shift of G."""
        target = self.signal
        shift = 0 * rho if self.has_residual else rho
        for block, (z, y) in zip(self.blocks, iterate.signals, strict=True):
            target = target - block.gain * torch.addcmul(z, y, -1 / rho)
            shift = shift + block.gain**2
        return target, shift.flatten()

    def moved(
        self, iterate: Iterate, codes: Any, w: Tensor, rho: Tensor, alpha: float
    ) -> tuple[Iterate, list[Move]]:
        """The next iterate, given its codes, with the moves of the signal's blocks."""
        moves = []
        for (gain, prox), (z, y) in zip(self.blocks, iterate.signals, strict=True):
            u = y / rho
            ahead = gain * w - u
            t = (z + u).add(ahead, alpha=alpha)
            new_z = prox(gain * t, gain**2 / rho) / gain
            moves.append(Move(ahead, Pair(new_z, rho * (t - new_z)), z))
        return Iterate(
            torch.lerp(iterate.multiplier, rho * w, alpha), [move.new for move in moves], codes
        ), moves

    def once(
        self, iterate: Iterate, rho: Tensor, alpha: float, measures: bool
    ) -> tuple[Iterate, Squares | None]:
        z, y = iterate.codes
        target, shift = self.target(iterate, rho)
        step = 1 / rho
        v = torch.addcmul(z, y, step, value=-1)
        fixed = (self.replayed or self).operator
        with torch.no_grad():
            w = fixed.solve(target - fixed.synthesize(v), shift)
        ahead = self.operator.analyze(w)
        if self.replayed:  # A correction that adds nothing, and has the solve's derivative.
            correction = fixed.solve(
                target - shift.view(rho.shape) * w - self.operator.synthesize(v + ahead), shift.detach()
            )
            w = w + correction
            ahead = ahead + fixed.analyze(correction)
        ahead = ahead.addcmul_(y, step, value=-1)
        t = torch.addcmul(z, y, step).add_(ahead, alpha=alpha)
        new_z = scaled_shrink(self.problem, self._visible(t), step, self.scale, self.lmbda)
        new_z = new_z if self.form is None else self.form.placed(new_z)
        codes = Move(ahead, Pair(new_z, (t - new_z).mul_(rho)), z)
        new, moves = self.moved(iterate, codes.new, w, rho, alpha)
        return new, Squares(*squared_norms([*moves, codes], alpha)) if measures else None

    def read(self, iterate: Iterate) -> State:
        z = self._visible(iterate.codes.z)
        return State(z if self.scale is None else z * self.scale, *self.signals(iterate))

    def dual(self, carry: Carry) -> Tensor:
        y = self._visible(carry.iterate.codes.y)
        return y if self.scale is None else y / self.scale

    def signals(self, iterate: Iterate) -> tuple[Tensor, Tensor | None]:
        """The multiplier and the background."""
        if not self.problem.terms.background:
            return self.given(iterate.multiplier), None
        return self.given(iterate.multiplier), self.given(self.blocks[-1].gain * iterate.signals[-1].z)


def squared_norms(moves: list[Move], alpha: float) -> Any:
    """The rows of `Squares`, summed over the blocks."""
    total: Any = 0
    for ahead, (z, y), last_z in moves:
        change = z - last_z
        parts = (ahead - change, change, z, y, change.sub(ahead, alpha=alpha))
        total = total + torch.stack([squared_norm(part) for part in parts])
    return total
