"""How a layer's `state_dict` holds an infinite λ, and the options that its outputs depend on."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core.checks import check_version
from ..core.devices import has_values
from ..migrations import upgrade_extra_state
from ..model.solvers import Unrolled

# Only a layer with a density writes the newest version. Any other writes the one before.
STATE_DICT_VERSION = 5
WITHOUT_DENSITY = 4
MODEL_VERSION = 2
# The rules for ρ that are no numbers. A number is recorded as the bits of its float32.
RULES = {1: "auto", 2: None}
# Stands for an infinite λ, which an average of models would turn into NaN.
SWITCHED_OFF = 2.0**100


def holds_infinity(lmbda: float | Tensor) -> bool:
    """Whether this λ switches any code off. One whose values cannot be read may do so."""
    if not isinstance(lmbda, Tensor):
        return lmbda == math.inf
    return not has_values(lmbda) or bool((lmbda.real.float() >= SWITCHED_OFF / 2).any())


def stored_lmbda(values: Tensor) -> Tensor:
    """λ or its logarithm, with `SWITCHED_OFF` in place of infinity where the dtype can hold that."""
    fits = values.dtype != torch.float16 and not values.is_complex()
    return values.masked_fill(values == math.inf, SWITCHED_OFF) if fits else values


def write_extra_state(unit_norm: bool, solver: object, has_density: bool) -> Tensor:
    """The version, and `Unrolled`'s ρ as a whole number whose sign is `unit_norm`.

    Tools that load a state_dict expect only tensors in it, each with the same shape in every version.
    """
    rho = solver.rho if isinstance(solver, Unrolled) else "auto"
    rule = next((rule for rule, name in RULES.items() if name == rho), None)
    rule = rule or int(np.float32(rho).view(np.int32))
    version = STATE_DICT_VERSION if has_density else WITHOUT_DENSITY
    return torch.tensor([version, rule if unit_norm else -rule], device="cpu")


def read_extra_state(state: Tensor) -> tuple[bool, Any]:
    """`unit_norm` and `Unrolled`'s ρ. A number comes back as NaN if the state was cast to half precision."""
    version, value = state.tolist()
    check_version("state_dict", round(version), STATE_DICT_VERSION)
    if round(version) < WITHOUT_DENSITY:
        return upgrade_extra_state(round(version), round(value))
    if abs(value) < len(RULES) + 1:
        return value > 0, RULES[round(abs(value))]
    if state.element_size() < 4:
        return value > 0, math.nan
    return value > 0, float(str(np.int32(abs(value)).view(np.float32)))  # The text has the fewest digits.
