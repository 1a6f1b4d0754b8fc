"""A whole solve with other terms than the lasso's."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.iteration import Plan
from ..core.loop import Loop, Schedule
from ..core.outcome import Outcome, Status
from ..core.progress import IterationHook, Suggestion
from ..core.settings import ADMM
from ..model.coding_problem import CodingProblem, sum_per_sample
from ..model.composite import Composite, Point
from ..model.composite_doubt import CodeEvidence, composite_doubt
from ..model.devices import precise_dtype
from ..model.memo import Memo
from ..model.operators import per_sample
from ..model.periodic import PeriodicForm
from ..model.state import State
from ..model.units import Units, choose_units
from .composite_iteration import CompositeIteration, make_splitting, relaxation
from .forms import choose_form
from .iterating import usable_samples
from .recipe import Recipe

PERIOD, CHECK_EVERY = 10, 5
MOST_RHO = 1e5
# ADMM needs ρ to outweigh a regulariser's concavity by this factor.
CONCAVITY_MARGIN = 2.5
# A cosine with the atoms that counts as none.
ORTHOGONAL = 1e-4


class Record(NamedTuple):
    """A solve's result in the precision that it ran in, and what its gradient needs. All are tensors."""

    point: Point
    units: Units
    penalties: Tensor
    """A row per iteration, if the gradient is unrolled."""
    start: Point | None


def as_solved(problem: CodingProblem) -> CodingProblem:
    """BPDN has no exact finish here, so it buys its accuracy with float64."""
    return problem if problem.grid else problem.to(precise_dtype(problem.signal))


def form_of(problem: CodingProblem, recipe: Recipe) -> PeriodicForm | None:
    return choose_form(problem, recipe.solver, centred=False)


def solve_composite(
    problem: CodingProblem, recipe: Recipe, init: State | None, hooks: Sequence[IterationHook]
) -> tuple[Record, Outcome, str]:
    solver, usable = recipe.solver, usable_samples(problem)
    if problem.signal.is_meta:
        solver = replace(solver, rtol=0.0, atol=0.0, max_iter=1)
    problem = replace(as_solved(problem.without_unusable(usable)), memo=problem.memo or Memo())
    start = None if init is None else init.fitted_to(problem)
    problem, level = _centred(problem)
    composite = Composite(problem)
    units, point = choose_units(composite), Point.of(start)
    centred = None if point is None else point._replace(background=point.background - level)
    iteration = CompositeIteration(
        problem, units, form_of(problem, recipe), solver, centred, not recipe.unrolled
    )

    zero = _zero_is_optimal(composite, units) & solver._stops_early
    rho, one = units.rho.flatten(), torch.ones_like(units.rho.flatten())
    least = CONCAVITY_MARGIN * composite.terms.regularizer.concavity * units.scale.amax() ** 2
    plan = Plan(
        Suggestion(rho.clamp(min=least), one, one * math.nan, one, 0 * one),
        torch.where(usable, torch.where(zero, Status.CONVERGED, Status.MAX_ITER), Status.NON_FINITE),
        n_constraints=problem.codes_per_sample,
        n_unknowns=problem.codes_per_sample,
        period=PERIOD,
        check_every=CHECK_EVERY,
        warm_rho=None if start is None else start.rho,
        least_rho=least,
        most_rho=MOST_RHO,
        doubt=partial(iteration.doubt, solver.rtol) if solver._verifies and solver.per_sample else None,
        evaluate=lambda: {"objective": composite.objective(*iteration.all_points()[:2])},
    )
    schedule: Schedule = []
    outcome = Loop(iteration, plan, solver).run(hooks, schedule if recipe.unrolled else None)
    found = Point(*(values.masked_fill_(per_sample(zero, values), 0.0) for values in iteration.all_points()))
    if solver._stops_early:
        _name_failures(composite, units, found, outcome, solver, zero)
    broken = outcome.status == Status.NON_FINITE
    found = Point(*(values.masked_fill_(per_sample(broken, values), math.nan) for values in found))
    penalties = torch.stack([rho] + [rho for count, rho in schedule for _ in range(count)])[1:]
    found = found._replace(background=found.background + level)
    return Record(found, units, penalties, point), outcome, iteration.backend


