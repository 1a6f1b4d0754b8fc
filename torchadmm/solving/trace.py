"""The record of a solve, and the unrolled gradient that follows it backwards."""

from typing import Any, NamedTuple

from torch import Tensor

from ..backends.torch.direct_iteration import replayed_gradients
from ..backends.torch.unrolling import unrolled_gradients
from ..core.outcome import Outcome, Status
from ..core.settings import ADMM
from ..model.coding_problem import CodingProblem, Gradients, Needs
from ..model.state import State


class Trace(NamedTuple):
    """Lists and tuples of tensors, so that autograd can keep them and free them."""

    counts: list[Tensor]
    penalties: list[Tensor]
    """Every sample's ρ, for as many iterations as its item of `counts`."""
    tape: list[Any]
    """The working set's non-zeros after each iteration. Other iterations leave it empty."""
    start: list[Tensor] | None


def follow_back(
    trace: Trace, problem: CodingProblem, solver: ADMM, outcome: Outcome, upstream: Tensor, needs: Needs
) -> Gradients:
    # A sample that overflowed has left values on the tape that would spoil the shared gradients.
    if trace.tape and not (outcome.n_iter[outcome.status == Status.NON_FINITE] > 0).any():
        from ..backends.numba.cbpdn.adjoint import Adjoint

        return Adjoint(problem, solver.relaxation, upstream, len(trace.tape), needs.lmbda).run(trace.tape)
    penalties = [
        rho for count, rho in zip(trace.counts, trace.penalties, strict=True) for _ in range(int(count))
    ]
    start = None if trace.start is None else State(*trace.start)  # type: ignore[arg-type]
    method = unrolled_gradients if problem.geometry is None else replayed_gradients
    return method(problem, solver, penalties, outcome.n_iter, start, upstream, needs)
