"""The active set on all codes at once. A convolution is written out as a matrix for it."""

from ...core.budget import LOOP, PASS, PRODUCT, TRANSFORM, Budget, Cost
from ...model.attempt import Attempt, Goal, Start
from ...model.coding_problem import CodingProblem
from .batched import round_work
from .dense_lasso import DenseLasso
from .rounds import FEWEST_ROUNDS, first_codes, solve_dense


def solve(problem: CodingProblem, start: Start, goal: Goal, budget: Budget) -> Attempt:
    budget.spend(_matrix_cost(problem).work)
    codes = first_codes(problem, start)
    certificate = solve_dense(DenseLasso.of(problem), codes.flatten(1), goal, budget)
    assert certificate.steps is not None
    return Attempt.certified(problem, codes, certificate, goal, int(certificate.steps.max()))


def cost(problem: CodingProblem, start: Start, goal: Goal, budget: Budget) -> Cost:
    """To form the matrix, and to factorise the supports of the start."""
    work, memory = _matrix_cost(problem)
    if start.codes is None:
        return Cost(work, memory)
    values = problem.signal[0].numel()
    sizes = start.codes.flatten(1).count_nonzero(1).float()
    if not problem.l2:  # Without it, no support outgrows the signal.
        sizes = sizes.clamp(max=values)
    support = float(sizes.pow(3).mean()) ** (1 / 3)
    if goal.backend == "numba":
        return Cost(work + len(sizes) * LOOP * support**3 / 6, memory)
    return Cost(
        work + FEWEST_ROUNDS * round_work(len(sizes), problem.codes_per_sample, values, support), memory
    )


def gram_cost(problem: CodingProblem) -> Cost:
    """The work is for each value of an atom."""
    entries = len(problem.dictionary) ** 2
    return Cost(PRODUCT * entries, 8 * entries)


def _matrix_cost(problem: CodingProblem) -> Cost:
    entries = problem.codes_per_sample * problem.signal[0].numel() if problem.grid else 0
    return Cost(entries * (8 * TRANSFORM + 30 * PASS), 32 * entries)
