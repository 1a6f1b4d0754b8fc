"""Which way a solve goes. Every threshold that chooses between paths is here, and every function is pure.

Costs rest on shapes and never on a clock, so the choice is the same in every run.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch

from ..core.outcome import Status
from ..core.penalty import ResidualBalancing
from ..core.settings import ADMM
from ..model.coding_problem import CodingProblem
from ..model.periodic import PeriodicForm, has_periodic_form
from .settings import Settings

TYPICAL_ITERATIONS = 100
# Below this many codes times iterations, torch has finished before the compiled kernels have loaded.
WORTH_LOADING = 30_000_000
# Without a factorisation, iterations multiply with the redundancy of the filters, up to this factor.
MOST_EXTRA_ITERATIONS = 10.0
# A user who names the torch back end gets the iterates of the numba one, unless they cost this much more.
LOYALTY = 10.0
# The compiled active set beats further iterations from residuals of this over √rank, or after so many.
HANDOVER_RTOL, HANDOVER_ITERATIONS = 2.4, 50
# The torch one factorises anew in each round, so it wants a support that is nearly right. A round costs more
# iterations as the rank grows.
TORCH_HANDOVER_ITERATIONS, TORCH_HANDOVER_PER_RANK = 300, 4
# Iterations of ADMM before coordinate descent. More cost more than the sweeps that they save.
DESCENT_AFTER = 2
# Nanoseconds of a dense iteration for each code. Only ratios to the kernels' costs matter.
DENSE_PER_CODE = 14.0
# A sweep costs about a fifth of an iteration, so an exact descent gets so many for each that ADMM may take.
SWEEPS_PER_ITERATION = 8
# From so many channels on, a trace is not worth factorising for a start. Its filters must be this long.
MANY_CHANNELS, LONG_FILTER = 8, 16
# Newton's steps on a support can cycle unless ADMM has come this far. Float32 takes it to the first.
NEWTON_RTOLS = (1e-5, 1e-6, 3e-8)
# A segment of a trace has about so many codes, but is at least twice as long as a filter.
SEGMENT_CODES, SEGMENT_PASSES = 512, 100
# With l2, a larger support than the signal and this is left to ADMM. The second is for its failures.
CHEAP_SUPPORT, LARGEST_SUPPORT = 256, 3000
# Newton's system for any terms has a row for each value of the signal.
LARGEST_SIGNAL = 2048
# A smaller `max_iter` is a user's budget, which no finish may add to.
SMALL_BUDGET = 100
# Values of a convolution's matrix: up to the first it is cheap to form, and up to the second a last resort.
SMALL_MATRIX, LARGEST_MATRIX = 1 << 20, 1 << 25
# A dictionary of so many values has working sets: for a few samples, past the largest Gram matrix,
# or with many atoms and signals that are weak beside λ.
LARGE_DICTIONARY, FEW_SAMPLES, LARGEST_GRAM, MANY_ATOMS, WEAK_FOR_WORKING_SETS = 1 << 18, 8, 6000, 2048, 40.0
# Signals this weak beside λ use so few atoms that the compiled active set needs no start.
WEAK = 15.0
# The torch one takes in an atom a round, so it starts from zero only with so few.
FEW_ATOMS = 16
VALUES_PER_CODE = 8

FAILED = (Status.MAX_ITER,)
ANY = (Status.CONVERGED, Status.UNCONFIRMED, Status.MAX_ITER)


class Facts(NamedTuple):
    """All that the plan may depend on. `codes` and `values` are of one sample."""

    batch: int
    atoms: int
    codes: int
    values: int
    channels: int
    taps: int
    """The length of a filter in the periodic form, or zero."""
    ndim: int
    dtype: torch.dtype
    lasso: bool
    weighted: bool
    convex: bool
    kinked: bool
    no_kernels: str | None
    """Why the kernels cannot iterate on it, if so."""
    on_host: bool
    """Whether they could finish it."""
    loaded: frozenset[torch.dtype]
    """The precisions in which this layer's kernels are in memory."""
    readable: bool
    watched: bool
    faint: bool
    """Whether λ is too small for float32."""
    rescaled: bool
    mixture: bool
    strength: float
    """For BPDN's lasso, ‖signal‖·‖atom‖/λ, with which supports grow. It is zero for least squares."""


class PlannedStage(NamedTuple):
    method: str
    backend: str
    reason: str
    solver: ADMM
    takes: tuple[Status, ...] = ANY
    """After the first stage: the statuses of the unsettled samples that enter it."""
    verify: bool = True
    """For ADMM: whether the gap estimate must pass as well as the residuals."""
    precise: bool = False
    """Whether it runs in float64."""
    takes_faint: bool = False
    """Whether samples with a faint λ enter it even if they converged."""
    exact: bool = True
    """For a finish: whether it goes on to the optimum itself."""
    budget: int = LARGEST_SUPPORT
    """For a finish: its sweeps or steps, or for the active set its support."""


