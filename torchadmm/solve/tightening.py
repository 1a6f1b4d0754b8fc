"""The lasso's optimum from a rough start: ever tighter ADMM, in turn with Newton's steps on the support."""

from dataclasses import replace

import torch

from ..admm.method import admm
from ..core.budget import Budget
from ..methods.newton.support_steps import step_on_support
from ..model.attempt import Accuracy, Attempt, Goal, Start
from ..model.coding_problem import CodingProblem
from ..model.commit import commit
from ..model.gap import GapEstimate, Snapshot
from ..model.outcome import Status
from ..model.solvers import ADMM

# ADMM's tolerances, in turn. Float32 takes it to the first.
RTOLS = (1e-5, 1e-6, 3e-8)


def supports(problem: CodingProblem) -> bool:
    return problem.is_least_squares


def solve(problem: CodingProblem, start: Start, goal: Goal, budget: Budget) -> Attempt:
    """Each run of ADMM gets `max_iter` iterations, and Newton's linear solves twice as many."""
    attempt = _tighten(problem, start, goal, budget, RTOLS)
    stage = goal.stage(problem, sum(stage.iterations for stage in attempt.route))
    return replace(attempt, route=(replace(stage, backend=attempt.route[0].backend),))


def _tighten(
    problem: CodingProblem, start: Start, goal: Goal, budget: Budget, rtols: tuple[float, ...]
) -> Attempt:
    given = goal.settings.solver
    most = max(given.max_iter, ADMM.max_iter) if goal.settings.exact else given.max_iter
    tighter = ADMM(rtol=rtols[0], max_iter=most, backend=given.backend, compile=given.compile)
    further = goal._replace(accuracy=Accuracy.START, settings=replace(goal.settings, solver=tighter))
    attempt = admm(problem, start, further, budget)
    state = attempt.make_state()
    status = attempt.outcome.status
    status.masked_fill_(~attempt.exact, Status.MAX_ITER)
    if problem.is_lasso:  # On the simplex, the active set takes the last steps.
        every = torch.arange(len(status), device=status.device)
        attempt = commit(problem, attempt, every, step_on_support(problem, state, goal, 2 * most))
    left = (~attempt.exact).nonzero()[:, 0]
    if not len(left):
        return attempt
    part = problem.select(left)
    state = state.select(left)
    own = part.to(state.codes.dtype)
    near = GapEstimate(own, goal.rtol).tolerances(Snapshot.of(own, state)) <= 1
    attempt.outcome.status[left] = torch.where(near, Status.CONVERGED, Status.MAX_ITER)
    if len(rtols) == 1:
        return attempt
    again = _tighten(part, Start(state.codes, lambda: state), goal._replace(precise=True), budget, rtols[1:])
    return commit(problem, attempt, left, again)
