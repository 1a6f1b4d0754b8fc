"""What a stage may spend: a multiple of the work that ADMM would need in its place."""

import math

from torch import Tensor

from ..core.budget import CALL, LOOP, PASS, PRODUCT, Budget
from ..model.attempt import Start
from ..model.coding_problem import CodingProblem, Kind
from ..model.costs import TYPICAL_ITERATIONS, eigensystem_work, iteration_work
from ..model.settings import Settings
from ..model.solvers import ADMM
from .stages import Plan
from .steps import row_for
from .table import Route

# The multiples: for a shortcut, where ADMM would do as well, and where it would not.
SHORTCUT_EFFORT = 0.5
OPTIONAL_EFFORT = 1.5
NEEDED_EFFORT = 5.0
# No budget is smaller than this work, which nobody waits for, or than this memory.
LEAST_WORK = 2.5e7
LEAST_MEMORY = 1 << 29
ENDLESS_WORK = 1e15
# A sample's ρ, residuals and status, which outweigh its codes if those are few.
PER_SAMPLE = 25 * PASS


def stage_budget(
    problem: CodingProblem, start: Start, n_iter: Tensor, plan: Plan, settings: Settings, route: Route
) -> Budget:
    """What ADMM would need is taken to be the usual, unless it has already run longer."""
    if problem.kind is Kind.MATRICES:  # No other method could take over.
        return Budget(math.inf, ENDLESS_WORK, LEAST_MEMORY)
    max_iter = settings.solver.max_iter
    spent = float(n_iter.float().mean())
    has_failed = spent >= max_iter and not (route.needs_optimum and problem.is_least_squares)
    # ADMM is slow where only a constraint keeps the codes sparse.
    is_needed = (route.needs_optimum and not has_failed) or problem.is_nnls or problem.is_mixture
    is_needed = is_needed or (has_failed and problem.is_lasso)
    if route.needs_optimum and not problem.is_least_squares:  # ADMM is slow to get that near.
        iterations: float = max_iter
    elif has_failed or settings.exact:
        iterations = max(spent, max_iter, ADMM.max_iter)
    else:
        iterations = max(spent, min(max_iter, TYPICAL_ITERATIONS))
    nonzeros = None
    if (
        start.codes is not None
        and problem.grid
        and row_for(problem, settings, route.backend).backend == "numba"
    ):
        nonzeros = int(start.codes.count_nonzero()) / len(start.codes)
    effort = SHORTCUT_EFFORT if plan.is_shortcut else NEEDED_EFFORT if is_needed else OPTIONAL_EFFORT
    values = math.prod(problem.codes_shape) + problem.dictionary.numel()
    memory = max(LEAST_MEMORY, 8 * values * problem.signal.element_size())
    return Budget(effort * iterations, effort * _admm_work(problem, iterations, nonzeros), memory)


def _admm_work(problem: CodingProblem, iterations: float, nonzeros: float | None) -> float:
    """On numba's working set, that rests on each sample's `nonzeros`."""
    overhead = 40 * CALL
    factorising = 0.0
    if problem.kind is Kind.MATRIX:
        rank = min(problem.dictionary.shape)
        entries = problem.dictionary.numel()
        # Two products read the whole matrix, however few the samples are.
        overhead = (8 * CALL if problem.is_plain_lasso else overhead) + entries * PASS / 2
        factorising = 2 * PRODUCT * entries * rank + 2 * LOOP * rank**3
    elif problem.kind is Kind.PERIODIC:
        factorising = eigensystem_work(problem.signal.shape[1], math.prod(problem.grid))
    iteration = overhead + len(problem.signal) * (PER_SAMPLE + iteration_work(problem, nonzeros))
    return max(LEAST_WORK, factorising + iterations * iteration)
