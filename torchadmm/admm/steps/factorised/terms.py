"""ADMM's step for any terms, as a pure function of a carry: a tuple of tensors with the samples first.

It splits into the codes x, the residual γe and the background βb, under `Dx + γe + βb = s`. With v = z − y/ρ:

    w = (G + γ² + β²)⁻¹ (s − Dv − γv_e − βv_b)
    t = z + (1 − α)y/ρ + α(Dᵀw, γw, βw)
    z⁺ = prox(t)          y⁺ = ρ(t − z⁺)

Plain squared loss needs no block of its own, and puts ρ in the place of γ².
"""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ....model.background import first_background, smooth
from ....model.coding_problem import CodingProblem
from ....model.periodic import PeriodicForm
from ....model.state import State
from ....model.terms import LASSO
from ....model.units import Units
from ...interface import Norms

Carry = tuple[Tensor, ...]


class Move(NamedTuple):
    """One block's step, for the norms."""

    x_minus_z: Tensor
    z: Tensor
    last_z: Tensor
    y: Tensor


def scaled_shrink(
    problem: CodingProblem, t: Tensor, step: Tensor, scale: Tensor | None, lmbda: Tensor
) -> Tensor:
    if scale is None:
        return problem.shrink(t, step, lmbda)
    return problem.shrink(t * scale, scale.square() * step, lmbda) / scale


