"""The finish for any convex terms on a short signal: proximal points, each found by Newton's method.

With X = (x, r, b), AX = Dx + r + b and a step S for each block, the next point is prox(X + S·Aᵀq), for the q
that makes it meet AX = s. That equation is the slope of a convex function of q, and has a row for each value
of the signal. The steps grow, so that the points converge ever faster (Li, Sun and Toh, 2018).
"""

from dataclasses import replace

import torch
from torch import Tensor

from ...model.background import centred
from ...model.coding_problem import CodingProblem
from ...model.dense_lasso import Finished
from ...model.devices import for_linear_algebra, moved_like, precise_dtype
from ...model.gap import GapEstimate, Snapshot
from ...model.objective import objective
from ...model.operators import per_sample
from ...model.prox import Blocks, block_prox
from ...model.saved_tensors import outside_saved_tensor_hooks
from ...model.state import State
from ...model.units import choose_units
from ..result import Result
from ..route import PlannedStage

POINTS, GROWTH, NEWTON_STEPS, HALVINGS = 18, 4.0, 25, 24
# A point is good enough once its misfit has fallen by this factor.
INNER_RTOL = 1e-5
# Keeps the system regular where the loss has a kink.
DAMPING = 1e-2
# Values of Jacobians that are held at once, and that are worked out in a whole finish.
BATCH_SIZE, BUDGET = 1 << 21, 1 << 31


def finish(problem: CodingProblem, stage: PlannedStage, result: Result, samples: Tensor) -> int:
    precise, rtol = problem.to(precise_dtype(problem.signal)), stage.solver.rtol
    state, size = result.make_state().fitted_to(precise), problem.codes_per_sample * problem.signal[0].numel()
    certified = torch.zeros_like(result.outcome.converged)
    loss, work, most = torch.zeros_like(certified, dtype=precise.signal.dtype), 0, 0
    for rows in samples.split(max(1, BATCH_SIZE // size)):
        if work > BUDGET:
            break
        (part, level), start = centred(precise.select(rows)), state.select(rows)
        found, good, steps = _solve(
            part,
            start if start.background is None else replace(start, background=start.background - level),
            rtol,
        )
        rounded = found.codes.to(result.codes.dtype).to(found.codes.dtype)
        before, after = (objective(part, x, found.background) for x in (found.codes, rounded))
        certified[rows], loss[rows] = (
            good,
            (after / before - 1).nan_to_num(0.0) * 2 * part.terms.regularizer.uses_lmbda,
        )
        found = replace(
            found, background=None if found.background is None else found.background + level, rho=start.rho
        )
        state, work, most = (
            state.with_rows(rows[good], found.select(good)),
            work + steps * size * len(rows),
            max(most, steps),
        )
    finished = Finished(certified[samples], 0 * loss[samples], loss[samples])
    result.note(problem, samples, finished, stage)
    result.codes[certified] = state.codes[certified].to(result.codes.dtype)
    if result.background is not None and state.background is not None:
        result.background[certified] = state.background[certified].to(result.codes.dtype)
    result.make_state = lambda: state
    return most


def _solve(problem: CodingProblem, state: State, rtol: float) -> tuple[State, Tensor, int]:
    """The best states, which of them are within `rtol`, and the number of Newton steps."""
    units, estimate, q = choose_units(problem), GapEstimate(problem, rtol), state.multiplier
    background = torch.zeros_like(q) if state.background is None else state.background
    point: Blocks = (state.codes, problem.residual(state.codes, background), background)
    softness = 1 / units.curvature
    steps: Blocks = (units.scale.square() * softness / estimate.energy, softness, softness)
    good, count = torch.zeros_like(softness.flatten(), dtype=torch.bool), 0
    for _ in range(POINTS):
        steps = tuple(GROWTH * step for step in steps)
        point, q, taken = _next_point(problem, point, steps, q, DAMPING * softness.flatten())
        reached, count = State(point[0], q, point[2] if problem.terms.background else None), count + taken
        arrived = (estimate.tolerances(Snapshot.of(problem, reached, units.curvature)) <= 1) & ~good
        state, good = state.with_rows(arrived.nonzero()[:, 0], reached.select(arrived)), good | arrived
        if good.all():
            break
    return state, good, count


def _next_point(
    problem: CodingProblem, point: Blocks, steps: Blocks, q: Tensor, damping: Tensor
) -> tuple[Blocks, Tensor, int]:
    batch, size = len(q), q[0].numel()

    def moved(q: Tensor, rows: Tensor) -> tuple[Tensor, Blocks]:
        """The misfit and the point, for a q for each of these samples."""
        part, own = problem.select(rows), [step[rows] for step in steps]
        pulls = (part.operator.analyze(q), q, q)
        x, r, b = block_prox(
            part, own, *(old[rows] + s * pull for old, s, pull in zip(point, own, pulls, strict=True))
        )
        return part.operator.synthesize(x) + r + b - part.signal, (x, r, b)

    every = torch.arange(batch, device=q.device)
    by_value, by_length = every.repeat_interleave(size), every.repeat_interleave(HALVINGS)
    lengths = 0.5 ** torch.arange(HALVINGS, dtype=q.dtype, device=q.device)
    identity, (misfit, new) = torch.eye(size, dtype=q.dtype, device=q.device), moved(q, every)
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
        trials = (q.flatten(1)[:, None] + lengths[:, None] * way[:, None]).reshape(-1, *q.shape[1:])
        slopes = (moved(trials, by_length)[0].reshape(batch, HALVINGS, size) * way[:, None]).sum(2)
        # The longest step that has not passed the lowest point of its line by much.
        length = (lengths * (slopes <= -0.1 * (misfit.flatten(1) * way).sum(1, keepdim=True))).amax(1)
        q = q + per_sample(length, q) * way.reshape(q.shape)
        misfit, new = moved(q, every)
        if ((misfit.flatten(1).norm(dim=1) <= wanted) | (length == 0)).all():
            break
    return new, q, count
