"""Halpern's iteration with restarts (Lu and Yang, 2024), for losses with a kink.

There ADMM circles the optimum and closes in slowly. A fading pull towards an earlier iterate cancels the
circling.
"""

import math

import torch
from torch import Tensor

from ...model.operators import per_sample
from .factorised.terms import Carry

# The anchor moves up when the step has shrunk to the first share, or to the second and is growing again,
# or when it has stood for the third share of all iterations.
SHRUNK, STALLED, AGED = 0.2, 0.8, 0.36


class Halpern:
    def __init__(self, carry: Carry, rho: Tensor) -> None:
        self.carry, self.count = carry, 0
        self.age, self.rho = torch.zeros_like(rho), rho
        self.first = self.last = torch.full_like(rho, math.inf)

    def pulled(self, carry: Carry) -> Carry:
        self.age, self.count = self.age + 1, self.count + 1
        return self._towards(carry, 1 / self.age)

    def review(self, carry: Carry, step: Tensor, rho: Tensor) -> None:
        """`step` is the length of the last one."""
        stalled = (step <= STALLED * self.first) & (step > self.last)
        moves = (step <= SHRUNK * self.first) | stalled | (self.age >= AGED * self.count) | (rho != self.rho)
        self.carry = self._towards(carry, (~moves).to(rho.dtype))
        self.age, self.first = self.age * ~moves, torch.where(moves, step, self.first)
        self.last, self.rho = step, rho

    def keep(self, positions: Tensor) -> None:
        self.carry = tuple(values[positions] for values in self.carry)
        self.age, self.rho, self.first, self.last = (
            t[positions] for t in (self.age, self.rho, self.first, self.last)
        )

    def _towards(self, carry: Carry, share: Tensor) -> Carry:
        return tuple(
            now.lerp(then, per_sample(share, now)) for now, then in zip(carry, self.carry, strict=True)
        )
