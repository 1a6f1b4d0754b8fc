"""The optimum in tensor operations: tighter ADMM, then Newton's steps on its support.

With c = DᵀW(s − Dx) − l2·x, the codes are optimal when c = λ·sign(x) on the support and |c| ≤ λ off it.
The steps mend the support as they go, but can cycle unless it is nearly right. Then ADMM goes further.
"""

from dataclasses import replace

import torch
from torch import Tensor

from ...backends.torch.support_system import conjugate_residuals
from ...core.budget import Budget
from ...core.outcome import Status
from ...core.settings import ADMM
from ...model.coding_problem import CodingProblem
from ...model.dense_lasso import Finished
from ...model.gap import GapEstimate, Snapshot
from ...model.operators import per_sample
from ...tensors.devices import precise_dtype
from ..attempt import Attempt, Goal, Start
from ..commit import commit
from .admm import iterate
from .exactness import allowed_violation, rounding_loss, violations

# ADMM's tolerances in turn. Float32 takes it to the first.
RTOLS = (1e-5, 1e-6, 3e-8)
ROUNDS = 40
# A step reduces the error on the support by a factor between these. Float32 could not do much more.
ROUGHEST = 0.05
FINEST = 1e-3
# Codes that are worked on at once.
BATCH_SIZE = 1 << 23


def newton(problem: CodingProblem, start: Start, goal: Goal, budget: Budget) -> Attempt:
    """Each run of ADMM gets `max_iter` iterations, and Newton's linear solves twice as many."""
    attempt = _tighten(problem, start, goal, RTOLS)
    steps = sum(stage.iterations for stage in attempt.route)
    return replace(attempt, route=(goal.stage("newton", problem, steps),))


def _tighten(problem: CodingProblem, start: Start, goal: Goal, rtols: tuple[float, ...]) -> Attempt:
    given = goal.settings.solver
    most = max(given.max_iter, ADMM.max_iter) if goal.settings.exact else given.max_iter
    tighter = ADMM(rtol=rtols[0], max_iter=most, backend=given.backend, compile=given.compile)
    iterated = iterate(problem, start.make_state(), goal, tighter, verify=False)
    state, status = iterated.make_state(), iterated.outcome.status
    own = problem.to(state.codes.dtype)
    near = GapEstimate(own, goal.rtol).tolerances(Snapshot.of(own, state)) <= 1
    status.copy_(torch.where(near | iterated.exact, Status.CONVERGED, Status.MAX_ITER))

    attempt = iterated
    if problem.is_lasso:  # On the simplex, the active set takes the last steps.
        every = torch.arange(len(status), device=status.device)
        attempt = commit(problem, attempt, every, _newtons_steps(problem, state.codes, goal, 2 * most))
    left = (~attempt.exact).nonzero()[:, 0]
    if not len(left) or len(rtols) == 1:
        return attempt
    further = Start(state.codes, lambda: state).select(left)
    again = _tighten(problem.select(left), further, goal._replace(precise=True), rtols[1:])
    return commit(problem, attempt, left, again)


def _newtons_steps(problem: CodingProblem, start: Tensor, goal: Goal, most_steps: int) -> Attempt:
    dtype, parts, steps = problem.signal.dtype, [], 0
    codes = start.to(precise_dtype(start), copy=True).nan_to_num_(0.0, 0.0, 0.0)
    size = max(1, BATCH_SIZE // problem.codes_per_sample)
    for first in range(0, len(codes), size):
        part, x = problem.select(slice(first, first + size)), codes[first : first + size]
        precise = part.to(x.dtype)
        allowed = allowed_violation(precise, dtype)
        violation, taken = _settle(part, precise, x, allowed, most_steps)
        loss = rounding_loss(precise, x, dtype)
        relative = violation / part.signal.flatten(1).norm(dim=1).clamp(min=1e-30)
        parts.append((violation <= allowed, relative, loss))
        steps = max(steps, taken)
    finished = Finished(*map(torch.cat, zip(*parts, strict=True)))
    return Attempt.finished(problem, codes.to(dtype), finished, goal, goal.stage("newton", problem, steps))


def _settle(
    coarse: CodingProblem, precise: CodingProblem, codes: Tensor, allowed: Tensor, budget: int
) -> tuple[Tensor, int]:
    """In place. Returns each sample's worst violation, and the steps of the linear solves."""
    violation, steps = torch.full_like(allowed, torch.inf), 0
    rows = torch.arange(len(codes), device=codes.device)
    sign, steady = codes.sign(), torch.zeros_like(allowed, dtype=torch.bool)
    for _ in range(ROUNDS):
        part, x = precise.select(rows), codes[rows]
        lmbda, (pull, error) = part.finite_lmbda, violations(part, x, sign)
        violation[rows] = worst = error.flatten(1).amax(1).clamp(min=0)
        going_on = (worst > allowed[rows]).nonzero()[:, 0]
        if not len(going_on) or steps >= budget:
            break
        # Codes enter only once none is leaving; doing both at once diverges.
        entering = (sign == 0) & (error > per_sample(allowed[rows], x)) & per_sample(steady, x)
        sign = torch.where(entering, pull.sign(), sign)
        wanted = (0.3 * allowed[rows] / worst).clamp(FINEST, ROUGHEST)
        rtol = torch.where(steady & ~entering.flatten(1).any(1), wanted, ROUGHEST)
        slope = (pull - lmbda * sign) / per_sample(worst, x)
        kinked = ((lmbda > 0) | part.nonnegative).expand_as(x)
        rows, x, sign, slope, kinked, rtol, worst = (
            t[going_on] for t in (rows, x, sign, slope, kinked, rtol, worst)
        )
        dtype = coarse.signal.dtype
        move, _, taken = conjugate_residuals(
            coarse.select(rows), sign != 0, slope.to(dtype), rtol.to(dtype), budget - steps
        )
        x, steps = x + move * per_sample(worst, x), steps + taken
        leaving = (x * sign < 0) & kinked
        codes[rows], sign = x.masked_fill_(leaving, 0.0), sign.masked_fill_(leaving, 0.0)
        steady = ~leaving.flatten(1).any(1)
    else:
        violation[rows] = torch.inf
    return violation, steps
