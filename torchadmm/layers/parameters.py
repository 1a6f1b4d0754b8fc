"""What a sparse coding layer holds: its atoms and its options."""

from collections import OrderedDict
from contextvars import ContextVar
from typing import Any, Literal, Self

import torch
from torch import Tensor, nn

from ..core.checks import check_choice
from ..core.devices import is_on_host
from ..core.memo import Memo
from ..model.geometry import Geometry
from ..model.likelihoods import Likelihood
from ..model.losses import Loss, NoiseBound, SquaredLoss, WeightedBound
from ..model.regularizers import L1, Firm, GroupL1, Regularizer
from ..model.settings import Settings
from ..model.solvers import ADMM, OMP, Unrolled
from ..model.terms import LASSO, Terms
from ..progress import IterationHook
from ..solve.description import describe
from .atoms import atom_lengths, unit_atoms
from .density import BOTH_GIVEN, DensityHolder
from .inputs import check_tensor
from .learned_steps import LearnedSteps
from .options import check_options, check_terms

# The options, and the attributes that are derived from them whenever one is assigned.
FOLLOWED = frozenset(
    {"solver", "gradient", "l2", "nonnegative", "exact", "backward_rtol", "backward_max_iter"}
    | {"stride", "padding", "padding_mode", "dilation", "groups", "regularizer", "loss", "background"}
    | {"unit_norm", "learn_lmbda"}
)
DERIVED = ("_geometry", "_terms", "_sigmas", "_settings", "_descriptions", "_checked_for", "_memo")
DEFAULT_LMBDA = 0.1
ATOMS_FOLLOW = ContextVar("atoms_follow", default=False)
"""Whether given atoms are about to replace random ones, which are then not drawn."""