def plan(facts: Facts, settings: Settings) -> list[PlannedStage]:
    solver, exact = settings.solver, settings.exact
    # Other terms have no quick exact finish, so BPDN buys their accuracy with float64.
    precise = facts.faint or not (facts.ndim or (facts.lasso and not facts.weighted))
    whole = _admm(facts, solver, "to its tolerance" if solver._stops_early else "a fixed count", precise)
    if not settings.seeks_optimum or not facts.readable or exact is False:
        return [whole]
    # With a small budget or another policy, the user is after ADMM's own iterations, failures included.
    rescues = bool(exact) or (
        solver.per_sample and solver.penalty.policy_traits().steered and solver.max_iter >= SMALL_BUDGET
    )
    if facts.mixture:
        exactly = settling(facts, solver, "the simplex is solved exactly")
        if hands_over_early(solver, facts.watched):
            return [*exactly, whole._replace(reason="the finish gave up")]
        return [whole, exactly[0]._replace(takes=ANY if rescues else ANY[:2])]
    if not facts.lasso:
        affordable = facts.values <= LARGEST_SIGNAL and facts.codes * facts.values <= LARGEST_MATRIX // 4
        newton = PlannedStage("proximal-newton", "torch", "ADMM did not converge", solver, FAILED)
        return [whole, newton] if rescues and facts.convex and affordable else [whole]
    start = _without_admm(facts, solver)
    if not facts.ndim and (exact or _active_set_is_cheap(facts) or _is_wide(facts)):
        return start + _dense_route(facts, settings, rescues)
    stages = [*start, whole]
    if _descends(facts, solver) and hands_over_early(solver, facts.watched):
        stages = _descent_route(facts, whole)
        back = [*_segments(facts, solver, "the descent gave up"), whole._replace(reason="the finish gave up")]
        stages += [] if exact else [stage._replace(takes=FAILED) for stage in back]
    if exact:
        return stages + settling(facts, solver, "exact=True")
    # Where the active set is dear, it is for small hard problems, and for failures.
    small = facts.codes * facts.values <= SMALL_MATRIX and rescues
    if small and facts.rescaled:
        return [*stages, _active_set(facts, solver, "the problem is small, and badly scaled")]
    takes, faint = (Status.UNCONFIRMED, *(FAILED if rescues else ())), small and facts.faint
    reason = "λ is faint, or " * faint + "ADMM did not converge"
    return stages + [
        stage._replace(takes=takes, takes_faint=faint) for stage in _last_resort(facts, solver, reason)
    ]


def settling(facts: Facts, solver: ADMM, reason: str) -> list[PlannedStage]:
    """From the lasso's nearly optimal codes to its optimum: for `exact=True`, and before a backward pass."""
    most = max(solver.max_iter, ADMM.max_iter)
    if facts.mixture:
        return [_working_set(facts, solver, reason)]
    if facts.ndim and facts.codes * facts.values <= SMALL_MATRIX:
        return [_active_set(facts, solver, reason)]
    stages = []
    if not facts.ndim:
        stages = [_working_set(facts, solver, reason)] * _is_wide(facts)
        stages += [_active_set(facts, solver, reason)._replace(budget=max(CHEAP_SUPPORT, facts.values))]
    elif facts.on_host and facts.taps * facts.atoms <= SEGMENT_CODES and _segments(facts, solver, reason):
        stages = _segments(facts, solver, reason)
    elif _descends(facts, solver):
        stages = [
            PlannedStage("descent", "numba", reason, solver, precise=True, budget=SWEEPS_PER_ITERATION * most)
        ]
    for attempt, rtol in enumerate(NEWTON_RTOLS):
        tighter = ADMM(rtol=rtol, max_iter=most, backend=solver.backend, compile=solver.compile)
        again = _admm(facts, tighter, "the support is not right yet", facts.faint or attempt > 0)
        stages += [
            again._replace(verify=False),
            PlannedStage("newton", "torch", reason, solver, budget=2 * most),
        ]
    return stages + _last_resort(facts, solver, reason)


def _active_set(facts: Facts, solver: ADMM, reason: str) -> PlannedStage:
    return PlannedStage("active-set", "numba" if facts.on_host else "torch", reason, solver)


