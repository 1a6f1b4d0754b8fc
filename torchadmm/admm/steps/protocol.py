"""What `Iteration` asks of a step.

A step holds what stays the same during a solve. Its carry holds what changes: a named tuple, whose tensors
have a row for each running sample.
"""

from collections.abc import Sequence
from typing import Any, Generic, NamedTuple, TypeVar

from torch import Tensor
from torch.utils._pytree import tree_map, tree_map_only

from ...model.coding_problem import CodingProblem
from ...model.gap import Snapshot
from ...model.solvers import ADMM
from ...model.state import State
from ...model.units import Units
from ..interface import Iterating, Norms, Setup
from ..loop import Loop

CarryT = TypeVar("CarryT")


def rows_of(carry: CarryT, positions: Tensor | slice) -> CarryT:
    return tree_map_only(Tensor, lambda values: values[positions], carry)


class Step(Generic[CarryT]):
    """ADMM's arithmetic, made from a problem and `Settings`. A subclass writes the first four methods."""

    problem: CodingProblem
    alpha: float
    backend = "torch"
    units: Units | None = None
    scale: Tensor | None = None
    """The problem's codes are the step's times this."""

    def start(self, init: State | None) -> CarryT:
        raise NotImplementedError

    def step(self, carry: CarryT, rho: Tensor, count: int, measures: bool) -> tuple[CarryT, Norms | None]:
        """Run `count` iterations, which may overwrite the carry. If it `measures`, with the last norms."""
        raise NotImplementedError

    def state(self, carry: CarryT) -> State:
        raise NotImplementedError

    def select(self, positions: Tensor) -> "Step[CarryT]":
        """The step for these of its samples."""
        raise NotImplementedError

    def codes(self, carry: CarryT) -> Tensor:
        return self.state(carry).codes.contiguous() + 0.0  # A copy, without negative zeros.

    def dual(self, carry: CarryT) -> Tensor:
        """The codes' unscaled dual variable y."""
        return self.state(carry).blocks(self.problem)[1]

    def snapshot(self, carry: CarryT, positions: Tensor) -> Snapshot:
        """What the gap estimate needs of these samples."""
        curvature = None if self.units is None else self.units.curvature[positions]
        return Snapshot.of(self.problem.select(positions), self.state(carry).select(positions), curvature)

    def loop(self, iteration: Iterating, setup: Setup, solver: ADMM, is_observed: bool) -> Loop:
        """The loop that runs this step. A kernel may take over a part of its work."""
        return Loop(iteration, setup, solver)


class Rows(NamedTuple):
    """The carry of a numba step, whose arrays stay in place."""

    samples: Tensor
    """The running ones."""
    blocks: Any = None
    """The variables that stay in torch, if there are any."""


class InPlaceStep(Step[CarryT]):
    """A step whose kernel's arrays hold all samples. Its carry names the running `samples`."""

    def select(self, positions: Tensor) -> "Step[CarryT]":
        return self

    def part(self, samples: Tensor) -> tuple[CodingProblem, Tensor | slice]:
        """These samples' problem, and their index into the arrays."""
        if len(samples) == self.problem.n_samples:
            return self.problem, slice(None)
        return self.problem.select(samples), samples

    def snapshot(self, carry: CarryT, positions: Tensor) -> Snapshot:
        rows = rows_of(carry, positions)
        return Snapshot.of(self.part(rows.samples)[0], self.state(rows))  # type: ignore[attr-defined]


class WorkingSet(Step[CarryT]):
    """A step on a working set. It can give way when the codes turn out dense."""

    def cost(self, carry: CarryT) -> float:
        """The work of the last iteration."""
        raise NotImplementedError

    def hand_over(self, carry: CarryT, dense: Step) -> Any:
        """The same iterate, as the carry of a step on all codes."""
        return dense.start(self.state(carry))


def joined(parts: Sequence[tuple[Tensor, CarryT]], batch: int) -> CarryT:
    """Put the carries of parts of the batch together. Each part comes with the indices of its samples."""

    def join(*pieces: Any) -> Any:
        if not isinstance(pieces[0], Tensor):
            return pieces[0]
        whole = pieces[0].new_zeros(batch, *pieces[0].shape[1:])
        for (samples, _), piece in zip(parts, pieces, strict=True):
            whole[samples] = piece
        return whole

    return tree_map(join, *(carry for _, carry in parts))