def _centred(problem: CodingProblem) -> tuple[CodingProblem, Tensor]:
    """A background takes any constant for free, and a large one would hide every error."""
    composite, level = Composite(problem), problem.signal.new_zeros(())
    if composite.terms.background:
        level = composite.first_background().mean(tuple(range(2, problem.signal.ndim)), keepdim=True)
    return replace(
        problem, signal=torch.where(composite.paired_weights > 0, problem.signal - level, 0.0)
    ), level


def _zero_is_optimal(composite: Composite, units: Units) -> Tensor:
    signal = composite.problem.signal
    if composite.terms.background:
        return sum_per_sample((signal * composite.paired_weights).abs()) == 0
    step = 1 / units.rho.clamp(min=2 * composite.terms.regularizer.concavity)
    codes = composite.shrink(step * composite.operator.analyze(composite.slope(signal)), step)
    return (codes.flatten(1).abs().amax(1) == 0) & (composite.overshoot(signal) == 0)


def _name_failures(
    composite: Composite, units: Units, point: Point, outcome: Outcome, solver: ADMM, zero: Tensor
) -> None:
    status, problem = outcome.status, composite.problem
    if solver._verifies and not solver.per_sample:
        codes = CodeEvidence.of_all(composite, units, point)
        doubt = composite_doubt(composite, units, codes, point.background, point.multiplier, solver.rtol)
        doubted = ~(doubt <= 1) & ~zero
        status.masked_fill_(outcome.converged & doubted, Status.UNCONFIRMED)
    if not composite.terms.loss.uses_lmbda and (status == Status.MAX_ITER).any():
        residual = composite.residual(point.codes, point.background)
        # By Farkas's lemma, the multiplier then runs off in a direction that no atom has a part in.
        lengths = problem.dictionary.flatten(1).norm(dim=1).view_as(units.scale).clamp(min=1e-30)
        pull = (problem.pull(composite.operator.analyze(point.multiplier)) / lengths).flatten(1).amax(1)
        least = pull <= ORTHOGONAL * point.multiplier.flatten(1).norm(dim=1) / math.sqrt(
            math.prod(problem.grid)
        )
        unmet = least & (composite.overshoot(residual) > 10 * solver.rtol)
        status.masked_fill_((status == Status.MAX_ITER) & unmet, Status.INFEASIBLE)


def replay(
    problem: CodingProblem, plain: CodingProblem, recipe: Recipe, record: Record, counts: Tensor
) -> Point:
    """The recorded iterations on a problem that is in autograd's graph, and whose values `plain` has."""
    form, alpha = form_of(plain, recipe), relaxation(plain, recipe.solver)
    splitting = make_splitting(problem, record.units, form)
    if hasattr(splitting, "factorised"):
        splitting.factorised = make_splitting(plain, record.units, form).operator
    carry = splitting.start(record.start)
    total = Point(*(0 * values for values in splitting.point(carry)))
    ends = {int(count) for count in counts.unique()}  # In torch 2.6, `tolist` fails under torch.func.grad.
    for count, rho in enumerate(record.penalties[: max(ends)], start=1):
        carry = splitting.step(carry, per_sample(rho.nan_to_num(1.0), problem.signal), alpha)[0]
        if count in ends:
            pairs = zip(total, splitting.point(carry), strict=True)
            total = Point(*(sofar + now * per_sample(counts == count, now) for sofar, now in pairs))
    return total


def as_state(point: Point, rho: Tensor) -> State:
    return State(
        point.codes, point.multiplier, torch.zeros_like(point.codes), point.background, rho, direct=True
    )
