"""A problem with explicit atoms of unit norm in float64, as the active-set methods want it."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .coding_problem import CodingProblem
from .devices import for_linear_algebra, precise_dtype

# A code's condition holds if it is off by at most these shares of ‖s‖ + ‖x‖₁, which is rounding, and of its λ.
ROUNDING, SHARE_OF_LMBDA = 2e-15, 1e-10
# Where rounding keeps a method from getting on, the first tolerance doubles, up to this factor.
MOST_LOOSENESS = 300.0


class DenseLasso(NamedTuple):
    atoms: Tensor
    """`(M, N)`, with `‖atom‖² + ridge` equal to one or zero."""
    lengths: Tensor
    """`(M,)`: the problem's codes and λ are these atoms' codes over it, and their λ times it."""
    ridge: Tensor
    signal: Tensor
    observed: Tensor | None
    lmbda: Tensor
    """The problem's, with one row or a row per sample."""
    nonnegative: bool

    @classmethod
    def of(cls, problem: CodingProblem) -> "DenseLasso":
        """A convolution becomes a matrix, with an atom for each code."""
        atoms, lmbda, ridge = problem.dictionary, problem.thresholds, problem.ridge_per_atom
        if problem.grid:
            precise, shape = problem.to(precise_dtype(atoms)), problem.signal.shape[1:]
            impulses = torch.eye(shape.numel(), dtype=precise.signal.dtype, device=atoms.device).view(
                -1, *shape
            )
            atoms = torch.cat([precise.operator.analyze(part).flatten(1) for part in impulses.split(64)]).T
            lmbda = lmbda.expand(-1, *problem.codes_shape[1:]).flatten(1)
            ridge = ridge.repeat_interleave(math.prod(problem.grid))
        atoms, ridge = for_linear_algebra(atoms), for_linear_algebra(ridge)
        lengths = (torch.linalg.vector_norm(atoms, dim=1).square() + ridge).sqrt()
        # An FFT leaves rounding error where an atom lies wholly outside the signal.
        live = lengths > (1e-13 * lengths.view(len(problem.dictionary), -1).amax(1)).repeat_interleave(
            math.prod(problem.grid)
        )
        lengths = torch.where(live, lengths, 1.0)
        observed = None if problem.observed is None else problem.observed.flatten(1).to(atoms.device)
        signal, lmbda = (values.to(atoms.device) for values in (problem.signal.flatten(1), lmbda))
        scaled = (atoms * (live / lengths)[:, None]).contiguous()
        return cls(scaled, lengths, ridge / lengths**2, signal, observed, lmbda, problem.nonnegative)

    @property
    def largest_support(self) -> int:
        """With room for the dependent atoms that a swap holds for a moment."""
        count, size = self.atoms.shape
        return count if self.ridge.any() else min(count, size + 8)


class Finished(NamedTuple):
    """One value per sample."""

    certified: Tensor
    violation: Tensor
    """The most by which a condition is off, over ‖s‖."""
    rounding_loss: Tensor
    """At least what the codes' dtype adds to the objective, over the objective."""
