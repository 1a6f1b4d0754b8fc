"""The active set on all codes at once. A convolution is written out as a matrix for it."""

from ...core.budget import LOOP, PASS, PRODUCT, TRANSFORM, Cost
from ...model.coding_problem import CodingProblem
from ...model.request import Request
from ...model.result import Result
from .batched import round_work
from .dense_lasso import DenseLasso
from .rounds import FEWEST_ROUNDS, first_codes, solve_dense


def solve(request: Request) -> Result:
    """Find the optimum on the whole dictionary, as far as the budget allows."""
    request.budget.spend(_matrix_cost(request.problem).work)
    codes = first_codes(request)
    return solve_dense(DenseLasso.of(request.problem), codes.flatten(1), request).result(request, codes)


def cost(request: Request) -> Cost:
    """The cost of forming the matrix, and of factorising the supports of the request."""
    problem = request.problem
    work, memory = _matrix_cost(problem)
    if request.codes is None:
        return Cost(work, memory)
    values = problem.values_per_sample
    sizes = request.codes.flatten(1).count_nonzero(1).float()
    if not problem.l2:  # Without it, no support outgrows the signal.
        sizes = sizes.clamp(max=values)
    support = float(sizes.pow(3).mean()) ** (1 / 3)
    if request.backend == "numba":
        return Cost(work + len(sizes) * LOOP * support**3 / 6, memory)
    return Cost(
        work + FEWEST_ROUNDS * round_work(len(sizes), problem.codes_per_sample, values, support), memory
    )


def gram_cost(problem: CodingProblem) -> Cost:
    """The cost of the Gram matrix, with its work divided by the signal's length."""
    entries = problem.n_atoms**2
    return Cost(PRODUCT * entries, 8 * entries)


def _matrix_cost(problem: CodingProblem) -> Cost:
    entries = problem.codes_per_sample * problem.values_per_sample if problem.grid else 0
    return Cost(entries * (8 * TRANSFORM + 30 * PASS), 32 * entries)
