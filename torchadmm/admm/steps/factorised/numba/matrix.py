"""The `numba` back end for BPDN."""

import math

import numpy as np
import torch
from torch import Tensor

from .....kernels.numba.correlate import pack_panels
from .....kernels.numba.simd import aligned_zeros, lanes_of, round_up
from .....kernels.numba.threads import WORK_PER_CALL, run_on_queue
from .....model.coding_problem import CodingProblem
from .....model.operators import MatrixOperator
from .....model.settings import Settings
from .....model.state import State
from ....interface import Norms
from ...norm_table import ROWS, as_norms
from ...protocol import InPlaceStep, Rows
from . import matrix_kernel
from .matrix_kernel import SIGNAL_VECTORS, KernelVariables, MatrixWorkspace, RotatedAtoms

TILE = 16
# Waking a thread costs about as much as this many multiply-adds.
WORK_PER_THREAD = 2_000_000


class MatrixStep(InPlaceStep[Rows]):
    """BPDN's step on the kernel. A mask's impulse atoms have λ = ∞ where observed, and 0 where not."""

    backend = "numba"

    def __init__(self, problem: CodingProblem, settings: Settings) -> None:
        self.problem = problem
        self.dtype = problem.signal.numpy().dtype
        self.n_atoms = problem.n_atoms
        self.alpha = settings.solver.relaxation
        self.atoms, basis = self._prepare_atoms()
        batch = problem.n_samples
        padded_atoms, size = self.atoms.rows.shape
        signal, z, u, du = (
            aligned_zeros((batch, n), self.dtype) for n in (size, padded_atoms, padded_atoms, size)
        )
        torch.mm(problem.signal, basis, out=torch.from_numpy(signal)[:, : basis.shape[1]])
        self.iterate = KernelVariables(signal, z, u, du, rho=np.ones(batch, self.dtype))
        self.scratches = [self._new_scratch() for _ in range(torch.get_num_threads())]

    def start(self, init: State | None) -> Rows:
        if init is not None:
            self._resume(init)
        return Rows(torch.arange(self.problem.n_samples))

    def _prepare_atoms(self) -> tuple[RotatedAtoms, Tensor]:
        """The atoms as the kernel takes them, and the eigenbasis into which they were rotated."""
        problem = self.problem
        n_atoms = self.n_atoms
        operator = problem.operator
        thresholds = problem.lmbda.expand(-1, n_atoms)
        assert isinstance(operator, MatrixOperator)
        if problem.observed is not None:
            hidden = problem.impulse_thresholds()
            thresholds = torch.cat([thresholds.expand(len(hidden), -1), hidden], dim=1)
            operator = operator.with_impulses(problem.impulse_gain)
        values, vectors = operator.eigensystem
        rotated = (operator.dictionary @ vectors).numpy()

        panels = pack_panels(rotated)
        padded_atoms = panels.shape[0] * panels.shape[2]
        size = round_up(len(values), SIGNAL_VECTORS * lanes_of(self.dtype))
        floor = np.full(n_atoms, -math.inf if problem.nonnegative else 0.0)
        atoms = RotatedAtoms(
            rows=self._padded(rotated, padded_atoms, size),
            panels=panels,
            taps=np.arange(len(values)),
            eigenvalues=self._padded(values.numpy(), size),
            thresholds=self._padded(thresholds.numpy(), len(thresholds), padded_atoms),
            floor=self._padded(floor, padded_atoms),
            l2=self._padded(problem.ridge_per_atom.numpy(), padded_atoms),
        )
        return atoms, vectors

    def _new_scratch(self) -> MatrixWorkspace:
        n_atoms, size = self.atoms.rows.shape
        w, dz, inverse, correlation = (
            aligned_zeros((TILE, n), self.dtype) for n in (size, size, size, n_atoms)
        )
        return MatrixWorkspace(
            w, dz, inverse, correlation, np.zeros(TILE, np.int64), np.zeros(n_atoms, np.int64)
        )

    def _padded(self, values: np.ndarray, *shape: int) -> np.ndarray:
        result = aligned_zeros(shape, self.dtype)
        result[tuple(map(slice, values.shape))] = values
        return result

    def _resume(self, init: State) -> None:
        z, y, fill = init.blocks(self.problem)
        if (observed := self.problem.observed) is not None:
            z = torch.cat([z, fill.masked_fill(observed, 0.0)], dim=1)
            y = torch.cat([y, self.problem.masked(fill)], dim=1)
        self.iterate.z[:, : z.shape[1]] = z.numpy()
        self.iterate.u[:, : z.shape[1]] = y.numpy()
        self.iterate.du[:] = (y @ torch.from_numpy(self.atoms.rows[: z.shape[1]])).numpy()

    def step(self, carry: Rows, rho: Tensor, count: int, measures: bool) -> tuple[Rows, Norms]:
        norms = np.empty((len(ROWS), len(rho)), self.dtype)
        penalties = np.ascontiguousarray(rho.numpy())
        given = self.atoms, self.iterate, carry.samples.numpy(), penalties, self.dtype.type(self.alpha)
        work = len(rho) * self.atoms.rows.size
        # Dense products run at several times the rate that the limit assumes.
        most = max(1, 16 * WORK_PER_CALL // work)
        for done in range(0, count, most):
            taken = min(most, count - done)
            team = self.scratches[: max(1, work * taken // WORK_PER_THREAD)]
            run_on_queue(matrix_kernel.advance, (*given, taken, norms), -(-len(rho) // TILE), team)
        return carry, as_norms(norms)

    def codes(self, carry: Rows) -> Tensor:
        return torch.from_numpy(self.iterate.z)[self.part(carry.samples)[1], : self.n_atoms].contiguous()

    def state(self, carry: Rows) -> State:
        problem, samples = self.part(carry.samples)
        rho, z, u = (
            torch.from_numpy(values)[samples] for values in (self.iterate.rho, self.iterate.z, self.iterate.u)
        )
        y = u * rho[:, None]
        fill = None
        if problem.observed is not None:
            impulses = slice(self.n_atoms, self.n_atoms + problem.channels)
            fill = z[:, impulses] + y[:, impulses]
        return State.from_dual(problem, z[:, : self.n_atoms].clone(), y[:, : self.n_atoms], fill, rho.clone())
