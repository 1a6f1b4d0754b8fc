"""The optimum by Newton's method, in tensor operations. It needs a start whose support is nearly right."""

from dataclasses import replace

import torch

from ..admm.method import iterate
from ..core.budget import Budget
from ..core.outcome import Status
from ..core.settings import ADMM
from ..method.attempt import Attempt, Goal, Start
from ..method.commit import commit
from ..model.coding_problem import CodingProblem
from ..model.curvature import group_size, has_vertex, is_smooth_on_support
from ..model.gap import GapEstimate, Snapshot
from .support_steps import step_on_support
from .vertex import find_vertex

# The lasso's tolerances for ADMM, in turn. Float32 takes it to the first.
RTOLS = (1e-5, 1e-6, 3e-8)


def newton(problem: CodingProblem, start: Start, goal: Goal, budget: Budget) -> Attempt | None:
    if problem.is_least_squares:
        return _in_turn_with_admm(problem, start, goal)
    if (state := start.make_state()) is None:
        return None
    goal = goal._replace(backend="torch")
    if has_vertex(problem):
        return find_vertex(problem, state, goal, budget)
    # A group with some of its codes held at zero has a kink inside.
    if not is_smooth_on_support(problem) or (problem.nonnegative and group_size(problem) != 1):
        return None
    most_steps = min(int(budget.iterations), 2 * min(goal.settings.solver.max_iter, ADMM.max_iter))
    return step_on_support(problem, state, goal, most_steps)


def _in_turn_with_admm(problem: CodingProblem, start: Start, goal: Goal) -> Attempt:
    """Each run of ADMM gets `max_iter` iterations, and Newton's linear solves twice as many."""
    attempt = _tighten(problem, start, goal, RTOLS)
    steps = sum(stage.iterations for stage in attempt.route)
    return replace(attempt, route=(goal.stage("newton", problem, steps),))


def _tighten(problem: CodingProblem, start: Start, goal: Goal, rtols: tuple[float, ...]) -> Attempt:
    given = goal.settings.solver
    most = max(given.max_iter, ADMM.max_iter) if goal.settings.exact else given.max_iter
    tighter = ADMM(rtol=rtols[0], max_iter=most, backend=given.backend, compile=given.compile)
    attempt = iterate(problem, start.make_state(), goal, tighter, verify=False)
    state, status = attempt.make_state(), attempt.outcome.status
    status.masked_fill_(~attempt.exact, Status.MAX_ITER)
    if problem.is_lasso:  # On the simplex, the active set takes the last steps.
        every = torch.arange(len(status), device=status.device)
        attempt = commit(problem, attempt, every, step_on_support(problem, state, goal, 2 * most))
    left = (~attempt.exact).nonzero()[:, 0]
    if not len(left):
        return attempt
    part, state = problem.select(left), state.select(left)
    own = part.to(state.codes.dtype)
    near = GapEstimate(own, goal.rtol).tolerances(Snapshot.of(own, state)) <= 1
    attempt.outcome.status[left] = torch.where(near, Status.CONVERGED, Status.MAX_ITER)
    if len(rtols) == 1:
        return attempt
    again = _tighten(part, Start(state.codes, lambda: state), goal._replace(precise=True), rtols[1:])
    return commit(problem, attempt, left, again)
