"""From the problem as it was given to the one that is solved, and back. Autograd follows both ways."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..model.coding_problem import CodingProblem
from ..model.devices import has_float64, has_values, moved_like
from ..model.periodic import PeriodicForm
from ..model.recognition import recognised
from ..model.scaling import COARSE_BOOST, PRECISE_BOOST, rescaled
from ..model.state import State
from .backend import has_kernels
from .route import choose_form, hands_over_early
from .settings import Settings


class Prepared(NamedTuple):
    """The lasso is rescaled and made periodic here. Other terms need their codes as given, so stay so."""

    given: CodingProblem
    """With the atoms rescaled."""
    problem: CodingProblem
    form: PeriodicForm | None = None
    factor: Tensor | None = None

    @classmethod
    def of(cls, given: CodingProblem, settings: Settings, watched: bool = False) -> "Prepared":
        readable, factor = has_values(given.signal), None
        given = recognised(given) if readable and settings.seeks_optimum else given
        if not given.is_lasso:
            return cls(given, given)
        finishes = (
            settings.seeks_optimum and settings.exact is not False and has_kernels(given, settings.solver)
        )
        form = choose_form(
            given, settings.solver, settings.centred, finishes and hands_over_early(settings.solver, watched)
        )
        if readable and settings.solver._verifies:
            # Such a solve moves to float64. Without a factorisation, one long atom would shorten every step.
            precise = has_float64(given.signal.device) and not settings.unrolled
            most = PRECISE_BOOST if precise and (given.grid or settings.exact is False) else COARSE_BOOST
            given, factor = rescaled(given, 1.0 if form is None and given.grid else most)
        return cls(given, given if form is None else form.problem(given), form, factor)

    def given_codes(self, codes: Tensor) -> Tensor:
        codes = codes if self.form is None else self.form.visible(codes)
        return codes if self.factor is None else codes * self.factor

    def own_codes(self, codes: Tensor) -> Tensor:
        codes = codes if self.factor is None else codes / self.factor
        return codes if self.form is None else self.form.placed(codes)

    def labelled(self, state: State) -> State:
        return replace(state, direct=self.problem.geometry is not None, scale=self.factor)

    @torch.no_grad()
    def warm_start(self, init: State | None) -> State | None:
        """A state of the other form, or of atoms that were scaled by another factor, carries its codes."""
        if init is None:
            return None
        given, old, new = replace(self.given, memo=None), init.scale, self.factor
        same_form = given.geometry is None or init.direct == (self.form is None)
        if same_form and (
            old is new or (old is not None and new is not None and torch.equal(old.to(new), new))
        ):
            return init
        if given.geometry is None or init.direct:
            codes = init.fitted_to(given).codes
        else:
            periodic = PeriodicForm(given.geometry, tuple(given.signal.shape[2:]))
            codes = periodic.visible(init.fitted_to(periodic.problem(given)).codes)
        codes = codes if old is None else codes * moved_like(old, codes)
        problem = replace(self.problem, memo=None)
        state = State.at(problem, self.own_codes(codes))
        return state if problem.terms.is_squared else replace(state, multiplier=0 * state.multiplier)
