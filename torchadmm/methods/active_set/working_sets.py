"""The active set on each sample's likeliest atoms: for a large dictionary, and on the simplex.

A round correlates the residuals with every atom, adds each sample's worst violators to its support, and
solves those small problems exactly. The scan may be in float32: whatever it cannot clear joins the set.
"""

import math

import torch
from torch import Tensor

from ...core.budget import CALL, LOOP, PASS, PRODUCT
from ...core.devices import for_linear_algebra, moved_like
from ...model.problem_data import take_samples
from ...model.request import Request
from ...model.result import Result
from ...model.slices import sample_blocks
from .certificate import Certificate
from .dense_lasso import ROUNDING, DenseLasso
from .own_atoms import solve_each, solve_subset
from .rounds import FEWEST_ROUNDS

# A round adds so many atoms, or this share of the largest support if that is more.
ENTERING = 32
GROWTH = 0.75


def solve(request: Request) -> Result:
    """Find the optimum in rounds, as far as the budget allows."""
    sets = WorkingSets(request)
    while sets.improve() and not request.budget.is_spent:
        pass
    return sets.result()


def gram_work(request: Request) -> float:
    """The estimated cost of the samples' Gram matrices in all rounds, divided by the signal's length."""
    if request.codes is None:
        return 0.0
    return FEWEST_ROUNDS * LOOP * float(((1 + GROWTH) * request.codes.count_nonzero(1)).square().sum()) / 2


