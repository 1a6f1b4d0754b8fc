"""The least ‖x‖₁ within a bound on the residual: the lasso's solution at the λ where it meets that bound."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ...model.coding_problem import CodingProblem
from ...model.gap import GapEstimate, Snapshot
from ...model.losses import NoiseBound
from ...model.outcome import Status
from ...model.regularizers import L1
from ...model.request import Request
from ...model.result import Result
from ...model.state import State
from ...model.terms import LASSO
from ..active_set import working_sets
from .homotopy import Ends, follow

# Secant steps end when the squared residual is within this share of its bound.
CLOSE = {torch.float32: 1e-6, torch.float64: 1e-9}
MOST_SECANTS = 40
# A step divides λ² by at most this, so that no solve is far harder than the last one.
LARGEST_FALL = 16.0
# A residual with no larger cosine with any atom is the least that codes can leave.
ORTHOGONAL = 1e-10


def is_on_path(problem: CodingProblem) -> bool:
    """Whether the optimum lies on the lasso's path. With l2, the ridge would have to change along with λ."""
    return problem.regularizer == L1() and not problem.l2


def by_path(request: Request) -> Result:
    """Follow the path from corner to corner. The signal's length limits its steps, and not the budget."""
    most = min(request.problem.dictionary.shape)
    return _solve(request, lambda lasso, errors: follow(lasso, most, 0 * errors, errors, request.backend))


def by_secants(request: Request) -> Result:
    """Jump along the path, where correlating with all atoms at each of its corners costs too much."""
    return _solve(request, lambda lasso, errors: _jump(lasso, errors.square(), request))


def _solve(request: Request, find: Callable[[CodingProblem, Tensor], Ends]) -> Result:
    """Solve by `find`, which gets the lasso and the length that each sample's residual may have."""
    given = request.problem
    problem = replace(given.to(torch.float64), memo=None)
    loss = given.terms.loss
    assert isinstance(loss, NoiseBound)
    weights = problem.loss_weights
    unit = weights.amax(1, keepdim=True).clamp(min=torch.finfo(weights.dtype).tiny)
    shares = weights / unit
    errors = (loss._allowed(weights) / unit)[:, 0].sqrt()
    lasso = replace(problem, terms=LASSO, l2=0.0, weights=None if (shares == 1).all() else shares)
    lmbda, steps, codes = find(lasso, errors)
    assert codes is not None

    residual = lasso.residual(codes)
    slope = lasso.weighted(residual)
    state = State(codes, torch.where(codes.any(1, keepdim=True), slope / lmbda[:, None], 0.0))
    near = GapEstimate(problem, request.rtol).tolerances(Snapshot.of(problem, state)) <= 1
    rounded = codes.to(given.dtype)
    spoiled = problem.overshoot(problem.residual(rounded.double()))
    certified = near & (lmbda > 0) | (problem.overshoot(problem.signal) == 0)
    holds = certified & is_on_path(given)
    result = Result.certified(request, rounded, holds, 0 * spoiled, spoiled, int(steps.amax()))

    if (is_unmet := problem.overshoot(residual) > request.rtol).any():
        correlation = lasso.magnitude(lasso.operator.analyze(slope)) / lasso.atom_lengths.clamp(min=1e-100)
        is_best_fit = correlation.amax(1) <= ORTHOGONAL * slope.norm(dim=1)
        result.status.masked_fill_(is_unmet & is_best_fit, Status.INFEASIBLE)
    return result.with_state(state)


def _jump(lasso: CodingProblem, bound: Tensor, request: Request) -> Ends:
    """Find λ by secant steps. ‖r‖² is linear in λ² for a fixed support, so the last step is exact.

    λ is zero where the steps did not end.
    """
    signal = lasso.weighted(lasso.signal)
    ends = Ends(torch.zeros_like(bound), torch.zeros_like(bound).long(), bound.new_zeros(lasso.codes_shape))
    assert ends.codes is not None
    last = lasso.magnitude(lasso.operator.analyze(signal)).amax(1).square()
    last_error = (signal * lasso.signal).sum(1)
    low = torch.zeros_like(last)
    high = last.clone()
    trial = last / LARGEST_FALL
    rows = ((last_error > bound) & (last > 0)).nonzero()[:, 0]
    for _ in range(MOST_SECANTS):
        if not len(rows) or request.budget.is_spent:
            break
        now = trial[rows]
        part = replace(lasso.select(rows), lmbda=now.sqrt()[:, None])
        found = working_sets.solve(replace(request, problem=part, codes=ends.codes[rows]))
        residual = part.signal - found.codes.to_sparse() @ part.dictionary
        error = (part.weighted(residual) * residual).sum(1)
        excess = error - bound[rows]
        is_met = (excess.abs() <= CLOSE[request.problem.dtype] * bound[rows]) & found.exact
        ends.codes[rows] = found.codes
        ends.lmbda[rows] = now.sqrt() * is_met
        ends.steps[rows] += 1

        low[rows] = now.where(excess < 0, low[rows])
        high[rows] = now.where(excess > 0, high[rows])
        guess = now - excess * (now - last[rows]) / (error - last_error[rows])
        guess = guess.maximum(now / LARGEST_FALL)
        is_inside = (guess > low[rows]) & (guess < high[rows])
        trial[rows] = guess.where(is_inside, (low[rows] + high[rows]) / 2)
        last[rows] = now
        last_error[rows] = error
        rows = rows[found.exact & ~is_met]
    return ends
