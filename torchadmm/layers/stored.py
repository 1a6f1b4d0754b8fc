"""What a layer's `state_dict` holds, and how earlier versions are read."""

import math
from functools import cache
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import register_optimizer_step_pre_hook
from torch.utils.weak import WeakIdKeyDictionary

from ..tensors.devices import has_values

STATE_DICT_VERSION = 3
# The bits of the extra state's second value. Before version 3, a default solver always had `rho=None`.
UNIT_NORM, RHO_IS_NONE = 1, 2
# Stands for an infinite λ, which an average of models would turn into NaN.
SWITCHED_OFF = 2.0**100
OPTIMISERS_SCALARS = ("step", "mu_product", "eta", "mu")

_once_scalar = WeakIdKeyDictionary()


def holds_infinity(lmbda: float | Tensor) -> bool:
    if not isinstance(lmbda, Tensor):
        return lmbda == math.inf
    return not has_values(lmbda) or bool((lmbda.real.float() >= SWITCHED_OFF / 2).any())


def stored_lmbda(values: Tensor) -> Tensor:
    fits = values.dtype != torch.float16 and not values.is_complex()
    return values.masked_fill(values == math.inf, SWITCHED_OFF) if fits else values


def upgrade(layer: Any, state: dict[str, Any], prefix: str) -> None:
    """Fit the layer and the loaded values to each other."""
    if (fixed := state.get(f"{prefix}fixed_lmbda")) is not None:
        layer._switches_off, state[f"{prefix}fixed_lmbda"] = holds_infinity(fixed), stored_lmbda(fixed)
    learned = state.get(f"{prefix}log_lmbda")
    if learned is not None and layer.learn_lmbda and (learned.ndim, layer.log_lmbda.shape) == (0, (1,)):
        state[f"{prefix}log_lmbda"], _once_scalar[layer.log_lmbda] = learned[None], True
        _watch_optimisers()
    if f"{prefix}gain" in state and layer.gain is not None:
        lengths = state.get(f"{prefix}gain_lengths")  # Without them, the gain is all of the scale.
        if (lengths is None) != (layer.gain_lengths is None):
            layer.gain_lengths = None if lengths is None else torch.ones_like(layer.gain)


@cache
def _watch_optimisers() -> None:
    """An optimiser that was saved beside a scalar λ has scalar moments for it."""

    def reshape_moments(optimiser: torch.optim.Optimizer, *arguments: Any) -> None:
        for parameter in list(_once_scalar.keys()):
            moments = optimiser.state.get(parameter, {})
            for name, value in moments.items():
                if isinstance(value, Tensor) and not value.ndim and name not in OPTIMISERS_SCALARS:
                    moments[name] = value[None]

    register_optimizer_step_pre_hook(reshape_moments)
