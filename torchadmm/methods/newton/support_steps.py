"""Newton's steps on the support, for terms that are smooth there.

With q the loss's slope and c = Dᵀq − l2·x, the codes are optimal when c = λ·x/|x| on the support and |c| ≤ λ
off it. For a group, |·| is its length. The steps mend the support as they go, but can cycle unless it is
nearly right.
"""

from dataclasses import replace
from pkgutil import resolve_name
from typing import NamedTuple

import torch
from torch import Tensor

from ...core.devices import precise_dtype
from ...core.per_sample import norm_per_sample
from ...linalg.backends import SYSTEMS
from ...linalg.listed import ListedDictionary, likely_codes
from ...linalg.support_system import TorchSupportSystem
from ...model.background import stiffness
from ...model.coding_problem import CodingProblem
from ...model.curvature import (
    concave_part,
    group_lmbda,
    group_size,
    is_smooth_on_support,
    loss_curvature,
    loss_slope,
)
from ...model.exactness import allowed_violation
from ...model.gap import GapEstimate, Snapshot
from ...model.objective import objective
from ...model.request import Request
from ...model.result import Result
from ...model.solvers import ADMM
from ...model.state import State

ROUNDS = 40
# A step reduces the error on the support by a factor between these. Float32 could not do much more.
ROUGHEST = 0.05
FINEST = 1e-3
# A code is listed when its correlation is this share of its λ. The list is renewed so many times.
JOINING_SHARE = 0.95
SCANS = 3
# A code enters with this share of what it would take alone, which gives it a direction.
FIRST_SHARE = 1e-3


class Conditions(NamedTuple):
    """How far a point is from the optimality conditions."""

    misfit: Tensor
    slopes: list[Tensor]
    """Downhill, for the listed codes and any background. A zero code's is its correlation's excess over λ."""
    worst: Tensor
    """Each sample's largest, as a column."""


def supports(problem: CodingProblem) -> bool:
    """Whether the steps serve a problem. A non-negative group has a kink inside, so they do not serve it."""
    return is_smooth_on_support(problem) and not (problem.nonnegative and group_size(problem) != 1)


def solve(request: Request) -> Result:
    """Take Newton's steps from ADMM's iterate, with as many steps of linear solves as the budget allows."""
    most_steps = min(int(request.budget.iterations), 2 * min(request.settings.solver.max_iter, ADMM.max_iter))
    return step_on_support(request, request.state(), most_steps)


def step_on_support(request: Request, start: State, most_steps: int) -> Result:
    """Step on a list of the support and the codes that may join it, until a new list finds no more."""
    problem = request.problem
    dtype = problem.dtype
    precise = problem.to(precise_dtype(start.codes))
    # Float32 is enough for the lasso's scans and linear solves, as its atoms are rescaled.
    working = problem if problem.is_lasso else precise
    scanned = precise if request.is_precise or problem.is_unpriced else working
    scanned = scanned if problem.is_lasso else replace(scanned, lmbda=group_lmbda(scanned))
    allowed = allowed_violation(precise, dtype, None if problem.is_lasso else request.rtol)[:, None]
    point = _ListedCodes(precise, start, request.backend)
    steps = 0
    kind = resolve_name(SYSTEMS[request.backend])
    for scan in range(SCANS + 1):
        point.renew_list(scanned)
        worst = point.conditions().worst
        if scan == SCANS or steps >= most_steps or (worst <= allowed).all():
            break
        steps += point.take_steps(working.dtype, kind, allowed, most_steps - steps)

    certified = (worst <= allowed)[:, 0]
    codes = point.listed.dense(point.x.to(dtype))
    relative = worst[:, 0] / norm_per_sample(precise.signal).clamp(min=1e-30)
    if problem.is_lasso:
        return Result.certified(request, codes, certified, relative, point.rounding_loss(dtype), steps)

    # Other terms' atoms may be of any lengths, so one bound on all violations is not enough.
    state = point.state()
    certified &= GapEstimate(precise, request.rtol).tolerances(Snapshot.of(precise, state)) <= 1
    exact, rounded = (objective(precise, x.to(point.x.dtype), state.background) for x in (state.codes, codes))
    rounding = precise.share_of_objective(rounded - exact, exact)
    return Result.certified(request, codes, certified, relative, rounding, steps).with_state(state)


