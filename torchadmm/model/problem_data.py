"""What a coding problem is made of: its tensors and options, their shapes, and parts of the batch."""

import enum
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self, TypeVar

import torch
from torch import Tensor

from ..core.devices import plain
from ..core.memo import Memo
from ..core.per_sample import per_sample
from .geometry import Geometry
from .operators import ConvOperator, DirectOperator, MatrixOperator, Operator, OwnMatrices
from .regularizers import Regularizer
from .terms import LASSO, Terms

Value = TypeVar("Value")
# What follows from a frozen dictionary is kept between calls if it has at most so many atoms and values.
MOST_KEPT_ATOMS = 1024
MOST_KEPT_VALUES = 1 << 18
TENSORS = ("signal", "dictionary", "lmbda", "weights", "observed", "allowed", "ridge_scale")
INPUTS = TENSORS[:4]
"""The tensors that gradients reach."""
OPTIONS = ("terms", "l2", "nonnegative", "geometry", "memo", "rescaling", "owners")


class Kind(enum.Enum):
    """The kind of a problem's operator."""

    MATRIX = enum.auto()
    MATRICES = enum.auto()
    """BPDN with a dictionary for each sample, along a first axis."""
    PERIODIC = enum.auto()
    """A convolution in the form of `periodic.py`, which the FFT diagonalises."""
    DIRECT = enum.auto()
    """A convolution as it stands, with its `geometry`. It is never factorised."""


class Rescaling(NamedTuple):
    """What is known of atoms that were rescaled, and that the dictionary no longer shows."""

    usual_energy: float
    live_atoms: int
    """The others were set to zero, because no sample can use them."""
    boost: float
    """The most by which an atom was made longer than the usual one, for its small λ."""


def take_samples(values: Tensor, samples: Tensor | slice) -> Tensor:
    """Index the batch axis, unless it is broadcast."""
    return values if values.shape[0] == 1 else values[samples]


