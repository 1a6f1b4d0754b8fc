"""Which way a solve goes: its stages, their precision and their back end.

All of it follows from the problem and the settings. A wrong guess costs little, as every stage has a budget.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.budget import Budget
from ..core.devices import has_values
from ..methods.pursuit import noise_bound
from ..model.attempt import Goal, Method, Start
from ..model.background import first_background
from ..model.coding_problem import CodingProblem, Kind
from ..model.outcome import Stage
from ..model.scaling import COARSE_BOOST
from ..model.settings import Settings
from ..model.solvers import ADMM, Mode
from ..policies import ResidualBalancing
from . import stages
from .backends import choose_backend
from .stages import ACTIVE_SET, ADMM_AGAIN, FALLBACK, NEWTON, SHORTCUT, Plan
from .steps import choose_step, fits_one_launch

# A smaller `max_iter` is the user's own budget, which no other method may add to. `penalty_study.py`
SMALL_BUDGET = 100
# Below this λ, over the loss's largest slope and the atoms' length, float32 blurs the dual. `trust_study.py`
FAINT_LMBDA = 5e-4
# Supports are small while (‖signal‖·‖atom‖/λ)² is at most this times the atoms. `benchmark.py lasso`
WEAK_SIGNAL = 1.7
SAMPLES_SEEN = 1024
# Up to so many values, a dictionary and its copies for its samples cost less than a solve's own set-up.
SMALL_DICTIONARY = 1 << 18


class Case(NamedTuple):
    """What the rows ask about."""

    problem: CodingProblem
    settings: Settings
    backend: str
    is_faint: bool
    shows_admm: bool
    """Whether the user has come to see ADMM: with a hook, or a policy or a ρ of their own."""

    @property
    def is_matrix(self) -> bool:
        return self.problem.kind is Kind.MATRIX


def _asks_for_admm_alone(case: Case) -> bool:
    exact = case.settings.exact
    needs_iterates = case.settings.mode is not Mode.OBJECTIVE
    return exact is False or (needs_iterates and not exact) or not has_values(case.problem.signal)


def _has_path(case: Case) -> bool:
    return noise_bound.supports(case.problem) and not case.shows_admm


def _may_need_float64(case: Case) -> bool:
    is_float32 = case.problem.signal.dtype == torch.float32 and not case.is_faint
    return not case.problem.is_least_squares and case.is_matrix and is_float32 and not case.shows_admm


def _is_one_launch(case: Case) -> bool:
    fits = case.backend == "triton" and fits_one_launch(case.problem, case.settings)
    return fits and not case.is_faint and not case.problem.is_nnls


def _has_small_supports(case: Case) -> bool:
    """Whether the active set is quicker from zero than ADMM is to give it a start."""
    problem = case.problem
    if not case.is_matrix:
        return False
    if problem.is_mixture or problem.is_nnls:
        return True
    if case.backend != "numba" and not stages.has_working_sets(
        problem
    ):  # Each atom that enters costs a round.
        return False
    return stages.has_few_samples(problem) or _strength(problem) ** 2 <= WEAK_SIGNAL * len(problem.dictionary)


class Row(NamedTuple):
    problem: str
    fits: Callable[[Case], bool]
    to_tolerance: tuple[Plan, ...]
    to_optimum: tuple[Plan, ...]
    """For `exact=True`, and before an implicit backward pass."""


POLISH = (ACTIVE_SET, NEWTON, ACTIVE_SET)
WITH_OTHER_TERMS = (stages.TRIAL_ADMM, stages.NEWTON_FALLBACK, ADMM_AGAIN, stages.PROXIMAL_FALLBACK)
TABLE = (
    Row(
        "A chosen number of non-zeros",
        lambda case: case.settings.nonzeros is not None,
        (stages.OMP,),
        (stages.OMP,),
    ),
    Row(
        "A dictionary for each sample",
        lambda case: case.problem.kind is Kind.MATRICES,
        (ACTIVE_SET,),
        (ACTIVE_SET,),
    ),
    Row("ADMM alone", _asks_for_admm_alone, (stages.WHOLE_ADMM,), (stages.WHOLE_ADMM,)),
    Row(
        "A matrix under NoiseBound",
        _has_path,
        (stages.PATH, *WITH_OTHER_TERMS),
        (stages.PATH, *WITH_OTHER_TERMS),
    ),
    Row("Other terms on a matrix", _may_need_float64, WITH_OTHER_TERMS, WITH_OTHER_TERMS),
    Row(
        "Other terms",
        lambda case: not case.problem.is_least_squares,
        (stages.WHOLE_ADMM, stages.NEWTON_FALLBACK, stages.PROXIMAL_FALLBACK),
        WITH_OTHER_TERMS,
    ),
    Row(
        "A matrix, with ADMM on show",
        lambda case: case.is_matrix and case.shows_admm,
        (stages.FIRST_ADMM, ACTIVE_SET),
        (stages.FIRST_ADMM, *POLISH),
    ),
    Row(
        "A small matrix on triton",
        _is_one_launch,
        (stages.CLOSE_ADMM, FALLBACK),
        (stages.CLOSE_ADMM, *POLISH),
    ),
    Row("A matrix with small supports", _has_small_supports, (ACTIVE_SET, ADMM_AGAIN, FALLBACK), POLISH),
    Row(
        "Any other matrix",
        lambda case: case.is_matrix,
        (stages.SHORT_ADMM, ACTIVE_SET, ADMM_AGAIN, FALLBACK),
        (stages.SHORT_ADMM, *POLISH),
    ),
    Row(
        "A convolution on numba",
        lambda case: case.backend == "numba" and not case.shows_admm,
        (stages.DESCENT, ADMM_AGAIN, FALLBACK, stages.NEWTON_FALLBACK),
        (stages.EXACT_DESCENT, SHORTCUT, NEWTON, ACTIVE_SET),
    ),
    Row(
        "Any other convolution",
        lambda case: True,
        (stages.WHOLE_ADMM, FALLBACK, stages.NEWTON_FALLBACK),
        (stages.WHOLE_ADMM, SHORTCUT, NEWTON, ACTIVE_SET),
    ),
)


class Route(NamedTuple):
    plans: tuple[Plan, ...]
    backend: str
    precise: bool
    """Whether ADMM and the descent run in float64."""
    rescues: bool
    """Whether a sample goes on after ADMM has run out of iterations."""
    needs_optimum: bool
    obstacle: str | None
    """What keeps the solve off Triton, where that was asked for."""

    def goal(self, plan: Plan, method: Method, problem: CodingProblem, settings: Settings) -> Goal:
        backend = self.backend if self.backend in method.backends else "torch"
        if method.family in ("omp", "homotopy"):
            backend = stages.pursuit_backend(problem, backend)
        return Goal(
            method=method,
            accuracy=plan.accuracy,
            reason=f"{plan.reason}; {self.obstacle}" if self.obstacle else plan.reason,
            settings=replace(settings, solver=plan.solver(problem, settings.solver, backend)),
            rtol=settings.solver.rtol or ADMM.rtol,  # `exact=True` may follow a fixed count, which has none.
            backend=backend,
            precise=self.precise and not plan.tries_float32,
            choose_step=choose_step,
        )

    def choose_method(
        self, plan: Plan, problem: CodingProblem, start: Start, settings: Settings, budget: Budget
    ) -> Goal | Stage:
        """The goal of the first method that can run, or else the stage that is skipped."""
        goal = self.goal(plan, plan.methods[0], problem, settings)
        reason = "it does not serve this problem"
        for method in plan.methods:
            if method.supports(problem):
                goal = self.goal(plan, method, problem, settings)
                reason = "its estimated cost exceeds its budget"
                if method.cost is None or budget.affords(*method.cost(problem, start, goal, budget)):
                    return goal
        return goal._replace(reason=reason).stage(problem, 0)


def choose_route(problem: CodingProblem, settings: Settings, has_hooks: bool, needs_optimum: bool) -> Route:
    solver = settings.solver
    backend, obstacle = choose_backend(problem, solver)
    case = Case(problem, settings, backend, _is_faint(problem, settings), _shows_admm(solver, has_hooks))
    row = next(row for row in TABLE if row.fits(case))
    return Route(
        plans=row.to_optimum if needs_optimum else row.to_tolerance,
        backend=backend,
        # Weights and other terms make a matrix ill-conditioned too often for float32 to be the last word.
        precise=case.is_faint or (case.is_matrix and not problem.is_plain_lasso),
        rescues=(needs_optimum and problem.is_least_squares) or _runs_unattended(solver),
        needs_optimum=needs_optimum,
        obstacle=obstacle,
    )


def has_small_dictionaries(problem: CodingProblem) -> bool:
    """Whether reading a dictionary anew for each of its samples costs less than a solve of its own."""
    return len(problem.signal) // len(problem.dictionary) * problem.dictionary[0].numel() <= SMALL_DICTIONARY


def takes_dictionaries_together(problem: CodingProblem, settings: Settings, has_hooks: bool) -> bool:
    """Otherwise each dictionary is a solve of its own. The active set and matching pursuit can take many."""
    if not has_small_dictionaries(problem):
        return False
    if settings.nonzeros is not None:
        return True
    case = Case(problem, settings, "torch", False, _shows_admm(settings.solver, has_hooks))
    is_served = problem.is_mixture or (problem.terms.is_l1 and problem.terms.is_squared)
    return is_served and not case.shows_admm and not _asks_for_admm_alone(case)


def _shows_admm(solver: ADMM, has_hooks: bool) -> bool:
    untouched = (
        solver.penalty == ResidualBalancing() and solver.rho is None and solver._mode is Mode.OBJECTIVE
    )
    return has_hooks or not untouched or not _runs_unattended(solver)


def _runs_unattended(solver: ADMM) -> bool:
    """With a small budget or another policy, the user is after ADMM's own iterations, failures included."""
    return solver.per_sample and solver.penalty.policy_traits().steered and solver.max_iter >= SMALL_BUDGET


