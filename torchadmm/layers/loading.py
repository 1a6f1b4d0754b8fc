"""How a layer is saved and loaded: by `state_dict`, by pickling, by transformers and by accelerate."""

from collections import OrderedDict
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor

from ..core.checks import check_version
from ..core.memo import Memo
from ..migrations import upgrade_layer, upgrade_state_dict
from ..model.solvers import DefaultRule, Unrolled
from .density import DENSITY_BUFFERS
from .parameters import DERIVED, CodingParameters
from .stored import (
    MODEL_VERSION,
    WITHOUT_DENSITY,
    holds_infinity,
    read_extra_state,
    stored_lmbda,
    write_extra_state,
)


def _was_loaded(tensor: Tensor) -> bool:
    """Whether transformers has found this tensor in a checkpoint."""
    return getattr(tensor, "_is_hf_initialized", False)


class Loadable(CodingParameters):
    """A layer whose `state_dict` also records the options that its outputs depend on."""

    _has_default_rho: bool
    """Whether its `Unrolled` was given no `rho`. It then takes the one that a `state_dict` records."""

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "_extra_state":  # transformers would put empty values there, if a checkpoint lacks it.
            return
        super().__setattr__(name, value)
        if name == "solver":
            self._has_default_rho = isinstance(value, Unrolled) and isinstance(value.rho, DefaultRule)
        if name == "_is_hf_initialized" and value and self._awaits_values:
            self._reset_what_was_not_loaded()

    def __getstate__(self) -> dict[str, Any]:
        """The attributes of a copy. It starts with no iteration hooks, which often hold open files."""
        state = {name: value for name, value in super().__getstate__().items() if name not in DERIVED}
        return state | {"_iteration_hooks": OrderedDict(), "_model_version": MODEL_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        version = state.get("_model_version", 1)
        check_version("model", version, MODEL_VERSION)
        super().__setstate__(state if version == MODEL_VERSION else upgrade_layer(state))
        self._memo = Memo()
        self._follow_options()

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *others: Any) -> None:
        if (fixed := state.get(f"{prefix}fixed_lmbda")) is not None:
            self._switches_off = holds_infinity(fixed)
            state[f"{prefix}fixed_lmbda"] = stored_lmbda(fixed)
            self._follow_checkpoint(f"{prefix}density_target" in state)
            if self._has_density and f"{prefix}density_target" not in state:  # A chosen density starts anew.
                self._reset_density()
                state |= {prefix + name: self._buffers[name] for name in DENSITY_BUFFERS}
        upgrade_state_dict(self, state, prefix)
        super()._load_from_state_dict(state, prefix, *others)
        self._note_loaded_density()
        self._awaits_values = False
        self._initial_atoms = None

    def get_extra_state(self) -> Tensor:
        self._take_extra_state()
        return write_extra_state(self.unit_norm, self.solver, self._has_density)

    def set_extra_state(self, state: Tensor) -> None:
        self.unit_norm, rho = read_extra_state(state)
        if not (self._has_default_rho and isinstance(self.solver, Unrolled)):
            return
        if rho != rho:
            raise ValueError(
                f"this state_dict's record of rho was lost when its `_extra_state` became {state.dtype}; "
                "pass solver=Unrolled(steps, rho) with the rho that it was trained with"
            )
        self.solver = replace(self.solver, rho=rho)
        self._has_default_rho = True

    @property
    def _extra_state(self) -> Tensor:
        return self.get_extra_state()

    def _take_extra_state(self) -> None:
        """Read the extra state from its buffer, if accelerate has loaded a checkpoint straight into that."""
        if (state := self._buffers["_extra_state"]) is not None and not state.is_meta:
            self._buffers["_extra_state"] = None
            self.set_extra_state(state)
            if state[0] <= WITHOUT_DENSITY:
                self._follow_checkpoint(has_density=False)
            self._note_loaded()

    def _atoms_and_lengths(self) -> tuple[Tensor, Tensor | None]:
        self._take_extra_state()
        return super()._atoms_and_lengths()

    def _apply(self, *arguments: Any, **options: Any) -> Self:
        self._take_extra_state()
        return super()._apply(*arguments, **options)

    def _note_loaded(self) -> None:
        """Follow tensors that a library has filled without `load_state_dict`."""
        self._awaits_values = False
        self._initial_atoms = None
        self._switches_off = not self.learn_lmbda and holds_infinity(self.fixed_lmbda)
        self._note_loaded_density()

    @torch.no_grad()
    def _reset_what_was_not_loaded(self) -> None:
        """Initialise the tensors that transformers has not marked as loaded, as it skips our modules."""
        if self._has_density and _was_loaded(self.fixed_lmbda):
            self._follow_checkpoint(_was_loaded(self.density_target))
        tensors = [*self.parameters(), *self.buffers()]
        if any(tensor.is_meta for tensor in tensors):
            return
        loaded = {t: t.clone() for t in tensors if _was_loaded(t)}
        if len(loaded) < len(tensors):
            if self.weight in loaded and self.gain_lengths is not None and self.gain not in loaded:
                raise ValueError(
                    "this checkpoint has a converted layer's weight, but not its gain; load it into the "
                    "plain model, and call sparsify on that afterwards"
                )
            if self.support is not None and self.support not in loaded:
                raise ValueError(
                    "the checkpoint lacks a layer with filters of several sizes; add it after loading"
                )
            if self.weight in loaded:
                self._initial_atoms = None
            self.reset_parameters()
            for tensor, values in loaded.items():
                tensor.copy_(values)
        self._note_loaded()
