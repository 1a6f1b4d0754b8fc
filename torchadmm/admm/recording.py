"""The record of a solve, and the unrolled gradient that follows it backwards."""

import torch
from torch import Tensor

from ..core.outcome import Outcome, Status
from ..method.attempt import Recording
from ..method.settings import Settings
from ..model.background import centred
from ..model.coding_problem import CodingProblem, Gradients, Needs
from ..model.operators import per_sample
from ..model.state import State
from ..route.backends import has_kernels
from .splitting import make_splitting, relaxation, units_for
from .steps.factorised.terms import ProjectedStep
from .steps.factorised.unrolling import unrolled_gradients


def follow_back(
    recording: Recording,
    problem: CodingProblem,
    settings: Settings,
    outcome: Outcome,
    upstream: list[Tensor],
    needs: Needs,
) -> Gradients:
    """`upstream` is for the codes, and for the background if there is one."""
    solver, tape = settings.solver, recording.tape
    # A sample that overflowed has left values on the tape that would spoil the shared gradients.
    if (
        tape
        and has_kernels(problem, solver)
        and not (outcome.n_iter[outcome.status == Status.NON_FINITE] > 0).any()
    ):
        from .steps.working_set.numba.adjoint import Adjoint

        return Adjoint(problem, solver.relaxation, upstream[0], len(tape), needs.lmbda).run(tape)
    penalties = [rho for count, rho in recording.schedule for _ in range(int(count))]
    start = None if recording.start is None else State(*recording.start).fitted_to(problem)
    if problem.is_plain_lasso and problem.geometry is None:
        return unrolled_gradients(problem, solver, penalties, outcome.n_iter, start, upstream[0], needs)

    ends = set(outcome.n_iter.tolist()) if solver._stops_early else {len(penalties)}
    units = units_for(centred(problem)[0], settings)
    plain = make_splitting(problem, units, solver)

    def value(inputs: tuple[Tensor, ...]) -> Tensor:
        splitting, total = make_splitting(problem.with_inputs(*inputs), units, solver), 0 * inputs[0].sum()
        if isinstance(splitting, ProjectedStep):
            splitting.factorised = plain.operator
        carry = splitting.start(start)
        for count, rho in enumerate(penalties[: max(ends)], start=1):
            carry = splitting.step(
                carry, per_sample(rho.nan_to_num(1.0), inputs[0]), relaxation(problem, solver)
            )[0]
            if count in ends:
                state = splitting.state(carry)
                for values, slope in zip(state.tensors()[:3:2], upstream, strict=False):
                    total = total + (slope * per_sample(outcome.n_iter == count, slope) * values).sum()
        return total

    return torch.func.grad(value)(problem.inputs())
