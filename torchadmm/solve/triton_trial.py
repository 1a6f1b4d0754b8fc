"""Tiny problems on which every kernel must give torch's results, before a device is trusted with any."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import torch
from torch import Tensor

from ..admm.interface import Setup
from ..admm.iteration import Iteration
from ..admm.steps.factorised.step import FactorisedStep
from ..admm.steps.factorised.triton.convolution import Tiled, Transformed
from ..admm.steps.factorised.triton.matrix import SmallMatrix
from ..admm.steps.factorised.triton.matrix_kernel import RANKS
from ..admm.steps.linearised.step import LinearisedStep
from ..admm.steps.linearised.triton import FusedStep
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


def first_mismatch(device: torch.device) -> str | None:
    """Run the trials on a device, and describe the first that fails."""
    for name, found, expected in _comparisons(device):
        error = float((found - expected).norm() / expected.norm())
        if not error <= MOST_ERROR:
            return f"{name} differs from torch's by {error:.1g}"
    return None


def _problem(device: torch.device, shape: tuple[int, ...], grid: tuple[int, ...] = ()) -> CodingProblem:
    generator = torch.Generator().manual_seed(0)
    atoms, signal = (
        torch.randn(size, generator=generator, dtype=torch.float32, device="cpu").to(device)
        for size in (shape, (2, shape[1], *grid))
    )
    return CodingProblem(signal, atoms / math.sqrt(atoms[0].numel()), signal.new_full((1,) * len(shape), 0.5))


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


def _comparisons(device: torch.device) -> Iterator[tuple[str, Tensor, Tensor]]:
    """Give each trial's name, the kernels' result and torch's."""
    # One has a narrow tile of atoms, and the other a wide one.
    grey, colour = (_problem(device, (17 * channels, channels, 3, 3), (9, 10)) for channels in (1, 2))
    colour = replace(colour, observed=colour.signal != colour.signal[0, 0, 0, 0])
    # Tiles need atomic sums.
    convolution = Transformed if torch.are_deterministic_algorithms_enabled() else Tiled
    for problem in (grey, colour):
        yield "CBPDN's iteration", _iterated(convolution, problem), _iterated(FactorisedStep, problem)
    for problem in (_problem(device, (rank - 3, rank)) for rank in RANKS):
        yield "BPDN's iteration", _iterated(SmallMatrix, problem), _iterated(FactorisedStep, problem)
    direct = replace(grey, geometry=grey.placing)
    yield "the linearised step", _iterated(FusedStep.of, direct), _iterated(LinearisedStep.of, direct)

    codes = grey.operator.analyze(grey.signal).relu()
    systems = (kind.on_support(grey, codes) for kind in (FusedSupportSystem, TorchSupportSystem))
    found, expected = (system.iterate(None, [system.x], 0.0, 2)[0][0] for system in systems)
    yield "the solve on a support", found, expected
