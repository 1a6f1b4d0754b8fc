"""CBPDN's ADMM on a working set, and on all codes from the moment that those turn out too dense.

The choice rests on counts and never on a clock, so that it is the same in every run.
"""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..core.budget import call_price
from ..core.settings import ADMM
from ..method.costs import DENSE_PER_CODE
from ..model.coding_problem import CodingProblem
from ..model.gap import Snapshot
from ..model.state import State
from .interface import Norms
from .steps.factorised.lasso import TorchIteration
from .steps.working_set.lasso import ListedIteration

if TYPE_CHECKING:
    from .steps.working_set.numba.step import WorkingSetIteration

# Leave the working set once it has lost as much time as this many dense iterations take.
PATIENCE = 3.0
# The set is at its largest in the first iterations. A long solve makes up for so much extra cost there.
EARLY_STEPS = 30
EARLY_ALLOWANCE = 1.7
DENSE_CALLS = 20


class Patience:
    """Counts what the working set has lost beside dense iterations."""

    def __init__(self, problem: CodingProblem, solver: ADMM) -> None:
        self.max_iter, self.count, self.loss = solver.max_iter, 0, 0.0
        self.dense_cost = problem.codes_per_sample * DENSE_PER_CODE * problem.signal.element_size() / 4
        self.overhead = DENSE_CALLS * call_price(problem.signal.device)

    def note(self, cost: float, samples: int) -> None:
        self.count += 1
        early = self.count <= EARLY_STEPS < self.max_iter / 2
        allowed = EARLY_ALLOWANCE if early else 1.0
        self.loss = max(0.0, self.loss + cost / (samples * self.dense_cost + self.overhead) - allowed)

    @property
    def is_spent(self) -> bool:
        return self.loss > PATIENCE and self.count + PATIENCE < self.max_iter


class SwitchingIteration:
    def __init__(
        self, problem: CodingProblem, solver: ADMM, sparse: "WorkingSetIteration | ListedIteration"
    ) -> None:
        self.problem, self.solver = problem, solver
        self.current: WorkingSetIteration | ListedIteration | TorchIteration = sparse
        self.running, self.patience = (
            torch.arange(len(problem.signal), device=problem.signal.device),
            Patience(problem, solver),
        )

    @property
    def backend(self) -> str:
        return self.current.backend

    @property
    def has_working_set(self) -> bool:
        return not isinstance(self.current, TorchIteration)

    def correlation_peaks(self) -> tuple[Tensor, Tensor]:
        return self.current.correlation_peaks()

    def advance(self, rho: Tensor, steps: int) -> Norms:
        for taken in range(steps):
            if self.has_working_set and self.patience.is_spent:
                self._change_over()
            if isinstance(self.current, TorchIteration):
                return self.current.advance(rho, steps - taken)
            self.current.step(rho)
            self.patience.note(self.current.last_cost(), len(rho))
        assert not isinstance(self.current, TorchIteration)
        return self.current.norms(rho)

    def _change_over(self) -> None:
        self.current = TorchIteration(self.problem, self.solver, self.current.state())
        if len(self.running) < len(self.problem.signal):
            self.current.keep(self.running)

    def snapshot(self, positions: Tensor) -> Snapshot:
        return self.current.snapshot(positions)

    def keep(self, positions: Tensor) -> None:
        self.running = self.running[positions]
        self.current.keep(positions)

    def codes(self) -> Tensor:
        return self.current.codes()

    def state(self) -> State:
        return self.current.state()
