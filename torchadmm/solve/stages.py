"""The methods, and the stages that are made of them. A stage runs the first of its methods that it can."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from ..admm.method import admm
from ..core.budget import Budget, Cost
from ..methods.active_set import all_codes, own_atoms, working_sets
from ..methods.descent import method as descent
from ..methods.newton import proximal_newton, support_steps, vertex
from ..methods.pursuit import noise_bound
from ..methods.pursuit.omp import omp
from ..model.attempt import Accuracy, Goal, Method, Start
from ..model.coding_problem import CodingProblem, Kind
from ..model.costs import TYPICAL_ITERATIONS
from ..model.curvature import has_vertex
from ..model.solvers import ADMM
from . import tightening

# ADMM's factorisation does not pay with fewer samples than its rank over this. `survey.py`
RANK_PER_SAMPLE = 50
# The compiled active set takes over from ADMM at residuals of this over √rank. `benchmark.py lasso`
HANDOVER_RTOL = 2.4
# A dictionary with this many values, and few samples or many atoms, has working sets. `benchmark.py lasso`
LARGE_DICTIONARY = 1 << 18
# From so many atoms on, a Gram matrix costs more than it saves. `benchmark.py lasso`
MANY_ATOMS = 2048
# Bytes for the compiled pursuit's Gram matrix and atoms, or three times the dictionary and the codes.
PURSUIT_MEMORY = 1 << 27
# In place of an exact method, residuals go down to this share of `rtol`, as far as float32 allows.
CLOSE_SHARE = 0.01
CLOSEST_RTOL = 1e-5


def has_few_samples(problem: CodingProblem) -> bool:
    return RANK_PER_SAMPLE * len(problem.signal) <= min(problem.dictionary.shape)


def has_working_sets(problem: CodingProblem) -> bool:
    """Whether the active set runs on each sample's likeliest atoms, and not on all."""
    if problem.kind is not Kind.MATRIX:
        return False
    many_atoms = len(problem.dictionary) >= MANY_ATOMS
    is_large = problem.dictionary.numel() >= LARGE_DICTIONARY
    return problem.is_mixture or (is_large and (many_atoms or has_few_samples(problem)))


def pursuit_backend(problem: CodingProblem, backend: str) -> str:
    """With no shared Gram matrix, torch's products on a whole block beat the kernel's on one."""
    if backend != "numba" or problem.kind is Kind.MATRICES:
        return backend if backend == "numba" else "torch"
    atoms, values = problem.dictionary.shape
    weights = problem.weights
    is_even = problem.observed is None and (
        weights is None or (not problem.is_lasso and bool((weights == weights[:, :1]).all()))
    )
    allowed = max(PURSUIT_MEMORY, 3 * problem.signal.element_size() * atoms * (values + len(problem.signal)))
    return "numba" if is_even and 8 * atoms * (atoms + 3 * values) <= allowed else "torch"


def _follows_path(problem: CodingProblem) -> bool:
    """A CPU is slow at it with many atoms and no Gram matrix."""
    is_slow = problem.signal.is_cpu and len(problem.dictionary) >= MANY_ATOMS and has_working_sets(problem)
    return not is_slow or pursuit_backend(problem, "numba") == "numba"


def _working_sets_cost(problem: CodingProblem, start: Start, goal: Goal, budget: Budget) -> Cost:
    """They multiply each support's atoms anew in each round, so large supports share one Gram matrix."""
    gram = all_codes.gram_cost(problem)
    can_share = problem.is_plain_lasso and problem.observed is None
    if can_share and gram.work < working_sets.gram_work(problem, start) and budget.affords(0, gram.memory):
        return Cost(math.inf)
    return all_codes.cost(problem, start, goal, budget)


NUMBA = ("numba",)
BOTH = ("numba", "triton")
PLAIN_ADMM = (Method("admm", "ADMM", admm, backends=BOTH),)
PURSUIT = (Method("omp", "orthogonal matching pursuit", omp, backends=NUMBA),)
HOMOTOPY = (
    Method("homotopy", "the lasso's path", noise_bound.by_path, _follows_path, backends=NUMBA),
    Method("active-set", "secant steps along the lasso's path", noise_bound.by_secants, backends=NUMBA),
)
COORDINATE_DESCENT = (
    Method("descent", "coordinate descent", descent.solve, descent.supports, descent.cost, NUMBA),
)
ACTIVE_SETS = (
    Method(
        "active-set",
        "active set on each sample's dictionary",
        own_atoms.solve,
        own_atoms.supports,
        backends=NUMBA,
    ),
    Method(
        "active-set",
        "active set on the likeliest atoms",
        working_sets.solve,
        has_working_sets,
        _working_sets_cost,
        NUMBA,
    ),
    Method("active-set", "active set on all codes", all_codes.solve, cost=all_codes.cost, backends=NUMBA),
)
NEWTONS = (
    Method(
        "newton", "tighter ADMM and Newton's method", tightening.solve, tightening.supports, backends=BOTH
    ),
    Method("newton", "interior-point method", vertex.solve, vertex.supports, vertex.cost),
    Method("newton", "Newton's method on the support", support_steps.solve, support_steps.supports),
)
PROXIMAL_POINTS = (
    Method(
        "proximal-newton",
        "proximal points by Newton's method",
        proximal_newton.solve,
        proximal_newton.supports,
        proximal_newton.cost,
    ),
)