class WorkingSets:
    """The running samples' sets: their atoms in `index`, their `values`, and the loss's slope there."""

    def __init__(self, request: Request) -> None:
        self.request = request
        self.part = problem = request.problem
        self.codes = codes = request.own_codes()
        self.budget = request.budget
        self.steps = 0
        self.longest = float(problem.atom_lengths.amax())
        self.running = torch.arange(len(codes), device=codes.device)
        nothing = for_linear_algebra(codes.new_zeros(len(codes)))
        self.ended = nothing.bool(), nothing.clone(), nothing.clone()
        """The first three fields of a `Certificate`, for the samples that have ended."""
        self.last: Certificate | None = None
        # Counting along an axis is many times as slow, so a cold start is spared it.
        widest = int(codes.count_nonzero(1).amax()) if codes.count_nonzero() else 0
        self.index = codes.abs().topk(widest).indices if widest else self.running.new_zeros(len(codes), 0)
        self.values = codes.gather(1, self.index)
        residual = problem.residual(codes) if self.index.numel() else problem.signal
        self.slope = for_linear_algebra(problem.weighted(residual))
        self.kept = self.values != 0
        self.entering, _ = self._scan()

    def improve(self) -> bool:
        """Run one round. Returns False once every sample has ended."""
        self._take_in(self.entering)
        self.last = self._solve_shared() or solve_each(self.part, self.index, self.values, self.request)
        self.slope = self.last.residual
        self.steps += 1
        self.entering, clear = self._scan()
        solved = self.last.holds.to(clear.device)
        self._end(~solved | clear, solved & clear)
        return bool(len(self.running))

    def result(self) -> Result:
        if len(self.running):
            self._write(self.running, self.index, self.values)
        return Result.certified(self.request, self.codes, *self.ended, self.steps)

    def _end(self, ending: Tensor, certified: Tensor) -> None:
        """Write out and drop the samples that are `ending`."""
        assert self.last is not None
        if not len(rows := ending.nonzero()[:, 0]):
            return
        samples = self.running[rows]
        self._write(samples, self.index[rows], self.values[rows])
        found = certified, self.last.violation, self.last.rounding
        for column, values in zip(self.ended, found, strict=True):
            column[samples.to(column.device)] = values.to(column.device)[rows.to(column.device)]
        rows = (~ending).nonzero()[:, 0]
        self.part = self.part.select(rows)
        self.running = self.running[rows]
        self.index = self.index[rows]
        self.values = self.values[rows]
        self.kept = self.kept[rows]
        self.entering = self.entering[rows]

    def _write(self, samples: Tensor, index: Tensor, values: Tensor) -> None:
        self.codes[samples] = 0.0
        self.codes[samples[:, None], index] = values

    def _scan(self) -> tuple[Tensor, Tensor]:
        """The worst violators outside each set, and whether there is none."""
        part = self.part
        batch, atoms = part.codes_shape
        self.kept = self.values != 0
        count = min(atoms - self.index.shape[1], max(ENTERING, int(GROWTH * self.kept.sum(1).amax())))
        if not count or (count == atoms and self.last is None):
            every = torch.arange(count, device=self.index.device).expand(batch, -1)
            return every, torch.ones(batch, dtype=torch.bool, device=every.device)
        products = part.dictionary.numel() * (PRODUCT * batch + PASS / 4)
        self.budget.spend(200 * CALL + products + 4 * PASS * batch * atoms)
        size = self.slope.norm(dim=1, keepdim=True).clamp(min=1e-300)
        signal = for_linear_algebra(part.weighted(part.signal)).norm(dim=1, keepdim=True)
        blur = 8 * math.sqrt(part.channels) * torch.finfo(part.dtype).eps
        slack = moved_like(self.longest * (blur - 10 * ROUNDING * signal / size), part.signal)
        slope = moved_like(self.slope / size, part.signal)
        size = moved_like(size, part.signal)
        parts = [self._scan_rows(rows, slope, size, slack, count) for rows in sample_blocks(batch, atoms)]
        excess, entering = map(torch.cat, zip(*parts, strict=True))
        needed = count if self.last is None else int((excess > 0).sum(1).amax())
        return entering[:, : needed + ENTERING // 4], ~(excess[:, 0] > 0)

    def _scan_rows(
        self, rows: slice, slope: Tensor, size: Tensor, slack: Tensor, count: int
    ) -> tuple[Tensor, Tensor]:
        """These rows' worst violators, and by how much each exceeds its λ."""
        part = self.part
        index = self.index[rows]
        values = self.values[rows]
        correlation = part.operator.analyze(slope[rows])
        bar = -slack[rows]
        limits = torch.finfo(size.dtype)
        if part.terms.total is None:
            correlation = correlation if part.nonnegative else correlation.abs_()
            lmbda = take_samples(part.lmbda, rows) / size[rows].clamp(min=limits.tiny)
            if lmbda.shape[1] == 1:
                bar = bar + lmbda
            else:  # Only the set's members may tie at −∞, or one of them could enter again.
                correlation = correlation.sub_(lmbda).clamp_(min=limits.min)
        elif index.shape[1]:  # On the support, all correlations are equal.
            largest, place = values.max(1, keepdim=True)
            ridge = part.l2 * largest / size[rows] * (1 + 1e-6) if part.l2 else 0.0
            bar = bar + correlation.gather(1, index.gather(1, place)) - ridge
        self.kept[rows] |= correlation.gather(1, index) > bar
        worst, entering = correlation.scatter_(1, index, -math.inf).topk(count, dim=1)
        return worst - bar, entering

    def _take_in(self, entering: Tensor) -> None:
        """Make each set of the atoms that its sample keeps, and the entering ones."""
        kept = self.kept
        order = (~kept).to(torch.uint8).argsort(dim=1, stable=True)[:, : int(kept.sum(1).amax())]
        self.index = torch.cat([self.index.gather(1, order), entering], 1)
        self.values = torch.cat([self.values.gather(1, order), self.values.new_zeros(entering.shape)], 1)

    def _solve_shared(self) -> Certificate | None:
        """Solve on the union of the sets, if its Gram matrix is smaller than all of theirs."""
        part = self.part
        batch, width = self.index.shape
        if not part.has_one_gram:
            return None
        union, places = self.index.unique(return_inverse=True)
        if len(union) ** 2 > batch * width**2 or not self.budget.affords(0, 128 * len(union) ** 2):
            return None
        self.index = union.expand(batch, -1)
        self.values = self.values.new_zeros(self.index.shape).scatter_(1, places, self.values)
        return solve_subset(DenseLasso.of(part.with_atoms(union)), self.values, self.request)
