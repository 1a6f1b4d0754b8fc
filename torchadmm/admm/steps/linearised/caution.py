"""A guard for the direct step, whose ‖DDᵀ‖ is an estimate. Where that is too low, dense codes diverge."""

import math

import torch
from torch import Tensor

REVIEW_EVERY = 10
# Squared moves have diverged if they grow by this factor, beyond what the changes of ρ explain.
GROWTH = 10.0
# The estimate has been seen to fall 13% short.
WIDER = 1.25


class Caution:
    """`factor` is each running sample's on the norm."""

    def __init__(self, signal: Tensor) -> None:
        self.factor, self.steps = signal.new_ones(len(signal)), 0
        self.least, self.rho = math.inf * self.factor, self.factor

    def review(self, steps: int, moves: Tensor, rho: Tensor) -> bool:
        """After so many more steps, with the last one's squared `moves`. False if it was not due."""
        self.steps += steps
        if self.steps % REVIEW_EVERY:
            return False
        change = torch.maximum(rho / self.rho, self.rho / rho)
        self.least, self.rho = moves.minimum(self.least * change.square()), rho
        self.factor = self.factor.masked_fill(moves > GROWTH * self.least, WIDER)
        return True

    def keep(self, positions: Tensor) -> None:
        self.factor, self.least, self.rho = self.factor[positions], self.least[positions], self.rho[positions]
