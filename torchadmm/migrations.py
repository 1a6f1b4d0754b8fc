"""Opens the models, state_dicts and graphs that earlier versions stored. `tests/formats/` has one of each."""

import importlib
import sys
from dataclasses import replace
from functools import cache
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import register_optimizer_step_pre_hook
from torch.utils.weak import WeakIdKeyDictionary

from .model.losses import SquaredLoss
from .model.regularizers import L1
from .model.solvers import ADMM, Unrolled
from .model.terms import LASSO, Terms
from .policies import ResidualBalancing

# A whole saved model names the module of each class in it.
MOVED_MODULES = {
    "coding": "model",
    "coding.state": "model.state",
    "core.settings": "model.solvers",
    "core.penalty": "policies",
    "admm.policies": "policies",
    "core.progress": "progress",
    "admm.progress": "progress",
}
# Graphs up to version 3 have these settings too.
DROPPED_SETTINGS = ("centred",)
# Iterations between updates of ρ in a fixed count, in whole models of version 1 and graphs up to version 3.
FORMER_PERIOD = 5
# An optimiser keeps these as scalars, whatever the shape of their parameter.
OPTIMISERS_SCALARS = ("step", "mu_product", "eta", "mu")

_once_scalar = WeakIdKeyDictionary()


def alias_moved_modules() -> None:
    """Let each module's former name lead to where its classes are now."""
    for former, present in MOVED_MODULES.items():
        sys.modules[f"torchadmm.{former}"] = importlib.import_module(f"torchadmm.{present}")


def upgrade_layer(saved: dict[str, Any]) -> dict[str, Any]:
    """The attributes of a layer from a whole saved model of version 1."""
    state: dict[str, Any] = {"regularizer": L1(), "loss": SquaredLoss(), "background": None} | saved
    for name in ("support", "gain_lengths", "_extra_state"):
        state["_buffers"].setdefault(name, None)
    for name in ("gain", "bias"):
        state["_parameters"].setdefault(name, None)
    for name in ("_looks_for_zeros", "_calls_until_rho_check"):
        state.pop(name, None)
    solver = state["solver"]
    had_default = state.pop("_has_default_solver", False)
    state["_has_default_rho"] = had_default or (isinstance(solver, Unrolled) and solver.rho is None)
    if "kernel_size" in state:
        state = {"padding": None, "groups": 1, "dilation": (1,) * len(state["kernel_size"])} | state
        if Terms(state["regularizer"], state["loss"], state["background"], paired=False) == LASSO:
            state["solver"] = _with_former_period(solver)
    return state


def upgrade_graph(solver: ADMM, values: dict[str, Any]) -> ADMM:
    """The solver of a graph's operator of versions 1 to 3, given the values that describe its problem."""
    return _with_former_period(solver) if values["geometry"] and not values.get("terms") else solver


def _with_former_period(solver: Any) -> Any:
    """A fixed count on the convolutional lasso, with the period of ρ that it was trained with."""
    if not isinstance(solver, ADMM) or solver._stops:
        return solver
    policy = solver.penalty
    if not isinstance(policy, ResidualBalancing) or policy.period or not policy.policy_traits().steered:
        return solver
    return replace(solver, penalty=replace(policy, period=FORMER_PERIOD))


def upgrade_extra_state(version: int, flags: int) -> tuple[bool, str | None]:
    """`unit_norm` and `Unrolled`'s ρ, from versions 1 to 3. Before version 3 the default ρ was `None`."""
    return bool(flags & 1), None if version < 3 or flags & 2 else "auto"


def upgrade_state_dict(layer: Any, state: dict[str, Any], prefix: str) -> None:
    """Fit a layer and the values of version 1 to each other: λ was a scalar, and a gain had no lengths."""
    learned = state.get(f"{prefix}log_lmbda")
    if learned is not None and layer.learn_lmbda and (learned.ndim, layer.log_lmbda.shape) == (0, (1,)):
        state[f"{prefix}log_lmbda"] = learned[None]
        _once_scalar[layer.log_lmbda] = True
        _watch_optimisers()
    if f"{prefix}gain" in state and layer.gain is not None:
        lengths = state.get(f"{prefix}gain_lengths")  # Without them, the gain is all of the scale.
        if (lengths is None) != (layer.gain_lengths is None):
            layer.gain_lengths = None if lengths is None else torch.ones_like(layer.gain)


@cache
def _watch_optimisers() -> None:
    """Give an axis to the moments of any optimiser that was saved beside a scalar λ."""

    def reshape_moments(optimiser: torch.optim.Optimizer, *arguments: Any) -> None:
        for parameter in list(_once_scalar.keys()):
            moments = optimiser.state.get(parameter, {})
            for name, value in moments.items():
                if isinstance(value, Tensor) and not value.ndim and name not in OPTIMISERS_SCALARS:
                    moments[name] = value[None]

    register_optimizer_step_pre_hook(reshape_moments)
