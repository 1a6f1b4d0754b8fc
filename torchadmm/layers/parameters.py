"""What a sparse coding layer stores: its atoms, its λ and its options."""

from collections import OrderedDict
from contextvars import ContextVar
from dataclasses import replace
from typing import Any, Literal, Self

import torch
from torch import Tensor, nn

from ..core.checks import check_choice, check_version
from ..core.devices import has_values, is_on_host, is_traced, is_transformed, precise_dtype
from ..core.memo import Memo
from ..migrations import upgrade_layer, upgrade_state_dict
from ..model.geometry import Geometry
from ..model.losses import Loss, NoiseBound, SquaredLoss, WeightedBound
from ..model.regularizers import L1, Firm, GroupL1, Regularizer
from ..model.settings import Settings
from ..model.solvers import ADMM, OMP, DefaultRule, Unrolled
from ..model.terms import LASSO, Terms
from ..progress import IterationHook
from ..solve.description import describe
from .inputs import (
    check_broadcasts,
    check_can_be_copied,
    check_lmbda_number,
    check_lmbda_values,
    check_real_tensor,
    check_tensor,
)
from .learned_steps import LearnedSteps
from .options import check_options, check_terms
from .stored import (
    MODEL_VERSION,
    SWITCHED_OFF,
    holds_infinity,
    read_extra_state,
    stored_lmbda,
    write_extra_state,
)

FOLLOWED = frozenset(
    {"solver", "gradient", "l2", "nonnegative", "exact", "backward_rtol", "backward_max_iter"}
    | {"stride", "padding", "padding_mode", "dilation", "groups", "regularizer", "loss", "background"}
)
ATOMS_FOLLOW = ContextVar("atoms_follow", default=False)
"""Whether given atoms are about to replace random ones, which are then not drawn."""