class CodingParameters(DensityHolder):
    """Keyword options that `BPDN`, `CBPDN` and their class methods all take.

    Args:
        lmbda: The price of a code: a number, or a tensor that broadcasts against the codes. `None` is 0.1.
        density: In place of `lmbda`, the share of the codes that should be non-zero. λ follows it in
            training mode, and is counted in units of each sample's root mean square.
        solver: `ADMM` solves to a tolerance. `Unrolled` takes a few cheap steps, and ignores `gradient`.
            `OMP` gives a BPDN a chosen number of non-zeros.
        regularizer: What makes the codes sparse.
        loss: What the residual costs, or a `Likelihood` of the signal.
        background: For CBPDN, μ: a smooth b joins the model, at the price `(μ/2)‖∇b‖²`.
        bias: Add a trained value per atom to what `forward` returns.
        gradient: `"implicit"` differentiates the solution, `"unrolled"` the iterations that ran.
        l2: The weight of `½‖x‖²`, which makes the problem an elastic net.
        nonnegative: Hold the codes at or above zero.
        learn_lmbda: Train λ, through its logarithm.
        unit_norm: Use `weight` with each atom scaled to unit norm, so that no optimiser can change that.
        exact: `None` gives codes within `rtol` by the fastest route, or the optimum if a gradient is wanted.
            `True` always gives the optimum. `False` is ADMM alone, with a cheap and rough gradient.
        backward_rtol: The tolerance of the implicit backward solve. `None` is 1e-5 for the lasso, 1e-4 for
            other terms or with `exact=False`, and 1e-10 in float64.
        backward_max_iter: The most steps that the implicit backward solve gets.
        device: As in `nn.Linear`.
        dtype: As in `nn.Linear`. It may be complex.
    """

    bias: Tensor | None
    learned_steps: LearnedSteps
    _geometry: Geometry | None
    _sigmas: Tensor | None
    support: Tensor | None
    """Where filters of several sizes may be non-zero."""
    gain_lengths: Tensor | None
    """For a converted layer, whose `weight` has the original's lengths: those at which `gain` holds."""
    _has_blank_atoms: bool | None = False
    """For a converted layer. None until one that was converted on the meta device has its weights."""
    _awaits_values = False
    """Whether it was made on or under the meta device, and has been neither reset nor loaded since."""
    _initial_atoms: Tensor | None = None
    """What `from_dictionary` was given then, for a checkpoint that lacks the layer."""

    def __init__(
        self,
        shape: tuple[int, ...],
        lmbda: float | Tensor | None,
        *,
        density: float | None = None,
        solver: ADMM | Unrolled | OMP = ADMM(),  # noqa: B008 (it is immutable)
        regularizer: Regularizer = L1(),  # noqa: B008
        loss: Loss | Likelihood = SquaredLoss(),  # noqa: B008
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
        if lmbda is not None and density is not None:
            raise ValueError(BOTH_GIVEN)
        check_choice("bias", bias, (True, False))
        self._iteration_hooks: OrderedDict[int, IterationHook] = OrderedDict()

        weight = torch.empty(shape, device=device, dtype=dtype)
        check_tensor("dtype", weight)
        check_terms(self, shape, weight.is_complex())
        self.weight = nn.Parameter(weight)
        self._add_lmbda(DEFAULT_LMBDA if lmbda is None else lmbda, weight.real)
        self.register_buffer("support", None)
        self.register_buffer("gain_lengths", None)
        self._buffers["_extra_state"] = None  # For accelerate to fill.
        self.register_parameter("gain", None)
        self.register_parameter("bias", nn.Parameter(weight.new_empty(len(weight))) if bias else None)
        self.reset_parameters()
        self.density = density
        self._is_left_to_defaults = lmbda is None and density is None
        self._memo = Memo()
        self._follow_options()

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name in FOLLOWED and "_memo" in self.__dict__:
            self._follow_options()

    def _make_geometry(self) -> Geometry | None:
        return None

    def _follow_options(self) -> None:
        """Derive what a call needs from the options, so that neither a call nor a compiler has to."""
        self._checked_for: tuple[torch.Size, bool] | None = None
        """The atoms' shape, and whether values were complex, when a call last checked the options."""
        self._geometry = self._make_geometry()
        # A bound that differs between samples, as one of zero does, is carried by their weights.
        sigma = self.loss.sigma if isinstance(self.loss, NoiseBound) else None
        sigma = torch.zeros((), device="cpu") if not isinstance(sigma, Tensor) and sigma == 0 else sigma
        self.__dict__["_sigmas"] = sigma if isinstance(sigma, Tensor) else None
        loss = WeightedBound() if isinstance(sigma, Tensor) else self.loss
        real, paired = (Terms(self.regularizer, loss, self.background, paired) for paired in (False, True))
        self._terms = {"plain": LASSO if real == LASSO else real, "weighted": real, "complex": paired}
        solver = self.solver
        if isinstance(solver, ADMM | OMP):
            self._settings = self._settings_for(solver)
            values = {"l2": self.l2, "nonnegative": self.nonnegative, "geometry": self._geometry}
            self._descriptions = [
                (terms, describe(self._settings, values | {"terms": terms})) for terms in self._terms.values()
            ]
            """For each of `_terms`, the text that an operator in a graph carries."""
        elif isinstance(solver, Unrolled) and solver.learn:
            earlier = getattr(self, "learned_steps", None)
            if earlier is None or len(earlier.log_rho) != solver.steps:
                self.learned_steps = LearnedSteps(solver.steps, self.weight.real, earlier)

    def _settings_for(self, solver: ADMM | OMP) -> Settings:
        """The options as the solver takes them."""
        limits = self.backward_rtol, self.backward_max_iter
        if isinstance(solver, ADMM):
            return Settings(solver, self.exact, self.gradient == "unrolled", *limits)
        nonzeros = solver.nonzeros or len(self.weight)
        return Settings(ADMM(verify=False), False, False, *limits, nonzeros, solver.residual)

    @property
    def _refuses_zero(self) -> bool:  # type: ignore[override]
        is_shrinkage = type(self.regularizer) in (L1, GroupL1, Firm) and not self.nonnegative and not self.l2
        return isinstance(self.solver, ADMM) and is_shrinkage and type(self.loss) is SquaredLoss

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
        self._store_lmbda(self._initial_lmbda)
        self._reset_density()

    @classmethod
    def _holding(cls, dictionary: Tensor, freeze: bool, *arguments: Any, **options: Any) -> Self:
        """A new layer with a copy of this dictionary. The other arguments are the constructor's."""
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
        """The atoms in use, and for a converted layer the lengths of its weights."""
        atoms = self._supported(self.weight)
        lengths = None if self.gain_lengths is None else atom_lengths(atoms)
        return unit_atoms(atoms, lengths) if self.unit_norm else atoms, lengths

    def _supported(self, atoms: Tensor) -> Tensor:
        return atoms if self.support is None else atoms * self.support

    def extra_repr(self) -> str:
        first = self._initial_lmbda
        parts = [f"lmbda=<shape {tuple(first.shape)}>" if isinstance(first, Tensor) else f"lmbda={first:g}"]
        if self.lmbda.numel() == 1 and is_on_host(self.lmbda):
            parts = [f"lmbda={self.lmbda.item():.4g}"]
        parts = [] if self._has_density else parts
        defaults = CodingParameters.__init__.__kwdefaults__ or {}
        for name, default in defaults.items():
            if name not in ("device", "dtype", "bias") and getattr(self, name) != default:
                parts.append(f"{name}={getattr(self, name)!r}")
        return ", ".join(
            parts + [f"{name}=True" for name in ("gain", "bias") if getattr(self, name) is not None]
        )
