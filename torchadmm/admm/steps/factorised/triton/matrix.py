"""BPDN's iteration on the kernels, in the basis where DDᵀ is diagonal."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .....model.outcome import Outcome
from .....model.solvers import ADMM
from .....model.state import State
from .....policies import ResidualBalancing
from .....progress import IterationHook
from ....interface import Iterating, Norms, Setup
from ....loop import Loop, Schedule
from ...norm_table import ROWS
from .matrix_kernel import RANKS, TILE_ATOMS, solve_rows
from .signal_kernels import update_signal
from .step import Codes, KernelCarry, KernelStep, Penalties, code_start, impulse_start

NORMS = len(ROWS)


class _Matrix(KernelStep):
    """What both steps share. A mask's impulse atoms are ordinary atoms here, after the others."""

    def start(self, init: State | None) -> KernelCarry:
        problem = self.problem
        operator = problem.operator
        lmbda = problem.lmbda
        ridge = problem.ridge_per_atom
        z, u, fill = code_start(problem, init)
        if problem.observed is not None:
            operator = operator.with_impulses(problem.impulse_gain)
            own_z, own_u, own_lmbda = impulse_start(problem, fill)
            z = None if z is None or own_z is None else torch.cat([z, own_z], 1)
            lmbda = torch.cat([lmbda.expand_as(u), own_lmbda], 1)
            u = torch.cat([u, own_u], 1)
            ridge = torch.cat([ridge, ridge.new_zeros(own_u.shape[1])])
        self.atoms = Codes(z, u, lmbda, ridge, problem.nonnegative * problem.n_atoms)
        self.eigenvalues, vectors = operator.eigensystem
        self.dictionary = operator.dictionary @ vectors
        self.s = problem.signal @ vectors
        if z is None:
            dz, self.dt = self.s.new_zeros(2, *self.s.shape)
        else:
            dz = z @ self.dictionary
            self.dt = (z + u) @ self.dictionary
        return self._first_carry(dz)

    def _iterates(self, samples: Tensor | slice) -> tuple[Tensor, Tensor | None]:
        t = self.atoms.t[samples]
        count = self.problem.n_atoms
        return t[:, :count], None if self.problem.observed is None else t[:, count:]


class LargeMatrix(_Matrix):
    """The step whose two products are cuBLAS's. It has four launches an iteration."""

    def start(self, init: State | None) -> KernelCarry:
        carry = super().start(init)
        self.q = torch.zeros_like(self.s)
        self.one = self.s.new_ones(())
        return carry

    def _once(self, penalties: Penalties, dz: Tensor, measures: int) -> tuple[Tensor, Tensor]:
        w = torch.empty_like(dz)
        rank = self.s.shape[1]
        arrays = self.s, self.dt, self.q, dz, w, self.eigenvalues
        update_signal.launch(rank, len(w), *arrays, *penalties, 1.0, w, 0, rank, 1)
        z = w @ self.dictionary.T
        sums = self.atoms.update(penalties, measures, z, z, self.one)
        return z @ self.dictionary, sums


class SmallMatrix(_Matrix):
    """The step that takes one launch, however many iterations it runs."""

    @cached_property
    def tiles(self) -> tuple[Tensor, Tensor]:
        """The dictionary in tiles `(ATOMS, RANK)`, and the same with each tile transposed."""
        count, rank = self.dictionary.shape
        shape = solve_rows.fitted(TILE_ATOMS, count), min(most for most in RANKS if most >= rank)
        tiles = F.pad(self.dictionary, (0, shape[1] - rank, 0, -count % shape[0])).reshape(-1, *shape)
        return tiles, tiles.mT.contiguous()

    def step(self, carry: KernelCarry, rho: Tensor, count: int, measures: bool) -> tuple[KernelCarry, Norms]:
        counts = torch.zeros_like(carry.samples)
        norms = rho.new_empty(NORMS, len(rho))
        # The first period is the last, so the policy and the stopping test have no say.
        unused = torch.zeros_like(carry.rho)
        return self.run(carry, rho, counts, norms, norms, *[unused] * 6, 1.0, count, count), Norms(*norms)

    def run(self, carry: KernelCarry, rho: Tensor, *control: Tensor | float) -> KernelCarry:
        """Launch the kernel. `control` is its arguments from `counts` on."""
        rho = rho.clone(memory_format=torch.contiguous_format)
        slots = len(rho)
        rank = self.s.shape[1]
        signal = self.s, self.dt, carry.dz, *self.tiles, self.eigenvalues, rank
        arguments = (
            *self.atoms.for_step(),
            carry.samples,
            slots,
            *signal,
            carry.rho,
            rho,
            self.alpha,
            *control,
        )
        _, atoms, padded_rank = self.tiles[0].shape
        solve_rows.launch(slots, 1, *arguments, RANK=padded_rank, ATOMS=atoms)
        return carry._replace(rho=rho)

    def loop(self, iteration: Iterating, setup: Setup, solver: ADMM, is_observed: bool) -> Loop:
        is_default = solver.penalty == ResidualBalancing() and solver.rho is None and solver.per_sample
        if is_default and not (is_observed or solver.atol or solver.check_every):
            return UnattendedLoop(iteration, setup, solver)
        return super().loop(iteration, setup, solver, is_observed)


class UnattendedLoop(Loop):
    """The kernel tunes ρ and runs each sample until its residuals pass. The test in torch then has the last
    word, and a sample that fails it goes back to the kernel."""

    iteration: Any

    def run(self, hooks: Sequence[IterationHook] = (), schedule: Schedule | None = None) -> Outcome:
        n_iter = torch.zeros_like(self.running)
        self._skip_solved_samples()
        self._iterate(n_iter)
        return replace(self._outcome(), n_iter=n_iter)

    def _iterate(self, n_iter: Tensor) -> None:
        """Launch the kernel and test its samples in turn, until all have ended."""
        solver = self.solver
        iteration = self.iteration
        counts = torch.zeros_like(self.running)
        # The norms, the same halfway, and the policy's two memories.
        table = self.rho.new_zeros(2 * NORMS + 2, len(self.running))
        table[-2].fill_(ResidualBalancing.tau_max)
        while len(self.running):
            norms, earlier, memory = table.split(NORMS)
            suggestion = self.suggestion.rho, self.suggestion.steered_xi, self.suggestion.trust
            policy = *memory, *(values.contiguous() for values in suggestion)
            limits = self.rtol, solver.rtol or ADMM.rtol, self.setup.period, solver.max_iter
            iteration.carry = iteration.step.run(
                iteration.carry, self.rho, counts, norms, earlier, *policy, *limits
            )
            self.rho = iteration.carry.rho
            self.residuals = self._with_scales(Norms(*norms))
            n_iter.index_copy_(0, self.running, counts)
            least = most = solver.max_iter
            if self.check_every:
                least, most = torch.stack(counts.aminmax()).tolist()
            self.count = max(self.count, most)
            if least == solver.max_iter and (half := least // 2 // self.setup.period * self.setup.period):
                self.log.note(half, self.running, self.rho, Norms(*earlier).with_scales())
                self.log.note(least, self.running, self.rho, self.residuals)
            running = self.running
            if self.check_every:
                self._stop_finished_samples()
            if least == solver.max_iter:
                return
            if 0 < len(self.running) < len(running):
                positions = torch.searchsorted(running, self.running)
                table = table.index_select(1, positions)
                counts = counts.index_select(0, positions)
