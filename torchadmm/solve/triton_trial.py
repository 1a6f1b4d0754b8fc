"""Tiny problems on which a solve's kernels must give torch's results, before they are trusted with it."""

import math
from collections.abc import Callable
from dataclasses import replace
from pkgutil import resolve_name
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..admm.interface import Setup
from ..admm.iteration import Iteration
from ..admm.steps.factorised.step import FactorisedStep
from ..admm.steps.factorised.triton.convolution import Tiled, tile_for
from ..admm.steps.factorised.triton.matrix_kernel import RANKS
from ..admm.steps.linearised.step import LinearisedStep
from ..admm.steps.protocol import Step
from ..linalg.support_system import TorchSupportSystem
from ..linalg.triton.support_system import FusedSupportSystem
from ..model.coding_problem import CodingProblem
from ..model.outcome import Status
from ..model.settings import Settings
from ..model.solvers import ADMM
from ..progress import Suggestion

SETTINGS = Settings(ADMM(rtol=0, max_iter=6))
PERIOD = 3
# TF32 products would be further off than this.
MOST_ERROR = 2e-4


class Trial(NamedTuple):
    """A comparison with torch that compiles the same kernels as a user's problem."""

    make: Any
    """What makes the step, or the class of the system on a support."""
    shape: tuple[int, ...]
    """The dictionary's."""
    is_masked: bool
    is_direct: bool
    device: torch.device

    @classmethod
    def of(cls, problem: CodingProblem, kernels: str) -> "Trial":
        make = resolve_name(kernels)
        is_masked = problem.observed is not None
        shape: tuple[int, ...] = 17, 1, 3, 3
        if make is Tiled:  # Its kernel is compiled for the filters' shape.
            shape = tile_for(problem.n_atoms) - 3, *problem.dictionary.shape[1:]
        elif not problem.grid:
            rank = problem.channels if is_masked else min(problem.dictionary.shape)
            rank = next((most for most in RANKS if most >= rank), RANKS[0])
            shape = rank - 3, rank
        return cls(make, shape, is_masked, problem.geometry is not None, problem.signal.device)

    @torch.no_grad()
    def mismatch(self) -> str | None:
        """Run the trial, and describe how it fails."""
        problem = self._problem()
        if self.make is FusedSupportSystem:
            found, expected = (_on_support(kind, problem) for kind in (self.make, TorchSupportSystem))
        else:
            plain = LinearisedStep.of if self.is_direct else FactorisedStep
            found, expected = (_iterated(make, problem) for make in (self.make, plain))
        error = float((found - expected).norm() / expected.norm())
        return (
            None if error <= MOST_ERROR else f"{self.make.__qualname__} differs from torch's by {error:.1g}"
        )

    def _problem(self) -> CodingProblem:
        generator = torch.Generator().manual_seed(0)
        atoms, signal = (
            torch.randn(size, generator=generator, dtype=torch.float32, device="cpu").to(self.device)
            for size in (self.shape, (2, self.shape[1], *(side + 6 for side in self.shape[2:])))
        )
        lmbda = signal.new_full((1,) * signal.ndim, 0.5)
        observed = signal < 2 if self.is_masked else None
        problem = CodingProblem(signal * (signal < 2), atoms / math.sqrt(atoms[0].numel()), lmbda, observed)
        return replace(problem, geometry=problem.placing) if self.is_direct else problem


def _setup(problem: CodingProblem) -> Setup:
    one = problem.signal.new_ones(problem.n_samples)
    status = torch.full_like(one, Status.MAX_ITER, dtype=torch.long)
    size = problem.codes_per_sample
    return Setup(Suggestion(one, one, one, one, one), status, size, size, PERIOD)


def _iterated(make: Callable[..., Step], problem: CodingProblem) -> Tensor:
    step = make(problem, SETTINGS)
    iteration = Iteration(step, None, None)
    outcome = step.loop(iteration, _setup(problem), SETTINGS.solver, is_observed=False).run()
    return torch.cat([iteration.codes().flatten(), outcome.rho])


def _on_support(kind: type[TorchSupportSystem], problem: CodingProblem) -> Tensor:
    system = kind.on_support(problem, problem.operator.analyze(problem.signal).relu())
    return system.iterate(None, [system.x], 0.0, 2)[0][0]
