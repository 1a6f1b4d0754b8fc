"""The dictionary restricted to a list of codes, and the scan that finds the codes worth listing.

Values on a list are rows `(B, width)`, in the order of their places and then of their atoms. So the atoms of
a group stand together, as they do in the codes. Shorter rows end in padding, whose values are zero.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..core.budget import LOOP
from ..model.coding_problem import CodingProblem
from ..model.costs import iteration_work
from ..model.periodic import has_periodic_form
from ..model.problem_data import take_samples
from ..model.slices import sample_slices


@dataclass(frozen=True, eq=False)
class ListedDictionary:
    """D on a list of codes. Its products run on numba's kernels where those are quicker, or on all codes."""

    problem: CodingProblem
    keys: Tensor
    """Each code's place times the number of atoms, plus its atom. Padding has the number of codes."""
    backend: str = "torch"

    @classmethod
    def of(cls, problem: CodingProblem, chosen: Tensor, group: int, backend: str) -> "ListedDictionary":
        """List the `chosen` codes. That is boolean, with an axis for samples, for places and for groups."""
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
        return cls(problem, keys.flatten(1).clamp_(max=problem.codes_per_sample), backend)

    @classmethod
    def on_support(
        cls, problem: CodingProblem, codes: Tensor, group: int = 1, backend: str = "torch"
    ) -> "ListedDictionary":
        """List the groups that have a non-zero code."""
        grouped = by_place(codes.bool(), group)
        return cls.of(problem, grouped[..., 0] if group == 1 else grouped.any(3), group, backend)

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
    def ridge(self) -> Tensor:
        """Each code's l2."""
        return self.take(self.problem.per_atom(self.problem.ridge_per_atom))

    def take(self, values: Tensor) -> Tensor:
        """The rows of the listed codes, from values that broadcast against the codes."""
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

    def carried(self, other: "ListedDictionary", rows: Tensor) -> Tensor:
        """Move rows from another list to this one. Codes that are new get zeros."""
        where = torch.searchsorted(other.keys, self.keys).clamp_(max=other.keys.shape[1] - 1)
        return torch.where(other.keys.gather(1, where) == self.keys, rows.gather(1, where), 0.0)

    def marked(self, chosen: Tensor, staying: Tensor) -> Tensor:
        """Add the groups of the `staying` listed codes to `chosen`, in place."""
        group = self.problem.codes_per_sample // chosen[0].numel()
        staying = staying.unflatten(1, (-1, group)).any(2)
        keys = self.keys[:, ::group] // group
        # The sum of booleans is their "or". Padding adds false to the last group.
        chosen.flatten(1).scatter_add_(1, keys.clamp(max=chosen[0].numel() - 1), staying)
        return chosen

    def select(self, samples: Tensor) -> "ListedDictionary":
        return replace(self, problem=self.problem.select(samples), keys=self.keys[samples])

    def to(self, dtype: torch.dtype) -> "ListedDictionary":
        return self if dtype == self.problem.dtype else replace(self, problem=self.problem.to(dtype))

    def synthesize(self, rows: Tensor) -> Tensor:
        if self.compiled:
            return self.compiled.synthesize(rows)
        return self.problem.operator.synthesize(self.dense(rows))

    def analyze(self, signal: Tensor) -> Tensor:
        if self.compiled:
            return self.compiled.analyze(signal)
        return self.take(self.problem.operator.analyze(signal))

    def outer(self, rows: Tensor, signal: Tensor) -> Tensor:
        """The gradient of ⟨D·rows, signal⟩ with respect to the dictionary."""
        if self.compiled:
            return self.compiled.outer(rows, signal)
        return self.problem.operator.outer(self.dense(rows), signal)

    def as_matrix(self, kept: Tensor) -> Tensor:
        """The listed atoms at these places of the flattened signal, as `(B, width, kept)`."""
        problem = self.problem
        if not problem.grid:
            return problem.dictionary[self.atoms[..., None], kept[:, None]] * self.present[..., None]
        # Each kept value of the signal gets a column. Column zero takes all the others.
        numbers = torch.arange(1, kept.shape[1] + 1, device=kept.device).expand_as(kept)
        numbers = kept.new_zeros(len(kept), problem.values_per_sample).scatter_(1, kept, numbers)
        geometry = problem.placing
        samples = torch.arange(len(kept), device=kept.device)[:, None]
        groups = self.atoms * geometry.groups // problem.n_atoms
        windows = geometry.windows(numbers.view_as(problem.signal))
        index: list[Any] = [samples, groups, slice(None), *torch.unravel_index(self.places, problem.grid)]
        columns = windows[*index].flatten(2)
        filters = problem.dictionary.flatten(1)[self.atoms] * self.present[..., None]
        return filters.new_zeros(*self.keys.shape, kept.shape[1] + 1).scatter_add_(2, columns, filters)[
            ..., 1:
        ]

    @cached_property
    def compiled(self) -> Any:
        """The kernels' products, if they can run and take less work than those on all codes."""
        problem = self.problem
        if self.backend != "numba" or not problem.grid or not has_periodic_form(problem):
            return None
        taps = problem.channels * math.prod(problem.placing.reach)
        if LOOP * taps * self.keys.shape[1] > iteration_work(problem):
            return None
        from .numba.listed_products import ListedProducts

        return ListedProducts(problem, self.atoms, self.places, self.present)


def by_place(values: Tensor, group: int) -> Tensor:
    """A view of codes as `(B, places, groups, group)`."""
    return values.reshape(*values.shape[:2], -1).transpose(1, 2).unflatten(2, (-1, group))


def likely_codes(problem: CodingProblem, multiplier: Tensor, share: float, group: int) -> Tensor:
    """Mark the groups of codes whose correlation exceeds this share of their λ, for `ListedDictionary.of`."""
    lmbda = problem.thresholds.clamp(min=torch.finfo(problem.dtype).tiny ** 0.4)
    parts = []
    for samples in sample_slices(problem):
        correlation = problem.magnitude(problem.operator.analyze(multiplier[samples])).relu_()
        shares = by_place(correlation.div_(take_samples(lmbda, samples)), group)
        parts.append((shares[..., 0] if group == 1 else shares.square_().sum(3).sqrt_()) > share)
    return torch.cat(parts).contiguous()
