"""A problem with explicit atoms of unit norm in float64, as the active-set methods want it."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...core.devices import for_linear_algebra, precise_dtype
from ...model.coding_problem import CodingProblem
from ...model.problem_data import take_samples

# A code's condition may be off by these shares of ‖s‖ + ‖x‖₁, which is rounding, and of its λ.
ROUNDING = 2e-15
SHARE_OF_LMBDA = 1e-10
# Where rounding keeps a method from getting on, the first tolerance doubles, up to this factor.
MOST_LOOSENESS = 300.0
# Codes that sum to more than the first times ‖s‖ cancel. An atom at the edge of its tolerance may then
# matter, and past the second so may the support's own tolerance.
CANCELLING = 10.0
SINGULAR = 1e6
HIDDEN_ENERGY = 1e-3


class DenseLasso(NamedTuple):
    """A batch of lassos. Its codes are the problem's codes times `lengths`."""

    atoms: Tensor
    """`(M, N)`, with `‖atom‖² + ridge` equal to one or zero.

    Where each sample has atoms of its own, this and the next two have a first axis of samples.
    """
    lengths: Tensor
    """`(M,)`: the problem's codes and λ are these atoms' codes over it, and their λ times it."""
    ridge: Tensor
    signal: Tensor
    observed: Tensor | None
    """The weights of the signal's values, from zero to one."""
    lmbda: Tensor
    """The problem's, with one row or a row per sample."""
    nonnegative: bool
    noise: float
    """A part of an atom that is shorter than this is the rounding error of an FFT."""
    has_ridge: bool
    least: float = 0.0
    """The objective counts as at least this share of ‖s‖²/2."""
    kept: dict[bool, Any] | None = None
    """Room for what follows from the atoms alone. For a frozen dictionary it outlives the call."""
    is_subset: bool = False
    """Whether these are some atoms of many. Then the codes may be far off, and the residuals are wanted."""

    @classmethod
    def of(cls, problem: CodingProblem, dtype: torch.dtype = torch.float64) -> "DenseLasso":
        """The problem on all its atoms. A convolution becomes a matrix, with an atom for each code.

        Atoms that all samples share come in `dtype`.
        """
        if problem.dictionary.ndim > problem.signal.ndim:
            return cls.of_each(problem, None)
        lmbda = problem.thresholds
        if problem.grid:
            lmbda = lmbda.expand(-1, *problem.codes_shape[1:]).flatten(1)
        signal = problem.signal.flatten(1)
        observed = problem.mask_or_weights
        observed = None if observed is None else for_linear_algebra(observed.flatten(1))
        gain = None
        if (
            problem.weights is not None
            and observed is not None
            and (most := observed.nan_to_num().amax()) > 0
        ):
            gain = most.sqrt()
            signal = signal.to(gain.device) * (observed > 0) * gain
            observed = observed / most
        # An FFT leaves rounding error where an atom lies wholly outside the signal.
        noise = 1e-13 if problem.grid else 0.0

        def make() -> tuple[Tensor, Tensor, Tensor, dict[bool, Any]]:
            atoms, lengths, ridge = _unit_atoms(problem, gain, noise)
            return atoms.to(dtype), lengths, ridge, {}

        is_fixed = gain is None and not problem.grid and problem.ridge_scale is None
        atoms, lengths, ridge, kept = (
            problem.recall(("unit atoms", problem.l2, dtype), make) if is_fixed else make()
        )
        given = signal.to(atoms.device), observed, lmbda.to(atoms.device), problem.nonnegative, noise
        return cls(atoms, lengths, ridge, *given, problem.l2 > 0, problem.least_share, kept)

    @classmethod
    def of_each(cls, problem: CodingProblem, chosen: Tensor | None) -> "DenseLasso":
        """A BPDN in which each sample has the atoms that its row of `chosen` names, times its weights.

        With no `chosen`, each has a whole dictionary of its own.

        On the simplex, `‖Dx − s‖ = ‖Ax‖` with atoms `d − s/total`. The non-negative u that minimises
        `‖Au‖² + γ²(Σu − 1)²` is a multiple of the best x, for any γ (Lawson and Hanson, 1974).
        """
        lmbda = problem.lmbda
        ridge = problem.ridge_per_atom
        total = problem.terms.total
        if chosen is None:
            atoms = for_linear_algebra(problem.dictionary.clone(memory_format=torch.contiguous_format))
        else:
            atoms = for_linear_algebra(
                problem.dictionary.index_select(0, chosen.flatten()).unflatten(0, chosen.shape)
            )
            lmbda = lmbda.expand(problem.codes_shape).gather(1, chosen)
            ridge = ridge[chosen]
        signal = for_linear_algebra(problem.signal)
        ridge = for_linear_algebra(ridge)
        lmbda = lmbda.to(atoms.device)
        if total is not None:
            atoms -= signal[:, None] / total
        if problem.mask_or_weights is not None:
            roots = problem.root_weights()
            atoms = atoms.mul_(roots[:, None])
            signal = signal * roots
        energy = torch.linalg.vector_norm(atoms, dim=2).square_().add_(ridge)
        if total is not None:
            gamma = energy.amin(1, keepdim=True).maximum(1e-12 * energy.amax(1, keepdim=True)).sqrt()
            gamma = torch.threshold(gamma, 0.0, 1.0)
            atoms = torch.cat([atoms, gamma.expand_as(energy)[..., None]], 2)
            signal = torch.cat([torch.zeros_like(signal), gamma], 1)
            energy = energy + gamma**2
            lmbda = torch.zeros_like(lmbda)
        lengths = torch.threshold(energy, 0.0, 1.0).sqrt()
        nonnegative = problem.nonnegative or bool(total)
        atoms *= lengths.reciprocal()[..., None]
        return cls(
            atoms,
            lengths,
            ridge / lengths**2,
            signal,
            None,
            lmbda,
            nonnegative,
            0.0,
            problem.l2 > 0,
            problem.least_share,
        )

    def select(self, rows: Tensor) -> "DenseLasso":
        observed = None if self.observed is None else self.observed[rows]
        part = self._replace(
            signal=self.signal[rows], observed=observed, lmbda=take_samples(self.lmbda, rows)
        )
        if self.atoms.ndim == 2:
            return part
        return part._replace(atoms=self.atoms[rows], lengths=self.lengths[rows], ridge=self.ridge[rows])

    def synthesize(self, codes: Tensor) -> Tensor:
        return (codes[:, None] @ self.atoms)[:, 0]

    def analyze(self, signal: Tensor) -> Tensor:
        return (signal[:, None] @ self.atoms.mT)[:, 0]

    def masked(self, signal: Tensor) -> Tensor:
        return signal if self.observed is None else signal * self.observed

    def residual(self, codes: Tensor) -> Tensor:
        return self.masked(self.signal - self.synthesize(codes))

    def nearly_hides_an_atom(self, samples: Tensor) -> Tensor:
        """Which samples' masks leave an atom so little energy that the tolerances no longer suit it."""
        assert self.observed is not None
        seen = self.observed[samples.to(self.atoms.device)] @ self.atoms.square().T + self.ridge
        return ((seen > 0) & (seen < HIDDEN_ENERGY)).any(1).to(samples.device)

    def as_seen_by(self, sample: int) -> "DenseLasso":
        """One sample's problem, with its mask in the atoms."""
        assert self.observed is not None
        atoms = self.atoms * self.observed[sample].sqrt()
        own = slice(sample, sample + 1)
        seen = (atoms.square().sum(1) + self.ridge).sqrt()
        seen = torch.where(seen > self.noise, seen, torch.inf)
        lengths = self.lengths * seen.nan_to_num(posinf=1.0)
        signal = self.signal[own] * self.observed[own].sqrt()
        return self._replace(
            atoms=atoms / seen[:, None],
            lengths=lengths,
            ridge=self.ridge / seen**2,
            signal=signal,
            observed=None,
            kept=None,
            lmbda=take_samples(self.lmbda, own),
        )

    @property
    def largest_support(self) -> int:
        """The most atoms in a support, with room for the dependent ones that a swap holds."""
        count, size = self.atoms.shape[-2:]
        return count if self.has_ridge else min(count, size + 8)


