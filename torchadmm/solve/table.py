"""The router: which stages a solve takes, in which precision, and on which back end.

All of it follows from the problem and the settings. A wrong guess costs little, as every stage has a limit.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.budget import LOOP, Budget
from ..core.devices import has_values, precise_dtype
from ..linalg.backends import SYSTEMS
from ..methods.pursuit.backend import pursuit_backend
from ..model.background import first_slope
from ..model.coding_problem import CodingProblem
from ..model.costs import TYPICAL_ITERATIONS, admm_work
from ..model.gap import MANY_CODES
from ..model.outcome import Stage
from ..model.problem_data import Kind
from ..model.request import Request
from ..model.scaling import COARSE_BOOST
from ..model.settings import Settings
from ..model.solvers import ADMM, Mode
from . import stages
from .backends import choose_backend
from .stages import ACTIVE_SET, ADMM_AGAIN, FALLBACK, NEWTON, NEWTON_FALLBACK, WHOLE_ADMM, Method, Plan
from .steps import choose_step, fits_one_launch, row_for

# Below this λ, over the loss's largest slope and the atoms' length, float32 blurs the dual. `trust_study.py`
FAINT_LMBDA = 5e-4
# Supports are small while (‖signal‖·‖atom‖/λ)² is at most this times the atoms. `benchmark.py lasso`
WEAK_SIGNAL = 1.7
SAMPLES_SEEN = 1024
# Up to this work for full supports, the compiled active set ends before ADMM begins. `benchmark.py small`
SMALL_WORK = 4e6
# Up to so many values, a dictionary and its copies for its samples cost less than a solve's own set-up.
SMALL_DICTIONARY = 1 << 18

# Where other terms have no exact method, this tolerance brings their gradients within 5%. Among few codes a
# single wrong one counts for more.
TIGHT_RTOL = 1e-6
TIGHT_RTOL_OF_FEW = 1e-8
# A stage may spend these multiples of ADMM's work: as a shortcut, where ADMM would do, and where it fails.
SHORTCUT_EFFORT = 0.5
OPTIONAL_EFFORT = 1.5
NEEDED_EFFORT = 5.0
# The least bytes of any budget, and the work that is allowed with a dictionary for each sample.
LEAST_MEMORY = 1 << 29
ENDLESS_WORK = 1e15


class Route:
    """The router's choices for one problem. `plans` are the stages that take it to its tolerance."""

    def __init__(self, problem: CodingProblem, settings: Settings, is_watched: bool = False) -> None:
        self.problem = problem
        self.settings = settings
        self.is_matrix = problem.kind is Kind.MATRIX
        self.backend, self.obstacle = choose_backend(problem, settings.solver)
        self.rescues = bool(settings.exact) or settings.is_unattended
        """Whether a sample goes on after ADMM has run out of iterations."""
        self.plans = next(row.plans for row in TABLE if row.fits(self))
        if self.plans[0] is stages.DESCENT and settings.insists_on_optimum:  # One descent keeps its momentum.
            self.plans = stages.EXACT_DESCENT, *self.plans[1:]
        if is_watched:
            self.plans = self._after_admm(self.plans)

    def _after_admm(self, plans: tuple[Plan, ...]) -> tuple[Plan, ...]:
        """These stages for a watched solve: ADMM to its tolerance for the curves, then the other methods."""
        if plans[0] in (stages.MATCHING, stages.FIRST_ADMM, stages.CLOSE_ADMM, WHOLE_ADMM):
            return plans
        first = stages.FIRST_ADMM if ACTIVE_SET in plans else WHOLE_ADMM
        return first, *(plan for plan in plans if plan.family != "admm")

    def to_optimum(self) -> tuple[Request, tuple[Plan, ...], float]:
        """The request and the stages that go on to the optimum, and the residual that is as good as it."""
        problem = self.problem
        settings = self.settings
        given = settings.solver
        max_iter = given.max_iter if problem.is_least_squares else settings.backward_max_iter
        if not settings.exact:  # Whoever loosens `rtol` or lowers `max_iter` wants a cheaper gradient too.
            max_iter = min(max_iter, given.max_iter) if given.max_iter < ADMM.max_iter else max_iter
            max_iter = math.ceil(max_iter / given._looseness)
        rtol = given.rtol or ADMM.rtol
        enough = 0.0
        plans: tuple[Plan, ...]
        if problem.kind is Kind.MATRICES:
            plans = ()
        elif not problem.is_least_squares:  # With no exact method, a tight solve in float64 stands in.
            plans = stages.TIGHT_SOLVE
            problem = problem.to(precise_dtype(problem.signal))
            is_float64 = problem.dtype == problem.terms.loss._dtype == torch.float64
            enough = TIGHT_RTOL if is_float64 else 10 * TIGHT_RTOL
            rtol = min(
                rtol, TIGHT_RTOL_OF_FEW if is_float64 and problem.codes_per_sample < MANY_CODES else enough
            )
        elif self.is_matrix:
            plans = ACTIVE_SET, NEWTON, ACTIVE_SET
        else:
            descends = self.backend == "numba" and stages.EXACT_DESCENT not in self.plans
            plans = *[stages.EXACT_DESCENT] * descends, stages.SHORTCUT, NEWTON, ACTIVE_SET
        solver = ADMM(rtol=rtol, max_iter=max_iter, backend=given.backend, compile=given.compile)
        return Request(problem, replace(settings, solver=solver)), plans, enough

    @cached_property
    def is_faint(self) -> bool:
        """Whether any sample's λ is too small for float32."""
        problem = self.problem
        if not (has_values(problem.signal) and self.settings.mode is Mode.OBJECTIVE):
            return False
        if problem.rescaling is not None and problem.rescaling.boost > COARSE_BOOST:
            return True
        if not problem.terms.uses_lmbda:
            return False
        slope = first_slope(problem).flatten(1)
        peak = torch.maximum(slope.amax(1), -slope.amin(1)).nan_to_num(0.0, 0.0)
        return bool((problem.lmbda.flatten(1).amin(1) < FAINT_LMBDA * peak * _usual_length(problem)).any())

    @property
    def is_precise(self) -> bool:
        """Whether ADMM and the descent run in float64. Weights and other terms ill-condition a matrix."""
        return (self.is_matrix and not self.problem.is_plain_lasso) or self.is_faint

    def choose_method(self, plan: Plan, request: Request, spent: float) -> tuple[Method | None, Request]:
        """The stage's first method that can run, and the request for it, after `spent` iterations of ADMM.

        Where none can run, the request's label says why.
        """
        problem = request.problem
        settings = request.settings
        if plan.solver is not None:
            settings = replace(settings, solver=plan.solver(problem, settings.solver, self.backend))
        asked = replace(
            request,
            settings=settings,
            accuracy=plan.accuracy,
            rtol=request.settings.solver.rtol or ADMM.rtol,  # `exact=True` may follow a fixed count.
            is_precise=not plan.tries_float32 and self.is_precise,
            choose_step=choose_step,
        )
        if plan.family not in ("admm", "omp"):  # Those two have limits of their own.
            asked.budget = self._budget(plan, request, spent)
        reason = "a fixed count" if plan.family == "admm" and settings.mode is Mode.COUNT else plan.reason
        reason = f"{reason}; {self.obstacle}" if self.obstacle else reason
        obstacle = "it does not serve this problem"
        asked.label = Stage(plan.family, "torch", problem.n_samples, 0, reason, plan.methods[0].name)
        for method in plan.methods:
            if method.supports(problem):
                backend = self.backend if self.backend in method.backends else "torch"
                if method.family in ("omp", "homotopy"):
                    backend = pursuit_backend(problem, backend, settings.nonzeros)
                elif method.family == "newton" and backend == "triton":
                    backend = choose_backend(self.problem, settings.solver, SYSTEMS[backend])[0]
                asked.label = Stage(method.family, backend, problem.n_samples, 0, reason, method.name)
                if method.cost is None or asked.budget.affords(*method.cost(asked)):
                    return method, asked
                obstacle = "its estimated cost exceeds its budget"
        asked.label = replace(asked.label, reason=obstacle)
        return None, asked

    def _budget(self, plan: Plan, request: Request, spent: float) -> Budget:
        """A multiple of the work that ADMM would need: the usual, unless it has already run longer."""
        problem = request.problem
        settings = request.settings
        if problem.kind is Kind.MATRICES:
            return Budget(math.inf, ENDLESS_WORK, LEAST_MEMORY)
        max_iter = settings.solver.max_iter
        is_finish = settings.needs_optimum and plan.takes_converged
        has_failed = spent >= max_iter and not is_finish
        # ADMM is slow where only a constraint keeps the codes sparse.
        is_needed = (
            is_finish or problem.is_unpriced or problem.is_mixture or (has_failed and problem.is_lasso)
        )
        if is_finish and not problem.is_least_squares:  # ADMM is slow to get that near.
            iterations: float = max_iter
        elif has_failed or settings.exact:
            iterations = max(spent, max_iter, ADMM.max_iter)
        else:
            iterations = max(spent, min(max_iter, TYPICAL_ITERATIONS))
        nonzeros = None
        codes = request.codes
        if codes is not None and problem.grid and row_for(problem, settings, self.backend).backend == "numba":
            nonzeros = int(codes.count_nonzero()) / problem.n_samples
        effort = SHORTCUT_EFFORT if plan.is_shortcut else NEEDED_EFFORT if is_needed else OPTIONAL_EFFORT
        values = problem.n_samples * problem.codes_per_sample + problem.dictionary.numel()
        memory = max(LEAST_MEMORY, 8 * values * problem.signal.element_size())
        return Budget(effort * iterations, effort * admm_work(problem, iterations, nonzeros), memory)