def _as_given(problem: CodingProblem, solver: ADMM, backend: str) -> ADMM:
    return solver


def _for_a_start(problem: CodingProblem, solver: ADMM, backend: str) -> ADMM:
    """As far as iterations are cheaper than the active set's steps that they save."""
    rank = min(problem.dictionary.shape)
    if backend == "numba" and problem.is_plain_lasso:
        rtol = min(0.3, HANDOVER_RTOL / math.sqrt(rank))
        return replace(solver, rtol=rtol, max_iter=TYPICAL_ITERATIONS // 2)
    # In torch each step factorises anew, so the support must be nearly right.
    most = min(solver.max_iter, max(3 * TYPICAL_ITERATIONS, 4 * rank))
    return replace(solver, rtol=max(solver.rtol, ADMM.rtol), max_iter=most)


def _for_a_trial(problem: CodingProblem, solver: ADMM, backend: str) -> ADMM:
    """A vertex is not reached by waiting, and the interior-point method needs only a rough start."""
    most = TYPICAL_ITERATIONS if has_vertex(problem) else 3 * TYPICAL_ITERATIONS
    return replace(solver, max_iter=min(solver.max_iter, most))


def _past_tolerance(problem: CodingProblem, solver: ADMM, backend: str) -> ADMM:
    return replace(solver, rtol=min(solver.rtol, max(CLOSE_SHARE * solver.rtol, CLOSEST_RTOL)))


class Plan(NamedTuple):
    """Of one stage."""

    methods: tuple[Method, ...]
    accuracy: Accuracy
    """A stage for the optimum takes every sample that lacks it. The others take those not converged."""
    reason: str
    solver: Callable[[CodingProblem, ADMM, str], ADMM] = _as_given
    tries_float32: bool = False
    """Whatever the route's precision, as a later stage makes up for it."""
    is_shortcut: bool = False
    """Whether the next stage is mostly the quicker one, so that this one gets a small budget."""

    @property
    def family(self) -> str:
        return self.methods[0].family


OMP = Plan(PURSUIT, Accuracy.TOLERANCE, "the layer's solver")
PATH = Plan(HOMOTOPY, Accuracy.OPTIMUM, "to find the optimum")
WHOLE_ADMM = Plan(PLAIN_ADMM, Accuracy.TOLERANCE, "to its tolerance")
FIRST_ADMM = WHOLE_ADMM._replace(tries_float32=True)
SHORT_ADMM = Plan(PLAIN_ADMM, Accuracy.START, "to find the large codes", _for_a_start, tries_float32=True)
TRIAL_ADMM = Plan(PLAIN_ADMM, Accuracy.TRIAL, "to its tolerance", _for_a_trial, tries_float32=True)
CLOSE_ADMM = Plan(
    PLAIN_ADMM, Accuracy.TOLERANCE, "past its tolerance, in place of an exact method", _past_tolerance
)
ADMM_AGAIN = Plan(PLAIN_ADMM, Accuracy.TOLERANCE, "for what is left")
ACTIVE_SET = Plan(ACTIVE_SETS, Accuracy.OPTIMUM, "to find the optimum")
SHORTCUT = ACTIVE_SET._replace(is_shortcut=True)
DESCENT = Plan(COORDINATE_DESCENT, Accuracy.TOLERANCE, "the quickest way on a CPU")
EXACT_DESCENT = Plan(COORDINATE_DESCENT, Accuracy.OPTIMUM, "to find the optimum")
NEWTON = Plan(NEWTONS, Accuracy.OPTIMUM, "the support is not right yet")
FALLBACK = Plan(ACTIVE_SETS, Accuracy.TOLERANCE, "ADMM did not converge")
NEWTON_FALLBACK = Plan(NEWTONS, Accuracy.TOLERANCE, "ADMM is slow to converge")
PROXIMAL_FALLBACK = Plan(PROXIMAL_POINTS, Accuracy.TOLERANCE, "ADMM did not converge")
