"""Tiny problems on which every kernel must give torch's results, before a device is trusted with any."""

import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from ..admm.interface import Setup
from ..admm.loop import Loop
from ..admm.progress import Suggestion
from ..admm.steps.factorised.lasso import TorchIteration
from ..admm.steps.factorised.triton.balancing import with_fused_policy
from ..admm.steps.factorised.triton.convolution import TiledConvolution, TransformedConvolution
from ..admm.steps.factorised.triton.matrix import SmallMatrix, UnattendedLoop
from ..admm.steps.factorised.triton.matrix_kernel import RANKS
from ..admm.steps.linearised.step import DirectStep
from ..admm.steps.linearised.triton import FusedDirectStep
from ..core.outcome import Status
from ..core.settings import ADMM
from ..linalg.support_system import TorchSupportSystem
from ..linalg.triton.support_system import FusedSupportSystem
from ..model.coding_problem import CodingProblem

SOLVER = ADMM(rtol=0, max_iter=6)
PERIOD = 3
# TF32 products would be further off than this.
MOST_ERROR = 2e-4


def first_mismatch(device: torch.device) -> str | None:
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
    one = problem.signal.new_ones(len(problem.signal))
    status, size = torch.full_like(one, Status.MAX_ITER, dtype=torch.long), problem.codes_per_sample
    return Setup(Suggestion(one, one, one, one, one), status, size, size, PERIOD)


def _iterated(loop: Loop) -> Tensor:
    outcome = loop.run()
    return torch.cat([loop.iteration.codes().flatten(), outcome.rho])  # type: ignore[attr-defined]


def _plainly(problem: CodingProblem) -> Tensor:
    return _iterated(Loop(TorchIteration(problem, SOLVER, None), _setup(problem), SOLVER))


def _comparisons(device: torch.device) -> Iterator[tuple[str, Tensor, Tensor]]:
    grey, colour = (_problem(device, (5, channels, 3, 3), (9, 10)) for channels in (1, 2))
    colour = replace(colour, observed=colour.signal != colour.signal[0, 0, 0, 0])
    # Tiles need atomic sums.
    kind = TransformedConvolution if torch.are_deterministic_algorithms_enabled() else TiledConvolution
    for problem in (grey, colour):
        loop = Loop(kind(problem, SOLVER.relaxation, None), _setup(problem), with_fused_policy(SOLVER))
        yield "CBPDN's iteration", _iterated(loop), _plainly(problem)
    for rank in RANKS:
        problem = _problem(device, (rank - 3, rank))
        loop = UnattendedLoop(SmallMatrix(problem, SOLVER.relaxation, None), _setup(problem), SOLVER)
        yield "BPDN's iteration", _iterated(loop), _plainly(problem)

    plain, rho = DirectStep(grey, grey.operator, None, grey.signal.new_full((), 9.0)), grey.lmbda
    carry = plain.step(plain.start(None), rho, 1.5)[0]
    found, expected = (
        step.step(carry, rho.expand(2, 1, 1, 1), 1.5)[0][1] for step in (FusedDirectStep(plain), plain)
    )
    yield "the linearised step", found, expected

    systems = (
        kind.on_support(grey, carry[2] + grey.signal.relu())
        for kind in (FusedSupportSystem, TorchSupportSystem)
    )
    found, expected = (system.iterate(None, [system.x], 0.0, 2)[0][0] for system in systems)
    yield "the solve on a support", found, expected
