"""Halpern's iteration with restarts (Lu and Yang, 2024), for losses with a kink.

There ADMM circles the optimum and closes in slowly. A fading attraction to an earlier iterate cancels the
circling. Without it, such solves in the survey and the trust study take up to 14 times as long.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from ...core.per_sample import per_sample

# The anchor moves up when the step has shrunk to the first share, or to the second and is growing again,
# or when it has stood for the third share of all iterations.
SHRUNK = 0.2
STALLED = 0.8
AGED = 0.36


class Anchor(NamedTuple):
    """The earlier iterate that attracts the iteration, and what decides when it moves up."""

    iterate: Any
    age: Tensor
    rho: Tensor
    first_step: Tensor
    last_step: Tensor
    iterations: int

    @classmethod
    def at(cls, iterate: Any, rho: Tensor) -> "Anchor":
        unknown = torch.full_like(rho, math.inf)
        return cls(tree_map(torch.clone, iterate), torch.zeros_like(rho), rho, unknown, unknown, 0)

    def attract(self, iterate: Any) -> tuple["Anchor", Any]:
        older = self._replace(age=self.age + 1, iterations=self.iterations + 1)
        return older, self._towards(iterate, 1 / older.age)

    def reviewed(self, iterate: Any, step: Tensor, rho: Tensor) -> "Anchor":
        """The anchor after a review, which may move it to the iterate. `step` is the last step's length."""
        stalled = (step <= STALLED * self.first_step) & (step > self.last_step)
        is_old = self.age >= AGED * self.iterations
        moves = (step <= SHRUNK * self.first_step) | stalled | is_old | (rho != self.rho)
        anchored = self._towards(iterate, (~moves).to(rho.dtype))
        first = torch.where(moves, step, self.first_step)
        return Anchor(anchored, self.age * ~moves, rho, first, step, self.iterations)

    def _towards(self, iterate: Any, share: Tensor) -> Any:
        return tree_map(lambda now, then: now.lerp(then, per_sample(share, now)), iterate, self.iterate)
