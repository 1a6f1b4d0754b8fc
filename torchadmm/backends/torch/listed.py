"""The dictionary restricted to a list of codes, and the scan that finds the codes worth listing.

Values on a list are rows `(B, width)`, in the order of their places and then of their atoms. So the atoms of
a group stand together, as they do in the codes. Shorter rows end in padding, whose values are zero.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import torch
import torch.nn.functional as F
from torch import Tensor

from ...model.coding_problem import CodingProblem, take_samples
from ...model.geometry import Geometry
from ...tensors.devices import is_on_host
from .blocks import CPU_BLOCK_SIZE, cut, sample_slices
from .compressed_rows import compressed_rows

# The one rule: products go through windows of the signal while those hold at most so many values for each
# code. A further operation costs as much as the second number of values.
WINDOW_VALUES_PER_CODE = 3
OVERHEAD = 1 << 18


def windows_pay(problem: CodingProblem, width: int) -> bool:
    values = len(problem.signal) * width * problem.dictionary[0].numel()
    return bool(problem.grid) and values + OVERHEAD <= WINDOW_VALUES_PER_CODE * math.prod(problem.codes_shape)


@dataclass(frozen=True, eq=False)
class ListedDictionary:
    problem: CodingProblem
    keys: Tensor
    """Each code's place times the number of atoms, plus its atom. Padding has the number of codes."""

    @classmethod
    def of(cls, problem: CodingProblem, chosen: Tensor, group: int = 1) -> "ListedDictionary":
        """`chosen` is boolean, with an axis for samples, one for places, and one for groups of atoms."""
        batch, size, device = len(chosen), chosen[0].numel(), chosen.device
        found = chosen.flatten().nonzero()[:, 0]
        bounds = torch.searchsorted(found, size * torch.arange(batch + 1, device=device))
        width, samples = max(1, int(bounds.diff().amax())), found // size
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
        return self.keys % len(self.problem.dictionary)

    @cached_property
    def places(self) -> Tensor:
        return self.keys // len(self.problem.dictionary) * self.present

    @cached_property
    def _positions(self) -> Tensor:
        """In a sample's flattened codes."""
        return self.atoms * math.prod(self.problem.grid) + self.places

    @property
    def has_windows(self) -> bool:
        return windows_pay(self.problem, self.keys.shape[1])

    def take(
        self,
        values: Tensor,
    ) -> Tensor:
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
        staying, keys = staying.unflatten(1, (-1, group)).any(2), self.keys[:, ::group] // group
        # The sum of booleans is their "or". Padding adds false to the last group.
        chosen.flatten(1).scatter_add_(1, keys.clamp(max=chosen[0].numel() - 1), staying)
        return chosen

    def select(self, samples: Tensor) -> "ListedDictionary":
        return ListedDictionary(self.problem.select(samples), self.keys[samples])

    def to(self, dtype: torch.dtype) -> "ListedDictionary":
        if dtype == self.problem.signal.dtype:
            return self
        other = replace(self, problem=self.problem.to(dtype))
        if self.has_windows:
            other.__dict__.update(_windows=self._windows, _short_windows=self._short_windows)
        return other

    def synthesize(self, rows: Tensor) -> Tensor:
        if not self.has_windows:
            return self.problem.operator.synthesize(self.dense(rows))
        signal = self.problem.signal
        flat = rows.new_zeros(len(rows), signal[0].numel() + self._spare)
        flat.scatter_add_(
            1, self._windows, torch.mul(self._filters, rows[..., None], out=self._room).flatten(1)
        )
        return flat[:, : signal[0].numel()].view(signal.shape)

    def analyze(self, signal: Tensor) -> Tensor:
        if not self.has_windows:
            return self.take(self.problem.operator.analyze(signal))
        if is_on_host(signal):
            return (self._matrix @ self._flat(signal).flatten()).view(self.keys.shape)
        return self._under_filters(signal).mul_(self._filters).sum(2)

    def outer(self, rows: Tensor, signal: Tensor) -> Tensor:
        """The gradient of ⟨D·rows, signal⟩ with respect to the dictionary."""
        if not self.has_windows:
            return self.problem.operator.outer(self.dense(rows), signal)
        products = self._under_filters(signal).mul_(rows[..., None]).flatten(0, 1)
        total = products.new_zeros(len(self.problem.dictionary), products.shape[1])
        return total.index_add_(0, self.atoms.flatten(), products).view(self.problem.dictionary.shape)

    @property
    def _spare(self) -> int:
        """One value past the signal's end stands for all zeros of the padding."""
        return int(self.problem.geometry is not None and not self.problem.geometry.circular)

    def _flat(self, signal: Tensor) -> Tensor:
        return F.pad(signal.flatten(1), (0, 1)) if self._spare else signal.flatten(1)

    def _under_filters(self, signal: Tensor) -> Tensor:
        return self._flat(signal).gather(1, self._windows).view_as(self._filters)

    @cached_property
    def _filters(self) -> Tensor:
        """`(B, width, taps)`"""
        atoms = self.problem.dictionary.flatten(1)
        return F.embedding(self.atoms.masked_fill(~self.present, len(atoms)), F.pad(atoms, (0, 0, 0, 1)))

    @cached_property
    def _room(self) -> Tensor:
        """For the products. A CPU would take longer to map new memory than to fill it."""
        return torch.empty_like(self._filters)

    @cached_property
    def _windows(self) -> Tensor:
        return self._short_windows.long()

    @cached_property
    def _short_windows(self) -> Tensor:
        """`(B, width·taps)`: the value of the flattened signal that lies under each tap."""
        problem, device = self.problem, self.keys.device
        geometry, size = problem.geometry or _periodic_geometry(problem), problem.signal[0].numel()
        numbers = torch.arange(-size, 0, dtype=torch.int32, device=device).view(1, *problem.signal.shape[1:])
        source = geometry.padded(numbers)[0].contiguous() + size
        (atoms, channels, *kernel), strides = problem.dictionary.shape, source.stride()
        steps = [stride * step for stride, step in zip(strides[1:], geometry.stride, strict=True)]
        gaps = [stride * gap for stride, gap in zip(strides[1:], geometry.dilation, strict=True)]
        starts = _offsets(problem.grid, steps, device)[self.places]
        if geometry.groups > 1:
            starts += (self.atoms // (atoms // geometry.groups) * channels * strides[0]).int()
        taps = _offsets((channels, *kernel), [strides[0], *gaps], device)
        return source.flatten().index_select(0, (starts[..., None] + taps).flatten()).view(len(starts), -1)

    @cached_property
    def _matrix(self) -> Tensor:
        """Dᵀ, for a CPU."""
        (batch, width, taps), size = self._filters.shape, self.problem.signal[0].numel() + self._spare
        dtype = torch.int32 if batch * max(size, width * taps) < 1 << 31 else torch.int64
        columns = self._short_windows + size * torch.arange(batch, dtype=dtype, device="cpu")[:, None]
        return compressed_rows(columns.reshape(batch * width, taps), self._filters, batch * size)


def by_place(values: Tensor, group: int) -> Tensor:
    """A view of codes as `(B, places, groups, group)`."""
    return values.reshape(*values.shape[:2], -1).transpose(1, 2).unflatten(2, (-1, group))


def support_of(codes: Tensor, group: int = 1) -> Tensor:
    """As `ListedDictionary.of` takes it."""
    grouped = by_place(codes.bool(), group)
    return grouped[..., 0] if group == 1 else grouped.any(3)


def _offsets(sizes: tuple[int, ...], steps: list[int], device: torch.device) -> Tensor:
    total = torch.zeros((), dtype=torch.int32, device=device)
    for size, step in zip(sizes, steps, strict=True):
        total = total[..., None] + step * torch.arange(size, dtype=torch.int32, device=device)
    return total.flatten()


def _periodic_geometry(problem: CodingProblem) -> Geometry:
    kernel = tuple(problem.dictionary.shape[2:])
    ones = (1,) * len(kernel)
    return Geometry(kernel, ones, ones, (0,) * len(kernel), tuple(k - 1 for k in kernel), 1, True)


def scan(problem: CodingProblem, signal: Tensor) -> Iterator[tuple[slice, slice, Tensor, Tensor]]:
    """Dᵀ·signal in parts that stay in a CPU's cache.

    Yields a part's samples, its places, how hard its codes are pulled, and their λ.
    """
    operator, grid, thresholds = problem.operator, problem.grid, problem.thresholds
    in_strips = bool(grid) and problem.geometry is None and operator.direct
    rows = max(1, CPU_BLOCK_SIZE * grid[0] // problem.codes_per_sample) if in_strips else 0
    for samples in sample_slices(problem, len(signal)):
        lmbda = take_samples(thresholds, samples)
        if not in_strips:
            yield samples, slice(None), _pull(problem, operator.analyze(signal[samples])), lmbda
            continue
        line = math.prod(grid[1:])
        for strip in cut(grid[0], rows):
            pull = _pull(problem, operator.analyze_rows(signal[samples], strip))
            places = slice(strip.start * line, strip.stop * line)
            yield samples, places, pull, lmbda if lmbda.shape[2] == 1 else lmbda[:, :, strip]


def _pull(problem: CodingProblem, correlation: Tensor) -> Tensor:
    return correlation.relu_() if problem.nonnegative else correlation.abs_()


def likely_codes(
    problem: CodingProblem, multiplier: Tensor, least: float, near: float, group: int = 1
) -> Tensor:
    """Those pulled by over `least` times their λ, and by `near` times as much as any code at their place.

    The result is what `ListedDictionary.of` takes.
    """
    shape = len(multiplier), math.prod(problem.grid), len(problem.dictionary) // group
    chosen = multiplier.new_empty(shape, dtype=torch.bool)
    for samples, places, pull, lmbda in scan(problem, multiplier):
        grouped = by_place(
            pull.mul_(lmbda.clamp(min=torch.finfo(pull.dtype).tiny ** 0.4).reciprocal()), group
        )
        shares = grouped[..., 0] if group == 1 else grouped.square_().sum(3).sqrt_()
        bar = (near * shares.amax(2, keepdim=True)).clamp_(min=least)
        torch.gt(shares, bar, out=chosen[samples, places])
    return chosen
