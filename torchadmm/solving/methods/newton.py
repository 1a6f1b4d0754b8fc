"""The optimum in tensor operations: tighter ADMM, then Newton's steps on its support.

With c = DᵀW(s − Dx) − l2·x, the codes are optimal when c = λ·sign(x) on the support and |c| ≤ λ off it.
The steps mend the support as they go, but can cycle unless it is nearly right. Then ADMM goes further.
"""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from ...backends.torch.krylov import conjugate_residuals
from ...backends.torch.listed import ListedDictionary, likely_codes
from ...core.budget import Budget
from ...core.outcome import Status
from ...core.settings import ADMM
from ...model.coding_problem import CodingProblem
from ...model.dense_lasso import Finished
from ...model.gap import GapEstimate, Snapshot
from ...tensors.devices import precise_dtype
from ..attempt import Attempt, Goal, Start
from ..commit import commit
from .admm import iterate
from .exactness import allowed_violation, share_of_objective

# ADMM's tolerances in turn. Float32 takes it to the first.
RTOLS = (1e-5, 1e-6, 3e-8)
ROUNDS = 40
# A step reduces the error on the support by a factor between these. Float32 could not do much more.
ROUGHEST = 0.05
FINEST = 1e-3
# A code is listed when it is pulled by this share of its λ. The list is renewed so many times.
JOINING_PULL = 0.95
SCANS = 3


def newton(problem: CodingProblem, start: Start, goal: Goal, budget: Budget) -> Attempt:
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
        attempt = commit(problem, attempt, every, _newtons_steps(problem, state.codes, goal, 2 * most))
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


def _newtons_steps(problem: CodingProblem, start: Tensor, goal: Goal, most_steps: int) -> Attempt:
    """On a list of the support and the codes that may join it. A new list must find nothing left to do."""
    dtype, precise = problem.signal.dtype, problem.to(precise_dtype(start))
    scanned = precise if goal.precise or problem.is_nnls else problem
    allowed, start = allowed_violation(precise, dtype), start.nan_to_num(0.0, 0.0, 0.0)
    listed, steps = ListedDictionary.on_support(precise, start), 0
    x = listed.take(start).to(precise.signal.dtype)
    for scan in range(SCANS + 1):
        slope = precise.weighted(precise.signal - listed.synthesize(x))
        chosen = likely_codes(scanned, slope.to(scanned.signal.dtype), JOINING_PULL, 0.0)
        last, listed = listed, ListedDictionary.of(precise, listed.marked(chosen, x != 0))
        (x,) = listed.carried(last, x)
        violation = _violations(listed, x, x.sign())[1].amax(1).clamp(min=0)
        if scan == SCANS or steps >= most_steps or (violation <= allowed).all():
            break
        steps += _settle(listed, dtype, x, allowed, most_steps - steps)

    added = precise.loss(precise.masked(listed.synthesize(x.to(dtype) - x)))
    price = (listed.take(precise.finite_lmbda) * x.abs() + _ridge(listed) * x.square() / 2).sum(1)
    value = precise.loss(precise.masked(precise.signal - listed.synthesize(x))) + price
    relative = violation / precise.signal.flatten(1).norm(dim=1).clamp(min=1e-30)
    finished = Finished(violation <= allowed, relative, share_of_objective(precise, added, value))
    stage = goal.stage("newton", problem, steps)
    return Attempt.finished(problem, listed.dense(x.to(dtype)), finished, goal, stage)


def _ridge(listed: ListedDictionary) -> Tensor:
    problem = listed.problem
    return listed.take(problem.ridge_per_atom.view(1, -1, *[1] * len(problem.grid)))


def _violations(listed: ListedDictionary, x: Tensor, sign: Tensor) -> tuple[Tensor, Tensor]:
    """Each listed code's slope with its sign held, and by how much it misses its condition."""
    problem = listed.problem
    pull = listed.analyze(problem.weighted(problem.signal - listed.synthesize(x))) - _ridge(listed) * x
    lmbda = listed.take(problem.finite_lmbda)
    return pull, torch.where(sign != 0, (pull - lmbda * sign).abs(), problem.pull(pull) - lmbda)


def _settle(listed: ListedDictionary, dtype: torch.dtype, x: Tensor, allowed: Tensor, most_steps: int) -> int:
    """In place, with linear solves in `dtype`. Returns their steps."""
    coarse, lmbda, allowed = listed.to(dtype), listed.take(listed.problem.finite_lmbda), allowed[:, None]
    kinked, steps = (lmbda > 0) | listed.problem.nonnegative, 0
    sign, steady = x.sign(), torch.zeros_like(allowed, dtype=torch.bool)
    for _ in range(ROUNDS):
        pull, error = _violations(listed, x, sign)
        worst = error.amax(1, keepdim=True)
        going_on = worst > allowed
        if steps >= most_steps or not going_on.any():
            break
        # Codes enter only once none is leaving; doing both at once diverges.
        entering = (sign == 0) & (error > allowed) & steady
        sign = torch.where(entering, pull.sign(), sign)
        wanted = (0.3 * allowed / worst).clamp(FINEST, ROUGHEST)
        rtol = torch.where(steady & ~entering.any(1, keepdim=True), wanted, ROUGHEST)[:, 0]
        slope = torch.where(going_on & (sign != 0), (pull - lmbda * sign) / worst, 0.0)
        apply = partial(_curvature_times, coarse, _ridge(coarse), sign.abs().to(dtype))
        flat = coarse.problem.flatness
        move, _, taken = conjugate_residuals(apply, slope.to(dtype), rtol.to(dtype), most_steps - steps, flat)
        x += move * worst
        leaving = (x * sign < 0) & kinked
        x.masked_fill_(leaving, 0.0)
        sign, steady, steps = sign.masked_fill_(leaving, 0.0), ~leaving.any(1, keepdim=True), steps + taken
    return steps


def _curvature_times(listed: ListedDictionary, ridge: Tensor, inside: Tensor, v: Tensor) -> Tensor:
    return listed.analyze(listed.problem.weighted(listed.synthesize(v))).addcmul_(ridge, v).mul_(inside)
