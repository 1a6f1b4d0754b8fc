"""What a method may spend. Work is counted and never timed, so a solve is the same in every run.

The unit is about a nanosecond of one core. Only the ratios of the prices matter.
"""

import math
import sys
from dataclasses import dataclass
from typing import NamedTuple

import torch

PRODUCT = 0.03
"""A multiply-add in a float32 matrix product. Float64 costs twice as much."""
LOOP = 0.125
"""A multiply-add in a kernel's own loop."""
PASS = 1.0
"""A value in an elementwise operation."""
TRANSFORM = 5.0
"""A value in a float32 FFT."""
CALL = 4000.0
"""A call of a tensor operation, whatever its size."""
ACCELERATOR_CALL = 1e6
"""The same on an accelerator, which passes over so many values while the host makes one launch."""


def call_price(device: torch.device) -> float:
    """The price of a call, for a choice between two ways. Budgets keep a CPU's prices on any device."""
    return CALL if device.type == "cpu" else ACCELERATOR_CALL


class Cost(NamedTuple):
    """The estimated work of a method, and the bytes that it needs."""

    work: float
    memory: float = 0


@dataclass
class Budget:
    """The work and the memory that a method may spend on all the samples that it is given."""

    iterations: float
    """It is worth so many iterations of ADMM."""
    work: float
    """What is left."""
    memory: int
    """In bytes."""

    def spend(self, work: float) -> None:
        self.work -= work

    @property
    def is_spent(self) -> bool:
        return self.work <= 0

    def affords(self, work: float, memory: float = 0) -> bool:
        return work <= self.work and memory <= self.memory


UNLIMITED = Budget(math.inf, math.inf, sys.maxsize)