def _asks_for_admm_alone(settings: Settings) -> bool:
    """Whether the settings want ADMM's own iterates, and no other method's codes."""
    return settings.exact is False or (settings.mode is not Mode.OBJECTIVE and not settings.exact)


def _may_need_float64(route: Route) -> bool:
    """Whether a matrix with other terms gets a short trial in float32 before it goes on in float64."""
    problem = route.problem
    is_trial = route.is_matrix and not problem.is_least_squares and not route.settings.is_custom
    return is_trial and problem.dtype == torch.float32 and not route.is_faint


def _is_one_launch(route: Route) -> bool:
    """Whether one Triton kernel runs the whole solve."""
    fits = route.backend == "triton" and fits_one_launch(route.problem, route.settings)
    return fits and not route.is_faint and not route.problem.is_unpriced


def _has_small_supports(route: Route) -> bool:
    """Whether the active set is quicker from zero than ADMM is to give it a start."""
    problem = route.problem
    if not route.is_matrix:
        return False
    atoms, values = problem.dictionary.shape
    support = atoms if problem.l2 else min(atoms, values)
    is_compiled = route.backend == "numba"
    if is_compiled and LOOP * problem.n_samples * atoms * support * max(support, values) <= SMALL_WORK:
        return True
    if problem.is_mixture or problem.is_unpriced:
        return True
    if not is_compiled and not stages.has_working_sets(problem):  # Each atom that enters costs a round.
        return False
    return stages.has_few_samples(problem) or _strength(problem) ** 2 <= WEAK_SIGNAL * atoms


