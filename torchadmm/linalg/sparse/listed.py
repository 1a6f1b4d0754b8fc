"""The dictionary restricted to a list of codes, and the scan that finds the codes worth listing.

Values on a list are rows `(B, width)`, in the order of their places and then of their atoms. So the atoms of
a group stand together, as they do in the codes. Shorter rows end in padding, whose values are zero.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ...core.budget import PASS, TRANSFORM, call_price
from ...model.coding_problem import CodingProblem
from ...model.costs import direct_work_per_code
from ...model.fft_products import PeriodicProducts, WrappedProducts
from ...model.operators import ConvOperator
from ...model.periodic import PeriodicForm, has_periodic_form
from ...model.problem_data import take_samples
from ...model.slices import CPU_BLOCK_SIZE, cut, sample_slices
from .runs import Runs, run_and_cuts
from .windows import Windows

# The work of D and Dᵀ on a list: its calls, and the work for each piece and each value of a code's filter.
CALLS = 100
PER_PIECE = 3 * PASS
PER_VALUE = 0.3 * PASS
# Off a CPU, each window and each filter is copied before they are multiplied.
PER_COPIED_VALUE = 3 * PASS


def windows_pay(problem: CodingProblem, width: int) -> bool:
    """Whether a convolution's products take less work on a list of this width than on all codes."""
    return bool(problem.grid) and _windows_work(problem, width) < work_on_all_codes(problem)


def work_on_all_codes(problem: CodingProblem) -> float:
    """The estimated work of a convolution's D and Dᵀ on all codes."""
    if problem.geometry is None:
        per_code = 2 * TRANSFORM + PASS * problem.signal.shape[1]
    else:
        per_code = min(direct_work_per_code(problem), _periodic_work(problem))
    return per_code * math.prod(problem.codes_shape)


def _periodic_work(problem: CodingProblem) -> float:
    if not has_periodic_form(problem):
        return math.inf
    form = PeriodicForm.of(problem)
    atoms = len(problem.dictionary)
    channels = problem.signal.shape[1] * math.prod(form.folds)
    per_place = (2 * TRANSFORM + 4 * PASS) * (atoms + channels) + 4 * PASS * atoms * channels
    return per_place * math.prod(form.grid) / problem.codes_per_sample


def _windows_work(problem: CodingProblem, width: int) -> float:
    run, cuts = run_and_cuts(problem)
    kernel = problem.placing.kernel
    per_value = PER_VALUE if problem.signal.device.type == "cpu" else PER_COPIED_VALUE
    per_code = PER_PIECE * math.prod(kernel[:-1]) * cuts + per_value * problem.dictionary[0].numel()
    copies = problem.signal.numel() * (4 + math.prod(kernel[1:]) / 2) + run * problem.dictionary.numel() / 2
    return CALLS * call_price(problem.signal.device) + PASS * copies + len(problem.signal) * width * per_code