def _finishing_backend(facts: Facts, solver: ADMM) -> str:
    """A product with an atom costs about as much as an iteration does for every few values."""
    codes = facts.codes * max(1, facts.values // VALUES_PER_CODE)
    served = facts._replace(no_kernels=None if facts.on_host else "", kinked=False, codes=codes)
    return _backend(served, solver, False)[0]


def _working_set(facts: Facts, solver: ADMM, reason: str) -> PlannedStage:
    budget = min(LARGEST_SUPPORT, max(CHEAP_SUPPORT, facts.values) + 64)
    return PlannedStage("working-set", _finishing_backend(facts, solver), reason, solver, budget=budget)


def _is_wide(facts: Facts) -> bool:
    if facts.ndim or facts.atoms * facts.values < LARGE_DICTIONARY or facts.atoms < CHEAP_SUPPORT:
        return False
    sparse = facts.atoms >= MANY_ATOMS and facts.strength <= WEAK_FOR_WORKING_SETS
    return sparse or facts.atoms > LARGEST_GRAM or facts.batch <= FEW_SAMPLES


def _without_admm(facts: Facts, solver: ADMM) -> list[PlannedStage]:
    """BPDN's exact methods, where they are quicker from zero than ADMM is to give them a start."""
    if facts.ndim or not hands_over_early(solver, facts.watched):
        return []
    if _is_wide(facts):
        return [_working_set(facts, solver, "few of the many atoms are needed")]
    backend = _finishing_backend(facts, solver)
    if not facts.strength and (backend == "numba" or facts.atoms <= FEW_ATOMS):
        return [PlannedStage("active-set", backend, "non-negative least squares", solver)]
    if facts.strength <= WEAK and backend == "numba" and facts.batch > FEW_SAMPLES:
        return [PlannedStage("active-set", backend, "the supports are small", solver)]
    return []


def _last_resort(facts: Facts, solver: ADMM, reason: str) -> list[PlannedStage]:
    affordable = not facts.ndim or facts.codes * facts.values <= (
        LARGEST_MATRIX if facts.on_host else SMALL_MATRIX
    )
    return [_active_set(facts, solver, reason)] if affordable else _segments(facts, solver, reason)


def segment_length(taps: int, atoms: int, size: int) -> int:
    return min(max(SEGMENT_CODES // atoms, 2 * taps), size - taps + 1)


def _segments(facts: Facts, solver: ADMM, reason: str) -> list[PlannedStage]:
    length = segment_length(facts.taps, facts.atoms, facts.codes // facts.atoms)
    size = length * facts.atoms * (length + facts.taps) * facts.channels
    stage = _active_set(facts, solver, reason)._replace(method="segments", budget=SEGMENT_PASSES)
    return [stage] if facts.ndim == 1 and facts.taps and size <= LARGEST_MATRIX // 4 else []


def _descends(facts: Facts, solver: ADMM) -> bool:
    large = facts.ndim > 0 and facts.codes * facts.values > SMALL_MATRIX
    return large and _backend(facts, solver, False)[0] == "numba"


def _descent_route(facts: Facts, whole: PlannedStage) -> list[PlannedStage]:
    solver = whole.solver
    descent = PlannedStage(
        "descent", "numba", "the quickest way to settle the small codes", solver, (*ANY, Status.NON_FINITE)
    )
    descent = descent._replace(precise=whole.precise, exact=False, budget=solver.max_iter)
    if facts.ndim == 1 and facts.channels >= MANY_CHANNELS:
        return [descent._replace(reason="too many channels to factorise")]
    first = _admm(facts, solver, "to find the large codes", whole.precise)
    return [first._replace(solver=replace(solver, max_iter=DESCENT_AFTER), verify=False), descent]


def hands_over_early(solver: ADMM, watched: bool) -> bool:
    """Whoever attaches a hook, or brings a policy or a ρ, has come to see ADMM."""
    untouched = solver.penalty == ResidualBalancing() and solver.rho is None and not watched
    return untouched and solver._verifies and solver.per_sample and solver.max_iter >= SMALL_BUDGET


def _active_set_is_cheap(facts: Facts) -> bool:
    """A factorisation for each sample, beside a hundred iterations and the one that all share."""
    return min(facts.atoms, facts.values) ** 2 <= 300 * facts.atoms or facts.batch <= FEW_SAMPLES


def _dense_route(facts: Facts, settings: Settings, rescues: bool) -> list[PlannedStage]:
    solver, rank = settings.solver, min(facts.atoms, facts.values)
    backend, _ = _backend(
        facts._replace(no_kernels=None if facts.on_host else "", kinked=False), solver, False
    )
    first = _admm(facts, solver, "to its tolerance", facts.weighted)._replace(verify=rescues)
    if hands_over_early(solver, facts.watched):
        rtol, most = min(0.3, HANDOVER_RTOL / math.sqrt(rank)), HANDOVER_ITERATIONS
        if backend == "torch":
            rtol = max(solver.rtol, 1e-3)
            most = min(solver.max_iter, max(TORCH_HANDOVER_ITERATIONS, TORCH_HANDOVER_PER_RANK * rank))
        first = _admm(facts, solver, "to find the large codes", facts.weighted)
        first = first._replace(solver=replace(solver, rtol=rtol, max_iter=most), verify=False)
    # Free atoms that are nearly alike can drive ρ below what float32 bears, but the finish needs no start.
    takes = (*ANY, Status.NON_FINITE) if rescues else (Status.CONVERGED, Status.UNCONFIRMED)
    budget = max(CHEAP_SUPPORT, facts.values) if rescues else LARGEST_SUPPORT
    finish = PlannedStage("active-set", backend, "the optimum is cheap to find", solver, takes, budget=budget)
    if _is_wide(facts) and not hands_over_early(solver, facts.watched):
        return [
            first,
            _working_set(facts, solver, finish.reason)._replace(takes=takes),
            finish._replace(takes=takes),
        ]
    if settings.exact:
        return [first, finish, *settling(facts, solver, "exact=True")[1:]]
    back = _admm(facts, solver, "the finish gave up", facts.faint)._replace(takes=FAILED)
    again = finish._replace(reason="ADMM did not converge", takes=FAILED, budget=LARGEST_SUPPORT)
    return [first, finish, back, again] if rescues else [first, finish]


def _admm(facts: Facts, solver: ADMM, reason: str, precise: bool) -> PlannedStage:
    backend, why = _backend(facts, solver, precise)
    reasons = (reason, "in float64" * (precise and facts.dtype != torch.float64), why)
    return PlannedStage("admm", backend, "; ".join(filter(None, reasons)), solver, precise=precise)


def is_tiny(codes: int, solver: ADMM) -> bool:
    return codes * min(solver.max_iter, TYPICAL_ITERATIONS) < WORTH_LOADING


def _backend(facts: Facts, solver: ADMM, precise: bool) -> tuple[str, str]:
    if facts.no_kernels is not None:
        return "torch", facts.no_kernels
    if solver.backend == "auto" and is_tiny(facts.batch * facts.codes, solver):
        if facts.kinked:
            return "torch", "Halpern's restarts gain more than the kernels"
        if (torch.float64 if precise else facts.dtype) not in facts.loaded:
            return "torch", "too small to wait for kernels that are not loaded"
        return "numba", "the kernels are loaded"
    return "numba", ""


def choose_form(
    problem: CodingProblem, solver: ADMM, centred: bool, may_descend: bool = False
) -> PeriodicForm | None:
    """Whether a convolution is factorised in its periodic form. None leaves it as it stands.

    A fixed count on a `centred` layer keeps its released iterates.
    """
    geometry, size = problem.geometry, tuple(problem.signal.shape[2:])
    if geometry is None:
        return None
    if not has_periodic_form(geometry, size):
        if solver.backend == "numba":
            raise ValueError(
                "backend is 'numba', whose kernels cannot take circular padding that makes codes or filters "
                "longer than the signal; pass backend='auto', or less padding"
            )
        return None
    form = PeriodicForm(geometry, size)
    if solver.backend == "numba" or (centred and not solver._stops_early):
        return form
    if (
        may_descend
        and len(size) == 1
        and geometry.groups == 1
        and geometry.kernel[0] >= LONG_FILTER * geometry.stride[0] * geometry.dilation[0]
    ):
        return form
    loyalty = LOYALTY if solver.backend == "torch" else 1.0
    return form if _periodic_cost(problem, form) < loyalty * _direct_cost(problem) else None


def _periodic_cost(problem: CodingProblem, form: PeriodicForm) -> float:
    """Nanoseconds for one sample, so that a sample's codes do not depend on its batch."""
    channels, places = problem.signal.shape[1] * math.prod(form.folds), math.prod(form.grid)
    taps = math.prod(-(-r // fold) for r, fold in zip(form.geometry.reach, form.folds, strict=True))
    factorising = places / 2 * (channels**3 + 60 * channels**2) / 4
    iterating = places * (
        0.5 * channels**2 + 8 * channels + len(problem.dictionary) * (3 + 0.02 * channels * taps)
    )
    return 3 * (factorising + TYPICAL_ITERATIONS * iterating) + TYPICAL_ITERATIONS * 1e5


def _direct_cost(problem: CodingProblem) -> float:
    codes, taps = problem.codes_per_sample, math.prod(problem.dictionary.shape[1:])
    redundancy = codes / math.prod(problem.signal.shape[1:])
    iterations = TYPICAL_ITERATIONS * min(max(redundancy, 1.0), MOST_EXTRA_ITERATIONS)
    return iterations * (codes * (2 + 0.03 * taps) + 2e5)
