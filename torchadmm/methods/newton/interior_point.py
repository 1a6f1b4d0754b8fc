"""Mehrotra's interior-point method for `min ‖s − Aᵀx‖₁ + ‖x‖₁ + ½⟨ridge, x²⟩`, on a batch of dense matrices.

Let t hold the residuals and then the codes, and y their slopes, which lie in [−1, 1]. With t = t₊ − t₋,

    t₊·(1 − y) = μ          t₋·(1 + y) = μ          A·y_residuals = y_codes + ridge·x

Newton's steps follow the solution as μ falls to zero. Non-negative codes have no t₋, and no lower bound on y.
A `tilt` is added to the slope of every residual but the last, which makes its loss a quantile's.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...core.devices import cholesky_solve

MOST_STEPS = 50
# The method ends when each value, or else its slope's distance from the bounds, is below this share.
SEPARATED = 1e-10
SMALLEST_MU = 1e-17
# A step goes this share of the way to the nearest bound.
STEP_SHARE = 0.995
# The start is moved inside by this share.
INSIDE = 0.05
DAMPING = 1e-15
BAND = 128


class Point(NamedTuple):
    """A point of the method, or a move between two. All but `x` have a last axis like t's."""

    x: Tensor
    y: Tensor
    parts: Tensor
    """t₊ and t₋, on axis 1."""
    slacks: Tensor
    """1 − y and 1 + y, likewise. Computed from y they would lose their digits."""


class InteriorPoint:
    """The method on one batch of matrices."""

    def __init__(
        self, atoms: Tensor, signal: Tensor, ridge: Tensor, nonnegative: bool, units: Tensor, tilt: float
    ) -> None:
        """`atoms` is `(B, codes, values)`. A code over its `units` is comparable to a residual."""
        self.units = torch.cat([torch.ones_like(signal), units], 1)[:, None]
        self.atoms = atoms
        self.signal = signal
        self.ridge = ridge
        self.values = signal.shape[1]
        self.signs = torch.tensor([[1.0], [-1.0]], dtype=atoms.dtype, device=atoms.device)
        self.middle = atoms.new_zeros(self.values + atoms.shape[1])
        self.middle[: self.values - 1] = tilt
        self.present = atoms.new_ones(2, self.values + atoms.shape[1])
        if nonnegative:
            self.present[1, self.values :] = 0

    def solve(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor, int]:
        """Solve from codes and slopes near the solution. Returns its codes, residuals' slopes and steps."""
        t = self._values(x)
        size = t.abs().mean(1, keepdim=True).clamp(min=1e-100)
        y = (1 - INSIDE) * (y - self.middle).clamp(-1, 1)
        # A slope with no lower bound starts inside by a share of its own units.
        y = y - INSIDE * (1 - self.present[1]) * (1 / self.units[:, 0] - 1)
        slacks = 1 - self.signs * y[:, None] * self.present
        parts = ((self.signs * t[:, None]).relu() + INSIDE * size[..., None] / slacks) * self.present
        point = Point(x, y, parts, slacks)
        running = torch.ones_like(size, dtype=torch.bool)
        steps = 0
        while steps < MOST_STEPS and running.any():
            point, running = self._step(point, running)
            steps += 1
            shares = point.parts / (size[..., None] * self.units)
            slacks = point.slacks * self.units
            undecided = shares.minimum(slacks).amax((1, 2))[:, None]
            running &= (undecided > SEPARATED) & (self._mu(point) > SMALLEST_MU * size)

        is_nonzero = shares > slacks
        signs = (self.signs * is_nonzero).sum(1)
        slopes = torch.where(signs == 0, point.y, signs) + self.middle
        return point.x * is_nonzero.any(1)[:, self.values :], slopes[:, : self.values], steps

    def _values(self, x: Tensor) -> Tensor:
        return torch.cat([self.signal - self._synthesize(x), x], 1)

    def _synthesize(self, x: Tensor) -> Tensor:
        return (x[:, None] @ self.atoms)[:, 0]

    def _imbalance(self, y: Tensor) -> Tensor:
        y = y + self.middle
        return (y[:, None, : self.values] @ self.atoms.mT)[:, 0] - y[:, self.values :]

    def _mu(self, point: Point) -> Tensor:
        return (point.parts * point.slacks).sum((1, 2))[:, None] / self.present.sum()

    def _step(self, point: Point, running: Tensor) -> tuple[Point, Tensor]:
        """Take one step. A first move aims at μ = 0, and how far it gets sets the aim of the second."""
        stiffness = 1 / (point.parts / point.slacks).sum(1)
        gram = self._lower_gram(stiffness[:, None, : self.values])
        gram.diagonal(dim1=1, dim2=2).add_(stiffness[:, self.values :] + self.ridge).mul_(1 + DAMPING)
        factor, failed = torch.linalg.cholesky_ex(gram)
        products = point.parts * point.slacks
        mu = self._mu(point)

        trial = self._move(point, stiffness, factor, -products)
        reached = self._mu(_moved(point, trial, self._room(point, trial).clamp(max=1)))
        aim = (mu * (reached / mu) ** 3)[..., None] * self.present
        move = self._move(point, stiffness, factor, aim - products - trial.parts * trial.slacks)
        length = (STEP_SHARE * self._room(point, move)).clamp(max=1)
        running = running & (failed[:, None] == 0) & move.y.sum(1, keepdim=True).isfinite()
        move = Point(*(values.nan_to_num(0.0, 0.0, 0.0) for values in move))
        return _moved(point, move, torch.where(running, length, 0.0)), running

    def _lower_gram(self, weights: Tensor) -> Tensor:
        """The weighted Gram matrix, by bands up to the diagonal, which is all that a factorisation reads."""
        batch, count, _ = self.atoms.shape
        gram = self.atoms.new_zeros(batch, count, count)
        for first in range(0, count, BAND):
            last = first + BAND
            gram[:, first:last, :last] = (self.atoms[:, first:last] * weights) @ self.atoms[:, :last].mT
        return gram

    def _move(self, point: Point, stiffness: Tensor, factor: Tensor, change: Tensor) -> Point:
        """Newton's move, for this change in the products of the parts and the slacks."""
        offset = self._values(point.x) - (self.signs * (point.parts + change / point.slacks)).sum(1)
        right = self._imbalance(point.y + stiffness * offset) - self.ridge * point.x
        x = cholesky_solve(right[..., None], factor)[..., 0]
        y = stiffness * (torch.cat([-self._synthesize(x), x], 1) + offset)
        slacks = -self.signs * y[:, None] * self.present
        return Point(x, y, (change - point.parts * slacks) / point.slacks, slacks)

    def _room(self, point: Point, move: Point) -> Tensor:
        """The longest step that keeps the parts and the slacks positive."""
        rates = torch.cat([move.parts / point.parts.clamp(min=1e-300), move.slacks / point.slacks], 1)
        return 1 / (-rates.amin((1, 2))[:, None]).clamp(min=1e-30)


def _moved(point: Point, move: Point, length: Tensor) -> Point:
    wide = length[..., None]
    return Point(
        point.x + length * move.x,
        point.y + length * move.y,
        point.parts + wide * move.parts,
        point.slacks + wide * move.slacks,
    )