@dataclass(frozen=True, eq=False)
class ListedDictionary:
    problem: CodingProblem
    keys: Tensor
    """Each code's place times the number of atoms, plus its atom. Padding has the number of codes."""

    @classmethod
    def of(cls, problem: CodingProblem, chosen: Tensor, group: int = 1) -> "ListedDictionary":
        """`chosen` is boolean, with an axis for samples, one for places, and one for groups of atoms."""
        batch = len(chosen)
        size = chosen[0].numel()
        device = chosen.device
        found = chosen.flatten().nonzero()[:, 0]
        bounds = torch.searchsorted(found, size * torch.arange(batch + 1, device=device))
        width = max(1, int(bounds.diff().amax()))
        samples = found // size
        slots = samples * width + torch.arange(len(found), device=device) - bounds[samples]
        keys = found.new_full((batch * width,), size).index_copy_(0, slots, found % size)
        keys = group * keys.view(batch, width, 1) + torch.arange(group, device=device)
        return cls(problem, keys.flatten(1).clamp_(max=problem.codes_per_sample))

    @classmethod
    def on_support(cls, problem: CodingProblem, codes: Tensor, group: int = 1) -> "ListedDictionary":
        return cls.of(problem, support_of(codes, group), group)

    @cached_property
    def present(self) -> Tensor:
        return self.keys < self.problem.codes_per_sample

    @cached_property
    def atoms(self) -> Tensor:
        return self.keys % self.problem.n_atoms

    @cached_property
    def places(self) -> Tensor:
        return self.keys // self.problem.n_atoms * self.present

    @cached_property
    def _positions(self) -> Tensor:
        """In a sample's flattened codes."""
        return self.atoms * math.prod(self.problem.grid) + self.places

    @cached_property
    def has_windows(self) -> bool:
        return windows_pay(self.problem, self.keys.shape[1])

    @cached_property
    def ridge(self) -> Tensor:
        """Each code's l2."""
        return self.take(self.problem.per_atom(self.problem.ridge_per_atom))

    def take(self, values: Tensor) -> Tensor:
        """The rows of values that broadcast against the codes."""
        batch, atoms = self.problem.codes_shape[:2]
        if math.prod(values.shape[2:]) == 1:
            rows = values.flatten(1).expand(batch, atoms).gather(1, self.atoms)
        else:
            whole = values.expand(-1, *self.problem.codes_shape[1:]).flatten(1)
            rows = whole.expand(batch, -1).gather(1, self._positions)
        return rows.masked_fill_(~self.present, 0)

    def dense(self, rows: Tensor) -> Tensor:
        codes = rows.new_zeros(len(rows), self.problem.codes_per_sample)
        return codes.scatter_add_(1, self._positions, rows).view(self.problem.codes_shape)

    def carried(self, other: "ListedDictionary", *rows: Tensor) -> list[Tensor]:
        """Rows of another list, on this one. Codes that are new get zeros."""
        where = torch.searchsorted(other.keys, self.keys).clamp_(max=other.keys.shape[1] - 1)
        known = other.keys.gather(1, where) == self.keys
        return [torch.where(known, values.gather(1, where), 0.0) for values in rows]

    def marked(self, chosen: Tensor, staying: Tensor) -> Tensor:
        """`chosen`, to which the groups of these listed codes are added in place."""
        group = self.problem.codes_per_sample // chosen[0].numel()
        staying = staying.unflatten(1, (-1, group)).any(2)
        keys = self.keys[:, ::group] // group
        # The sum of booleans is their "or". Padding adds false to the last group.
        chosen.flatten(1).scatter_add_(1, keys.clamp(max=chosen[0].numel() - 1), staying)
        return chosen

    def select(self, samples: Tensor) -> "ListedDictionary":
        part = ListedDictionary(self.problem.select(samples), self.keys[samples])
        if "_on_all_codes" in self.__dict__:
            part.__dict__.update(_on_all_codes=self._on_all_codes)
        return part

    def to(self, dtype: torch.dtype) -> "ListedDictionary":
        if dtype == self.problem.signal.dtype:
            return self
        other = replace(self, problem=self.problem.to(dtype))
        if self.has_windows:
            other.__dict__.update(_windows=self._windows, _runs=self._runs)
        return other

    def synthesize(self, rows: Tensor) -> Tensor:
        if self.has_windows:
            return self._runs.synthesize(self._pieces, rows)
        return self._on_all_codes.synthesize(self.dense(rows))

    def analyze(self, signal: Tensor) -> Tensor:
        if self.has_windows:
            return self._windows.analyze(self._filters, signal)
        return self.take(self._on_all_codes.analyze(signal))

    def normal(self, rows: Tensor) -> Tensor:
        """`analyze` after `synthesize`. By FFT, the signal between them need not be formed."""
        if self.has_windows or not isinstance(self._on_all_codes, WrappedProducts):
            return self.analyze(self.synthesize(rows))
        return self.take(self._on_all_codes.normal(self.dense(rows)))

    def outer(self, rows: Tensor, signal: Tensor) -> Tensor:
        """The gradient of ⟨D·rows, signal⟩ with respect to the dictionary."""
        if self.has_windows:
            return self._windows.outer(rows, signal)
        return self.problem.operator.outer(self.dense(rows), signal)

    def as_matrix(self, kept: Tensor) -> Tensor:
        """`(B, width, kept)`: the listed atoms at these places of the flattened signal."""
        problem = self.problem
        batch, width = self.keys.shape
        height = kept.shape[1]
        if not problem.grid:
            return problem.dictionary[self.atoms[..., None], kept[:, None]] * self.present[..., None]
        # Column zero takes all that is not kept.
        numbers = torch.arange(1, height + 1, device=kept.device).expand_as(kept)
        numbers = kept.new_zeros(batch, problem.signal[0].numel()).scatter_(1, kept, numbers)
        columns = self._windows.under(numbers.view_as(problem.signal))
        filters = self._filters[self._located[0]]
        return filters.new_zeros(batch, width, height + 1).scatter_add_(2, columns, filters)[..., 1:]

    @cached_property
    def _on_all_codes(self) -> Any:
        """By FFT if the convolution is periodic, or its filters too long or few for direct products."""
        problem = self.problem
        if problem.geometry is None:
            return WrappedProducts(problem.operator) if problem.grid else problem.operator
        if direct_work_per_code(problem) <= _periodic_work(problem):
            return problem.operator
        return PeriodicProducts(problem.dictionary, PeriodicForm.of(problem))

    @cached_property
    def _located(self) -> tuple[Tensor, Tensor, Tensor]:
        """Atoms, places and planes. Padding gets a zero atom, and is spread so that no run sums it all."""
        batch, width = self.keys.shape
        device = self.keys.device
        count = self.problem.n_atoms
        groups = self.problem.placing.groups
        anywhere = torch.arange(width, device=device) % math.prod(self.problem.grid)
        planes = groups * torch.arange(batch, device=device)[:, None] + self.atoms // (count // groups)
        return self.atoms.masked_fill(~self.present, count), self.places.where(self.present, anywhere), planes

    @cached_property
    def _windows(self) -> Windows:
        return Windows(self.problem, *self._located)

    @cached_property
    def _filters(self) -> Tensor:
        return self._windows.table(self.problem.dictionary)

    @cached_property
    def _runs(self) -> Runs:
        return Runs(self.problem, *self._located)

    @cached_property
    def _pieces(self) -> Tensor:
        return self._runs.table(self.problem.dictionary)


