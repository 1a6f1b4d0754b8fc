"""The methods, and the stages that are made of them. A stage runs the first of its methods that it can."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from ..admm.method import admm
from ..core.budget import Cost
from ..core.devices import has_float64
from ..methods.active_set import all_codes, own_atoms, working_sets
from ..methods.descent import method as descent
from ..methods.newton import support_steps, vertex
from ..methods.pursuit import noise_bound
from ..methods.pursuit.backend import pursuit_backend
from ..methods.pursuit.omp import omp
from ..model.coding_problem import CodingProblem
from ..model.costs import TYPICAL_ITERATIONS
from ..model.curvature import has_vertex
from ..model.losses import NoiseBound
from ..model.periodic import has_periodic_form
from ..model.problem_data import Kind
from ..model.request import Accuracy, Request
from ..model.result import Result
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
# In place of an exact method, residuals go down to this share of `rtol`, as far as float32 allows.
CLOSE_SHARE = 0.01
CLOSEST_RTOL = 1e-5


def has_few_samples(problem: CodingProblem) -> bool:
    """Whether a matrix has too few samples to pay for ADMM's factorisation."""
    return RANK_PER_SAMPLE * problem.n_samples <= min(problem.dictionary.shape)


def has_working_sets(problem: CodingProblem) -> bool:
    """Whether the active set runs on each sample's likeliest atoms, and not on all."""
    if problem.kind is not Kind.MATRIX:
        return False
    is_large = problem.dictionary.numel() >= LARGE_DICTIONARY
    return problem.is_mixture or (is_large and (problem.n_atoms >= MANY_ATOMS or has_few_samples(problem)))


def has_path(problem: CodingProblem) -> bool:
    """Whether the lasso's path solves a `NoiseBound`, or can show that too few atoms leave it unmet."""
    terms = problem.terms
    if not isinstance(terms.loss, NoiseBound) or problem.kind is not Kind.MATRIX or terms.paired:
        return False
    may_be_unmet = problem.n_atoms < problem.channels
    return (noise_bound.is_on_path(problem) or may_be_unmet) and has_float64(problem.signal.device)


def _follows_corners(problem: CodingProblem) -> bool:
    """Whether to visit each corner of the path. A CPU is slow at that with many atoms and no Gram matrix."""
    is_slow = problem.signal.is_cpu and problem.n_atoms >= MANY_ATOMS and has_working_sets(problem)
    return not is_slow or pursuit_backend(problem, "numba") == "numba"


def _working_sets_cost(request: Request) -> Cost:
    """The cost of working sets, which is infinite where supports are so large that one Gram matrix wins."""
    problem = request.problem
    gram = all_codes.gram_cost(problem)
    if problem.has_one_gram and gram.work < working_sets.gram_work(request):
        return Cost(math.inf) if request.budget.affords(0, gram.memory) else all_codes.cost(request)
    return all_codes.cost(request)


class Method(NamedTuple):
    """One way to solve a problem, with what the router must know to choose it."""

    family: str
    """What `Stage.method` calls it."""
    name: str
    solve: Callable[[Request], Result]
    supports: Callable[[CodingProblem], bool] = lambda problem: True
    cost: Callable[[Request], Cost] | None = None
    """The least that is worth beginning with. A method that has none is limited by its settings instead."""
    backends: tuple[str, ...] = ("numba",)
    """Those that it has besides torch."""


BOTH = ("numba", "triton")
PLAIN_ADMM = (Method("admm", "ADMM", admm, backends=BOTH),)
PURSUIT = (Method("omp", "orthogonal matching pursuit", omp),)
HOMOTOPY = (
    Method("homotopy", "the lasso's path", noise_bound.by_path, _follows_corners),
    Method("active-set", "secant steps along the lasso's path", noise_bound.by_secants),
)
COORDINATE_DESCENT = (
    Method("descent", "coordinate descent", descent.solve, has_periodic_form, descent.cost),
)
ACTIVE_SETS = (
    Method(
        "active-set",
        "active set on each sample's dictionary",
        own_atoms.solve,
        lambda problem: problem.kind is Kind.MATRICES,
    ),
    Method(
        "active-set",
        "active set on the likeliest atoms",
        working_sets.solve,
        has_working_sets,
        _working_sets_cost,
    ),
    Method("active-set", "active set on all codes", all_codes.solve, cost=all_codes.cost),
)
NEWTONS = (
    Method(
        "newton",
        "tighter ADMM and Newton's method",
        tightening.solve,
        lambda problem: problem.is_least_squares,
        backends=BOTH,
    ),
    Method("newton", "interior-point method", vertex.solve, has_vertex, vertex.cost, ()),
    Method("newton", "Newton's method on the support", support_steps.solve, support_steps.supports),
)


