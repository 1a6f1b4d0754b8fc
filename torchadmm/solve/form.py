"""The form in which a problem is solved: its atoms' scales, and whether a convolution is factorised."""

import math
from dataclasses import replace

import torch

from ..core.devices import has_float64, has_values
from ..model.coding_problem import CodingProblem
from ..model.costs import DENSE_PER_CODE, TYPICAL_ITERATIONS, eigensystem_work, iteration_work
from ..model.norm import rough_gram_norm
from ..model.periodic import PeriodicForm, has_periodic_form
from ..model.prepared import Prepared
from ..model.problem_data import Kind
from ..model.recognition import simplified
from ..model.scaling import COARSE_BOOST, PRECISE_BOOST, rescaled
from ..model.settings import Settings
from ..model.solvers import ADMM, Mode

# Where the factorised step is preferred, it may cost this many times the linearised one. `benchmark.py wide`
FACTORISED_ALLOWANCE = 10.0
# Without a factorisation, iterations multiply with the redundancy of the filters, up to this factor.
MOST_EXTRA_ITERATIONS = 10.0
# ‖DDᵀ‖ of as many random unit filters as channels. Smooth and learned filters reach hundreds.
RANDOM_GRAM_NORM = 5.0


def prepare(given: CodingProblem, settings: Settings) -> Prepared:
    """Rescale the lasso and make it periodic, under autograd. Other terms need their codes as given."""
    readable = has_values(given.signal)
    factor = None
    if readable and (settings.mode is Mode.OBJECTIVE or settings.exact or settings.nonzeros):
        given = simplified(given)
    if not given.is_lasso or given.kind is Kind.MATRICES:
        return Prepared(given, given)
    form = choose_form(given, settings.solver)
    if readable and settings.mode >= Mode.ITERATES:
        given, factor = rescaled(given, most_boost(given, settings, form is not None))
    return Prepared(given, given if form is None else form.problem(given), form, factor)


def with_mask(problem: CodingProblem) -> CodingProblem:
    """Turn the lasso's weights of zero and one into a mask, and drop a mask that hides nothing."""
    given = problem.mask_or_weights
    if given is None or not problem.is_lasso:
        return problem
    ones, zeros = torch.stack([(given == 1).sum(), (given == 0).sum()]).tolist()
    if ones + zeros < given.numel() or (zeros and problem.weights is None):
        return problem
    signal = torch.where(given == 1, problem.signal, 0.0)
    return replace(problem, signal=signal, observed=given == 1 if zeros else None, weights=None)


def is_factorised(problem: CodingProblem, settings: Settings) -> bool:
    """Whether ADMM diagonalises DDᵀ. A lasso that is still not periodic was found quicker without."""
    if problem.kind is not Kind.DIRECT:
        return True
    return not problem.is_lasso and choose_form(problem, settings.solver) is not None


def choose_form(problem: CodingProblem, solver: ADMM) -> PeriodicForm | None:
    """The periodic form in which a convolution is factorised, or None to leave the problem as it stands."""
    if (form := PeriodicForm.of(problem)) is None:
        return None
    if not has_periodic_form(problem):
        if solver.backend == "numba":
            raise ValueError(
                "backend is 'numba', whose kernels cannot take circular padding that makes codes or filters "
                "longer than the signal; pass backend='auto', or less padding"
            )
        return None
    if solver.backend == "numba":
        return form
    work = periodic_work(problem, form)
    # The linearised step may hardly converge on a kinked loss, a likelihood, a concave term or a background.
    # And a back end that was asked for by name should run the same iterates as numba.
    terms = problem.terms
    is_hard = (
        terms.has_kink or not terms.is_of_residual or bool(terms.regularizer.concavity or terms.background)
    )
    if solver.backend != "auto" or (solver._stops and is_hard):
        work /= FACTORISED_ALLOWANCE
    if work < direct_work(problem):
        return form
    if solver._stops and has_values(problem.signal):
        units = (problem.dictionary / problem.atom_energy.sqrt()).detach()
        if work < direct_work(problem, rough_gram_norm(units, form.geometry)):
            return form
    return None


def periodic_work(problem: CodingProblem, form: PeriodicForm) -> float:
    """The work of a factorised solve. It counts one sample, so that codes do not depend on their batch."""
    channels = problem.channels * math.prod(form.folds)
    places = math.prod(form.grid)
    taps = math.prod(-(-r // fold) for r, fold in zip(form.geometry.reach, form.folds, strict=True))
    per_code = min(3 + 0.02 * channels * taps, DENSE_PER_CODE / 3 + channels)  # Tap by tap, or by FFT.
    iterating = places * (0.5 * channels**2 + 8 * channels + problem.n_atoms * per_code)
    work = eigensystem_work(channels, places) + TYPICAL_ITERATIONS * iterating
    return 3 * work + TYPICAL_ITERATIONS * 1e5


def direct_work(problem: CodingProblem, gram_norm: float | None = None) -> float:
    """The work of a solve with no factorisation. Iterations multiply with `gram_norm`, ‖DDᵀ‖ of unit atoms.

    Without it the estimate is a lower one, from the shapes alone.
    """
    codes = problem.codes_per_sample
    taps = problem.atom_size
    redundancy = codes / problem.values_per_sample
    factor = min(max(redundancy, 1.0), MOST_EXTRA_ITERATIONS)
    if gram_norm is None:
        return TYPICAL_ITERATIONS * factor * (codes * (2 + 0.03 * taps) + 2e5)
    return TYPICAL_ITERATIONS * max(factor, gram_norm / RANDOM_GRAM_NORM) * (iteration_work(problem) + 2e5)


def most_boost(problem: CodingProblem, settings: Settings, factorised: bool) -> float:
    """The most by which the lasso's atoms with little or no λ are made longer."""
    if problem.grid and not factorised:  # One long atom would shorten every step.
        return 1.0
    may_be_precise = has_float64(problem.signal.device) and not settings.unrolled
    may_end_with_admm = bool(problem.grid) or settings.exact is False
    return PRECISE_BOOST if may_be_precise and may_end_with_admm else COARSE_BOOST
