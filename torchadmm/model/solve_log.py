"""A few moments of a solve, kept for its report. They are references, so keeping them costs no operation."""

from collections import deque

import torch
from torch import Tensor

from ..progress import Residuals, normalised
from .solvers import ADMM

PENALTIES_KEPT = 9
LARGE_MOVE = 1.3


class SolveLog:
    """The last penalties and two earlier residuals of a solve."""

    def __init__(self, solver: ADMM, suggested_rho: Tensor, if_stalled: str) -> None:
        self.batch = len(suggested_rho)
        self.rtol = solver.rtol
        self.if_stalled = if_stalled
        self.stops_early = solver._stops
        self.suggested_rho = suggested_rho
        self.policy = type(solver.penalty).__name__
        self.steered = solver.penalty.policy_traits().steered
        self.penalties: deque[tuple[Tensor, Tensor]] = deque(maxlen=PENALTIES_KEPT)
        self.marks: deque[tuple[int, Tensor, Residuals]] = deque(maxlen=2)
        """At doubling counts, so the older lies between a quarter and a half of the way."""

    def note(self, count: int, running: Tensor, rho: Tensor, residuals: Residuals) -> None:
        if not self.penalties or self.penalties[-1][1] is not rho:
            self.penalties.append((running, rho))
        if not self.marks or count >= 2 * self.marks[-1][0]:
            self.marks.append((count, running, residuals))

    def earlier_residuals(self) -> tuple[int, Tensor]:
        """An earlier count, and each sample's larger residual then."""
        count, running, then = self.marks[0]
        worst = normalised(then.primal, then.primal_scale).maximum(normalised(then.dual, then.dual_scale))
        return count, self._of_all(running, worst)

    def oscillates(self) -> Tensor:
        """Which samples' ρ turned round sharply in three or more of the last updates."""
        moves = torch.stack([self._of_all(*entry) for entry in self.penalties]).log().diff(dim=0)
        turns = torch.zeros(self.batch, device="cpu")
        last = torch.zeros(self.batch, device="cpu")
        for move in moves:
            way = torch.where(move.abs().exp() > LARGE_MOVE, move.sign(), 0.0).float()
            turns = turns + (way * last < 0)
            last = torch.where(way != 0, way, last)
        return turns >= 3

    def _of_all(self, running: Tensor, values: Tensor) -> Tensor:
        blank = torch.full((self.batch,), torch.nan, dtype=torch.float64, device="cpu")
        return blank.index_copy(0, running.cpu(), values.cpu().double())
