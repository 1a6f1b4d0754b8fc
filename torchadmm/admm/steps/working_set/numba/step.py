"""The `numba` back end for CBPDN: the dense iteration's iterates, at the cost of the non-zeros."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .....core.per_sample import per_sample
from .....kernels.numba.simd import aligned_zeros, lanes_of
from .....kernels.numba.threads import run_on_queue, run_tasks, share
from .....linalg.numba.layout.scan import ScanWorkspace
from .....linalg.numba.layout.tiling import Tiling
from .....model.background import first_correlation
from .....model.coding_problem import CodingProblem
from .....model.gap import Snapshot
from .....model.operators import ConvOperator
from .....model.regularizers import L1, L1Ball
from .....model.settings import Settings
from .....model.state import State
from ....interface import Norms
from ...factorised.blocks import BlockIterate, Pair, total_fit, update_pairs
from ...factorised.step import FactorisedStep
from ...norm_table import ROWS, as_norms
from ...protocol import InPlaceStep, Rows, Step, WorkingSet
from .admission import UpdateWorkspace
from .ball import project
from .code_update import ENTRY_BATCH, Constants, update_codes
from .conv_state import ConvState
from .lists import COUNT, FRESH, SCANNED, STAGE, Z, grown
from .signal_update import form_target, total_norms, update_multiplier
from .spectral import Region, SpectralSolver

# With fewer signal values than this per thread, waking the thread costs more than its FFTs save.
VALUES_PER_THREAD = 16384
# A thread takes about this many signal values through all stages at once, so that they stay in cache.
VALUES_PER_TASK = 65536
PLACES_PER_THREAD = 1024
# A ball's threshold starts at this share of the one that gives zero codes.
FIRST_SHARE = 0.1


def group_of(problem: CodingProblem) -> int:
    """How many consecutive atoms share one ℓ2 norm. A complex atom counts as two."""
    return (problem.regularizer.coupled_atoms or 1) * problem.terms.halves


def takes_groups(problem: CodingProblem) -> bool:
    """Whether a batch of entries can hold whole groups and whole vectors."""
    return math.lcm(group_of(problem), lanes_of(problem.signal.detach().numpy().dtype)) <= ENTRY_BATCH


def _largest_gain(dictionary: np.ndarray, group: int) -> Any:
    """The most that a group's correlations move when the signal under them moves by one."""
    if group == 1:
        return np.linalg.norm(dictionary.reshape(len(dictionary), -1), axis=1).max()
    blocks = np.nan_to_num(dictionary).reshape(len(dictionary) // group, group, -1)
    return np.linalg.norm(blocks, 2, axis=(1, 2)).max()


class LassoSetStep(InPlaceStep[Rows], WorkingSet[Rows]):
    """The lasso's iteration on a working set that provably misses no code."""

    backend = "numba"

    def __init__(self, problem: CodingProblem, settings: Settings) -> None:
        self.problem = problem
        self.alpha = settings.solver.relaxation
        # A replay follows every term, so none is dropped.
        self._allocate(problem, 0.0 if settings.unrolled else settings.solver.rtol, group=1)

    def _allocate(self, problem: CodingProblem, accuracy: float, group: int) -> None:
        """Make the arrays for a periodic lasso, with ℓ1 over the ℓ2 norms of `group` consecutive atoms."""
        assert isinstance(problem.operator, ConvOperator)
        batch = problem.n_samples
        tiling = Tiling(problem)
        self.tiling = tiling
        screen = tiling.screen()
        spread = tiling.dtype.type(math.sqrt(group))
        self.screen = screen._replace(unit=screen.unit * spread, error=screen.error * spread)
        # Nanoseconds of one core, in the units of `core/budget.py`.
        self.entry_cost = 5 + 1.5 * len(tiling.filters.chunk_offsets) * tiling.dtype.itemsize / 4
        self.scan_cost = 0.02 * self.screen.panels.size + 0.4 * tiling.padded_atoms
        self.arrays = ConvState(problem, tiling, group)
        self.spectral = SpectralSolver(problem.operator, tiling, batch)
        real = tiling.dtype.type
        self.gain = real(problem.impulse_gain)
        self.constants = Constants(
            alpha=real(self.alpha),
            filter_norm=_largest_gain(problem.dictionary.numpy(), group),
            batch=ENTRY_BATCH - ENTRY_BATCH % math.lcm(group, tiling.lanes),
            negligible=real(max(min(accuracy, 1e-3), 100 * np.finfo(real).eps)),
        )
        self.threads = torch.get_num_threads()
        self.scratches = [self._new_scratch() for _ in range(self.threads)]
        self.slots = np.arange(batch)
        """The slot of each running sample."""
        self.row_sums = np.zeros((batch, tiling.grid[0], len(ROWS)))
        self.tile_sums = np.zeros((batch * tiling.n_tiles, len(ROWS)))

    def start(self, init: State | None) -> Rows:
        if init is not None:
            self.arrays.resume(init, self.constants.negligible)
        return Rows(torch.arange(len(self.slots)))

    def _new_scratch(self) -> UpdateWorkspace:
        tiling = self.tiling
        batches = (aligned_zeros((ENTRY_BATCH + tiling.lanes,), tiling.dtype) for _ in range(3))
        windows = tiling.new_windows(2)
        chosen = np.zeros(2 * ENTRY_BATCH, np.int64)
        return UpdateWorkspace(
            ScanWorkspace.of(tiling, self.screen), windows[0], windows[1], chosen, *batches
        )

    def step(self, carry: Rows, rho: Tensor, count: int, measures: bool) -> tuple[Rows, Norms | None]:
        for _ in range(count):
            self._once(rho, None)
        return carry, self._norms(rho) if measures else None

    def _once(self, rho: Tensor, given_shifts: Tensor | None) -> None:
        arrays = self.arrays
        penalties = np.empty(len(rho), self.tiling.dtype)
        penalties[self.slots] = rho.numpy()
        arrays.q, arrays.last_q = arrays.last_q, arrays.q
        shifts = penalties + self.gain**2
        if given_shifts is not None:
            shifts[self.slots] = given_shifts.numpy()
        self._update_signals(penalties, shifts)
        self._update_codes(penalties)
        arrays.rho[: len(penalties)] = penalties

    def cost(self, carry: Rows) -> float:
        totals = self.arrays.entries.lists[: len(self.slots) * self.tiling.n_tiles].sum(0).tolist()
        return totals[COUNT] * self.entry_cost + totals[SCANNED] * self.scan_cost

    def _norms(self, rho: Tensor) -> Norms:
        norms = np.empty((len(ROWS), len(rho)), self.tiling.dtype)
        total_norms(self.row_sums, self.tile_sums, self.slots, self.arrays.rho, norms)
        return as_norms(norms)

    def _update_signals(self, penalties: np.ndarray, shifts: np.ndarray) -> None:
        """Run the x-update, on as many threads as it is worth."""
        arrays = self.arrays
        spectral = self.spectral
        tiling = self.tiling
        planes = arrays.planes
        running = len(penalties)

        def forward(rows: Region) -> None:
            form_target(planes, arrays.windows, tiling.tiles, penalties, arrays.rho, self.gain, rows)
            spectral.transform_rows(planes.target, rows)

        def back(rows: Region) -> None:
            spectral.restore_rows(planes.w, rows)
            alpha = self.constants.alpha
            update_multiplier(
                planes, arrays.last_q, arrays.q, penalties, shifts, alpha, self.gain, self.row_sums, rows
            )

        def all_stages(samples: tuple[int, int]) -> None:
            with np.errstate(all="ignore"):  # Overflow shows in the sample's status.
                forward((*samples, 0, spectral.n0))
                spectral.solve_columns(shifts, (*samples, 0, spectral.strips))
                back((*samples, 0, spectral.n0))

        size = tiling.channels * math.prod(tiling.grid)
        threads = max(1, min(self.threads, running * size // VALUES_PER_THREAD))
        if (size <= VALUES_PER_TASK and running >= threads) or spectral.n0 == 1 or running % threads == 0:
            tasks = threads * -(-running * size // (threads * VALUES_PER_TASK))
            run_tasks(all_stages, share(running, tasks), threads)
            return
        parts = threads * -(-size // (threads * VALUES_PER_TASK))
        solve = partial(spectral.solve_columns, shifts)
        for stage, length in ((forward, spectral.n0), (solve, spectral.strips), (back, spectral.n0)):
            regions = [(b, b + 1, *part) for b in range(running) for part in share(length, parts)]
            run_tasks(np.errstate(all="ignore")(stage), regions, threads)

    def _update_codes(self, penalties: np.ndarray) -> None:
        """Run the z- and y-updates, and grow the arena whenever it is full."""
        arrays = self.arrays
        tiling = self.tiling
        arrays.entries.lists[:, STAGE] = FRESH
        tasks = len(self.slots) * tiling.n_tiles
        team = self.scratches[: max(1, tasks * tiling.places // PLACES_PER_THREAD)]
        while True:
            arguments = (
                arrays.entries, tiling.tiles, tiling.filters, self.screen, arrays.terms,
                arrays.group if arrays.group > 1 else None, self.constants, arrays.q, arrays.last_q,
                arrays.planes.moved, penalties, arrays.windows, self.tile_sums,
            )  # fmt: skip
            run_on_queue(update_codes, arguments, tasks, team)
            if arrays.entries.used[0] <= arrays.entries.keys.shape[1]:
                return
            arrays.entries = grown(arrays.entries)

    def snapshot(self, carry: Rows, positions: Tensor) -> Snapshot:
        return self.arrays.snapshot(self.slots[positions.numpy()])

    def select(self, positions: Tensor) -> "LassoSetStep":
        """Go on with these samples, which move into the first slots."""
        self.slots = self.slots[positions.numpy()]
        running = len(self.slots)
        holes = np.setdiff1d(np.arange(running), self.slots)
        for position, hole in zip(np.flatnonzero(self.slots >= running), holes, strict=True):
            self.arrays.swap(self.slots[position], hole)
            self.slots[position] = hole
        # The others must outlast the exchange of `q` and `last_q`.
        self.arrays.last_q[running:] = self.arrays.q[running:]
        return self

    def codes(self, carry: Rows) -> Tensor:
        return self.arrays.dense(Z)[self.part(carry.samples)[1]]

    def state(self, carry: Rows) -> State:
        return self.arrays.export().select(self.part(carry.samples)[1])


class TermsSetStep(LassoSetStep):
    """Any loss and a background, with the codes on the working set.

    The blocks that are shaped like the signal are those of a `FactorisedStep`, and stay in torch.
    """

    def __init__(self, problem: CodingProblem, settings: Settings) -> None:
        self.dense = FactorisedStep(problem, settings)
        self.running_dense = self.dense
        self.problem = self.dense.problem
        self.alpha = self.dense.alpha
        self.units = self.dense.units
        self.scale = self.dense.scale
        self.accuracy = settings.solver.rtol / 10

    def start(self, init: State | None) -> Rows:
        assert self.units is not None
        rho = self.units.rho.flatten()
        z, _, q, signals = self.dense.first_values(init)
        self._allocate(self._lasso_problem(init), self.accuracy, group_of(self.problem))
        carry = super().start(None if init is None else State(z, q))
        return carry._replace(blocks=BlockIterate(q, [Pair.of(*pair, rho) for pair in signals], rho))

    def _lasso_problem(self, init: State | None) -> CodingProblem:
        """The periodic problem that the kernels see, with one λ for each group and in the step's units."""
        given = self.problem
        scale = self.scale
        lmbda = self.dense.periodic.lmbda
        if isinstance(given.regularizer, L1Ball):
            lmbda = L1().lmbda_max(FIRST_SHARE * first_correlation(given))
            if init is not None:
                warm = L1().lmbda_max(given.operator.analyze(init.multiplier))
                lmbda = torch.where(warm > 0, warm, lmbda)
        if lmbda.shape[1] > 1:
            size = given.regularizer.coupled_atoms or 1
            lmbda = lmbda.unflatten(1, (-1, size)).mean(2).repeat_interleave(group_of(given), 1)
        problem = replace(self.dense.periodic, observed=None)
        if scale is not None:
            problem = replace(problem, ridge_scale=scale.square() if given.l2 else None)
            lmbda = lmbda * scale
        return replace(problem, lmbda=replace(given, lmbda=lmbda, allowed=None).finite_lmbda)

    def step(self, carry: Rows, rho: Tensor, count: int, measures: bool) -> tuple[Rows, Norms | None]:
        dense = self.running_dense
        blocks = dense.signal_blocks
        planes = self.arrays.planes
        regularizer = self.problem.regularizer
        wide = per_sample(rho, dense.signal)
        shifts = dense.shift(wide)
        q, pairs, _ = carry.blocks.at_penalty(rho)
        for taken in range(1, count + 1):
            target = (
                dense.signal.addcdiv(total_fit(blocks, pairs), wide, value=-1) if blocks else dense.signal
            )
            planes.signal[self.slots] = self.tiling.to_planes(target.numpy())
            self._once(rho, shifts)
            w = torch.from_numpy(self.tiling.from_planes(planes.w[self.slots])).mul_(wide)
            tables = update_pairs(blocks, pairs, w, wide, self.alpha, measures and taken == count)
            q = q.lerp(w, self.alpha)
            if isinstance(regularizer, L1Ball):
                for slot in range(len(self.slots)):
                    project(self.arrays, slot, regularizer.radius)
        carry = carry._replace(blocks=BlockIterate(q, pairs, rho))
        if not measures:
            return carry, None
        own = self._norms(rho)
        primal = rho * torch.stack([own.ax, own.primal, own.bz, own.z_step])
        return carry, dense.norms([*tables, torch.vstack([primal, own.dual_scale, own.y_step])], rho)

    def select(self, positions: Tensor) -> "LassoSetStep":
        self.running_dense = self.running_dense.select(positions)
        return super().select(positions)

    def codes(self, carry: Rows) -> Tensor:
        return self.dense.given_codes(super().codes(carry)).contiguous() + 0.0  # Without negative zeros.

    def state(self, carry: Rows) -> State:
        dense = self.dense if len(carry.samples) == self.problem.n_samples else self.running_dense
        multiplier = dense.given_signal(carry.blocks.multiplier)
        return State(self.codes(carry), multiplier, dense.background(carry.blocks))

    def dual(self, carry: Rows) -> Tensor:
        return self.dense.dual(self.hand_over(carry, self.dense))

    def snapshot(self, carry: Rows, positions: Tensor) -> Snapshot:
        assert self.units is not None
        dense = self.running_dense
        samples = carry.samples[positions]
        problem = self.problem.select(samples)
        curvature = self.units.curvature[samples]
        # In a margin of zeros, the set's correlations count a multiplier that the problem lacks.
        if dense.periodic.observed is not None or not problem.regularizer.uses_lmbda:
            return Snapshot.of(problem, self.state(carry).select(positions), curvature)
        own = super().snapshot(carry, positions)
        scale = 1 if self.scale is None else self.scale.flatten()[own.atoms]
        background = dense.background(carry.blocks)
        return Snapshot(
            codes=own.codes * scale,
            correlation=own.correlation / scale,
            lmbda=own.lmbda / scale,
            atoms=own.atoms,
            rebuilt=dense.given_signal(own.rebuilt),
            multiplier=dense.given_signal(carry.blocks.multiplier[positions]),
            problem=problem,
            background=None if background is None else background[positions],
            curvature=curvature,
            group=group_of(problem),
        )

    def hand_over(self, carry: Rows, dense: Step) -> Any:
        assert isinstance(dense, FactorisedStep)
        z, y, _ = self.arrays.export().blocks(self.arrays.problem)
        q, pairs, rho = carry.blocks
        return dense.start_at(BlockIterate(q, [Pair.of(z, y, rho), *pairs], rho))