class ProjectedStep:
    """The carry holds q, then z and y of each of the signal's blocks, and last those of the codes."""

    def __init__(self, problem: CodingProblem, units: Units, form: PeriodicForm | None, scaled: bool) -> None:
        self.problem, self.units, self.form, self.lmbda = problem, units, form, problem.finite_lmbda
        self.scale = units.scale if scaled else None
        atoms = problem.scaled(units.scale) if scaled else problem.dictionary
        plain = replace(problem, dictionary=atoms, terms=LASSO, weights=None)
        self.periodic = plain if form is None else form.problem(plain)
        self.signal, self.operator = self.periodic.signal, self.periodic.operator
        self.factorised = self.operator
        """Outside autograd's graph, as an eigenbasis may have no derivative."""
        squared = problem.terms.is_squared and problem.weights is None
        self.blocks = [] if squared and self.periodic.observed is None else [(units.gain, self._fit)]
        self.has_residual = bool(self.blocks)
        if problem.terms.background:
            self.blocks.append((units.background_gain, self._smooth))

    def given(self, signal: Tensor) -> Tensor:
        return signal if self.form is None else self.form.given_signal(signal)

    def _placed(self, signal: Tensor) -> Tensor:
        return signal if self.form is None else self.form.signal(signal)

    def _fit(self, t: Tensor, step: Tensor) -> Tensor:
        fitted, observed = self._placed(self.problem.fit(self.given(t), step)), self.periodic.observed
        return fitted if observed is None else torch.where(observed, fitted, t)

    def _smooth(self, t: Tensor, step: Tensor) -> Tensor:
        return self._placed(smooth(self.problem, self.given(t), step))

    def start(self, init: State | None) -> Carry:
        problem = self.problem
        background = first_background(problem) if init is None or init.background is None else init.background
        if init is None:
            q, z = torch.zeros_like(self.signal), self.signal.new_zeros(self.periodic.codes_shape)
            y, residual = z, self._placed((problem.signal - background) * (problem.value_weights == 0))
        else:
            q = self._placed(init.multiplier)
            z = init.codes if self.scale is None else init.codes / self.scale
            z = z if self.form is None else self.form.placed(z)
            y = self.operator.analyze(q)
            residual = self.signal - self.operator.synthesize(z) - self._placed(background)
        values = [residual] * self.has_residual + [self._placed(background)] * bool(problem.terms.background)
        pairs = [(value / gain, gain * q) for (gain, _), value in zip(self.blocks, values, strict=True)]
        return q, *(part for pair in pairs for part in pair), z, y

    def target(self, carry: Carry, rho: Tensor) -> tuple[Tensor, Tensor]:
        """What the signal's blocks leave for the codes, and the shift of G."""
        target, shift = self.signal, 0 * rho if self.has_residual else rho
        for i, (gain, _) in enumerate(self.blocks):
            target = target - gain * torch.addcmul(carry[2 * i + 1], carry[2 * i + 2], -1 / rho)
            shift = shift + gain**2
        return target, shift.flatten()

    def move_signals(self, carry: Carry, w: Tensor, rho: Tensor, alpha: float) -> tuple[Carry, list[Move]]:
        moves = []
        for i, (gain, prox) in enumerate(self.blocks):
            z, u = carry[2 * i + 1], carry[2 * i + 2] / rho
            ahead = gain * w - u
            t = (z + u).add(ahead, alpha=alpha)
            new_z = prox(gain * t, gain**2 / rho) / gain
            moves.append(Move(ahead, new_z, z, rho * (t - new_z)))
        return (
            torch.lerp(carry[0], rho * w, alpha),
            *(part for move in moves for part in (move.z, move.y)),
        ), moves

    def step(
        self, carry: Carry, rho: Tensor, alpha: float, measured: bool = False
    ) -> tuple[Carry, Tensor | None]:
        (z, y), (target, shift), step = carry[-2:], self.target(carry, rho), 1 / rho
        target = target - self.operator.synthesize(torch.addcmul(z, y, step, value=-1))
        w = self.factorised.solve(target.detach(), shift)
        if self.factorised is not self.operator:  # Adds nothing, and has the solve's derivative.
            left = target - shift.view(rho.shape) * w - self.operator.synthesize(self.operator.analyze(w))
            w = w + self.factorised.solve(left, shift)
        ahead = self.operator.analyze(w).addcmul_(y, step, value=-1)
        t = torch.addcmul(z, y, step).add_(ahead, alpha=alpha)
        new_z = t if self.form is None else self.form.visible(t)
        new_z = scaled_shrink(self.problem, new_z, step, self.scale, self.lmbda)
        new_z = new_z if self.form is None else self.form.placed(new_z)
        codes = Move(ahead, new_z, z, (t - new_z).mul_(rho))
        signals, moves = self.move_signals(carry, w, rho, alpha)
        return (*signals, codes.z, codes.y), squared_norms([*moves, codes], alpha) if measured else None

    def state(self, carry: Carry, z: Tensor | None = None) -> State:
        z = carry[-2] if z is None else z
        z = z if self.form is None else self.form.visible(z)
        return State(z if self.scale is None else z * self.scale, *self.signals(carry))

    def signals(self, carry: Carry) -> tuple[Tensor, Tensor | None]:
        """The multiplier and the background."""
        if not self.problem.terms.background:
            return self.given(carry[0]), None
        return self.given(carry[0]), self.given(self.units.background_gain * carry[2 * len(self.blocks) - 1])


def squared_norm(values: Tensor) -> Tensor:
    precise = torch.promote_types(values.dtype, torch.float32)
    return torch.linalg.vector_norm(values, dim=tuple(range(1, values.ndim)), dtype=precise) ** 2


def squared_norms(moves: list[Move], alpha: float) -> Any:
    """Rows for x − z⁺, z⁺ − z, z⁺, y⁺ and (y⁺ − y)/ρ."""
    total: Any = 0
    for ahead, z, last_z, y in moves:
        change = z - last_z
        parts = (ahead - change, change, z, y, change.sub(ahead, alpha=alpha))
        total = total + torch.stack([squared_norm(part) for part in parts])
    return total


def as_norms(squared: Tensor, rho: Tensor) -> Norms:
    primal, z_step, z, y, u_step = squared.sqrt()
    return Norms(primal, rho * z_step, ax=primal, bz=z, dual_scale=y, y_step=rho * u_step, z_step=z_step)
