"""The arrays of a descent, and its rounds over all tiles."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ....core.budget import CALL, LOOP, PASS, PRODUCT
from ....kernels.numba.threads import new_queue, run_on_queue, run_team
from ....linalg.numba.layout.scan import CodeTerms, ScanWorkspace, as_rows, new_atom_sets, new_slack
from ....linalg.numba.layout.tiling import Tiling, as_3d, choose_tile, ranges
from ....model.coding_problem import CodingProblem
from ....model.gap import Snapshot
from .admission import take_codes
from .entries import (
    ACTIVE,
    ATOM,
    CODE,
    CORRELATION,
    COUNT,
    FIELDS,
    LEFT_OUT,
    LMBDA,
    PLACE,
    SEED,
    DescentArrays,
    Entries,
    TileWorkspace,
)
from .rounds import ALONG, DESCEND, MEASURE, PRICE, SLOPE, SUBTRACT, WORST, Rounds, run_rounds

# Without l2, a support has at most one code for each value of a tile's window. Its list has room for so many.
CODES_PER_VALUE = 4
PLACES_PER_THREAD = 1024


class Sweep(NamedTuple):
    """What the last sweep met, for each sample."""

    slope: np.ndarray
    """Σ|x|·violation, over the objective."""
    worst: np.ndarray
    overshot: np.ndarray
    """Whether the sweeps since the scan, taken together, went against the momentum."""


class Costs(NamedTuple):
    """The memory of a descent, and the prices of its parts, for one sample."""

    memory: int
    scan: float
    sweep: float
    """Without any code."""
    code: float
    """What each listed code adds to a sweep."""

    @classmethod
    def of(cls, problem: CodingProblem) -> "Costs":
        atoms, channels, *kernel = problem.dictionary.shape
        grid = as_3d(problem.grid)
        tile = choose_tile(grid, as_3d(tuple(kernel)), channels, apart=True)
        tiles = math.prod(-(-n // side) for n, side in zip(grid, tile, strict=True))
        places = tiles * math.prod(side + k - 1 for side, k in zip(tile, as_3d(tuple(kernel)), strict=True))
        taps = channels * math.prod(kernel)
        width = problem.signal.element_size()
        return cls(
            memory=places * (channels + 3) * width,
            scan=math.prod(grid) * max(atoms, 16) * taps * PRODUCT / 3 + 4 * PASS * places * channels,
            sweep=LOOP * places * channels * width + tiles * CALL / 10,
            code=10 * PASS + LOOP * taps * width / 2,
        )


class Descent:
    """A descent's arrays and kernels. It takes the given codes in, and leaves zeros in their place."""

    def __init__(self, problem: CodingProblem, codes: Tensor) -> None:
        self.problem = problem
        self.codes = codes.flatten(2).numpy()
        self.tiling = tiling = Tiling(problem, apart=True)
        self.screen = tiling.screen()
        self.batch = len(codes)
        given = problem.mask_or_weights
        weights = self._channels_last(problem.signal[:0] if given is None else given)
        energy = np.square(problem.dictionary.numpy()).reshape(tiling.n_atoms, -1).sum(1)
        terms = CodeTerms.of(problem, tiling)
        self.signal = self._channels_last(problem.weighted(problem.signal))
        self.lasso = DescentArrays(
            self.signal.copy(), self.signal.copy(), weights, terms, energy, np.sqrt(energy.max())
        )

        tasks = self.batch * tiling.n_tiles
        capacity = math.prod(tiling.tile) * tiling.n_atoms
        if not problem.l2:
            capacity = min(capacity, int(CODES_PER_VALUE * tiling.channels * tiling.places))
        self.entries = Entries(
            keys=np.empty((tasks, capacity, 2), np.int32),
            values=np.empty((tasks, capacity, FIELDS), tiling.dtype),
            counts=np.zeros((tasks, 5), np.int64),
            slack=new_slack(tiling, self.batch, terms.lmbda.min()),
            scanned=tiling.new_windows(tasks),
        )
        self.entries.counts[:, SEED] = np.arange(tasks) % tiling.n_tiles
        self.reports = np.zeros((tasks, 4))
        self.workspaces = [self._new_workspace() for _ in range(torch.get_num_threads())]
        arguments = self.entries, self.lasso, tiling.tiles, tiling.filters, self.codes
        run_on_queue(take_codes, arguments, tasks, self.workspaces)
        self._run(SUBTRACT, np.arange(self.batch))
        self.lasso.before[:] = self.lasso.residual

    def _channels_last(self, signal: Tensor) -> np.ndarray:
        shape = (len(signal), *self.tiling.grid, self.tiling.channels)
        return np.array(signal.movedim(1, -1).numpy(), self.tiling.dtype, order="C").reshape(shape)

    def _new_workspace(self) -> TileWorkspace:
        tiling = self.tiling
        return TileWorkspace(
            scan=ScanWorkspace.of(tiling, self.screen),
            residual=tiling.new_windows(),
            weights=tiling.new_windows(),
            members=new_atom_sets(tiling, tiling.places),
            candidates=np.zeros(tiling.padded_atoms, np.int64),
            excesses=np.zeros(tiling.padded_atoms, tiling.dtype),
        )

    def _run(self, kind: int, samples: np.ndarray, momentum: np.ndarray | None = None) -> np.ndarray:
        """Run one kind of work on these samples. Returns the reports, as `(samples, tiles, columns)`."""
        tiling = self.tiling
        every = np.arange(tiling.n_tiles)
        momentum = np.zeros((1, 0), tiling.dtype) if momentum is None else momentum
        colours = [every] if kind == MEASURE else tiling.colours
        phases = [(samples[:, None] * tiling.n_tiles + tiles).ravel() for tiles in (every, *colours)]
        sizes = [len(tasks) for tasks in phases]
        team = max(
            1, min(len(self.workspaces), max(sizes[1:]), sizes[0] * tiling.places // PLACES_PER_THREAD)
        )
        queues = np.tile([new_queue(size, team) for size in sizes], (len(momentum), 1, 1))
        schedule = (
            np.concatenate(phases),
            np.cumsum([0, *sizes]),
            momentum,
            queues,
            np.zeros(len(queues), np.int64),
        )
        plan = Rounds(kind, len(momentum), *schedule, self.reports)
        shared = self.entries, self.lasso, tiling.tiles, tiling.filters, self.screen, plan
        run_team(lambda member: run_rounds(*shared, member, self.workspaces[member]), team)
        return self.reports.reshape(self.batch, tiling.n_tiles, -1)[samples]

    def descend(self, samples: np.ndarray, momentum: np.ndarray) -> Sweep:
        """Run a scan, and then a round for each row of the momentum, which has a column for each sample."""
        table = np.zeros((len(momentum), self.batch), self.tiling.dtype)
        table[:, samples] = momentum
        reports = self._run(DESCEND, samples, table)
        sums = reports.sum(1)
        objective = self.objective(samples).clip(1e-300)
        return Sweep(sums[:, SLOPE] / objective, reports[..., WORST].max(1), sums[:, ALONG] < 0)

    def measure(self, samples: np.ndarray) -> np.ndarray:
        """Each sample's worst violation, over all codes. It is infinite if some could not be listed."""
        worst = self._run(MEASURE, samples)[..., WORST].max(1)
        return np.where(self._leaves_out(samples), np.inf, worst)

    def refresh(self, samples: np.ndarray) -> None:
        """Compute the residual anew, without the rounding errors that its updates have gathered."""
        residual = self.lasso.residual
        before = self.lasso.before
        move = residual[samples] - before[samples]
        residual[samples] = self.signal[samples]
        self._run(SUBTRACT, samples)
        before[samples] = residual[samples] - move

    def is_full(self, samples: np.ndarray) -> np.ndarray:
        return (self._counts(samples)[..., ACTIVE] == self.entries.keys.shape[1]).any(1) & self._leaves_out(
            samples
        )

    def listed_counts(self, samples: np.ndarray) -> np.ndarray:
        return self._counts(samples)[..., COUNT].sum(1)

    def _leaves_out(self, samples: np.ndarray) -> np.ndarray:
        return self._counts(samples)[..., LEFT_OUT].sum(1) > 0

    def _counts(self, samples: np.ndarray) -> np.ndarray:
        return self.entries.counts.reshape(self.batch, self.tiling.n_tiles, -1)[samples]

    def _listed(self, samples: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The task, the keys and the values of each entry of these samples."""
        keys, values, counts, *_ = self.entries
        tasks = (samples[:, None] * self.tiling.n_tiles + np.arange(self.tiling.n_tiles)).ravel()
        index = ranges(tasks * keys.shape[1], counts[tasks, COUNT])
        return (
            np.repeat(tasks, counts[tasks, COUNT]),
            keys.reshape(-1, 2).take(index, 0),
            values.reshape(-1, FIELDS).take(index, 0),
        )

    def snapshot(self, samples: np.ndarray) -> Snapshot:
        """The snapshot of these samples' lists. They must just have been measured."""
        _, keys, values = self._listed(samples)
        part = self.problem.select(torch.from_numpy(samples))
        correlations = values[:, CORRELATION] + self.lasso.terms.ridge[keys[:, ATOM]] * values[:, CODE]
        q = torch.from_numpy(self.lasso.residual[samples]).movedim(-1, 1).reshape(part.signal.shape)
        residual = q
        curvature = None
        if part.weights is not None:
            residual = torch.where(part.weights > 0, q / part.weights, 0.0)
            curvature = part.weights.flatten(1).square().sum(1) / part.weights.flatten(1).sum(1)
        columns = values[:, CODE], correlations, values[:, LMBDA], keys[:, ATOM]
        z, correlation, lmbda, atoms = as_rows(self.listed_counts(samples), 1, *columns)
        return Snapshot(z, correlation, lmbda, atoms, part.signal - residual, q, part, curvature=curvature)

    def objective(self, samples: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Nearly the samples' objective: its price is that of the last round but one."""
        residual = self.lasso.residual[samples]
        weights = self.lasso.weights
        plain = residual if self.problem.weights is None else residual / weights[samples].clip(1e-30)
        loss = np.einsum("ij,ij->i", *(values.reshape(len(values), -1) for values in (plain, residual))) / 2
        return loss + self.reports[:, PRICE].reshape(self.batch, -1).sum(1)[samples]

    def nonzeros(self) -> tuple[tuple[Tensor, Tensor], Tensor]:
        """The non-zero codes: each one's sample and its index among that sample's codes, and its value."""
        tasks, keys, values = self._listed(np.arange(self.batch))
        kept = np.flatnonzero(np.nan_to_num(values[:, CODE], posinf=0, neginf=0))
        samples, tiles = np.divmod(tasks[kept], self.tiling.n_tiles)
        index = (
            keys[kept, ATOM].astype(np.int64) * self.codes.shape[2]
            + self.tiling.tiles.positions[tiles, keys[kept, PLACE]]
        )
        return (torch.from_numpy(samples), torch.from_numpy(index)), torch.from_numpy(values[kept, CODE])