class _ListedCodes:
    """The codes `x` on a list, and the background if there is one."""

    def __init__(self, problem: CodingProblem, start: State, backend: str) -> None:
        self.problem = problem
        self.size = group_size(problem) or 1
        dtype = problem.dtype
        codes = start.codes.nan_to_num(0.0, 0.0, 0.0)
        self.listed = ListedDictionary.on_support(problem, codes, self.size, backend)
        self.x = self.listed.take(codes).to(dtype)
        self.backgrounds = [] if start.background is None else [start.background.to(dtype, copy=True)]

    def renew_list(self, scanned: CodingProblem) -> None:
        """List the support, and the codes whose correlations are near their λ."""
        slope = loss_slope(self.problem, self._misfit()).to(scanned.dtype)
        chosen = likely_codes(scanned, slope, JOINING_SHARE, self.size)
        last = self.listed
        self.listed = ListedDictionary.of(
            self.problem, last.marked(chosen, self.x != 0), self.size, last.backend
        )
        self.x = self.listed.carried(last, self.x)
        self.lmbda = self.listed.take(group_lmbda(self.problem))

    def conditions(self) -> Conditions:
        problem = self.problem
        x = self.x
        misfit = self._misfit()
        q = loss_slope(problem, misfit)
        correlation = self.listed.analyze(q) - self.listed.ridge * x
        if problem.regularizer.concavity:
            correlation += problem.regularizer.concavity * concave_part(problem, x, self.lmbda)
        outwards = correlation.relu() if problem.nonnegative else correlation
        excess = self._direction(outwards) * (self._lengths(outwards) - self.lmbda).relu()
        slope = torch.where(self._lengths(x) > 0, correlation - self.lmbda * self._direction(x), excess)
        slopes = [slope, *(q - stiffness(problem, b) for b in self.backgrounds)]
        worst = torch.stack([values.flatten(1).abs().amax(1) for values in slopes]).amax(0)
        return Conditions(misfit, slopes, worst[:, None])

    def take_steps(
        self, dtype: torch.dtype, kind: type[TorchSupportSystem], allowed: Tensor, most_steps: int
    ) -> int:
        """Take Newton's steps, with linear solves in `dtype`. Returns the steps of those solves."""
        problem = self.problem
        coarse = self.listed.to(dtype)
        steps = 0
        kinked = (self.lmbda > 0) | problem.nonnegative
        steady = torch.zeros_like(allowed, dtype=torch.bool)
        for _ in range(ROUNDS):
            misfit, slopes, worst = self.conditions()
            going_on = worst > allowed
            if steps >= most_steps or not going_on.any():
                break
            # Codes enter only once none is leaving; doing both at once diverges.
            entering = (self._lengths(self.x) == 0) & (self._lengths(slopes[0]) > allowed) & steady
            self.x += FIRST_SHARE / problem.atom_energy * slopes[0] * entering
            wanted = (0.3 * allowed / worst).clamp(FINEST, ROUGHEST)
            rtol = torch.where(steady & ~entering.any(1, keepdim=True), wanted, ROUGHEST)[:, 0]
            scale = torch.where(going_on, 1 / worst, 0.0)
            targets = [(values.flatten(1) * scale).view_as(values).to(dtype) for values in slopes]
            curvature = loss_curvature(problem, misfit)
            system = kind(coarse, self.x)
            curvature = None if curvature is None else curvature.to(dtype)
            moves, _, taken = system.iterate(curvature, targets, rtol.to(dtype), most_steps - steps)

            direction = self._direction(self.x)
            for values, move in zip([self.x, *self.backgrounds], moves, strict=True):
                values += (move.flatten(1) * worst).view_as(values)
            leaving = (self._summed(self.x * direction) < 0) & kinked
            self.x.masked_fill_(leaving, 0.0)
            steady = ~leaving.any(1, keepdim=True)
            steps += taken
        return steps

    def state(self) -> State:
        background = self.backgrounds[0] if self.backgrounds else None
        return State(self.listed.dense(self.x), loss_slope(self.problem, self._misfit()), background)

    def rounding_loss(self, dtype: torch.dtype) -> Tensor:
        """What rounding adds to the lasso's objective, over that objective, from the list alone."""
        problem = self.problem
        listed = self.listed
        x = self.x
        added = problem.loss(problem.masked(listed.synthesize(x.to(dtype) - x)))
        price = (self.lmbda * x.abs() + listed.ridge * x.square() / 2).sum(1)
        return problem.share_of_objective(added, problem.loss(problem.masked(self._misfit())) + price)

    def _misfit(self) -> Tensor:
        return self.problem.signal - sum(self.backgrounds, self.listed.synthesize(self.x))

    def _summed(self, rows: Tensor) -> Tensor:
        """Give each code the sum over its group."""
        if self.size == 1:
            return rows
        return rows.unflatten(1, (-1, self.size)).sum(2).repeat_interleave(self.size, 1)

    def _lengths(self, rows: Tensor) -> Tensor:
        return rows.abs() if self.size == 1 else self._summed(rows.square()).sqrt()

    def _direction(self, rows: Tensor) -> Tensor:
        return rows / self._lengths(rows).clamp(min=torch.finfo(rows.dtype).tiny)