def _for_a_start(problem: CodingProblem, solver: ADMM, backend: str) -> ADMM:
    """ADMM for as long as its iterations are cheaper than the active set's steps that they save."""
    rank = min(problem.dictionary.shape)
    if backend == "numba" and problem.is_plain_lasso:
        rtol = min(0.3, HANDOVER_RTOL / math.sqrt(rank))
        return replace(solver, rtol=rtol, max_iter=TYPICAL_ITERATIONS // 2)
    # In torch each step factorises anew, so the support must be nearly right.
    most = min(solver.max_iter, max(3 * TYPICAL_ITERATIONS, 4 * rank))
    return replace(solver, rtol=max(solver.rtol, ADMM.rtol), max_iter=most)


def _for_a_trial(problem: CodingProblem, solver: ADMM, backend: str) -> ADMM:
    """A short ADMM. It would never land on a vertex, whose method needs only a rough start."""
    most = TYPICAL_ITERATIONS if has_vertex(problem) else 3 * TYPICAL_ITERATIONS
    return replace(solver, max_iter=min(solver.max_iter, most))


def _past_tolerance(problem: CodingProblem, solver: ADMM, backend: str) -> ADMM:
    """An ADMM so tight that it can stand in for an exact method."""
    return replace(solver, rtol=min(solver.rtol, max(CLOSE_SHARE * solver.rtol, CLOSEST_RTOL)))


class Plan(NamedTuple):
    """A stage before it has run: its methods, and what it is for."""

    methods: tuple[Method, ...]
    accuracy: Accuracy
    reason: str
    solver: Callable[[CodingProblem, ADMM, str], ADMM] | None = None
    """Derives the stage's own solver from the user's."""
    tries_float32: bool = False
    """Whether it stays in the caller's precision, as it needs no more or a later stage makes up for it."""
    is_shortcut: bool = False
    """Whether it is only a brief try before the next stage, on a small budget."""
    takes_converged: bool = False
    """Whether it also takes the converged samples that are not exact yet."""
    stands_for_optimum: bool = False
    """Whether a sample that converges in it counts as exact, as its tolerance is so tight."""

    @property
    def family(self) -> str:
        return self.methods[0].family


def _for_optimum(methods: tuple[Method, ...], reason: str = "to find the optimum") -> Plan:
    return Plan(methods, Accuracy.OPTIMUM, reason, takes_converged=True)


MATCHING = Plan(PURSUIT, Accuracy.TOLERANCE, "the layer's solver", tries_float32=True)
PATH = _for_optimum(HOMOTOPY)._replace(tries_float32=True)
WHOLE_ADMM = Plan(PLAIN_ADMM, Accuracy.TOLERANCE, "to its tolerance")
FIRST_ADMM = WHOLE_ADMM._replace(tries_float32=True)
SHORT_ADMM = Plan(PLAIN_ADMM, Accuracy.START, "to find the large codes", _for_a_start, tries_float32=True)
TRIAL_ADMM = Plan(PLAIN_ADMM, Accuracy.TRIAL, "to its tolerance", _for_a_trial, tries_float32=True)
CLOSE_ADMM = Plan(
    PLAIN_ADMM, Accuracy.TOLERANCE, "past its tolerance, in place of an exact method", _past_tolerance
)
ADMM_AGAIN = Plan(PLAIN_ADMM, Accuracy.TOLERANCE, "for what is left")
ACTIVE_SET = _for_optimum(ACTIVE_SETS)._replace(tries_float32=True)
SHORTCUT = ACTIVE_SET._replace(is_shortcut=True)
DESCENT = Plan(COORDINATE_DESCENT, Accuracy.TOLERANCE, "the quickest way on a CPU", takes_converged=True)
EXACT_DESCENT = _for_optimum(COORDINATE_DESCENT)
NEWTON = _for_optimum(NEWTONS, "the support is not right yet")
FALLBACK = Plan(ACTIVE_SETS, Accuracy.TOLERANCE, "ADMM did not converge", tries_float32=True)
NEWTON_FALLBACK = Plan(NEWTONS, Accuracy.TOLERANCE, "ADMM is slow to converge")
TIGHT_SOLVE = tuple(
    plan._replace(reason="to find the optimum", takes_converged=True, stands_for_optimum=True)
    for plan in (TRIAL_ADMM, NEWTON_FALLBACK, ADMM_AGAIN)
)
