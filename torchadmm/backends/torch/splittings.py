"""Steps for any terms, as pure functions of a carry: a tuple of tensors with the samples first.

`Projected` is ADMM on the codes x, the residual γe and the background βb, under `Dx + γe + βb = s`. With v =
z − y/ρ:

    w = (G + γ² + β²)⁻¹ (s − Dv − γv_e − βv_b)
    t = z + (1 − α)y/ρ + α(Dᵀw, γw, βw)
    z⁺ = prox(t)          y⁺ = ρ(t − z⁺)

Plain squared loss needs no block of its own, and puts ρ in the place of γ². `Direct` is `direct_step`, with
the prox of the loss in the multiplier's move. Both run on atoms that are rescaled by `scale`.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ...core.iteration import Norms
from ...model.coding_problem import CodingProblem
from ...model.composite import Composite, Point
from ...model.losses import SquaredLoss
from ...model.periodic import PeriodicForm
from ...model.units import Units

Carry = tuple[Tensor, ...]


class Move(NamedTuple):
    """One block's step, for the norms."""

    x_minus_z: Tensor
    z: Tensor
    last_z: Tensor
    y: Tensor


def _shrink(
    composite: Composite, t: Tensor, rho: Tensor, scale: Tensor | None, factor: Tensor | None = None
) -> Tensor:
    if scale is None:
        return composite.shrink(t, 1 / rho, factor)
    return composite.shrink(t * scale, scale.square() / rho, factor) / scale


class Projected:
    """The carry holds q, then z and y of each of the signal's blocks, and last those of the codes."""

    def __init__(self, problem: CodingProblem, units: Units, form: PeriodicForm | None, scaled: bool) -> None:
        self.composite, self.units, self.form = Composite(problem), units, form
        self.scale = units.scale if scaled else None
        plain = replace(problem, terms=None, weights=None)
        if scaled:
            plain = replace(plain, dictionary=problem.dictionary * units.scale.transpose(0, 1))
        self.periodic = plain if form is None else form.problem(plain)
        self.signal, self.operator = self.periodic.signal, self.periodic.operator
        self.factorised = self.operator
        """Outside autograd's graph, as an eigenbasis may have no derivative."""
        squared = type(self.composite.terms.loss) is SquaredLoss and problem.weights is None
        self.blocks = [] if squared and self.periodic.observed is None else [(units.gain, self._fit)]
        self.has_residual = bool(self.blocks)
        if self.composite.terms.background:
            self.blocks.append((units.background_gain, self._smooth))

    def _given(self, signal: Tensor) -> Tensor:
        return signal if self.form is None else self.form.given_signal(signal)

    def _placed(self, signal: Tensor) -> Tensor:
        return signal if self.form is None else self.form.signal(signal)

    def _fit(self, t: Tensor, step: Tensor) -> Tensor:
        fitted, observed = self._placed(self.composite.fit(self._given(t), step)), self.periodic.observed
        return fitted if observed is None else torch.where(observed, fitted, t)

    def _smooth(self, t: Tensor, step: Tensor) -> Tensor:
        return self._placed(self.composite.smooth(self._given(t), step))

    def start(self, init: Point | None) -> Carry:
        problem, background = self.composite.problem, self.composite.first_background()
        if init is None:
            q, z = torch.zeros_like(self.signal), self.signal.new_zeros(self.periodic.codes_shape)
            y, residual = (
                z,
                self._placed((problem.signal - background) * (self.composite.paired_weights == 0)),
            )
        else:
            q, background = self._placed(init.multiplier), init.background
            z = init.codes if self.scale is None else init.codes / self.scale
            z = z if self.form is None else self.form.placed(z)
            y, residual = (
                self.operator.analyze(q),
                self.signal - self.operator.synthesize(z) - self._placed(background),
            )
        values = [residual] * self.has_residual + [self._placed(background)] * bool(
            problem.terms and problem.terms.background
        )
        pairs = [(value / gain, gain * q) for (gain, _), value in zip(self.blocks, values, strict=True)]
        return q, *(part for pair in pairs for part in pair), z, y

    def target(self, carry: Carry, rho: Tensor) -> tuple[Tensor, Tensor]:
        """What the signal's blocks leave for the codes, and the shift of G."""
        target, shift = self.signal, 0 * rho if self.has_residual else rho
        for i, (gain, _) in enumerate(self.blocks):
            target, shift = (
                target - gain * torch.addcmul(carry[2 * i + 1], carry[2 * i + 2], -1 / rho),
                shift + gain**2,
            )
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

    def step(self, carry: Carry, rho: Tensor, alpha: float) -> tuple[Carry, list[Move]]:
        (z, y), (target, shift) = carry[-2:], self.target(carry, rho)
        target = target - self.operator.synthesize(torch.addcmul(z, y, -1 / rho))
        w = self.factorised.solve(target.detach(), shift)
        if self.factorised is not self.operator:  # Adds nothing, and has the solve's derivative.
            left = target - shift.view(rho.shape) * w - self.operator.synthesize(self.operator.analyze(w))
            w = w + self.factorised.solve(left, shift)
        ahead = self.operator.analyze(w).addcmul_(y, -1 / rho)
        t = torch.addcmul(z, y, 1 / rho).add_(ahead, alpha=alpha)
        if self.form is None:
            new_z = _shrink(self.composite, t, rho, self.scale)
        else:
            new_z = self.form.placed(_shrink(self.composite, self.form.visible(t), rho, self.scale))
        codes = Move(ahead, new_z, z, (t - new_z).mul_(rho))
        signals, moves = self.move_signals(carry, w, rho, alpha)
        return (*signals, codes.z, codes.y), [*moves, codes]

    def point(self, carry: Carry, z: Tensor | None = None) -> Point:
        z = carry[-2] if z is None else z
        z = z if self.form is None else self.form.visible(z)
        return Point(z if self.scale is None else z * self.scale, *self.signals(carry))

    def signals(self, carry: Carry) -> tuple[Tensor, Tensor]:
        """The background and the multiplier."""
        q = self._given(carry[0])
        if not self.composite.terms.background:
            return torch.zeros_like(q), q
        return self._given(self.units.background_gain * carry[2 * len(self.blocks) - 1]), q


