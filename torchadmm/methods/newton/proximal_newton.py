"""The fallback for any convex terms on a short signal: proximal points, each found by Newton's method.

With X = (x, r, b), AX = Dx + r + b and a step S for each block, the next point is prox(X + S·Aᵀq), for the q
that makes it meet AX = s. That equation is the slope of a convex function of q, and has a row for each value
of the signal. The steps grow, so that the points converge ever faster (Li, Sun and Toh, 2018).
Without it, one of the trust study's 200 problems with other terms does not converge.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ...core.budget import CALL, PRODUCT, Budget, Cost
from ...core.devices import for_linear_algebra, moved_like, precise_dtype
from ...core.saved_tensors import outside_saved_tensor_hooks
from ...model.attempt import Attempt, Certificate, Goal, Start
from ...model.background import centred
from ...model.coding_problem import CodingProblem
from ...model.costs import iteration_work
from ...model.gap import GapEstimate, Snapshot
from ...model.objective import objective
from ...model.operators import per_sample
from ...model.prox import Blocks, block_prox
from ...model.state import State
from ...model.units import choose_units

POINTS = 18
GROWTH = 4.0
NEWTON_STEPS = 25
HALVINGS = 24
HALVINGS_AT_ONCE = 6
FEWEST_STEPS = 10
# A point is good enough once its misfit has fallen by this factor.
INNER_RTOL = 1e-5
# Keeps the system regular where the loss has a kink.
DAMPING = 1e-2
# Values of Jacobians that are held at once.
BATCH_SIZE = 1 << 21


def supports(problem: CodingProblem) -> bool:
    return not problem.terms.regularizer.concavity


def cost(problem: CodingProblem, start: Start, goal: Goal, budget: Budget) -> Cost:
    precise = problem.to(precise_dtype(problem.signal))
    return Cost(FEWEST_STEPS * _step_work(precise, 1), 64 * _jacobian_size(problem))


def _jacobian_size(problem: CodingProblem) -> int:
    values = problem.signal[0].numel()
    return values * (values + problem.codes_per_sample)


def solve(problem: CodingProblem, start: Start, goal: Goal, budget: Budget) -> Attempt:
    precise, level = centred(problem.to(precise_dtype(problem.signal)))
    state = start.state().fitted_to(precise)
    state = state.shifted(-level)
    samples = torch.arange(len(problem.signal), device=level.device)
    certified = torch.zeros_like(samples, dtype=torch.bool)
    most = 0
    for rows in samples.split(max(1, BATCH_SIZE // _jacobian_size(problem))):
        if budget.is_spent:
            break
        found, certified[rows], steps = _solve(precise.select(rows), state.select(rows), goal.rtol, budget)
        state = state.with_rows(rows, found)
        most = max(most, steps)

    codes = state.codes.to(problem.signal.dtype)
    exact, rounded = (objective(precise, x.to(level.dtype), state.background) for x in (state.codes, codes))
    loss = 2 * (rounded / exact - 1).nan_to_num(0.0) * problem.terms.regularizer.uses_lmbda
    attempt = Attempt.certified(problem, codes, Certificate(certified, 0 * loss, loss), goal, most)
    return replace(attempt.with_state(state.shifted(level)), exact=torch.zeros_like(certified))


def _step_work(problem: CodingProblem, samples: int) -> float:
    """A row of the Jacobian, and a length in the line search, each cost about two iterations of ADMM."""
    values = problem.signal[0].numel()
    return 300 * CALL + samples * (2 * (values + HALVINGS) * iteration_work(problem) + PRODUCT * values**3)


def _solve(problem: CodingProblem, state: State, rtol: float, budget: Budget) -> tuple[State, Tensor, int]:
    """The best states, which of them are within `rtol`, and the number of Newton steps."""
    units = choose_units(problem)
    estimate = GapEstimate(problem, rtol)
    q = state.multiplier
    background = torch.zeros_like(q) if state.background is None else state.background
    point: Blocks = (state.codes, problem.residual(state.codes, background), background)
    softness = 1 / units.curvature
    steps: Blocks = (units.scale.square() * softness / estimate.energy, softness, softness)
    good = torch.zeros_like(softness.flatten(), dtype=torch.bool)
    count = 0
    for _ in range(POINTS):
        steps = tuple(GROWTH * step for step in steps)
        point, q, taken = _next_point(problem, point, steps, q, DAMPING * softness.flatten(), budget)
        reached = State(point[0], q, point[2] if problem.terms.background else None)
        count = count + taken
        arrived = (estimate.tolerances(Snapshot.of(problem, reached, units.curvature)) <= 1) & ~good
        state = state.with_rows(arrived.nonzero()[:, 0], reached.select(arrived))
        good = good | arrived
        if good.all() or budget.is_spent:
            break
    return state, good, count


def _next_point(
    problem: CodingProblem, point: Blocks, steps: Blocks, q: Tensor, damping: Tensor, budget: Budget
) -> tuple[Blocks, Tensor, int]:
    batch = len(q)
    size = q[0].numel()

    def moved(q: Tensor, rows: Tensor) -> tuple[Tensor, Blocks]:
        """The misfit and the point, for a q for each of these samples."""
        part = problem.select(rows)
        own = [step[rows] for step in steps]
        correlations = (part.operator.analyze(q), q, q)
        x, r, b = block_prox(
            part,
            own,
            *(
                old[rows] + s * correlation
                for old, s, correlation in zip(point, own, correlations, strict=True)
            ),
        )
        return part.operator.synthesize(x) + r + b - part.signal, (x, r, b)

    every = torch.arange(batch, device=q.device)
    by_value = every.repeat_interleave(size)
    identity = torch.eye(size, dtype=q.dtype, device=q.device)
    misfit, new = moved(q, every)
    wanted = INNER_RTOL * misfit.flatten(1).norm(dim=1)
    for count in range(1, NEWTON_STEPS + 1):  # noqa: B007 (it is returned)
        with outside_saved_tensor_hooks():
            pullback = torch.func.vjp(lambda q: moved(q, by_value)[0], q[by_value])[1]
            jacobian = pullback(identity.repeat(batch, 1).view(-1, *q.shape[1:]))[0].reshape(
                batch, size, size
            )
        system = for_linear_algebra(jacobian + damping[:, None, None] * identity)
        way = -moved_like(
            torch.linalg.solve_ex(system, for_linear_algebra(misfit.flatten(1)))[0], q
        ).nan_to_num(0, 0, 0)
        length = _step_length(lambda q, rows: moved(q, rows)[0], q, way, misfit)
        q = q + per_sample(length, q) * way.reshape(q.shape)
        misfit, new = moved(q, every)
        budget.spend(_step_work(problem, batch))
        if budget.is_spent or ((misfit.flatten(1).norm(dim=1) <= wanted) | (length == 0)).all():
            break
    return new, q, count


def _step_length(
    misfit_at: Callable[[Tensor, Tensor], Tensor], q: Tensor, way: Tensor, misfit: Tensor
) -> Tensor:
    """The longest that has not passed the lowest point of its line by much. Zero if there is none."""
    steepest = -0.1 * (misfit.flatten(1) * way).sum(1, keepdim=True)
    found = q.new_zeros(len(q))
    for lengths in (0.5 ** torch.arange(HALVINGS, dtype=q.dtype, device=q.device)).split(HALVINGS_AT_ONCE):
        if not len(rows := (found == 0).nonzero()[:, 0]):
            break
        trials = q[rows].flatten(1)[:, None] + lengths[:, None] * way[rows, None]
        misfits = misfit_at(trials.reshape(-1, *q.shape[1:]), rows.repeat_interleave(len(lengths)))
        slopes = (misfits.reshape(trials.shape) * way[rows, None]).sum(2)
        found[rows] = (lengths * (slopes <= steepest[rows])).amax(1)
    return found
