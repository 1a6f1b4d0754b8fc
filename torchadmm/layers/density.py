"""How a layer holds its density, and the λ that follows it."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core.checks import check_number
from ..core.devices import has_values
from .density_rule import gaussian_lmbda, tightened
from .lmbda import LmbdaHolder
from .options import check_density, densest_codes, density_obstacle

DEFAULT_DENSITY = 0.5
DENSITY_BUFFERS = ("density_target", "density_lmbda", "density_calls")
BOTH_GIVEN = "lmbda and density are both given, but a density sets lmbda; pass one of them"


class DensityHolder(LmbdaHolder):
    """A module with a `density` that can be read and assigned. Only with one does it have the buffers."""

    weight: Tensor
    gain: Tensor | None
    density_target: Tensor
    density_lmbda: Tensor
    """λ for a sample of unit size. A converted layer has one for each atom."""
    density_calls: Tensor
    """The training calls that have moved λ."""
    _density: float | None = None
    _is_left_to_defaults = False
    """Whether it was given neither λ nor a density. It then takes whichever a `state_dict` has."""
    _awaits_first_batch = False
    """Whether the next training call searches for λ."""

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "lmbda" and self._has_density:
            self._check_takes_lmbda(". To go back to a fixed lmbda, set layer.density = None first")
        super().__setattr__(name, value)
        if name == "lmbda":
            self._drop_density()
        if name in ("lmbda", "density"):
            self._is_left_to_defaults = False

    @property
    def _has_density(self) -> bool:
        """Unlike `density`, this does not make a compiled graph depend on the value."""
        return "density_target" in self._buffers

    @property
    def _is_converted(self) -> bool:
        """Whether the layer was made from a convolution or a linear layer, which gave it a gain."""
        return self.gain is not None

    def _current_lmbda(self) -> Tensor:
        return self.density_lmbda.real if self._has_density else super()._current_lmbda()

    @property
    def density(self) -> float | None:
        """The share of non-zero codes that λ follows in training mode. Assign to change it."""
        return self._density

    @density.setter
    @torch.no_grad()
    def density(self, density: float | None) -> None:
        if density is None:
            return self._drop_density()
        check_number("density", density, high=1, strict=True)
        check_density(self, density)
        if not self._has_density:
            return self._start_density(float(density))
        before = self._expected_lmbda()
        self._density = float(density)
        self.density_target.fill_(density)
        self.density_lmbda.mul_(self._expected_lmbda() / before)

    def _check_takes_lmbda(self, remedy: str = "") -> None:
        if self._has_density and not self._is_left_to_defaults:
            raise ValueError(BOTH_GIVEN + remedy)

    def _aim(self, calls: Tensor) -> Tensor:
        """The density that the layer aims at after so many training calls."""
        density = self.density_target.real.float()  # `layer.to` may have made it complex, or half precision.
        return tightened(density, densest_codes(self), calls) if self._is_converted else density

    def _expected_lmbda(self) -> Tensor:
        """A guess of λ for the present aim."""
        return gaussian_lmbda(self._aim(self.density_calls))

    def _start_density(self, density: float) -> None:
        """Make the buffers of a layer that has seen no data."""
        like = self.weight.real
        shape = (len(like),) + (1,) * (like.ndim - 2) if self._is_converted else ()
        self.register_buffer("density_target", like.new_empty(()))
        self.register_buffer("density_lmbda", like.new_empty(shape))
        self.register_buffer("density_calls", like.new_empty((), dtype=torch.long))
        self._density = density
        self._reset_density()

    def _reset_density(self) -> None:
        if self._density is not None:
            self.density_target.fill_(self._density)
            self.density_calls.zero_()
            self.density_lmbda.copy_(self._expected_lmbda())
            self._awaits_first_batch = not self._is_converted

    def _drop_density(self) -> None:
        for name in DENSITY_BUFFERS:
            self._buffers.pop(name, None)
        self._density = None

    def _take_default_density(self) -> None:
        """Aim at half of the codes that can be non-zero, unless λ is learned or unused."""
        if density_obstacle(self) is None:
            self._start_density(DEFAULT_DENSITY * densest_codes(self))

    def _follow_checkpoint(self, has_density: bool) -> None:
        """Take a checkpoint's kind of λ, fixed or following a density, if the layer was given neither."""
        if self._is_left_to_defaults and has_density != self._has_density:
            self._drop_density()
            if has_density:
                self._take_default_density()

    def _note_loaded_density(self) -> None:
        if self._has_density and has_values(self.density_target):
            # Through text, 0.1 comes back as 0.1 and not as 0.100000001.
            self._density = float(str(np.float32(self.density_target.real.item())))
            self._awaits_first_batch = not (self._is_converted or self.density_calls)
