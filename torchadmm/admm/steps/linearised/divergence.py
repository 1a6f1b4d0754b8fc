"""A guard for the linearised step, whose ‖DDᵀ‖ is an estimate. Where that is too low, dense codes diverge.

No problem of the survey or the trust study needs it. With an estimate that is 13% short, which has been seen,
it turns the status `NON_FINITE` into `CONVERGED`.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

REVIEW_EVERY = 10
# Squared moves have diverged if they grow by this factor, beyond what the changes of ρ explain.
GROWTH = 10.0
WIDER = 1.25


class Growth(NamedTuple):
    """How far each sample's estimate of ‖DDᵀ‖ has been raised, and the least move that it has made."""

    factor: Tensor
    """Each sample's, on the estimate."""
    least_move: Tensor
    rho: Tensor
    iterations: int = 0

    @classmethod
    def of(cls, signal: Tensor) -> "Growth":
        one = signal.new_ones(len(signal))
        return cls(one, math.inf * one, one)

    def reviewed(self, count: int, primal: Tensor, z_step: Tensor, rho: Tensor) -> "Growth":
        """The record after `count` more iterations, given the last one's norms."""
        if (iterations := self.iterations + count) % REVIEW_EVERY:
            return self._replace(iterations=iterations)
        move = primal.square() + z_step.square()
        change = torch.maximum(rho / self.rho, self.rho / rho)
        least = move.minimum(self.least_move * change.square())
        return Growth(self.factor.masked_fill(move > GROWTH * least, WIDER), least, rho, iterations)
