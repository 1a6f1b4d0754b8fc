"""BPDN's exact solution for a large dictionary, and on the simplex, with no Gram matrix of the whole.

A round correlates the residuals with every atom, adds each sample's worst violators to its support, and
solves those small problems exactly. The scan may be in float32: whatever it cannot clear joins the set.
"""

import math

import torch
from torch import Tensor

from ...core.settings import ADMM
from ...model.coding_problem import SMALLEST_SHARE, CodingProblem, take_samples
from ...model.dense_lasso import ROUNDING, DenseLasso, Finished
from ...model.devices import for_linear_algebra, moved_like
from ..backend import finish_dense
from ..result import Result
from ..route import PlannedStage

MOST_ROUNDS = 60
# A round adds so many atoms, or this share of the largest support if that is more.
ENTERING, GROWTH = 32, 0.75
# Values of correlations, and of gathered atoms, that are held at once. On a CPU the latter stay in cache.
SCAN_SIZE, GATHER_SIZE, ACCELERATOR_GATHER_SIZE = 1 << 22, 1 << 20, 1 << 24
# Samples share one set while its Gram matrix is smaller than all of theirs, and has at most so many rows.
LARGEST_SHARED = 2048


def finish(problem: CodingProblem, stage: PlannedStage, result: Result, samples: Tensor) -> int:
    result.start_from_codes(problem)
    sets, rounds = _Sets(problem, stage, result.codes, samples), 0
    nothing = for_linear_algebra(problem.signal.new_zeros(len(samples)))
    found, places = (
        [nothing.bool(), nothing.clone(), nothing.clone()],
        torch.arange(len(samples), device=samples.device),
    )
    while len(places):
        entering, clear = sets.scan()
        solved = (
            torch.zeros_like(clear) if sets.finished is None else sets.finished.certified.to(clear.device)
        )
        hopeless = (~solved & (rounds > 0)) | (sets.kept.sum(1) > stage.budget) | (rounds == MOST_ROUNDS)
        ended = (solved & clear) | hopeless
        if len(rows := ended.nonzero()[:, 0]) and sets.finished is not None:
            sets.write(result.codes, samples[places[rows]], rows)
            for column, values in zip(found, (solved & clear, *sets.finished[1:3]), strict=True):
                column[places[rows].to(column.device)] = values.to(column.device)[rows.to(column.device)]
        going_on = (~ended).nonzero()[:, 0]
        if len(places := places[going_on]):
            sets.solve(going_on, entering)
            rounds += 1
    result.note(problem, samples, Finished(*found), stage)
    return rounds


