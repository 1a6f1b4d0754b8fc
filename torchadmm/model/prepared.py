"""A problem as it was given, the form in which it is solved, and the ways between them."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.devices import moved_like
from ..progress import Iterates
from .coding_problem import CodingProblem
from .periodic import PeriodicForm
from .state import State


class Prepared(NamedTuple):
    """A problem, and the form in which it is solved. Its codes times `factor` are the user's."""

    given: CodingProblem
    """With the atoms rescaled."""
    problem: CodingProblem
    form: PeriodicForm | None = None
    factor: Tensor | None = None

    @classmethod
    def periodic(cls, given: CodingProblem) -> "Prepared":
        """Prepare a problem in its periodic form, for a method that needs it whether or not ADMM does."""
        form = PeriodicForm.of(given)
        return cls(given, given if form is None else form.problem(given), form)

    def given_codes(self, codes: Tensor, power: int = 1) -> Tensor:
        """Convert the solved problem's codes to the user's. A dual variable has the `power` −1."""
        codes = codes if self.form is None else self.form.visible(codes)
        return codes if self.factor is None else codes * self.factor**power

    def given_iterates(self, iterates: Iterates) -> Iterates:
        x, z, y = iterates
        values = self.given_codes(x), self.given_codes(z), self.given_codes(y, power=-1)
        return Iterates(*map(self.given.terms.joined, values))

    def own_codes(self, codes: Tensor) -> Tensor:
        codes = codes if self.factor is None else codes / self.factor
        return codes if self.form is None else self.form.placed(codes)

    def labelled(self, state: State) -> State:
        return replace(state, direct=self.problem.geometry is not None, scale=self.factor)

    @torch.no_grad()
    def warm_start(self, init: State) -> State:
        """Fit a state to this problem. One of another form or scale keeps only its codes."""
        given = replace(self.given, memo=None)
        old = init.scale
        new = self.factor
        same_form = init.direct == (self.problem.geometry is not None)
        same_scale = old is new or (old is not None and new is not None and torch.equal(old.to(new), new))
        if same_form and same_scale:
            init.check_fits(self.problem)
            return init
        theirs = Prepared.periodic(given) if not init.direct else Prepared(given, given)
        codes = theirs.given_codes(init.fitted_to(theirs.problem).codes)
        codes = codes if old is None else codes * moved_like(old, codes)
        problem = replace(self.problem, memo=None)
        state = State.at(problem, self.own_codes(codes))
        return state if problem.terms.is_squared else replace(state, multiplier=0 * state.multiplier)