@dataclass(frozen=True, eq=False)
class ProblemData:
    """The fields of a `CodingProblem`, and what follows from them without its objective."""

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
    def dtype(self) -> torch.dtype:
        return self.signal.dtype

    @property
    def regularizer(self) -> Regularizer:
        return self.terms.regularizer

    @property
    def channels(self) -> int:
        """A convolution's channels, or the length of a matrix's signals."""
        return self.signal.shape[1]

    @property
    def values_per_sample(self) -> int:
        return math.prod(self.signal.shape[1:])

    @property
    def atom_size(self) -> int:
        """The number of values in a slice of the dictionary: an atom, or one of several dictionaries."""
        return math.prod(self.dictionary.shape[1:])

    @property
    def n_samples(self) -> int:
        return self.signal.shape[0]

    @property
    def n_atoms(self) -> int:
        return self.dictionary.shape[-self.signal.ndim]

    @property
    def grid(self) -> tuple[int, ...]:
        """The codes' size."""
        size = tuple(self.signal.shape[2:])
        return size if self.geometry is None else self.geometry.output(size)

    @property
    def codes_shape(self) -> tuple[int, ...]:
        return (self.n_samples, self.n_atoms, *self.grid)

    @property
    def codes_per_sample(self) -> int:
        return self.n_atoms * math.prod(self.grid)

    @property
    def placing(self) -> Geometry:
        """A convolution's geometry, also in the periodic form."""
        if self.geometry is not None:
            return self.geometry
        kernel = tuple(self.dictionary.shape[2:])
        ones = (1,) * len(kernel)
        return Geometry(kernel, ones, ones, (0,) * len(kernel), tuple(k - 1 for k in kernel), 1, True)

    @property
    def mask_or_weights(self) -> Tensor | None:
        return self.observed if self.weights is None else self.weights

    def per_atom(self, values: Tensor) -> Tensor:
        """View one value per atom so that it broadcasts against the codes."""
        return values.view(1, -1, *[1] * (self.signal.ndim - 2))

    # The dictionary.

    @cached_property
    def operator(self) -> Any:
        """The dictionary as a linear operator. A frozen dictionary's is kept between calls."""
        if self.memo is None:
            return self.operator_for(self.dictionary)
        purpose = (self.geometry, self.signal.shape[2:])
        return self.memo.recall(self.dictionary, purpose, lambda: self.operator_for(self.dictionary))

    def operator_for(self, atoms: Tensor) -> Operator | DirectOperator | OwnMatrices:
        """The operator of other atoms, in this problem's geometry."""
        if self.kind is Kind.MATRICES:
            return OwnMatrices(atoms, self.owners)
        size = tuple(self.signal.shape[2:])
        if self.geometry is not None:
            return DirectOperator(atoms, self.geometry, size)
        return ConvOperator(atoms, size) if size else MatrixOperator(atoms)

    def recall(self, purpose: Hashable, make: Callable[[], Value]) -> Value:
        """Make something from the dictionary alone. For a small, frozen one that is done once."""
        atoms = self.dictionary
        if self.memo is None or atoms.shape[0] > MOST_KEPT_ATOMS or atoms.numel() > MOST_KEPT_VALUES:
            return make()
        known = self.operator.__dict__
        if purpose not in known:
            known[purpose] = make()
        return known[purpose]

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
        else:
            energy = torch.linalg.vector_norm(self.dictionary).square() / self.n_atoms
        return torch.where(energy > 0, energy, 1.0)

    def scaled(self, scale: Tensor) -> Tensor:
        """The dictionary times a factor for each atom, which is shaped like the codes of one position."""
        return self.dictionary * scale.transpose(0, 1)

    def owners_of(self, samples: Tensor | slice) -> Tensor | slice:
        """The index of these samples' dictionaries, where there are several."""
        return samples if self.owners is None else self.owners[samples]

    def for_samples(self, values: Tensor) -> Tensor:
        """From a row for each dictionary to a row for each sample."""
        return values[self.owners_of(slice(None))]

    # For autograd functions, which must see each tensor.

    def inputs(self) -> tuple[Tensor, ...]:
        """The tensors that gradients reach."""
        always = self.signal, self.dictionary, self.lmbda
        return always if self.weights is None else (*always, self.weights)

    def with_inputs(self, *inputs: Tensor) -> Self:
        return replace(self, **dict[str, Any](zip(INPUTS, inputs, strict=False)), memo=None)

    def tensors(self) -> list[Tensor | None]:
        return [self.__dict__[name] for name in TENSORS]

    def options(self) -> dict[str, Any]:
        return {name: self.__dict__[name] for name in OPTIONS}

    @classmethod
    def put_together(cls, options: dict[str, Any], tensors: Sequence[Any]) -> Self:
        """The problem of these `options` and `tensors`, outside autograd's graph."""
        pairs = zip(TENSORS, tensors, strict=True)
        given: dict[str, Any] = {name: plain(tensor) for name, tensor in pairs if tensor is not None}
        return cls(**given, **options)

    # Parts of the batch, and other problems like it.

    def usable_samples(self, with_dictionary: bool = True) -> Tensor:
        """Which samples have finite inputs and no negative λ. On an accelerator nothing else checks λ."""
        total = self.signal.detach().sum(tuple(range(1, self.signal.ndim)))
        lmbda = self.lmbda.flatten(1)
        if self.kind is Kind.MATRICES:
            total = total + self.for_samples(self.dictionary.detach().sum((1, 2)))
        elif with_dictionary:
            total = total + self.dictionary.sum()
        if self.weights is not None:
            total = total + self.weights.flatten(1).sqrt().sum(1)
        least = lmbda[:, 0] if lmbda.shape[1] == 1 else lmbda.amin(1)
        zero_or_nan = total - total  # One launch, where `isfinite` takes four.
        return least >= zero_or_nan

    def without_unusable(self, usable: Tensor) -> Self:
        """Turn unusable samples into zero signals, so that their NaNs reach nothing that is shared."""
        return self.blanked(per_sample(~usable, self.signal), with_lmbda=True)

    def blanked(self, unusable: Tensor, with_lmbda: bool) -> Self:
        """The problem with harmless values for the `unusable` samples, which broadcast against the signal."""
        weights = None if self.weights is None else self.weights.masked_fill(unusable, 1.0)
        lmbda = self.lmbda.masked_fill(~(self.lmbda >= 0), 1.0) if with_lmbda else self.lmbda
        atoms = self.dictionary.nan_to_num(0.0, 0.0, 0.0) if self.kind is Kind.MATRICES else self.dictionary
        signal = self.signal.masked_fill(unusable, 0.0)
        return replace(self, signal=signal, dictionary=atoms, lmbda=lmbda, weights=weights)

    def select(self, samples: Tensor | slice) -> Self:
        """The problem of these samples. It shares the operator, and so the factorisation."""
        part = replace(
            self,
            signal=self.signal[samples],
            lmbda=take_samples(self.lmbda, samples),
            observed=None if self.observed is None else self.observed[samples],
            weights=None if self.weights is None else self.weights[samples],
            terms=self.terms.select(samples),
        )
        if self.kind is Kind.MATRICES:
            return replace(part, dictionary=self.dictionary[self.owners_of(samples)], owners=None)
        part.__dict__["operator"] = self.operator
        return part

    def by_dictionary(self) -> tuple[Tensor, Iterator[Self]]:
        """Split a problem with several dictionaries. Returns a row of samples for each, and its problem."""
        every = torch.arange(len(self.dictionary), device=self.signal.device)
        groups = self.for_samples(every).argsort(stable=True).view(len(self.dictionary), -1)
        # A dictionary's NaN moves into its samples' signals, where every solver keeps it from gradients.
        is_broken = ~self.for_samples(self.dictionary.detach().sum((1, 2))).isfinite()
        signal = self.signal.masked_fill(is_broken[:, None], math.nan)
        shared = (
            replace(self, signal=signal, dictionary=atoms.contiguous(), owners=None)
            for atoms in self.dictionary.nan_to_num(0.0, 0.0, 0.0).unbind()
        )
        return groups, (problem.select(rows) for problem, rows in zip(shared, groups, strict=True))

    def map_dictionaries(self, function: Callable[[Self], Tensor]) -> Tensor:
        """Call a function on each dictionary's problem, and put the results in the batch's order."""
        groups, parts = self.by_dictionary()
        return torch.cat(list(map(function, parts)))[groups.flatten().argsort()]

    def with_atoms(self, index: Tensor) -> Self:
        """The problem on these atoms alone."""
        return replace(
            self,
            dictionary=self.dictionary.index_select(0, index),
            lmbda=self.lmbda if self.lmbda.shape[1] == 1 else self.lmbda[:, index],
            ridge_scale=None if self.ridge_scale is None else self.ridge_scale[:, index],
            memo=None,
        )

    def with_signal(self, signal: Tensor) -> Self:
        """The problem of another signal of the same shape. It shares the operator."""
        other = replace(self, signal=signal)
        other.__dict__["operator"] = self.operator
        return other

    def to(self, dtype: torch.dtype) -> Self:
        """The same problem in another precision."""
        if dtype == self.signal.dtype:
            return self
        numbers = {name: self.__dict__[name] for name in (*INPUTS, "ridge_scale")}
        return replace(self, **{name: t.to(dtype) for name, t in numbers.items() if t is not None})
