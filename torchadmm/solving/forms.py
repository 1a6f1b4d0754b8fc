"""Whether a convolution is solved as it stands, or in its periodic form with a factorisation.

Costs are nanoseconds of one machine; only their ratio matters. They rest on shapes and never on a clock, so
the choice is the same in every run.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..core.settings import ADMM
from ..model.coding_problem import CodingProblem
from ..model.devices import moved_like
from ..model.periodic import PeriodicForm, has_periodic_form
from ..model.state import State

TYPICAL_ITERATIONS = 100
# Without a factorisation, iterations multiply with the redundancy of the filters, up to this factor.
MOST_EXTRA_ITERATIONS = 10.0
# A user who names the torch back end gets the iterates of the numba one, unless they cost this much more.
LOYALTY = 10.0


def choose_form(problem: CodingProblem, solver: ADMM, centred: bool) -> PeriodicForm | None:
    """None leaves the problem as it is. A fixed count on a `centred` layer keeps its released iterates."""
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
    loyalty = LOYALTY if solver.backend == "torch" else 1.0
    return form if _periodic_cost(problem, form) < loyalty * _direct_cost(problem) else None


def _periodic_cost(problem: CodingProblem, form: PeriodicForm) -> float:
    """Of one sample, so that a sample's codes do not depend on its batch."""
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


@torch.no_grad()
def state_for(
    init: State | None, given: CodingProblem, form: PeriodicForm | None, factor: Tensor | None = None
) -> State | None:
    """A state of the other form, or of atoms that were scaled by another factor, carries its codes over."""
    if init is None:
        return None
    same_form = given.geometry is None or init.direct == (form is None)
    old, new = init.scale, factor
    same_scale = old is new or (old is not None and new is not None and torch.equal(old.to(new), new))
    if same_form and same_scale:
        return init
    given = replace(given, memo=None)
    if given.geometry is None or init.direct:
        codes = init.fitted_to(given).codes
    else:
        periodic = form or PeriodicForm(given.geometry, tuple(given.signal.shape[2:]))
        codes = periodic.visible(init.fitted_to(periodic.problem(given)).codes)
    codes = codes * (1 if old is None else moved_like(old, codes)) / (1 if new is None else new)
    return State.at(given, codes) if form is None else State.at(form.problem(given), form.placed(codes))
