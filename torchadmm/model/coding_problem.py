"""The problem that a layer poses for a batch."""

import enum
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..core.devices import has_values, plain
from ..core.memo import Memo
from ..core.saved_tensors import outside_saved_tensor_hooks
from .geometry import Geometry
from .operators import ConvOperator, DirectOperator, MatrixOperator, Operator, OwnMatrices, per_sample
from .regularizers import shrink
from .terms import LASSO, Terms

# The height of a mask's impulse atoms, over the norm of the other atoms.
IMPULSE_GAIN = 3.0
# Unpriced codes may fit exactly, so their optimum counts as at least this share of no codes' loss.
SMALLEST_SHARE = 1e-6
LARGEST_COPY = 1 << 22
TENSORS = ("signal", "dictionary", "lmbda", "weights", "observed", "allowed", "ridge_scale")
INPUTS = TENSORS[:4]
"""Those that gradients reach."""

Gradients = tuple[Tensor | None, ...]
"""For the first few of `INPUTS`."""


class Kind(enum.Enum):
    """Of a problem's operator."""

    MATRIX = enum.auto()
    MATRICES = enum.auto()
    """BPDN with a dictionary for each sample, along a first axis."""
    PERIODIC = enum.auto()
    """A convolution in the form of `periodic.py`, which the FFT diagonalises."""
    DIRECT = enum.auto()
    """A convolution as it stands, with its `geometry`. It is never factorised."""


class Needs(NamedTuple):
    """Which gradients are wanted, beside the signal's."""

    dictionary: bool
    lmbda: bool


class Rescaling(NamedTuple):
    """What is known of atoms that were rescaled, and that the dictionary no longer shows."""

    usual_energy: float
    live_atoms: int
    """The others were set to zero, because no sample can use them."""
    boost: float
    """The most by which an atom was made longer than the usual one, for its small λ."""


def sum_per_sample(values: Tensor) -> Tensor:
    return values.flatten(1).sum(1)


def take_samples(values: Tensor, samples: Tensor | slice) -> Tensor:
    """Index the batch axis, unless it is broadcast."""
    return values if len(values) == 1 else values[samples]