class CodingParameters(nn.Module):
    """Keyword options that `BPDN`, `CBPDN` and their class methods all take.

    Args:
        shape: That of `weight`, which each layer works out from its own arguments.
        lmbda: The price of a code: a number, or a tensor that broadcasts against the codes.
        solver: `ADMM` solves to a tolerance. `Unrolled` takes a few cheap steps, and ignores `gradient`.
            `OMP` gives a BPDN a chosen number of non-zeros.
        regularizer: What makes the codes sparse.
        loss: What the residual costs.
        background: For CBPDN, μ: a smooth b joins the model, at the price `(μ/2)‖∇b‖²`.
        bias: Add a trained value per atom to what `forward` returns.
        gradient: `"implicit"` differentiates the solution, `"unrolled"` the iterations that ran.
        l2: The weight of `½‖x‖²`, which makes the problem an elastic net.
        nonnegative: Hold the codes at or above zero.
        learn_lmbda: Train λ, through its logarithm.
        unit_norm: Use `weight` with each atom scaled to unit norm, so that no optimiser can change that.
        exact: `None` gives codes within `rtol` by the fastest route, and the optimum's gradient. `True` gives
            the optimum's codes too. `False` is ADMM alone, with a cheap and rough gradient.
        backward_rtol: The tolerance of the implicit backward solve. `None` is 1e-5 for the lasso, 1e-4 for
            other terms or with `exact=False`, and 1e-10 in float64.
        backward_max_iter: The most steps that the implicit backward solve gets.
        device: As in `nn.Linear`.
        dtype: As in `nn.Linear`. It may be complex.
    """

    fixed_lmbda: Tensor
    gain: Tensor | None
    bias: Tensor | None
    learned_steps: LearnedSteps
    _geometry: Geometry | None
    support: Tensor | None
    """Where filters of several sizes may be non-zero."""
    gain_lengths: Tensor | None
    """For a converted layer, whose `weight` has the original's lengths: those at which `gain` holds."""
    _has_blank_atoms: bool | None = False
    """For a converted layer. None until one that was converted on the meta device has its weights."""
    _switches_off = False
    _has_default_rho: bool
    """Whether its `Unrolled` was given no `rho`. It then takes the one that a `state_dict` records."""
    _awaits_values = False
    """Whether it was made on or under the meta device, and has been neither reset nor loaded since."""
    _initial_atoms: Tensor | None = None
    """What `from_dictionary` was given then, for a checkpoint that lacks the layer."""
    _descriptions: dict[str, str]
    """The options as text, for each kind of `_terms`. Kept, so that a compiler need not make it."""

    def __init__(
        self,
        shape: tuple[int, ...],
        lmbda: float | Tensor,
        *,
        solver: ADMM | Unrolled | OMP = ADMM(),  # noqa: B008 (it is immutable)
        regularizer: Regularizer = L1(),  # noqa: B008
        loss: Loss = SquaredLoss(),  # noqa: B008
        background: float | None = None,
        bias: bool = False,
        gradient: Literal["implicit", "unrolled"] = "implicit",
        l2: float = 0.0,
        nonnegative: bool = False,
        learn_lmbda: bool = False,
        unit_norm: bool = True,
        exact: bool | None = None,
        backward_rtol: float | None = None,
        backward_max_iter: int = 5000,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.solver = solver
        self.gradient = gradient
        self.l2 = l2
        self.nonnegative = nonnegative
        self.learn_lmbda = learn_lmbda
        self.unit_norm = unit_norm
        self.exact = exact
        self.backward_rtol = backward_rtol
        self.backward_max_iter = backward_max_iter
        self.regularizer = regularizer
        self.loss = loss
        self.background = background
        check_options(self)
        check_choice("bias", bias, (True, False))
        self._iteration_hooks: OrderedDict[int, IterationHook] = OrderedDict()

        weight = torch.empty(shape, device=device, dtype=dtype)
        check_tensor("dtype", weight)
        check_terms(self, shape, weight.is_complex())
        self.weight = nn.Parameter(weight)
        self._initial_lmbda = self._checked_lmbda(lmbda)
        if isinstance(lmbda, nn.Parameter):
            check_can_be_copied(lmbda, self)
        storage = weight.real.new_empty(lmbda.shape if isinstance(lmbda, Tensor) else ())
        if learn_lmbda:  # `fully_shard` refuses a scalar parameter.
            self.log_lmbda = nn.Parameter(torch.atleast_1d(storage))
        else:
            self.register_buffer("fixed_lmbda", storage)
        self.register_buffer("support", None)
        self.register_buffer("gain_lengths", None)
        self._buffers["_extra_state"] = None  # See `_take_extra_state`.
        self.register_parameter("gain", None)
        self.register_parameter("bias", nn.Parameter(weight.new_empty(len(weight))) if bias else None)
        self.reset_parameters()
        self._memo = Memo()
        self._follow_options()

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "lmbda":  # A module would register a parameter under this name.
            check_can_be_copied(value, self)
            return self._set_lmbda(value)
        if name == "_extra_state":  # transformers would put empty values there, if a checkpoint lacks it.
            return None
        super().__setattr__(name, value)
        if name == "solver":
            self._has_default_rho = isinstance(value, Unrolled) and isinstance(value.rho, DefaultRule)
        if name == "_is_hf_initialized" and value and self._awaits_values:
            self._reset_what_was_not_loaded()
        if name in FOLLOWED and "_memo" in self.__dict__:
            self._follow_options()

    def __setstate__(self, state: dict[str, Any]) -> None:
        version = state.get("_model_version", 1)
        check_version("model", version, MODEL_VERSION)
        super().__setstate__(state if version == MODEL_VERSION else upgrade_layer(state))
        self._memo = Memo()
        self._follow_options()

    def _make_geometry(self) -> Geometry | None:
        return None

    def _follow_options(self) -> None:
        self._geometry = self._make_geometry()
        solver = self.solver
        terms = (self.regularizer, self.loss if self._sigmas is None else WeightedBound(), self.background)
        self._terms = {
            "lasso": LASSO,
            "real": Terms(*terms, paired=False),
            "complex": Terms(*terms, paired=True),
        }
        if isinstance(solver, ADMM | OMP):
            values = {"l2": self.l2, "nonnegative": self.nonnegative, "geometry": self._geometry}
            self._descriptions = {
                kind: describe(self._settings(), values | {"terms": terms})
                for kind, terms in self._terms.items()
            }
        elif isinstance(solver, Unrolled) and solver.learn:
            earlier = getattr(self, "learned_steps", None)
            if earlier is None or len(earlier.log_rho) != solver.steps:
                self.learned_steps = LearnedSteps(solver.steps, self.weight.real, earlier)

    @property
    def _sigmas(self) -> Tensor | None:
        """Those of a `NoiseBound` whose bound differs between samples, as one of zero does."""
        sigma = self.loss.sigma if isinstance(self.loss, NoiseBound) else None
        if isinstance(sigma, Tensor):
            return sigma
        return torch.zeros((), device="cpu") if sigma == 0 else None

    @property
    def _uses_lmbda(self) -> bool:
        return self.regularizer.uses_lmbda and self.loss.uses_lmbda and not isinstance(self.solver, OMP)

    def _settings(self) -> Settings:
        limits: dict[str, Any] = {
            "backward_rtol": self.backward_rtol,
            "backward_max_iter": self.backward_max_iter,
        }
        if isinstance(self.solver, OMP):
            nonzeros = self.solver.nonzeros or len(self.weight)
            residual = self.solver.residual
            return Settings(ADMM(verify=False), exact=False, nonzeros=nonzeros, residual=residual, **limits)
        assert isinstance(self.solver, ADMM)
        return Settings(self.solver, self.exact, self.gradient == "unrolled", **limits)

    @property
    def _needs_lmbda(self) -> bool:
        """Whether λ = 0 would leave plain least squares, which is refused."""
        is_shrinkage = type(self.regularizer) in (L1, GroupL1, Firm) and not self.nonnegative
        return isinstance(self.solver, ADMM) and is_shrinkage and type(self.loss) is SquaredLoss

    def _checked_lmbda(self, lmbda: float | Tensor) -> float | Tensor:
        if isinstance(lmbda, Tensor):
            check_real_tensor("lmbda", lmbda)
            lmbda = lmbda.detach().clone()
            check_lmbda_values(lmbda, self.l2, self._needs_lmbda)
            positive = not is_on_host(lmbda) or bool((lmbda > 0).all())
        else:
            check_lmbda_number(lmbda, self.l2, self._needs_lmbda)
            lmbda, positive = float(lmbda), lmbda > 0
        if self.learn_lmbda and not positive:
            raise ValueError("lmbda holds 0, and a learned lmbda stays positive; pass positive values")
        return lmbda

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Draw random unit-norm atoms, and put λ back to its first value."""
        self._awaits_values = self.weight.is_meta or torch.get_default_device().type == "meta"
        for name, first in (("lmbda", self._initial_lmbda), ("dictionary", self._initial_atoms)):
            if isinstance(first, Tensor) and first.is_meta and not self.weight.is_meta:
                raise ValueError(
                    f"{name} was made on the meta device, so it has no values to start from; "
                    "make it with device='cpu', or load a state_dict that has this layer"
                )
        if self._initial_atoms is not None:
            self.weight.copy_(self._initial_atoms)
        elif not ATOMS_FOLLOW.get():
            self.weight.copy_(unit_atoms(self._supported(self.weight.normal_())))
        for parameter, value in ((self.gain, 1.0), (self.gain_lengths, 1.0), (self.bias, 0.0)):
            if parameter is not None:
                parameter.fill_(value)
        if hasattr(self, "learned_steps"):
            self.learned_steps.reset_parameters()
        storage = self.log_lmbda if self.learn_lmbda else self.fixed_lmbda
        first = torch.as_tensor(self._initial_lmbda, dtype=self.weight.real.dtype, device=storage.device)
        self._switches_off = holds_infinity(self._initial_lmbda)
        storage.copy_(stored_lmbda(first.log() if self.learn_lmbda else first))

    @torch.no_grad()
    def _reset_what_was_not_loaded(self) -> None:
        """transformers initialises only the modules that it knows. It marks the tensors that it loads."""
        tensors = [*self.parameters(), *self.buffers()]
        if any(tensor.is_meta for tensor in tensors):
            return
        loaded = [(t, t.clone()) for t in tensors if getattr(t, "_is_hf_initialized", False)]
        if len(loaded) < len(tensors):
            if any(t is self.weight for t, _ in loaded) and self.gain_lengths is not None:
                raise ValueError(
                    "this checkpoint has a converted layer's weight, but not its gain; load it into the "
                    "plain model, and call sparsify on that afterwards"
                )
            if self.support is not None and not any(t is self.support for t, _ in loaded):
                raise ValueError(
                    "the checkpoint lacks a layer with filters of several sizes; add it after loading"
                )
            if any(t is self.weight for t, _ in loaded):
                self._initial_atoms = None
            self.reset_parameters()
            for tensor, values in loaded:
                tensor.copy_(values)
        self._awaits_values = False
        self._initial_atoms = None
        if not self.learn_lmbda:
            self._switches_off = holds_infinity(self.fixed_lmbda)

    def _began_with_blank_atoms(self) -> bool:
        if (
            self._has_blank_atoms is None
            and not is_traced()
            and not is_transformed()
            and has_values(self.weight)
        ):
            self._has_blank_atoms = bool((atom_lengths(self.weight) == 0).any())
        return bool(self._has_blank_atoms)

    @classmethod
    def _holding(cls, dictionary: Tensor, freeze: bool, *arguments: Any, **options: Any) -> Self:
        if is_on_host(dictionary) and not dictionary.sum().isfinite() and not dictionary.isfinite().all():
            raise ValueError("dictionary holds NaN or infinity; pass finite atoms")
        if dictionary.requires_grad and torch.is_grad_enabled() and not freeze:
            raise ValueError(
                "dictionary needs gradients, and would get none, as the layer trains a copy. To train the "
                "copy, pass dictionary.detach(). To train what it comes from, call "
                "layer(signal, dictionary=...), or assign a Parameter to layer.weight"
            )
        options = {"unit_norm": False, "device": dictionary.device, "dtype": dictionary.dtype, **options}
        following = ATOMS_FOLLOW.set(True)
        try:
            layer = cls(*arguments, **options)
        finally:
            ATOMS_FOLLOW.reset(following)
        with torch.no_grad():
            layer.weight.copy_(dictionary)
        layer.weight.requires_grad_(not freeze)
        if layer._awaits_values:
            layer._initial_atoms = dictionary.detach()
        return layer

    @property
    def dictionary(self) -> Tensor:
        """The atoms in use: `weight` itself, or with `unit_norm` a normalised copy."""
        return self._atoms_and_lengths()[0]

    def _atoms_and_lengths(self) -> tuple[Tensor, Tensor | None]:
        """The lengths are those of a converted layer's weights."""
        self._take_extra_state()
        atoms = self._supported(self.weight)
        lengths = None if self.gain_lengths is None else atom_lengths(atoms)
        return unit_atoms(atoms, lengths) if self.unit_norm else atoms, lengths

    def _supported(self, atoms: Tensor) -> Tensor:
        return atoms if self.support is None else atoms * self.support

    @property
    def lmbda(self) -> Tensor:
        """Assign a number or a tensor to change it, also when it is learned."""
        if self.learn_lmbda:
            log_lmbda = real_part(self.log_lmbda)
            first = self._initial_lmbda
            off = log_lmbda > 1e3  # Its exponential would have a NaN gradient.
            lmbda = log_lmbda.masked_fill(off, 0.0).exp().masked_fill(off, torch.inf)
            lmbda = lmbda if isinstance(first, Tensor) and first.ndim else lmbda.reshape(())
            return lmbda.clamp(min=torch.finfo(lmbda.dtype).tiny)
        lmbda = real_part(self.fixed_lmbda)
        return lmbda.masked_fill(lmbda >= SWITCHED_OFF / 2, torch.inf) if self._switches_off else lmbda

    @lmbda.setter
    def lmbda(self, value: float | Tensor) -> None:
        self._set_lmbda(value)

    @torch.no_grad()
    def _set_lmbda(self, value: float | Tensor) -> None:
        """In place if the shape allows, so that optimisers and compiled graphs follow."""
        checked = self._checked_lmbda(value)
        storage = self.log_lmbda if self.learn_lmbda else self.fixed_lmbda
        self._switches_off = holds_infinity(checked)
        lmbda = torch.as_tensor(checked, dtype=storage.real.dtype, device=storage.device)
        stored = stored_lmbda(lmbda.log() if self.learn_lmbda else lmbda)
        if not lmbda.ndim:
            storage.fill_(stored)
        elif lmbda.shape == storage.shape:
            storage.copy_(stored)
        elif self.learn_lmbda:
            check_broadcasts("lmbda", lmbda, "learned values", storage.shape)
            storage.copy_(stored)
        else:
            self.fixed_lmbda = stored.clone()
            self._initial_lmbda = checked

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *others: Any) -> None:
        self._awaits_values = False
        self._initial_atoms = None
        if (fixed := state.get(f"{prefix}fixed_lmbda")) is not None:
            self._switches_off = holds_infinity(fixed)
            state[f"{prefix}fixed_lmbda"] = stored_lmbda(fixed)
        upgrade_state_dict(self, state, prefix)
        super()._load_from_state_dict(state, prefix, *others)

    def get_extra_state(self) -> Tensor:
        self._take_extra_state()
        return write_extra_state(self.unit_norm, self.solver)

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
        """accelerate loads a checkpoint straight into parameters and buffers, so it has a buffer to fill."""
        if (state := self._buffers["_extra_state"]) is not None and not state.is_meta:
            self._buffers["_extra_state"] = None
            self._awaits_values = False
            self.set_extra_state(state)
            self._switches_off = not self.learn_lmbda and holds_infinity(self.fixed_lmbda)

    def _apply(self, *arguments: Any, **options: Any) -> Self:
        self._take_extra_state()
        return super()._apply(*arguments, **options)

    def __getstate__(self) -> dict[str, Any]:
        """Copies start with no iteration hooks, which often hold open files."""
        unsaved: dict[str, Any] = {"_iteration_hooks": OrderedDict(), "_memo": None}
        return super().__getstate__() | unsaved | {"_model_version": MODEL_VERSION}

    def extra_repr(self) -> str:
        first = self._initial_lmbda
        parts = [f"lmbda=<shape {tuple(first.shape)}>" if isinstance(first, Tensor) else f"lmbda={first:g}"]
        if self.lmbda.numel() == 1 and is_on_host(self.lmbda):
            parts = [f"lmbda={self.lmbda.item():.4g}"]
        defaults = CodingParameters.__init__.__kwdefaults__ or {}
        for name, default in defaults.items():
            if name not in ("device", "dtype", "bias") and getattr(self, name) != default:
                parts.append(f"{name}={getattr(self, name)!r}")
        return ", ".join(
            parts + [f"{name}=True" for name in ("gain", "bias") if getattr(self, name) is not None]
        )


def real_part(values: Tensor) -> Tensor:
    """`layer.to(torch.complex64)` makes every parameter complex."""
    return values.real if values.is_complex() else values


def atom_lengths(atoms: Tensor) -> Tensor:
    """Summed in float64 where there is one, as the squares of a dead filter's values underflow."""
    precise = precise_dtype(atoms).to_complex() if atoms.is_complex() else precise_dtype(atoms)
    axes = tuple(range(1, atoms.ndim))
    return torch.linalg.vector_norm(atoms, dim=axes, keepdim=True, dtype=precise).to(atoms.real.dtype)


def unit_atoms(atoms: Tensor, lengths: Tensor | None = None) -> Tensor:
    """A zero atom stays zero, with a finite gradient."""
    if lengths is not None:
        return atoms / torch.threshold(lengths, 0.0, 1.0)
    energy = (
        (atoms.abs() if atoms.is_complex() else atoms).square().sum(tuple(range(1, atoms.ndim)), keepdim=True)
    )
    return atoms / torch.threshold(energy, 0.0, 1.0).sqrt()