class RouteRow(NamedTuple):
    """A kind of problem, the test for it, and its stages."""

    problem: str
    fits: Callable[[Route], bool]
    plans: tuple[Plan, ...]


WITH_OTHER_TERMS = (stages.TRIAL_ADMM, NEWTON_FALLBACK, ADMM_AGAIN)
TABLE = (
    RouteRow(
        "A chosen number of non-zeros", lambda route: route.settings.nonzeros is not None, (stages.MATCHING,)
    ),
    RouteRow(
        "A dictionary for each sample", lambda route: route.problem.kind is Kind.MATRICES, (ACTIVE_SET,)
    ),
    RouteRow(
        "ADMM alone",
        lambda route: _asks_for_admm_alone(route.settings) or not has_values(route.problem.signal),
        (WHOLE_ADMM,),
    ),
    RouteRow(
        "A matrix under NoiseBound",
        lambda route: stages.has_path(route.problem) and not route.settings.is_custom,
        (stages.PATH, *WITH_OTHER_TERMS),
    ),
    RouteRow("Other terms on a matrix", _may_need_float64, WITH_OTHER_TERMS),
    RouteRow("Other terms", lambda route: not route.problem.is_least_squares, (WHOLE_ADMM, NEWTON_FALLBACK)),
    RouteRow(
        "A matrix, with an ADMM of your own",
        lambda route: route.is_matrix and route.settings.is_custom,
        (stages.FIRST_ADMM, ACTIVE_SET),
    ),
    RouteRow("A small matrix on triton", _is_one_launch, (stages.CLOSE_ADMM, FALLBACK)),
    RouteRow("A matrix with small supports", _has_small_supports, (ACTIVE_SET, ADMM_AGAIN, FALLBACK)),
    RouteRow(
        "Any other matrix",
        lambda route: route.is_matrix,
        (stages.SHORT_ADMM, ACTIVE_SET, ADMM_AGAIN, FALLBACK),
    ),
    RouteRow(
        "A convolution on numba",
        lambda route: route.backend == "numba" and not route.settings.is_custom,
        (stages.DESCENT, ADMM_AGAIN, FALLBACK, NEWTON_FALLBACK),
    ),
    RouteRow("Any other convolution", lambda route: True, (WHOLE_ADMM, FALLBACK, NEWTON_FALLBACK)),
)


def has_small_dictionaries(problem: CodingProblem) -> bool:
    """Whether reading a dictionary anew for each of its samples costs less than a solve of its own."""
    return problem.n_samples // len(problem.dictionary) * problem.atom_size <= SMALL_DICTIONARY


def takes_whole_batch(problem: CodingProblem, settings: Settings, is_watched: bool) -> bool:
    """Whether all dictionaries can be solved in one batch, as the active set and matching pursuit can."""
    if problem.kind is not Kind.MATRICES:
        return True
    is_served = problem.is_mixture or (problem.terms.is_l1 and problem.terms.is_squared)
    needs_admm = is_watched or settings.is_custom or _asks_for_admm_alone(settings)
    is_served = is_served and not needs_admm and has_values(problem.signal)
    return has_small_dictionaries(problem) and (is_served or settings.nonzeros is not None)


def _usual_length(problem: CodingProblem) -> Tensor:
    """The root mean square of the atoms' lengths."""
    if problem.rescaling is not None or problem.grid:
        return problem.atom_energy.sqrt()
    return problem.atom_lengths.square().mean().sqrt()


def _strength(problem: CodingProblem) -> float:
    """‖signal‖·‖atom‖/λ, with which supports grow."""
    part = problem.select(slice(None, None, max(1, problem.n_samples // SAMPLES_SEEN)))
    sizes = part.weighted(part.signal).norm(dim=1) * _usual_length(problem) / part.lmbda.amin(1)
    return float(sizes.nan_to_num(0.0).square().mean().sqrt())