class Direct:
    """The carry holds q, the relaxed codes and background, and then the codes and background themselves."""

    def __init__(self, problem: CodingProblem, scale: Tensor | None, norm: Tensor) -> None:
        """`norm` is that of the scaled atoms' Gram matrix."""
        self.composite, self.scale = Composite(problem), scale
        self.operator = self.composite.operator
        if scale is not None:
            self.operator = problem.operator_for(problem.dictionary * scale.transpose(0, 1))
        self.squared_gain = norm / 4 if self.composite.terms.background else 0 * norm
        self.norm = norm + self.squared_gain

    def start(self, init: Point | None) -> Carry:
        problem = self.composite.problem
        if init is None:
            z = problem.signal.new_zeros(problem.signal.shape[0], problem.dictionary.shape[0], *problem.grid)
            init = Point(z, self.composite.first_background(), torch.zeros_like(problem.signal))
        z = init.codes if self.scale is None else init.codes / self.scale
        return init.multiplier, z, init.background, z, init.background

    def step(
        self, carry: Carry, rho: Tensor, alpha: Tensor | float, factor: Tensor | None = None
    ) -> tuple[Carry, list[Move]]:
        composite, (q, v, b, *_), step = self.composite, carry, self.norm / rho
        given = composite.problem.signal - self.operator.synthesize(v) - b + step * q
        d = (given - composite.fit(given, step)) / step - q
        ahead = q.add(d, alpha=2) / rho
        t = self.operator.analyze(ahead) + v
        z, new_b = _shrink(composite, t, rho, self.scale, factor), b
        if composite.terms.background:
            new_b = composite.smooth(b + self.squared_gain * ahead, self.squared_gain / rho)
        carry = (q + alpha * d, v + alpha * (z - v), b + alpha * (new_b - b), z, new_b)
        # The multiplier's move stands for x − z, in a block that has no z of its own.
        return carry, [
            Move(d * (self.norm.sqrt() / rho), 0 * d, 0 * d, 0 * d),
            Move(z - v, z, v, rho * (t - z)),
        ]

    def point(self, carry: Carry) -> Point:
        return Point(carry[3] if self.scale is None else carry[3] * self.scale, carry[4], carry[0])


def squared_norms(moves: list[Move], like: Tensor, alpha: float = 1.0) -> Tensor:
    """Rows for x − z⁺, z⁺ − z, z⁺, y⁺ and (y⁺ − y)/ρ."""
    total = like.new_zeros(5, len(like))
    for ahead, z, last_z, y in moves:
        change = z - last_z
        parts = (ahead - change, change, z, y, change.sub(ahead, alpha=alpha))
        total += (
            torch.stack([torch.linalg.vector_norm(part, dim=tuple(range(1, z.ndim))) for part in parts]) ** 2
        )
    return total


def as_norms(squared: Tensor, rho: Tensor) -> Norms:
    primal, z_step, z, y, u_step = squared.sqrt()
    return Norms(primal, rho * z_step, ax=primal, bz=z, dual_scale=y, y_step=rho * u_step, z_step=z_step)
