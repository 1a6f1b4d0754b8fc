"""The `torch` back end: any device, and no wait on the host."""

import math
from functools import partial

import torch
from torch import Tensor

from ....core.settings import ADMM
from ....model.coding_problem import CodingProblem, take_samples
from ....model.gap import Snapshot
from ....model.operators import ConvOperator, per_sample
from ....model.state import State
from ....tensors.devices import holds_values
from ...interface import Norms, leaving
from .blocks import (
    Block,
    Solve,
    iterate,
    make_blocks,
    sample_slices,
    solve_signal_system,
    split_operator,
    take_atoms,
)
from .compiling import compiled_iterate
from .eigenbasis import in_eigenbasis, project, restore


class TorchIteration:
    backend = "torch"

    def __init__(self, problem: CodingProblem, solver: ADMM, init: State | None) -> None:
        self.problem, self.alpha = problem, solver.relaxation
        self.compiled = solver.compile and holds_values(problem.signal) and not problem.signal.is_meta
        self.iterate = compiled_iterate() if self.compiled else iterate
        self.operators = split_operator(problem)
        start = None if init is None else init.blocks(problem)
        self.all_blocks = make_blocks(problem, self.operators, start)
        self.all_rho = problem.atom_energy.repeat(len(problem.signal))
        signal = problem.signal
        whole = problem.operator
        # A mask and a direct convolution both need w itself.
        first = self.operators[0][1]
        self.diagonal = problem.observed is None and not (isinstance(first, ConvOperator) and first.direct)
        if self.diagonal:
            signal = project(whole, signal)
            for block in self.all_blocks:
                block.operator = in_eigenbasis(block.operator, whole)
        # The running samples. They are the arrays above until some finish, and copies from then on.
        self.blocks, self.rho, self.signal = self.all_blocks, self.all_rho, signal
        self.running: Tensor | None = None
        self.q: Tensor | None = None
        """The multiplier as CBPDN's kernels keep it, so that both back ends are judged alike. Over ρ."""
        if solver._verifies and problem.grid:
            self.q = torch.zeros_like(signal) if init is None else init.multiplier / problem.atom_energy
            self.q = project(whole, self.q) if self.diagonal and init is not None else self.q

    def correlation_peaks(self) -> tuple[Tensor, Tensor]:
        """Per sample, the largest pull of Dᵀs on any code, and the most by which a pull exceeds its λ."""
        problem = self.problem
        peaks, excesses = [], []
        for samples in sample_slices(problem, len(problem.signal)):
            peak = excess = problem.signal.new_full((), -math.inf)
            for atoms, operator in self.operators:
                pull = problem.pull(operator.analyze(problem.signal[samples]))
                if problem.allowed is not None:
                    pull *= problem.allowed
                peak = torch.maximum(peak, pull.flatten(1).amax(1))
                pull -= take_samples(take_atoms(problem.lmbda, atoms), samples)
                excess = torch.maximum(excess, pull.flatten(1).amax(1))
            peaks.append(peak)
            excesses.append(excess)
        return torch.cat(peaks), torch.cat(excesses)

    def advance(self, rho: Tensor, steps: int) -> Norms:
        factor = None if rho is self.rho else self.rho / rho
        self.rho = rho
        parts = [
            self._advance_part(samples, factor, steps) for samples in sample_slices(self.problem, len(rho))
        ]
        norms = parts[0] if len(parts) == 1 else torch.cat(parts, dim=1)
        (x, primal, z, z_step), (dual, y, y_step) = norms[:4], rho * norms[3:]
        return Norms(primal, dual, ax=x, bz=z, dual_scale=y, y_step=y_step, z_step=z_step)

    def _advance_part(self, samples: slice, factor: Tensor | None, steps: int) -> Tensor:
        """The norms of x, x − z, z, Δz, u and Δu."""
        blocks = [block.select(samples) for block in self.blocks]
        signal, rho = self.signal[samples], self.rho[samples]
        if factor is not None:
            for block in blocks:
                block.rescale(factor[samples])
            if self.q is not None:
                self.q[samples].mul_(per_sample(factor[samples], self.q))
        for block in blocks:
            block.prepare(rho, self.compiled)
        values = self.problem.operator.eigensystem[0]  # Found here, outside any compiled graph.
        solve: Solve = partial(solve_signal_system, self.problem, signal, rho)
        if self.diagonal:
            gains = (per_sample(rho, signal) + values).reciprocal_()
            solve = partial(torch.addcmul, signal * gains, gains, value=-1)
        measured: list[Tensor] = []

        def measure(x: Tensor, last_z: Tensor, z: Tensor, last_u: Tensor, u: Tensor) -> None:
            measured.append(_norm(x))
            measured.extend(map(_norm, (x.sub_(z), z, last_z.sub_(z), u, last_u.sub_(u))))

        for step in range(1, steps + 1):
            w = self.iterate(blocks, solve, self.alpha, measure if step == steps else None)
            if self.q is not None:
                self.q[samples].lerp_(w, self.alpha)
        norms = torch.stack(measured)
        if len(blocks) > 1:
            norms = torch.linalg.vector_norm(norms.unflatten(0, (len(blocks), -1)), dim=0)
        return norms

    def keep(self, positions: Tensor) -> None:
        self._write_back(leaving(positions, len(self.rho)))
        self.running = positions if self.running is None else self.running[positions]
        self.blocks = [block.select(positions) for block in self.blocks]
        self.rho, self.signal = self.rho[positions], self.signal[positions]
        self.q = None if self.q is None else self.q[positions]

    def _write_back(self, positions: Tensor | slice) -> None:
        if self.running is None:
            self.all_rho = self.rho.clone()
            return
        samples = self.running[positions]
        self.all_rho[samples] = self.rho[positions]
        for whole, part in zip(self.all_blocks, self.blocks, strict=True):
            whole.t[samples], whole.u[samples] = part.t[positions], part.u[positions]

    def codes(self) -> Tensor:
        self._write_back(slice(None))
        return _codes(self.all_blocks[: len(self.operators)])

    def state(self) -> State:
        self._write_back(slice(None))
        return self._state(self.problem, self.all_blocks, self.all_rho)

    def snapshot(self, positions: Tensor) -> Snapshot:
        part = self.problem.select(positions if self.running is None else self.running[positions])
        if self.q is not None:
            z = _codes([block.select(positions) for block in self.blocks[: len(self.operators)]])
            q = self.q[positions] * per_sample(self.rho[positions], self.q)
            return Snapshot.of(part, State(z, restore(part.operator, q) if self.diagonal else q))
        state = self._state(part, [block.select(positions) for block in self.blocks], self.rho[positions])
        return Snapshot.of(part, state)

    def _state(self, problem: CodingProblem, blocks: list[Block], rho: Tensor) -> State:
        atoms, fill = blocks[: len(self.operators)], None
        z, u = _codes(atoms), torch.cat([block.u for block in atoms], dim=1)
        if problem.observed is not None:
            fill = blocks[-1].z + blocks[-1].u * per_sample(rho, problem.signal)
        return State.from_dual(problem, z, u.mul_(per_sample(rho, u)), fill, rho)


def _codes(blocks: list[Block]) -> Tensor:
    """Block by block, so that no second array of all the codes is needed."""
    if len(blocks) == 1:
        return blocks[0].z
    codes = torch.cat([block.t for block in blocks], dim=1)
    for part, block in zip(codes.split(blocks[0].t.shape[1], dim=1), blocks, strict=True):
        part -= block.u
    return codes


def _norm(values: Tensor) -> Tensor:
    return torch.linalg.vector_norm(values, dim=tuple(range(1, values.ndim)))