class _Sets:
    """For each running sample: some atoms, their codes, and the slope of the loss at those."""

    def __init__(self, problem: CodingProblem, stage: PlannedStage, codes: Tensor, samples: Tensor) -> None:
        self.part, self.backend, self.rtol = (
            problem.select(samples),
            stage.backend,
            stage.solver.rtol or ADMM.rtol,
        )
        self.longest, self.least = (
            float(problem.atom_lengths.amax()),
            SMALLEST_SHARE * (problem.is_nnls or problem.is_mixture),
        )
        self.finished: Finished | None = None
        self.index, self.codes, residual = (
            samples.new_zeros(len(samples), 0),
            codes[samples, :0],
            self.part.signal,
        )
        if codes.any():
            codes = codes[samples].nan_to_num_(0.0, 0.0, 0.0)
            self.index = codes.abs().topk(min(stage.budget, int(codes.count_nonzero(1).amax()))).indices
            self.codes, residual = codes.gather(1, self.index), self.part.residual(codes)
        self.slope, self.kept = for_linear_algebra(self.part.weighted(residual)), self.codes != 0

    def scan(self) -> tuple[Tensor, Tensor]:
        """The worst violators outside each set, and whether there is none."""
        part, (batch, atoms) = self.part, self.part.codes_shape
        self.kept = self.codes != 0
        count = min(atoms - self.index.shape[1], max(ENTERING, int(GROWTH * self.kept.sum(1).amax())))
        if not count or (count == atoms and self.finished is None):
            every = torch.arange(count, device=self.index.device).expand(batch, -1)
            return every, torch.ones(batch, dtype=torch.bool, device=every.device)
        size = self.slope.norm(dim=1, keepdim=True).clamp(min=1e-300)
        signal = for_linear_algebra(part.weighted(part.signal)).norm(dim=1, keepdim=True)
        blur = 8 * math.sqrt(part.signal.shape[1]) * torch.finfo(part.signal.dtype).eps
        slack = moved_like(self.longest * (blur - 10 * ROUNDING * signal / size), part.signal)
        slope, size = moved_like(self.slope / size, part.signal), moved_like(size, part.signal)
        step = max(1, SCAN_SIZE // atoms)
        parts = [self._scan(slice(i, i + step), slope, size, slack, count) for i in range(0, batch, step)]
        excess, entering = map(torch.cat, zip(*parts, strict=True))
        needed = int((excess > 0).sum(1).amax()) if self.finished is not None else count
        return entering[:, : needed + ENTERING // 4], ~(excess[:, 0] > 0)

    def _scan(
        self, rows: slice, slope: Tensor, size: Tensor, slack: Tensor, count: int
    ) -> tuple[Tensor, Tensor]:
        part, index, codes = self.part, self.index[rows], self.codes[rows]
        pull, bar = part.operator.analyze(slope[rows]), -slack[rows]
        if part.terms.total is None:
            pull = pull if part.nonnegative else pull.abs_()
            lmbda = take_samples(part.lmbda, rows) / size[rows].clamp(min=torch.finfo(size.dtype).tiny)
            pull, bar = (pull, bar + lmbda) if lmbda.shape[1] == 1 else (pull.sub_(lmbda), bar)
        elif index.shape[1]:  # On the support, all pulls are equal.
            largest, place = codes.max(1, keepdim=True)
            ridge = part.l2 * largest / size[rows] * (1 + 1e-6) if part.l2 else 0.0
            bar = bar + pull.gather(1, index.gather(1, place)) - ridge
        self.kept[rows] |= pull.gather(1, index) > bar
        worst, entering = pull.scatter_(1, index, -math.inf).topk(count, dim=1)
        return worst - bar, entering

    def solve(self, rows: Tensor, entering: Tensor) -> None:
        """Go on with these samples, on what they keep and on the entering atoms."""
        kept, entering = self.kept[rows], entering[rows]
        order = (~kept).to(torch.uint8).argsort(dim=1, stable=True)[:, : int(kept.sum(1).amax())]
        index = torch.cat([self.index[rows].gather(1, order), entering], 1)
        codes = torch.cat([self.codes[rows].gather(1, order), self.codes.new_zeros(entering.shape)], 1)
        self.part = part = self.part.select(rows)
        if part.is_plain_lasso and part.observed is None:
            union, places = index.unique(return_inverse=True)
            if len(union) <= min(LARGEST_SHARED, index.shape[1] * math.sqrt(len(index))):
                self.index = union.expand(len(index), -1)
                self.codes = codes.new_zeros(self.index.shape).scatter_(1, places, codes)
                self._note(self._finish(DenseLasso.of(part.with_atoms(union)), self.codes))
                return
        self.index, self.codes = index, codes
        self._solve_each()

    def _solve_each(self) -> None:
        part, index, codes, total = self.part, self.index, self.codes, self.part.terms.total
        room = GATHER_SIZE if codes.device.type == "cpu" else ACCELERATOR_GATHER_SIZE
        step = max(
            torch.get_num_threads(), room // (index.shape[1] * max(index.shape[1], part.signal.shape[1]))
        )
        codes /= total or 1.0
        parts = [
            self._finish(DenseLasso.of_each(part.select(rows), index[rows]), codes[rows])
            for rows in (slice(first, first + step) for first in range(0, len(codes), step))
        ]
        self._note(Finished(*map(torch.cat, zip(*parts, strict=True))))
        if total is not None:
            sums = codes.sum(1, keepdim=True).clamp(min=1e-30)
            self.slope = self.slope[:, :-1] * total / for_linear_algebra(sums)
            codes.div_(sums).mul_(total)
        if part.weights is not None or part.observed is not None:
            self.slope = self.slope * for_linear_algebra(part.weighted(torch.ones_like(part.signal))).sqrt()

    def _finish(self, lasso: DenseLasso, codes: Tensor) -> Finished:
        every = torch.arange(len(codes), device=codes.device)
        # In one precision whether the set is shared or not, so that one kernel is compiled.
        lasso = lasso._replace(signal=lasso.signal.double(), least=self.least)
        return finish_dense(lasso, codes, every, self.rtol, self.backend, True)

    def _note(self, finished: Finished) -> None:
        assert finished.residual is not None
        self.finished, self.slope = finished, finished.residual

    def write(self, codes: Tensor, samples: Tensor, rows: Tensor) -> None:
        codes[samples] = 0.0
        codes[samples[:, None], self.index[rows]] = self.codes[rows]
