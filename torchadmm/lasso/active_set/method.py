"""The active set: an exact, monotone method in float64, for atoms that can be written out as a matrix.

A round solves on a subset of the codes, with the others held. The subset is all of them, or each sample's
likeliest atoms in a large dictionary, or segments of a long trace.
"""

from typing import Protocol

import torch
from torch import Tensor

from ...core.budget import LOOP, PASS, PRODUCT, TRANSFORM, Budget
from ...method.attempt import Attempt, Goal, Start
from ...model.coding_problem import CodingProblem
from ...model.operators import per_sample
from ...route.backends import finish_dense
from ...route.stages import has_working_sets
from .batched import round_work
from .dense_lasso import DenseLasso, Finished, Solve
from .segments import Segments
from .working_sets import GROWTH, WorkingSets

# Non-negative least squares uses most of so few atoms, so it is sooner to start with all and drop some.
FEW_ATOMS = 16
# From ADMM's codes, working sets and the torch back end take at least so many rounds.
FEWEST_ROUNDS = 4


class Subsets(Protocol):
    """A way to choose the codes of each round."""

    steps: int

    def improve(self, solve: Solve) -> bool:
        """One round. False once every sample has ended."""

    def result(self) -> tuple[Tensor, Finished]: ...


def active_set(problem: CodingProblem, start: Start, goal: Goal, budget: Budget) -> Attempt | None:
    subsets = _choose_subsets(problem, start, goal, budget)
    if subsets is None:
        return None

    def solve(lasso: DenseLasso, codes: Tensor) -> Finished:
        return _solve_dense(lasso, codes, goal, budget)

    while subsets.improve(solve) and not budget.is_spent:
        pass
    codes, finished = subsets.result()
    return Attempt.finished(problem, codes, finished, goal, goal.stage("active-set", problem, subsets.steps))


def _choose_subsets(problem: CodingProblem, start: Start, goal: Goal, budget: Budget) -> Subsets | None:
    """The first way that the budget affords."""
    entries = problem.codes_per_sample * problem.signal[0].numel()
    forming = entries * (8 * TRANSFORM + 30 * PASS) if problem.grid else 0.0
    fits = budget.affords(forming, 32 * entries if problem.grid else 0)
    if fits and budget.affords(forming + _starting_work(problem, start, goal.backend)):
        is_large = not problem.grid and has_working_sets(problem)
        if is_large and not _shared_gram_pays(problem, start, budget):
            return WorkingSets(problem, start.own_codes(problem), budget)
        budget.spend(forming)
        return AllCodes(problem, start)
    if Segments.are_affordable(problem, goal.backend, budget):
        return Segments(problem, start.own_codes(problem), budget)
    return None


def _shared_gram_pays(problem: CodingProblem, start: Start, budget: Budget) -> bool:
    """Working sets multiply each support's atoms anew in each round, which large supports cannot afford."""
    if start.codes is None or not problem.is_plain_lasso or problem.observed is not None:
        return False
    entries, widths = len(problem.dictionary) ** 2, (1 + GROWTH) * start.codes.count_nonzero(1)
    own_work = FEWEST_ROUNDS * LOOP * float(widths.square().sum()) / 2
    return PRODUCT * entries < own_work and budget.affords(0, 8 * entries)


def _starting_work(problem: CodingProblem, start: Start, backend: str) -> float:
    """To factorise the supports of the start."""
    if start.codes is None:
        return 0.0
    values = problem.signal[0].numel()
    sizes = start.codes.flatten(1).count_nonzero(1).float()
    if not problem.l2:  # Without it, no support outgrows the signal.
        sizes = sizes.clamp(max=values)
    support = float(sizes.pow(3).mean()) ** (1 / 3)
    if backend == "numba":
        return len(sizes) * LOOP * support**3 / 6
    return FEWEST_ROUNDS * round_work(len(sizes), problem.codes_per_sample, values, support)


class AllCodes:
    def __init__(self, problem: CodingProblem, start: Start) -> None:
        self.problem, self.codes, self.steps = problem, start.own_codes(problem), 0
        if start.codes is None and problem.is_nnls and problem.codes_per_sample <= FEW_ATOMS:
            self.codes += per_sample(problem.signal.flatten(1).abs().amax(1), self.codes)

    def improve(self, solve: Solve) -> bool:
        self.finished = solve(DenseLasso.of(self.problem), self.codes.flatten(1))
        assert self.finished.steps is not None
        self.steps = int(self.finished.steps.max())
        return False

    def result(self) -> tuple[Tensor, Finished]:
        return self.codes, self.finished


def _solve_dense(lasso: DenseLasso, codes: Tensor, goal: Goal, budget: Budget) -> Finished:
    """A sample whose mask nearly hides an atom gets atoms of its own, as tolerances follow their lengths."""
    samples, settings = torch.arange(len(codes), device=codes.device), (goal.rtol, goal.backend, budget)
    alone = lasso.nearly_hides_an_atom(samples)
    if lasso.observed is None or not alone.any():
        return finish_dense(lasso, codes, samples, *settings)
    parts = [] if alone.all() else [finish_dense(lasso, codes, samples[~alone], *settings)]
    for sample in samples[alone].tolist():
        own = codes[sample : sample + 1]
        parts.append(finish_dense(lasso.as_seen_by(sample), own, samples[:1], *settings))
    order = alone.to(parts[0].certified.device).long().argsort(stable=True).argsort()
    return Finished(*(torch.cat(column)[order] for column in zip(*parts, strict=True)))
