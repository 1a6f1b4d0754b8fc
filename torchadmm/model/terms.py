"""The terms of an objective, and complex values as pairs of real ones.

A complex problem is a real one with twice the channels and twice the atoms, real and imaginary parts in turn.
So only the terms see complex numbers.
"""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from .likelihoods import Likelihood
from .losses import Loss, SquaredLoss
from .regularizers import L1, Regularizer, Simplex


@dataclass(frozen=True)
class Terms:
    """The regulariser, the loss and the background's weight of an objective."""

    regularizer: Regularizer
    loss: Loss | Likelihood
    background: float | None
    paired: bool
    """Whether axis 1 of signals and codes holds pairs."""
    is_lasso: bool = field(default=False, compare=False)
    """Whether the lasso's fast paths and exact methods serve. Weights keep a problem off them at first."""

    found_kink: bool = False
    """Whether a probe has shown that a user's loss has a kink at zero."""

    @property
    def has_kink(self) -> bool:
        return self.found_kink or self.loss.has_kink

    @property
    def uses_lmbda(self) -> bool:
        return self.regularizer.uses_lmbda and self.loss.uses_lmbda

    @property
    def halves(self) -> int:
        """How many real numbers stand for one value."""
        return 1 + self.paired

    @property
    def is_l1(self) -> bool:
        return type(self.regularizer) is L1 and not self.paired

    @property
    def is_squared(self) -> bool:
        return type(self.loss) is SquaredLoss

    @property
    def is_of_residual(self) -> bool:
        """Whether the loss sees only the residual, so that the signal may be shifted or capped."""
        return self.loss._is_of_residual

    @property
    def total(self) -> float | None:
        """What the codes at a position sum to, under `Simplex`."""
        return self.regularizer.total if type(self.regularizer) is Simplex else None

    def select(self, samples: Tensor | slice) -> "Terms":
        """The terms of these samples. A measurement's loss holds data for each."""
        return replace(self, loss=self.loss._select(samples)) if isinstance(self.loss, Likelihood) else self

    def joined(self, values: Tensor) -> Tensor:
        return from_pairs(values) if self.paired else values

    def parted(self, values: Tensor) -> Tensor:
        return as_pairs(values) if self.paired else values


LASSO = Terms(L1(), SquaredLoss(), None, paired=False, is_lasso=True)


def as_pairs(values: Tensor) -> Tensor:
    parts = (values.real, values.imag) if values.is_complex() else (values, torch.zeros_like(values))
    return torch.stack(parts, 2).flatten(1, 2)


def from_pairs(values: Tensor) -> Tensor:
    return torch.complex(values[:, 0::2], values[:, 1::2])


def paired_atoms(atoms: Tensor) -> Tensor:
    """What a code's real part adds to a signal, and then what its imaginary part adds."""
    return torch.stack([as_pairs(atoms), as_pairs(1j * atoms)], 1).flatten(0, 1)
