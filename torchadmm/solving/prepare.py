"""From the problem as it was given to the one that is solved, and back. Autograd follows both ways."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..method.settings import Settings
from ..model.coding_problem import CodingProblem
from ..model.periodic import PeriodicForm
from ..model.recognition import recognised
from ..model.scaling import rescaled
from ..model.state import State
from ..route.stages import choose_form, most_boost
from ..tensors.devices import has_values, moved_like


class Prepared(NamedTuple):
    """The lasso is rescaled and made periodic here. Other terms need their codes as given, so stay so."""

    given: CodingProblem
    """With the atoms rescaled."""
    problem: CodingProblem
    form: PeriodicForm | None = None
    factor: Tensor | None = None

    @classmethod
    def of(cls, given: CodingProblem, settings: Settings) -> "Prepared":
        readable, factor = has_values(given.signal), None
        if readable and (settings.seeks_optimum or settings.nonzeros):
            given = recognised(given)
        if not given.is_lasso:
            return cls(given, given)
        form = choose_form(given, settings.solver, settings.centred)
        if readable and settings.solver._verifies:
            given, factor = rescaled(given, most_boost(given, settings, form is not None))
        return cls(given, given if form is None else form.problem(given), form, factor)

    @classmethod
    def periodic(cls, given: CodingProblem) -> "Prepared":
        """For a method that needs the periodic form, whether or not ADMM has it."""
        if given.geometry is None:
            return cls(given, given)
        form = PeriodicForm(given.geometry, tuple(given.signal.shape[2:]))
        return cls(given, form.problem(given), form)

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