@dataclass(frozen=True, eq=False)
class CodingProblem:
    """For each sample, `min loss(Dx + b − signal) + regulariser(x) + (l2/2)‖x‖² + (μ/2)‖∇b‖²`.

    A residual is `signal − Dx − b` throughout the solver, so `loss`, `overshoot` and `fit` turn its sign.
    Its methods are differentiable. A step has a value per sample, and as many axes as the signal.
    """

    signal: Tensor
    """`(B, N)` or `(B, C, *grid)`, and zero where not observed."""
    dictionary: Tensor
    lmbda: Tensor
    """As many axes as the codes, and broadcasts against them."""
    observed: Tensor | None = None
    """The lasso's weights where they are zero or one, which its fast paths take: a boolean mask."""
    allowed: Tensor | None = None
    """Boolean, shaped like the grid. Codes elsewhere are held at zero."""
    ridge_scale: Tensor | None = None
    """`(1, M, 1, ...)`: each atom's factor on l2."""
    weights: Tensor | None = None
    """In place of `observed`. Shaped like the signal, but with one value for each pair."""
    terms: Terms = LASSO
    l2: float = 0.0
    nonnegative: bool = False
    geometry: Geometry | None = None
    memo: Memo | None = None
    rescaling: Rescaling | None = None
    owners: Tensor | None = None
    """Each sample's dictionary, where several samples share each of several."""

    @property
    def kind(self) -> Kind:
        if self.geometry is not None:
            return Kind.DIRECT
        if self.signal.ndim > 2:
            return Kind.PERIODIC
        return Kind.MATRIX if self.dictionary.ndim == 2 else Kind.MATRICES

    @property
    def n_atoms(self) -> int:
        return self.dictionary.shape[-self.signal.ndim]

    @property
    def is_lasso(self) -> bool:
        return self.terms is LASSO

    @property
    def is_plain_lasso(self) -> bool:
        """With no weights but a mask."""
        return self.is_lasso and self.weights is None

    @property
    def is_mixture(self) -> bool:
        """BPDN with squared loss on the simplex, which the lasso's exact methods serve too."""
        return self.terms.total is not None and self.terms.is_squared and self.signal.ndim == 2

    @property
    def is_least_squares(self) -> bool:
        """Whether the optimum solves a linear system on its support, so that the codes alone tell it all."""
        return self.is_lasso or self.is_mixture

    @cached_property
    def is_unpriced(self) -> bool:
        """Whether every code that may move is free. The dual variable and the optimum may then vanish."""
        # The lasso with signed codes and no price is plain least squares, which the layers refuse.
        if self.l2 or (self.is_lasso and not self.nonnegative) or not has_values(self.lmbda):
            return False
        return not (self.lmbda.nan_to_num(posinf=0.0) > 0).any() and bool((self.lmbda == 0).any())

    @property
    def is_nnls(self) -> bool:
        """Whether this is non-negative least squares."""
        return self.is_lasso and self.is_unpriced

    @property
    def grid(self) -> tuple[int, ...]:
        """The codes' size."""
        size = tuple(self.signal.shape[2:])
        return size if self.geometry is None else self.geometry.output(size)

    @property
    def placing(self) -> Geometry:
        """A convolution's geometry, also in the periodic form."""
        if self.geometry is not None:
            return self.geometry
        kernel = tuple(self.dictionary.shape[2:])
        ones = (1,) * len(kernel)
        return Geometry(kernel, ones, ones, (0,) * len(kernel), tuple(k - 1 for k in kernel), 1, True)

    @property
    def codes_shape(self) -> tuple[int, ...]:
        return (self.signal.shape[0], self.n_atoms, *self.grid)

    @property
    def codes_per_sample(self) -> int:
        return math.prod(self.codes_shape[1:])

    @cached_property
    def operator(self) -> Any:
        """An `Operator`, or a `DirectOperator` if there is a geometry."""
        if self.memo is None:
            return self.operator_for(self.dictionary)
        purpose = (self.geometry, self.signal.shape[2:])
        return self.memo.recall(self.dictionary, purpose, lambda: self.operator_for(self.dictionary))

    def operator_for(self, atoms: Tensor) -> Operator | DirectOperator | OwnMatrices:
        if self.kind is Kind.MATRICES:
            return OwnMatrices(atoms, self.owners)
        size = tuple(self.signal.shape[2:])
        if self.geometry is not None:
            return DirectOperator(atoms, self.geometry, size)
        return ConvOperator(atoms, size) if size else MatrixOperator(atoms)

    @property
    def live_atoms(self) -> int:
        return len(self.dictionary) if self.rescaling is None else self.rescaling.live_atoms

    @property
    def ridge(self) -> Tensor | float:
        """l2, for each atom if they differ."""
        return self.l2 if self.ridge_scale is None else self.l2 * self.ridge_scale

    @property
    def ridge_per_atom(self) -> Tensor:
        return (
            self.signal.new_ones(self.n_atoms) if self.ridge_scale is None else self.ridge_scale.flatten()
        ) * self.l2

    def per_atom(self, values: Tensor) -> Tensor:
        """View one value per atom so that it broadcasts against the codes."""
        return values.view(1, -1, *[1] * len(self.grid))

    @cached_property
    def atom_lengths(self) -> Tensor:
        return torch.linalg.vector_norm(self.dictionary.detach().flatten(1 - self.signal.ndim), dim=-1)

    @cached_property
    def atom_energy(self) -> Tensor:
        """The mean squared norm of the atoms, or one if all are zero."""
        if self.rescaling is not None:
            return self.dictionary.new_full((), self.rescaling.usual_energy)
        if self.kind is Kind.MATRICES:
            energy = self.atom_lengths.square().nan_to_num(torch.nan, torch.nan).nanmean()
        else:  # In parts, so that a large dictionary is not copied.
            parts = self.dictionary.split(max(1, LARGEST_COPY // max(1, self.dictionary[0].numel())))
            energy = reduce(torch.add, [part.square().sum() for part in parts]) / self.n_atoms
        return torch.where(energy > 0, energy, 1.0)

    @property
    def flatness(self) -> Tensor:
        """Codes whose Rayleigh quotient under DᵀD is below this lie in its null space."""
        weight = 1.0 if self.weights is None else self.weights.flatten(1).amax(1).amin()
        return 10 * torch.finfo(self.signal.dtype).eps * self.atom_energy * weight

    @cached_property
    def impulse_gain(self) -> Tensor:
        """Zero without a mask."""
        return self.atom_energy.sqrt() * (0.0 if self.observed is None else IMPULSE_GAIN)

    def impulse_thresholds(self) -> Tensor:
        """The λ of a mask's impulse atoms. They are free where a value is missing, and zero elsewhere."""
        assert self.observed is not None
        return torch.zeros_like(self.signal).masked_fill_(self.observed, math.inf)

    @cached_property
    def thresholds(self) -> Tensor:
        """λ, and infinity where codes are held at zero."""
        return self.lmbda if self.allowed is None else torch.where(self.allowed, self.lmbda, math.inf)

    def inputs(self) -> tuple[Tensor, ...]:
        return tuple(tensor for name in INPUTS if (tensor := getattr(self, name)) is not None)

    def with_inputs(self, *inputs: Tensor) -> "CodingProblem":
        return replace(self, **dict[str, Any](zip(INPUTS, inputs, strict=False)), memo=None)

    def taken_apart(self) -> tuple[dict[str, Any], list[Tensor | None]]:
        """The plain values by name, and the tensors, as autograd functions need them."""
        form = {field.name: getattr(self, field.name) for field in fields(self) if field.name not in TENSORS}
        return form, [getattr(self, name) for name in TENSORS]

    @classmethod
    def put_together(cls, form: dict[str, Any], tensors: Sequence[Any]) -> "CodingProblem":
        """Outside autograd's graph."""
        given: dict[str, Any] = {
            name: plain(t) for name, t in zip(TENSORS, tensors, strict=True) if t is not None
        }
        return cls(**given, **form)

    def masked(self, signal: Tensor) -> Tensor:
        return signal if self.observed is None else torch.where(self.observed, signal, 0.0)

    def weighted(self, signal: Tensor) -> Tensor:
        """The slope of the lasso's loss at this residual."""
        return self.masked(signal) if self.weights is None else self.weights * signal

    def at(self, values: Tensor, index: Tensor) -> Tensor:
        """Of values that broadcast against the codes, those at these flat indices of the codes."""
        if values.numel() == 1:
            return values.reshape(1).expand(len(index))
        return values.expand(self.codes_shape)[torch.unravel_index(index, self.codes_shape)]

    def magnitude(self, correlation: Tensor) -> Tensor:
        """Of a correlation, on the sides where a code may go. A zero code moves when this exceeds λ."""
        return correlation if self.nonnegative else correlation.abs()

    def correlation_peaks(self) -> tuple[Tensor, Tensor]:
        """Per sample, the largest magnitude of Dᵀs, and the most by which one exceeds its λ."""
        return self.peaks_of(self.operator.analyze(self.signal), self.lmbda)

    def peaks_of(self, correlation: Tensor, lmbda: Tensor) -> tuple[Tensor, Tensor]:
        """The same for some of the atoms. It may overwrite their correlations."""
        magnitude = self.magnitude(correlation)
        magnitude = magnitude if self.allowed is None else magnitude.mul_(self.allowed)
        axes = tuple(range(1, magnitude.ndim))
        return magnitude.amax(axes), magnitude.sub_(lmbda).amax(axes)

    def residual(self, codes: Tensor, background: Tensor | None = None) -> Tensor:
        residual = self.masked(self.signal - self.operator.synthesize(codes))
        return residual if background is None else residual - background

    @property
    def finite_lmbda(self) -> Tensor:
        """An infinite λ would make NaN of the gradients of whatever scales it. Other terms may square it."""
        lmbda = self.lmbda if self.allowed is None else self.thresholds
        return lmbda.clamp(max=torch.finfo(lmbda.dtype).max ** (0.7 if self.is_lasso else 0.4))

    def price(self, codes: Tensor) -> Tensor:
        """The codes' own terms."""
        regularizer = self.terms.regularizer
        value = regularizer.value(self.terms.joined(codes), self.finite_lmbda)
        value = _checked(value, codes.new_empty(codes.shape[0]), regularizer, "value")
        return value + sum_per_sample(self.ridge * codes.square()) / 2 if self.l2 else value

    def shrink(self, v: Tensor, step: Tensor, lmbda: Tensor) -> Tensor:
        """The prox of the codes' terms. The step may differ between atoms that are not coupled."""
        terms = self.terms
        if self.l2:
            kept = 1 / (1 + self.ridge * step)
            v = v * kept
            step = step * kept
        if self.is_lasso and self.nonnegative:  # Autograd would keep the result of `relu` from edits.
            return torch.threshold(v - lmbda * step, 0.0, 0.0)
        if self.is_lasso:
            return shrink(v, lmbda * step)
        step = step[:, ::2] if terms.paired and step.shape[1] > 1 else step
        given = terms.joined(v.relu() if self.nonnegative and terms.total is None else v)
        z = terms.regularizer.prox_with_step(given, lmbda, step)
        return terms.parted(_checked(z, given, terms.regularizer, "prox"))

    @property
    def loss_weights(self) -> Tensor:
        if self.weights is not None:
            return self.weights
        return torch.ones_like(self.signal[:, ::2] if self.terms.paired else self.signal)

    @property
    def value_weights(self) -> Tensor:
        """The same, with one for each half of a pair."""
        return self.loss_weights.repeat_interleave(2, 1) if self.terms.paired else self.loss_weights

    def loss(self, residual: Tensor) -> Tensor:
        if self.is_plain_lasso:
            return sum_per_sample(residual.square()) / 2
        return self.terms.loss.value(self.terms.joined(-residual), self.loss_weights)

    def least_objective(self) -> Tensor:
        """What the optimum of free codes counts as at least: the loss of a thousandth of the signal."""
        return self.loss(SMALLEST_SHARE**0.5 * self.signal)

    def overshoot(self, residual: Tensor) -> Tensor:
        return self.terms.loss.overshoot(self.terms.joined(-residual), self.loss_weights)

    def fit(self, v: Tensor, step: Tensor) -> Tensor:
        """The prox of the loss."""
        given = self.terms.joined(-v)
        loss = self.terms.loss
        return -self.terms.parted(_checked(loss.prox(given, step, self.loss_weights), given, loss, "prox"))

    def slope(self, residual: Tensor) -> Tensor:
        """Of the loss. For a constraint, the way from the nearest point that meets it."""
        if self.terms.is_squared:
            return residual if self.weights is None else self.value_weights * residual
        if not self.terms.loss.uses_lmbda:
            return residual - self.fit(residual, residual.new_ones((1,) * residual.ndim))
        with outside_saved_tensor_hooks():
            return torch.func.grad(lambda r: self.loss(r).sum())(residual)

    def usable_samples(self, with_dictionary: bool = True) -> Tensor:
        """On an accelerator a tensor λ is not checked beforehand, so a negative one is caught here."""
        total = self.signal.detach().sum(tuple(range(1, self.signal.ndim)))
        lmbda = self.lmbda.flatten(1)
        if self.kind is Kind.MATRICES:
            total = total + self.for_samples(self.dictionary.detach().sum((1, 2)))
        elif with_dictionary:
            total = total + self.dictionary.sum()
        if self.weights is not None:
            total = total + self.weights.flatten(1).sqrt().sum(1)
        least = lmbda[:, 0] if lmbda.shape[1] == 1 else lmbda.amin(1)
        zero_or_nan = 0 * total  # One launch, where `isfinite` takes four.
        return least >= zero_or_nan

    def owners_of(self, samples: Tensor | slice) -> Tensor | slice:
        """The index of these samples' dictionaries, where there are several."""
        return samples if self.owners is None else self.owners[samples]

    def for_samples(self, values: Tensor) -> Tensor:
        """From a row for each dictionary to a row for each sample."""
        return values[self.owners_of(slice(None))]

    def select(self, samples: Tensor | slice) -> "CodingProblem":
        part = replace(
            self,
            signal=self.signal[samples],
            lmbda=take_samples(self.lmbda, samples),
            observed=None if self.observed is None else self.observed[samples],
            weights=None if self.weights is None else self.weights[samples],
        )
        if self.kind is Kind.MATRICES:
            return replace(part, dictionary=self.dictionary[self.owners_of(samples)], owners=None)
        part.__dict__["operator"] = self.operator  # Shares the factorisation.
        return part

    def by_dictionary(self) -> tuple[Tensor, Iterator["CodingProblem"]]:
        """Of several dictionaries: a row of samples for each, and its problem."""
        order = (
            torch.arange(len(self.signal), device=self.signal.device)
            if self.owners is None
            else self.owners.argsort(stable=True)
        )
        groups = order.view(len(self.dictionary), -1)
        # A dictionary's NaN moves into its samples' signals, where every solver keeps it from gradients.
        is_broken = ~self.for_samples(self.dictionary.detach().sum((1, 2))).isfinite()
        signal = self.signal.masked_fill(is_broken[:, None], math.nan)
        shared = (
            replace(self, signal=signal, dictionary=atoms.contiguous(), owners=None)
            for atoms in self.dictionary.nan_to_num(0.0, 0.0, 0.0).unbind()
        )
        return groups, (problem.select(rows) for problem, rows in zip(shared, groups, strict=True))

    def with_atoms(self, index: Tensor) -> "CodingProblem":
        return replace(
            self,
            dictionary=self.dictionary.index_select(0, index),
            lmbda=self.lmbda if self.lmbda.shape[1] == 1 else self.lmbda[:, index],
            ridge_scale=None if self.ridge_scale is None else self.ridge_scale[:, index],
            memo=None,
        )

    def with_signal(self, signal: Tensor) -> "CodingProblem":
        other = replace(self, signal=signal)
        other.__dict__["operator"] = self.operator
        return other

    def without_unusable(self, usable: Tensor) -> "CodingProblem":
        """Unusable samples become zero signals, so that their NaNs reach nothing that is shared."""
        return self.blanked(per_sample(~usable, self.signal), with_lmbda=True)

    def blanked(self, unusable: Tensor, with_lmbda: bool) -> "CodingProblem":
        weights = None if self.weights is None else self.weights.masked_fill(unusable, 1.0)
        lmbda = self.lmbda.masked_fill(~(self.lmbda >= 0), 1.0) if with_lmbda else self.lmbda
        atoms = self.dictionary.nan_to_num(0.0, 0.0, 0.0) if self.kind is Kind.MATRICES else self.dictionary
        signal = self.signal.masked_fill(unusable, 0.0)
        return replace(self, signal=signal, dictionary=atoms, lmbda=lmbda, weights=weights)

    def scaled(self, scale: Tensor) -> Tensor:
        """The dictionary times a factor for each atom, which is shaped like the codes of one position."""
        return self.dictionary * scale.transpose(0, 1)

    def to(self, dtype: torch.dtype) -> "CodingProblem":
        if dtype == self.signal.dtype:
            return self
        return replace(
            self,
            signal=self.signal.to(dtype),
            dictionary=self.dictionary.to(dtype),
            lmbda=self.lmbda.to(dtype),
            weights=None if self.weights is None else self.weights.to(dtype),
            ridge_scale=None if self.ridge_scale is None else self.ridge_scale.to(dtype),
        )


def _checked(result: Tensor, like: Tensor, term: object, method: str) -> Tensor:
    if not isinstance(result, Tensor) or (not torch.jit.is_tracing() and result.shape != like.shape):
        got = f"shape {tuple(result.shape)}" if isinstance(result, Tensor) else repr(result)
        raise ValueError(
            f"{type(term).__name__}.{method} returned {got}; return a tensor of shape {tuple(like.shape)}"
        )
    return result
