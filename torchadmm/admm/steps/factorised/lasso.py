"""The lasso's step in tensor operations, with no wait on the host. `blocks.py` has its equations.

It works in place and in blocks that stay in a CPU's cache. That makes it 1.25 to 1.8 times as fast as the
step of `terms.py`, which could serve the lasso too.
"""

import copy
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ....core.devices import holds_values
from ....model.coding_problem import CodingProblem
from ....model.gap import Snapshot
from ....model.operators import ConvOperator, ImpulseOperator, per_sample
from ....model.problem_data import take_samples
from ....model.settings import Settings
from ....model.slices import atom_slices, keep_freed_blocks, sample_slices
from ....model.solvers import Mode
from ....model.state import State
from ...interface import Norms
from ..protocol import Step, rows_of
from .blocks import Block, Iterate, iterate
from .compiling import compiled_iterate
from .eigenbasis import in_eigenbasis, project, restore


class Carry(NamedTuple):
    blocks: list[Iterate]
    rho: Tensor
    """That by which u is scaled."""
    q: Tensor | None
    """The multiplier over ρ, as CBPDN's kernels keep it, so that all back ends are judged alike."""


class LassoStep(Step[Carry]):
    """A mask's impulse atoms are a last block."""

    def __init__(self, problem: CodingProblem, settings: Settings) -> None:
        keep_freed_blocks()
        self.problem = problem
        self.alpha = settings.solver.relaxation
        signal = problem.signal
        self.compiled = settings.solver.compile and holds_values(signal) and not signal.is_meta
        self.iterate = compiled_iterate() if self.compiled else iterate
        self.keeps_multiplier = settings.mode >= Mode.ITERATES and bool(problem.grid)
        self.operators = [(atoms, problem.operator.atoms(atoms)) for atoms in atom_slices(problem)]
        # A mask and a direct convolution both need w itself.
        first = self.operators[0][1]
        self.diagonal = problem.observed is None and not (isinstance(first, ConvOperator) and first.direct)
        self.signal = project(problem.operator, signal) if self.diagonal else signal
        self.blocks = []
        for atoms, operator in self.operators:
            l2 = problem.per_atom(problem.ridge_per_atom[atoms]) if problem.l2 else None
            own = in_eigenbasis(operator, problem.operator) if self.diagonal else operator
            self.blocks.append(Block(own, _of_atoms(problem.thresholds, atoms), l2, problem.nonnegative))
        if problem.observed is not None:
            self.blocks.append(Block(ImpulseOperator(problem.impulse_gain), problem.impulse_thresholds()))

    def start(self, init: State | None) -> Carry:
        problem = self.problem
        rho = self.problem.atom_energy
        blocks = []
        z, y, fill = (None, None, torch.zeros_like(problem.signal)) if init is None else init.blocks(problem)
        for atoms, operator in self.operators:
            if z is None or y is None:
                t = problem.signal.new_zeros(len(problem.signal), len(operator.dictionary), *problem.grid)
                blocks.append(Iterate(t, torch.zeros_like(t)))
            else:
                u = y[:, atoms] / rho
                blocks.append(Iterate(z[:, atoms] + u, u))
        if problem.observed is not None:
            u = problem.masked(fill) / rho
            blocks.append(Iterate(torch.where(problem.observed, u, fill), u))
        q = None
        if self.keeps_multiplier:
            q = torch.zeros_like(self.signal) if init is None else init.multiplier / rho
            q = project(problem.operator, q) if self.diagonal and init is not None else q
        return Carry(blocks, rho.repeat(len(problem.signal)), q)

    def step(self, carry: Carry, rho: Tensor, count: int, measures: bool) -> tuple[Carry, Norms]:
        factor = None if rho is carry.rho else carry.rho / rho
        tables = []
        for samples in sample_slices(self.problem):
            part = rows_of(carry, samples)
            own_rho = rho[samples]
            if factor is not None:
                _rescale(part, factor[samples])
            wide = per_sample(own_rho, self.problem.signal)
            signal, solve = self._system(samples, own_rho)
            blocks = [
                (block.operator, _of_samples(block, samples).prox(wide, self.compiled), own)
                for block, own in zip(self.blocks, part.blocks, strict=True)
            ]
            for taken in range(1, count + 1):
                w, norms = self.iterate(blocks, signal, solve, self.alpha, taken == count)
                if part.q is not None:
                    part.q.lerp_(w, self.alpha)
            table = torch.stack(norms)
            if len(blocks) > 1:
                table = torch.linalg.vector_norm(table.unflatten(0, (len(blocks), -1)), dim=0)
            tables.append(table)
        table = tables[0] if len(tables) == 1 else torch.cat(tables, dim=1)
        return carry._replace(rho=rho), Norms.of_scaled(table, rho)

    def _system(self, samples: slice, rho: Tensor) -> tuple[Tensor | None, partial[Tensor]]:
        """The signal and the solve, as `iterate` takes them."""
        problem = self.problem
        signal = self.signal[samples]
        values = problem.operator.eigensystem[0]  # Found here, outside any compiled graph.
        if self.diagonal:
            gains = (per_sample(rho, signal) + values).reciprocal_()
            return None, partial(torch.addcmul, signal * gains, gains, value=-1)
        shift = rho if problem.observed is None else rho + problem.impulse_gain**2
        return signal, partial(problem.operator.solve, shift=shift)

    def select(self, positions: Tensor) -> "LassoStep":
        part = copy.copy(self)
        part.problem = self.problem.select(positions)
        part.signal = self.signal[positions]
        part.blocks = [_of_samples(block, positions) for block in self.blocks]
        return part

    def correlation_peaks(self) -> tuple[Tensor, Tensor]:
        parts = []
        for samples in sample_slices(self.problem):
            part = self.problem.select(samples)
            peaks = [
                part.peaks_of(own.analyze(part.signal), _of_atoms(part.lmbda, atoms))
                for atoms, own in self.operators
            ]
            parts.append(torch.stack([torch.stack(pair) for pair in peaks]).amax(0))
        largest, excess = torch.cat(parts, 1)
        return largest, excess

    def codes(self, carry: Carry) -> Tensor:
        """Block by block, so that no second array of all the codes is needed."""
        blocks = carry.blocks[: len(self.operators)]
        if len(blocks) == 1:
            return blocks[0].z
        codes = torch.cat([block.t for block in blocks], dim=1)
        for (atoms, _), block in zip(self.operators, blocks, strict=True):
            codes[:, atoms] -= block.u
        return codes

    def state(self, carry: Carry) -> State:
        return self._state(self.problem, carry)

    def snapshot(self, carry: Carry, positions: Tensor) -> Snapshot:
        part = self.problem.select(positions)
        carry = rows_of(carry, positions)
        if carry.q is None:
            return Snapshot.of(part, self._state(part, carry))
        q = carry.q * per_sample(carry.rho, carry.q)
        return Snapshot.of(part, State(self.codes(carry), restore(part.operator, q) if self.diagonal else q))

    def _state(self, problem: CodingProblem, carry: Carry) -> State:
        rho = per_sample(carry.rho, problem.signal)
        last = carry.blocks[-1]
        u = torch.cat([block.u for block in carry.blocks[: len(self.operators)]], dim=1)
        fill = None if problem.observed is None else last.z + last.u * rho
        return State.from_dual(problem, self.codes(carry), u.mul_(rho), fill, carry.rho)


def _rescale(carry: Carry, factor: Tensor) -> None:
    for block in carry.blocks:
        block.rescale(factor)
    if carry.q is not None:
        carry.q.mul_(per_sample(factor, carry.q))


def _of_atoms(values: Tensor, atoms: slice) -> Tensor:
    """Index the atom axis, unless it is broadcast."""
    return values if values.shape[1] == 1 else values[:, atoms]


def _of_samples(block: Block, samples: Tensor | slice) -> Block:
    return block._replace(thresholds=take_samples(block.thresholds, samples))
