"""The lasso's optimum from a rough start: ever tighter ADMM, in turn with Newton's steps on the support."""

from dataclasses import replace

import torch

from ..admm.method import admm
from ..methods.newton import support_steps
from ..model.gap import GapEstimate, Snapshot
from ..model.outcome import Status
from ..model.request import Accuracy, Request
from ..model.result import Result
from ..model.solvers import ADMM
from .commit import commit

# ADMM's tolerances, in turn. Float32 takes it to the first.
RTOLS = (1e-5, 1e-6, 3e-8)


def solve(request: Request) -> Result:
    """Run all rounds as one stage. Each ADMM gets `max_iter` iterations, and Newton's solves twice that."""
    result = _tighten(request, RTOLS)
    stage = request.label.after(sum(stage.iterations for stage in result.route))
    return replace(result, route=(replace(stage, backend=result.route[0].backend),))


def _tighten(request: Request, rtols: tuple[float, ...]) -> Result:
    """One round at the first tolerance, and further rounds for the samples that still lack the optimum."""
    problem = request.problem
    given = request.settings.solver
    most = max(given.max_iter, ADMM.max_iter) if request.settings.exact else given.max_iter
    tighter = ADMM(rtol=rtols[0], max_iter=most, backend=given.backend, compile=given.compile)
    result = admm(
        replace(request, accuracy=Accuracy.START, settings=replace(request.settings, solver=tighter))
    )
    state = result.make_state()
    result.status.masked_fill_(~result.exact, Status.MAX_ITER)
    if support_steps.supports(problem):  # On the simplex, the active set takes the last steps.
        result = commit(problem, result, None, support_steps.step_on_support(request, state, 2 * most))
    left = (~result.exact).nonzero()[:, 0]
    if not len(left):
        return result
    rest = replace(request, codes=state.codes, make_state=lambda: state, is_precise=True).select(left)
    own = rest.problem.to(state.codes.dtype)
    near = GapEstimate(own, request.rtol).tolerances(Snapshot.of(own, rest.state())) <= 1
    result.status[left] = torch.where(near, Status.CONVERGED, Status.MAX_ITER)
    return result if len(rtols) == 1 else commit(problem, result, left, _tighten(rest, rtols[1:]))