def _usual_length(problem: CodingProblem) -> Tensor:
    if problem.rescaling is not None or problem.grid:
        return problem.atom_energy.sqrt()
    return problem.atom_lengths.square().mean().sqrt()


def _strength(problem: CodingProblem) -> float:
    """‖signal‖·‖atom‖/λ, with which supports grow."""
    part = problem.select(slice(None, None, max(1, len(problem.signal) // SAMPLES_SEEN)))
    sizes = part.weighted(part.signal).norm(dim=1) * _usual_length(problem) / part.lmbda.amin(1)
    return float(sizes.nan_to_num(0.0).square().mean().sqrt())


def _is_faint(problem: CodingProblem, settings: Settings) -> bool:
    """Whether any sample's λ is too small for float32."""
    if not (has_values(problem.signal) and settings.mode is Mode.OBJECTIVE):
        return False
    if problem.kind is Kind.MATRICES:  # Their one method works in float64 anyway.
        return False
    if problem.rescaling is not None and problem.rescaling.boost > COARSE_BOOST:
        return True
    if not problem.terms.uses_lmbda:
        return False
    detail = problem.signal - first_background(problem) if problem.grid else problem.signal
    slope = problem.slope(detail).flatten(1)
    peak = torch.maximum(slope.amax(1), -slope.amin(1)).nan_to_num(0.0, 0.0)
    return bool((problem.lmbda.flatten(1).amin(1) < FAINT_LMBDA * peak * _usual_length(problem)).any())
