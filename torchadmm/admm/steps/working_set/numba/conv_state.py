"""The arrays of a compiled CBPDN solve, and their conversion from and to a `State`."""

import math

import numpy as np
import torch
from torch import Tensor

from .....linalg.numba.layout.scan import WORD, CodeTerms, as_rows, new_atom_sets, new_slack
from .....linalg.numba.layout.tiling import Tiling, ranges
from .....linalg.numba.support_kernels import sum_windows
from .....linalg.numba.support_operator import SupportOperator
from .....model.coding_problem import CodingProblem
from .....model.gap import Snapshot
from .....model.operators import ConvOperator
from .....model.state import State
from .lists import CAPACITY, CORRELATION, COUNT, LMBDA, START, E, EntryLists, Z, new_arena
from .signal_update import Planes

# Entries per position that the arena has at first. Pages that are never touched cost nothing.
ARENA_PER_POSITION = 32


class ConvState:
    """All samples' arrays, in slots. The running ones fill the first, and `samples` says who is where."""

    def __init__(self, problem: CodingProblem, tiling: Tiling, group: int) -> None:
        self.problem = problem
        self.tiling = tiling
        self.group = group
        batch = problem.n_samples
        dtype = tiling.dtype
        masked_batch = 0 if problem.observed is None else batch
        self.planes = Planes(
            tiling.to_planes(problem.signal.numpy()),
            *(tiling.new_planes(batch) for _ in range(5)),
            moved=tiling.new_planes(batch, channels=1),  # type: ignore[misc]
            fill=tiling.new_planes(masked_batch),
            missing=tiling.new_planes(0)
            if problem.observed is None
            else tiling.to_planes(~problem.observed.numpy()),
        )
        self.q = tiling.new_planes(batch)
        self.last_q = tiling.new_planes(batch)
        self.windows = tiling.new_windows(batch, tiling.n_tiles)
        self.rho = np.ones(batch, dtype)
        self.samples = np.arange(batch)
        self.terms = CodeTerms.of(problem, tiling)

        tasks = batch * tiling.n_tiles
        self.entries = EntryLists(
            *new_arena(ARENA_PER_POSITION * tasks * tiling.places, dtype),
            lists=np.zeros((tasks, 5), np.int64),
            used=np.zeros(1, np.int64),
            members=new_atom_sets(tiling, tasks, tiling.places),
            slack=new_slack(tiling, batch, -1.0),
        )

    def swap(self, a: int, b: int) -> None:
        """Exchange two slots."""
        planes = self.planes
        entries = self.entries
        batch = len(self.samples)
        by_task = [array.reshape(batch, -1) for array in (entries.lists, entries.members, entries.slack)]
        kept = (planes.signal, planes.dy, planes.gq, planes.fill, planes.missing, self.terms.lmbda)
        for array in (*kept, *by_task, self.q, self.windows, self.rho, self.samples):
            if len(array) == batch:
                array[[a, b]] = array[[b, a]]

    def resume(self, init: State, negligible: float) -> None:
        """Fill the arrays from a state, and list its non-zero codes."""
        problem = self.problem
        tiling = self.tiling
        planes = self.planes
        assert isinstance(problem.operator, ConvOperator)
        codes = init.codes.numpy()
        selected = codes != 0
        if init.remainder is not None:
            selected |= np.abs(init.remainder.numpy()) > negligible * problem.lmbda.numpy()
        if problem.allowed is not None:
            selected &= problem.allowed.numpy()
        if self.group > 1:
            groups = selected.reshape(len(codes), -1, self.group, *problem.grid)
            selected = groups.any(2).repeat(self.group, 1)
        operator = SupportOperator(tiling, len(codes), np.flatnonzero(selected))
        z = codes.ravel()[operator.index]
        e = 0 * z if init.remainder is None else init.remainder.numpy().ravel()[operator.index]

        self.q = tiling.to_planes(init.multiplier.numpy())
        self.windows = operator.scatter(z)
        planes.gq[:] = tiling.to_planes(problem.operator.gram(init.multiplier).numpy())
        # `form_target` will subtract ρ·Dz, and ρ starts at one.
        planes.dy[:] = planes.gq + operator.synthesize(e + z)
        if len(planes.fill) and init.fill is not None:
            planes.fill[:] = tiling.to_planes(init.fill.numpy())

        bounds, places, atoms = operator.support
        counts = np.diff(bounds)
        capacities = (2 * counts // tiling.lanes + 1) * tiling.lanes
        starts = np.cumsum(capacities) - capacities
        keys, values = new_arena(self.entries.keys.shape[1] + int(capacities.sum()), tiling.dtype)
        self.entries = entries = self.entries._replace(
            keys=keys, values=values, used=capacities.sum(keepdims=True)
        )
        entries.lists[:, START] = starts
        entries.lists[:, COUNT] = counts
        entries.lists[:, CAPACITY] = capacities
        slots = ranges(starts, counts)
        if self.group > 1:
            slots = slots[np.argsort(np.lexsort((atoms, places, operator.tasks)))]
        keys[:, slots] = places, atoms
        values[Z, slots] = z
        values[E, slots] = e
        values[CORRELATION, slots] = operator.analyze(self.q)
        lmbda = np.broadcast_to(self.terms.lmbda, (len(codes), codes[0, 0].size, tiling.padded_atoms))
        values[LMBDA, slots] = lmbda[operator.tasks // tiling.n_tiles, operator.positions, atoms]
        np.add.at(
            entries.members, (operator.tasks, places, atoms // WORD), 1 << atoms.astype(np.int64) % WORD
        )

    def dense(self, row: int) -> Tensor:
        """A row of the entries' values, shaped like the codes."""
        tiling = self.tiling
        entries = self.entries
        counts = entries.lists[:, COUNT]
        slots = ranges(entries.lists[:, START], counts)
        tasks = np.repeat(np.arange(len(counts)), counts)
        values = entries.values[row, slots]
        present = np.flatnonzero(values)
        slots = slots[present]
        slot, tile = np.divmod(tasks[present], tiling.n_tiles)
        result = np.zeros((len(self.samples), tiling.n_atoms, math.prod(tiling.grid)), tiling.dtype)
        positions = tiling.tiles.positions[tile, entries.keys[0, slots]]
        result[self.samples[slot], entries.keys[1, slots], positions] = values[present]
        return torch.from_numpy(result.reshape(self.problem.codes_shape))

    def snapshot(self, slots: np.ndarray) -> Snapshot:
        """The snapshot of these slots' working sets. No code outside those violates its condition."""
        tiling = self.tiling
        entries = self.entries
        part = self.problem.select(torch.from_numpy(self.samples[slots]))
        lists = entries.lists.reshape(len(self.samples), tiling.n_tiles, -1)[slots]
        index = ranges(lists[..., START].ravel(), lists[..., COUNT].ravel())
        columns = [entries.values[row].take(index) for row in (Z, CORRELATION, LMBDA)]
        columns.append(entries.keys[1].take(index))
        z, correlation, lmbda, atoms = as_rows(lists[..., COUNT].sum(1), self.group, *columns)
        rebuilt = tiling.new_planes(len(slots))
        sum_windows(self.windows[slots], tiling.tiles, rebuilt)
        dz, q = (torch.from_numpy(tiling.from_planes(planes)) for planes in (rebuilt, self.q[slots]))
        return Snapshot(z, correlation, lmbda, atoms, dz, q, part)

    def export(self) -> State:
        slots = np.argsort(self.samples)
        multiplier = torch.from_numpy(self.tiling.from_planes(self.q[slots]))
        fill = (
            torch.from_numpy(self.tiling.from_planes(self.planes.fill[slots]))
            if len(self.planes.fill)
            else None
        )
        return State(self.dense(Z), multiplier, None, torch.from_numpy(self.rho[slots]), self.dense(E), fill)