def by_place(values: Tensor, group: int) -> Tensor:
    """A view of codes as `(B, places, groups, group)`."""
    return values.reshape(*values.shape[:2], -1).transpose(1, 2).unflatten(2, (-1, group))


def support_of(codes: Tensor, group: int = 1) -> Tensor:
    """As `ListedDictionary.of` takes it."""
    grouped = by_place(codes.bool(), group)
    return grouped[..., 0] if group == 1 else grouped.any(3)


def scan(problem: CodingProblem, signal: Tensor) -> Iterator[tuple[slice, slice, Tensor, Tensor]]:
    """Dᵀ·signal in parts that stay in a CPU's cache.

    Yields a part's samples, its places, its correlations' magnitudes, and their λ.
    """
    operator = problem.operator
    grid = problem.grid
    thresholds = problem.thresholds
    in_strips = isinstance(operator, ConvOperator) and operator.direct
    for samples in sample_slices(problem):
        lmbda = take_samples(thresholds, samples)
        if not in_strips:
            yield samples, slice(None), _magnitude(problem, operator.analyze(signal[samples])), lmbda
            continue
        line = math.prod(grid[1:])
        for strip in cut(problem, grid[0], problem.codes_per_sample // grid[0]):
            correlation = _magnitude(problem, operator.analyze_rows(signal[samples], strip))
            places = slice(strip.start * line, strip.stop * line)
            yield samples, places, correlation, lmbda if lmbda.shape[2] == 1 else lmbda[:, :, strip]


def _magnitude(problem: CodingProblem, correlation: Tensor) -> Tensor:
    return correlation.relu_() if problem.nonnegative else correlation.abs_()


def correlation_peaks(problem: CodingProblem) -> tuple[Tensor, Tensor]:
    """`CodingProblem.correlation_peaks`, which on a CPU needs no array of all the codes here."""
    if not problem.signal.is_cpu or math.prod(problem.codes_shape) <= CPU_BLOCK_SIZE:
        return problem.correlation_peaks()
    peak, excess = problem.signal.new_full((2, len(problem.signal)), -math.inf)
    for samples, places, correlation, lmbda in scan(problem, problem.signal):
        axes = tuple(range(1, correlation.ndim))
        if problem.allowed is not None:
            correlation *= problem.allowed.flatten()[places].view(correlation.shape[2:])
        own = correlation.amax(axes)
        over = own - lmbda.flatten() if lmbda[0].numel() == 1 else correlation.sub_(lmbda).amax(axes)
        peak[samples] = peak[samples].maximum(own)
        excess[samples] = excess[samples].maximum(over)
    return peak, excess


def likely_codes(
    problem: CodingProblem, multiplier: Tensor, least: float, near: float, group: int = 1
) -> Tensor:
    """Those whose correlation exceeds `least` times their λ, and `near` times any other at their place.

    The result is what `ListedDictionary.of` takes.
    """
    shape = len(multiplier), math.prod(problem.grid), len(problem.dictionary) // group
    chosen = multiplier.new_empty(shape, dtype=torch.bool)
    for samples, places, correlation, lmbda in scan(problem, multiplier):
        lmbda = lmbda.clamp(min=torch.finfo(correlation.dtype).tiny ** 0.4)
        own_least = correlation.new_full((), least)
        if lmbda[0].numel() == 1:  # Spares a pass over the codes.
            own_least = least * lmbda.view(-1, 1, 1)
        else:
            correlation *= lmbda.reciprocal()
        grouped = by_place(correlation, group)
        shares = grouped[..., 0] if group == 1 else grouped.square_().sum(3).sqrt_()
        bar = (near * shares.amax(2, keepdim=True)).clamp_(min=own_least) if near else own_least
        torch.gt(shares, bar, out=chosen[samples, places])
    return chosen
