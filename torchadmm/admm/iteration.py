"""The layers' one iteration. It keeps the running samples on a step, and sets the others aside."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..core.per_sample import per_sample
from ..model.gap import Snapshot
from ..model.state import State
from .interface import Norms, padded, planned_batch
from .steps.protocol import InPlaceStep, Step, WorkingSet, joined, rows_of

TooDense = Callable[[float, int], bool]
"""Told each iteration's work and samples, it says whether a working set should give way."""


class Iteration:
    """ADMM's iterations on a batch.

    `step` and `carry` are those of the running samples, and `whole` is the step of all.
    On an accelerator, copies of a running sample follow the running ones until a convolution's batch halves.
    """

    def __init__(
        self, step: Step, init: State | None, fallback: tuple[TooDense, Callable[[], Step]] | None
    ) -> None:
        """Start on a step. One on a working set may have a `fallback` on all codes."""
        self.fallback = fallback
        self.must_change = False
        self.previous: tuple[Tensor, Tensor] | None = None
        """z and y before the last iteration, if `remembers`."""
        self.remembers = False
        self._begin(step, step.start(init))

    def _begin(self, step: Step, carry: Any) -> None:
        signal = step.problem.signal
        self.whole = step
        self.step = step
        self.carry = carry
        self.running = torch.arange(len(signal), device=signal.device)
        self.rows = len(signal)
        self.pads = bool(step.problem.grid) and not signal.is_cpu and not isinstance(step, InPlaceStep)
        self.finished: list[tuple[Tensor, Any]] = []

    def advance(self, rho: Tensor, steps: int) -> Norms:
        """Run iterations with this ρ, and return the last one's norms."""
        norms = None
        while steps:
            if self.must_change:
                self._leave_working_set()
            count = 1 if self.fallback else max(1, steps - self.remembers)
            steps -= count
            if self.remembers and not steps:
                self.previous = self._codes_and_dual()
            self.carry, norms = self.step.step(self.carry, padded(rho, self.rows), count, not steps)
            if self.fallback and isinstance(self.step, WorkingSet):
                self.must_change = self.fallback[0](self.step.cost(self.carry), self.rows)
        assert norms is not None
        return norms if self.rows == len(rho) else rows_of(norms, slice(len(rho)))

    def _leave_working_set(self) -> None:
        """Go on from the same iterate on all codes."""
        assert self.fallback and isinstance(self.whole, WorkingSet)
        dense = self.fallback[1]()
        running = self.running
        self.fallback = None
        self.must_change = False
        self._begin(dense, self.whole.hand_over(self._carry_of_all(), dense))
        if len(running) < self.rows:
            self.keep(running)

    def keep(self, positions: Tensor) -> None:
        """Go on with these of the running samples, and set the others aside."""
        if not len(positions):
            return
        # Their number is known, so no accelerator has to be asked for it.
        stays = torch.zeros_like(self.running, dtype=torch.uint8).index_fill_(0, positions, 1)
        leaving = stays.argsort(stable=True)[: len(stays) - len(positions)]
        self.finished.append((self.running[leaving], rows_of(self.carry, leaving)))
        self.running = self.running[positions]
        self.rows = (
            planned_batch(len(positions), self.whole.problem.n_samples) if self.pads else len(positions)
        )
        positions = padded(positions, self.rows)
        self.step = self.step.select(positions)
        self.carry = rows_of(self.carry, positions)

    def _carry_of_all(self) -> Any:
        if not self.finished:
            return self.carry
        last = self.running, rows_of(self.carry, slice(len(self.running)))
        return joined([last, *self.finished], self.whole.problem.n_samples)

    def snapshot(self, positions: Tensor) -> Snapshot:
        return self.step.snapshot(self.carry, positions)

    def codes(self) -> Tensor:
        return self.whole.codes(self._carry_of_all())

    def state(self) -> State:
        return self.whole.state(self._carry_of_all())

    def _codes_and_dual(self) -> tuple[Tensor, Tensor]:
        carry = self._carry_of_all()
        return self.whole.codes(carry).clone(), self.whole.dual(carry).clone()

    def iterates(self, rho: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """x, z and y of all samples. No step keeps x, but `y⁺ = y + ρ(αx + (1 − α)z − z⁺)` gives it."""
        assert self.previous is not None
        last_z, last_y = self.previous
        z, y = self._codes_and_dual()
        step = self.whole
        move = (y - last_y) / per_sample(rho, y) * (1 if step.scale is None else step.scale**2)
        return (move + z - (1 - step.alpha) * last_z) / step.alpha, z, y
