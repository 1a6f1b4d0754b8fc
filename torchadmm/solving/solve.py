"""A whole solve: iterate, finish exactly where that pays or is needed, and say truly how it ended."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ..core.outcome import Status
from ..core.progress import IterationHook
from ..core.settings import ADMM
from ..model.coding_problem import CodingProblem
from ..model.devices import holds_values, precise_dtype
from ..model.objective import objective
from ..model.state import State
from .backend import choose_backend, has_kernels
from .exact import finish_as_matrix
from .iterating import Result, iterate, usable_samples
from .recipe import Recipe
from .repair import FIRST_RTOL, finish_by_repairs
from .scaling import COARSE_BOOST
from .trace import Trace

# The compiled finish beats further iterations from residuals of this over √rank, or after so many.
HANDOVER_RTOL, HANDOVER_ITERATIONS = 2.4, 50
# The torch finish factorises anew in each round, so it wants a support that is nearly right. A round costs
# more iterations as the rank grows.
TORCH_HANDOVER_ITERATIONS, TORCH_HANDOVER_PER_RANK = 300, 4
# A smaller `max_iter` is a user's budget, which no finish may add to.
SMALL_BUDGET = 100
# Values of a convolution's matrix: up to the first it is cheap to form, and up to the second it is a last
# resort.
SMALL_MATRIX, LARGEST_MATRIX = 1 << 20, 1 << 25
# Below this λ, over the largest value of the signal and the atoms' length, float32 blurs the dual variable.
FAINT_LMBDA = 5e-4


def solve(
    problem: CodingProblem,
    recipe: Recipe,
    init: State | None,
    hooks: Sequence[IterationHook],
    traced: bool,
) -> tuple[Result, Trace | None]:
    """Failures show in the outcome's status."""
    solver, start = recipe.solver, None if init is None else init.fitted_to(problem)
    has_values = len(problem.signal) and holds_values(problem.signal) and not problem.signal.is_meta
    if recipe.unrolled or not has_values or not (recipe.exact or solver._verifies):
        trace = Trace([], [], [], None if start is None else start.tensors()) if traced else None
        return iterate(problem, solver, start, hooks, trace), trace

    # With another policy, or a small budget, the user is after ADMM's own iterations.
    free = solver._verifies and solver.per_sample and solver.penalty.policy_traits().steered
    free = free and solver.max_iter >= SMALL_BUDGET
    if not problem.grid and (recipe.exact or (recipe.exact is None and _finish_is_cheap(problem))):
        backend = choose_backend(problem, solver)
        result = iterate(
            problem, _before_finish(problem, solver, backend) if free else solver, start, hooks, verify=False
        )
        if free or recipe.exact:
            _forget_divergence(problem, result)
        left_alone = Status.NON_FINITE if free or recipe.exact else Status.MAX_ITER
        return finish_as_matrix(problem, solver, result, result.outcome.status != left_alone, backend), None

    return _iterate_first(problem, recipe, start, hooks, free), None


def _iterate_first(
    problem: CodingProblem, recipe: Recipe, start: State | None, hooks: Sequence[IterationHook], free: bool
) -> Result:
    """Where the finish is dear, it is for those who ask, for small hard problems, and for failures."""
    solver, faint = recipe.solver, _is_faint(problem)
    work = problem.to(precise_dtype(problem.signal)) if solver._verifies and faint.any() else problem
    if recipe.exact and solver._verifies and solver.per_sample:
        solver = replace(solver, rtol=min(solver.rtol, FIRST_RTOL))
    result = iterate(work, solver, start and start.fitted_to(work), hooks, verify=not recipe.exact)
    if work is not problem:
        result = _rounded(work, result, problem.signal.dtype, solver.rtol)
    if recipe.exact is False:
        return result

    size = problem.codes_per_sample * math.prod(problem.signal.shape[1:])
    backend, small = "numba" if has_kernels(problem, solver) else "torch", size <= SMALL_MATRIX
    if recipe.exact and not small:
        result = finish_by_repairs(problem, solver, result)
    status = result.outcome.status
    wanted = (status == Status.UNCONFIRMED) | ((status == Status.MAX_ITER) & bool(free or recipe.exact))
    if small and (recipe.exact or free):
        wanted |= faint | bool(recipe.exact or problem.rescaling)
    affordable = not problem.grid or small or (backend == "numba" and size <= LARGEST_MATRIX)
    return finish_as_matrix(problem, solver, result, wanted, backend) if affordable else result


def _forget_divergence(problem: CodingProblem, result: Result) -> None:
    """Free atoms that are nearly alike can drive ρ below what float32 bears. The finish needs no start."""
    if (broken := result.outcome.status == Status.NON_FINITE).any():
        broken &= usable_samples(problem) & problem.signal.flatten(1).square().sum(1).isfinite()
        result.codes[broken], result.outcome.status[broken] = 0.0, Status.MAX_ITER


def _finish_is_cheap(problem: CodingProblem) -> bool:
    """A factorisation for each sample, beside a hundred iterations and the one that all share."""
    return min(problem.dictionary.shape) ** 2 <= 300 * len(problem.dictionary) or len(problem.signal) <= 8


def _before_finish(problem: CodingProblem, solver: ADMM, backend: str) -> ADMM:
    rank = min(problem.dictionary.shape)
    if backend == "numba":
        rtol = min(0.3, HANDOVER_RTOL / math.sqrt(rank))
        return replace(solver, rtol=rtol, max_iter=HANDOVER_ITERATIONS)
    most = max(TORCH_HANDOVER_ITERATIONS, TORCH_HANDOVER_PER_RANK * rank)
    return replace(solver, rtol=max(solver.rtol, 1e-3), max_iter=min(solver.max_iter, most))


def _is_faint(problem: CodingProblem) -> Tensor:
    """Which samples float32 would not serve."""
    peak = problem.signal.flatten(1).abs().amax(1).nan_to_num(0.0, 0.0)
    faint = problem.lmbda.flatten(1).amin(1) < FAINT_LMBDA * peak * problem.atom_energy.sqrt()
    return faint | (problem.rescaling is not None and problem.rescaling.boost > COARSE_BOOST)


def _rounded(precise: CodingProblem, result: Result, dtype: torch.dtype, rtol: float) -> Result:
    codes, outcome = result.codes.to(dtype), result.outcome
    before, after = (objective(precise, values.to(result.codes.dtype)) for values in (result.codes, codes))
    spoiled: Tensor = outcome.converged & ~(after <= before * (1 + rtol / 2))
    outcome = replace(
        outcome,
        status=outcome.status.masked_fill(spoiled, Status.IMPRECISE),
        **{name: getattr(outcome, name).to(dtype) for name in ("rho", "primal_residual", "dual_residual")},
    )
    return replace(result, codes=codes, outcome=outcome)