def _unit_atoms(problem: CodingProblem, gain: Tensor | None, noise: float) -> tuple[Tensor, Tensor, Tensor]:
    """The first three fields of a `DenseLasso`. An atom that is no longer than `noise` becomes zero."""
    atoms = problem.dictionary
    ridge = problem.ridge_per_atom
    if problem.grid:
        atoms = _as_matrix(problem.to(precise_dtype(atoms)))
        ridge = ridge.repeat_interleave(math.prod(problem.grid))
    atoms = for_linear_algebra(atoms) if gain is None else for_linear_algebra(atoms) * gain
    ridge = for_linear_algebra(ridge)
    by_filter = (torch.linalg.vector_norm(atoms, dim=1).square() + ridge).sqrt().view(problem.n_atoms, -1)
    live = by_filter > noise * by_filter.amax(1, keepdim=True)
    lengths = torch.where(live, by_filter, 1.0).flatten()
    return (atoms * (live.flatten() / lengths)[:, None]).contiguous(), lengths, ridge / lengths**2


def _as_matrix(problem: CodingProblem) -> Tensor:
    """Write a convolution out as a matrix, from impulses in the codes or the signal, whichever are fewer."""
    signal = problem.signal
    operator = problem.operator
    by_code = problem.codes_per_sample < signal[0].numel()
    shape = problem.codes_shape[1:] if by_code else signal.shape[1:]
    index = torch.arange(math.prod(shape), device=signal.device)
    impulses = ((part[:, None] == index).to(signal.dtype).view(-1, *shape) for part in index.split(64))
    matrix = torch.cat(
        [(operator.synthesize if by_code else operator.analyze)(part).flatten(1) for part in impulses]
    )
    return matrix if by_code else matrix.T
