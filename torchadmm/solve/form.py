"""The form in which a problem is solved: its atoms' scales, and whether a convolution is factorised."""

import math

from ..core.devices import has_float64, has_values
from ..model.coding_problem import CodingProblem
from ..model.costs import DENSE_PER_CODE, TYPICAL_ITERATIONS, eigensystem_work, iteration_work
from ..model.norm import crowding
from ..model.periodic import PeriodicForm, has_periodic_form
from ..model.prepared import Prepared
from ..model.problem_data import Kind
from ..model.recognition import recognised
from ..model.scaling import COARSE_BOOST, PRECISE_BOOST, rescaled
from ..model.settings import Settings
from ..model.solvers import ADMM, Mode

# Where the factorised step is preferred, it may cost this many times the linearised one. `benchmark.py wide`
FACTORISED_ALLOWANCE = 10.0
# Without a factorisation, iterations multiply with the redundancy of the filters, up to this factor.
MOST_EXTRA_ITERATIONS = 10.0
# ‖DDᵀ‖ of as many random unit filters as channels. Smooth and learned filters reach hundreds.
RANDOM_CROWDING = 5.0


def prepare(given: CodingProblem, settings: Settings) -> Prepared:
    """Rescale the lasso and make it periodic, under autograd. Other terms need their codes as given."""
    readable = has_values(given.signal)
    factor = None
    if readable and (settings.mode is Mode.OBJECTIVE or settings.exact or settings.nonzeros):
        given = recognised(given)
    if not given.is_lasso or given.kind is Kind.MATRICES:
        return Prepared(given, given)
    form = choose_form(given, settings.solver)
    if readable and settings.mode >= Mode.ITERATES:
        given, factor = rescaled(given, most_boost(given, settings, form is not None))
    return Prepared(given, given if form is None else form.problem(given), form, factor)


def is_factorised(problem: CodingProblem, solver: ADMM) -> bool:
    """The lasso's form was chosen when it was prepared."""
    if problem.kind is not Kind.DIRECT:
        return True
    return not problem.is_lasso and choose_form(problem, solver) is not None


def choose_form(problem: CodingProblem, solver: ADMM) -> PeriodicForm | None:
    """The periodic form in which a convolution is factorised, or None to leave the problem as it stands."""
    if problem.kind is not Kind.DIRECT:
        return None
    if not has_periodic_form(problem):
        if solver.backend == "numba":
            raise ValueError(
                "backend is 'numba', whose kernels cannot take circular padding that makes codes or filters "
                "longer than the signal; pass backend='auto', or less padding"
            )
        return None
    form = PeriodicForm.of(problem)
    stops = solver._mode is not Mode.COUNT
    if solver.backend == "numba":
        return form
    work = periodic_work(problem, form)
    # The linearised step may hardly converge on a kinked loss, a concave term or a background. And a back end
    # that was asked for by name should run the same iterates as numba.
    terms = problem.terms
    is_hard = terms.loss.has_kink or bool(terms.regularizer.concavity or terms.background)
    if solver.backend != "auto" or (stops and is_hard):
        work /= FACTORISED_ALLOWANCE
    if work < direct_work(problem):
        return form
    reads_atoms = stops and has_values(problem.signal)
    return form if reads_atoms and work < direct_work(problem, _crowding(problem)) else None


def periodic_work(problem: CodingProblem, form: PeriodicForm) -> float:
    """The work of a factorised solve. It counts one sample, so that codes do not depend on their batch."""
    channels = problem.signal.shape[1] * math.prod(form.folds)
    places = math.prod(form.grid)
    taps = math.prod(-(-r // fold) for r, fold in zip(form.geometry.reach, form.folds, strict=True))
    per_code = min(3 + 0.02 * channels * taps, DENSE_PER_CODE / 3 + channels)  # Tap by tap, or by FFT.
    iterating = places * (0.5 * channels**2 + 8 * channels + len(problem.dictionary) * per_code)
    work = eigensystem_work(channels, places) + TYPICAL_ITERATIONS * iterating
    return 3 * work + TYPICAL_ITERATIONS * 1e5


def direct_work(problem: CodingProblem, crowding: float | None = None) -> float:
    """The same without a factorisation. Iterations multiply with `crowding`, the ‖DDᵀ‖ of unit atoms.

    Without it the estimate is a lower one, from the shapes alone.
    """
    codes = problem.codes_per_sample
    taps = math.prod(problem.dictionary.shape[1:])
    redundancy = codes / math.prod(problem.signal.shape[1:])
    factor = min(max(redundancy, 1.0), MOST_EXTRA_ITERATIONS)
    if crowding is None:
        return TYPICAL_ITERATIONS * factor * (codes * (2 + 0.03 * taps) + 2e5)
    return TYPICAL_ITERATIONS * max(factor, crowding / RANDOM_CROWDING) * (iteration_work(problem) + 2e5)


def _crowding(problem: CodingProblem) -> float:
    def measure() -> float:
        return crowding(problem.dictionary.detach(), problem.placing)

    if problem.memo is None:
        return measure()
    return problem.memo.recall(problem.dictionary, ("crowding", problem.geometry), measure)


def most_boost(problem: CodingProblem, settings: Settings, factorised: bool) -> float:
    """The most by which the lasso's atoms with little or no λ are made longer."""
    if problem.grid and not factorised:  # One long atom would shorten every step.
        return 1.0
    may_be_precise = has_float64(problem.signal.device) and not settings.unrolled
    may_end_with_admm = bool(problem.grid) or settings.exact is False
    return PRECISE_BOOST if may_be_precise and may_end_with_admm else COARSE_BOOST
