"""How a layer holds its λ: as a buffer, or as the logarithm that is trained."""

from typing import Any

import torch
from torch import Tensor, nn

from ..core.devices import is_on_host
from .inputs import (
    check_broadcasts,
    check_can_be_copied,
    check_lmbda_number,
    check_lmbda_values,
    check_real_tensor,
)
from .stored import SWITCHED_OFF, holds_infinity, stored_lmbda


class LmbdaHolder(nn.Module):
    """A module with a λ that can be read and assigned as `lmbda`."""

    fixed_lmbda: Tensor
    learn_lmbda: bool
    _refuses_zero: bool
    """Whether λ = 0 would leave plain least squares."""
    _switches_off = False
    """Whether any of the stored values stands for infinity."""

    def _add_lmbda(self, lmbda: float | Tensor, like: Tensor) -> None:
        """Make room for λ, in the dtype and on the device of `like`. `_store_lmbda` fills it."""
        self._initial_lmbda = self._checked_lmbda(lmbda)
        if isinstance(lmbda, nn.Parameter):
            check_can_be_copied(lmbda, self)
        storage = like.new_empty(lmbda.shape if isinstance(lmbda, Tensor) else ())
        if self.learn_lmbda:  # `fully_shard` refuses a scalar parameter.
            self.log_lmbda = nn.Parameter(torch.atleast_1d(storage))
        else:
            self.register_buffer("fixed_lmbda", storage)

    def __setattr__(self, name: str, value: Any) -> None:
        if name != "lmbda":
            return super().__setattr__(name, value)
        check_can_be_copied(value, self)  # A module would register a parameter under this name.
        return self._store_lmbda(self._checked_lmbda(value))

    @property
    def lmbda(self) -> Tensor:
        """The layer's λ. Assign a number or a tensor to change it, also when it is learned.

        With a `density`, it is the λ of a sample whose root mean square is one.
        """
        return self._current_lmbda()

    @lmbda.setter
    def lmbda(self, value: float | Tensor) -> None:
        """`__setattr__` sees every assignment first."""

    def _current_lmbda(self) -> Tensor:
        if not self.learn_lmbda:
            lmbda = self.fixed_lmbda.real  # `layer.to(torch.complex64)` makes every tensor complex.
            return lmbda.masked_fill(lmbda >= SWITCHED_OFF / 2, torch.inf) if self._switches_off else lmbda
        log_lmbda = self.log_lmbda.real
        first = self._initial_lmbda
        off = log_lmbda > 1e3  # Its exponential would have a NaN gradient.
        lmbda = log_lmbda.masked_fill(off, 0.0).exp().masked_fill(off, torch.inf)
        lmbda = lmbda if isinstance(first, Tensor) and first.ndim else lmbda.reshape(())
        return lmbda.clamp(min=torch.finfo(lmbda.dtype).tiny)

    def _checked_lmbda(self, lmbda: float | Tensor) -> float | Tensor:
        """A copy of this λ, if the layer can take it."""
        if isinstance(lmbda, Tensor):
            check_real_tensor("lmbda", lmbda)
            lmbda = lmbda.detach().clone()
            check_lmbda_values(lmbda, self._refuses_zero)
            positive = not is_on_host(lmbda) or bool((lmbda > 0).all())
        else:
            check_lmbda_number(lmbda, self._refuses_zero)
            lmbda = float(lmbda)
            positive = lmbda > 0
        if self.learn_lmbda and not positive:
            raise ValueError("lmbda holds 0, and a learned lmbda stays positive; pass positive values")
        return lmbda

    @torch.no_grad()
    def _store_lmbda(self, value: float | Tensor) -> None:
        """Write λ, in place if its shape allows, so that optimisers and compiled graphs follow."""
        storage = self.log_lmbda if self.learn_lmbda else self.fixed_lmbda
        self._switches_off = holds_infinity(value)
        lmbda = torch.as_tensor(value, dtype=storage.real.dtype, device=storage.device)
        stored = stored_lmbda(lmbda.log() if self.learn_lmbda else lmbda)
        if self.learn_lmbda:
            check_broadcasts("lmbda", lmbda, "learned values", storage.shape)
        if self.learn_lmbda or lmbda.shape in ((), storage.shape):
            storage.copy_(stored)
        else:
            self.fixed_lmbda = stored.clone()
            self._initial_lmbda = value
