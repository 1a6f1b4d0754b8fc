"""The exact gradient of the iterations that ran, with their penalties held constant.

The forward solve keeps only the penalties. The backward pass runs the iterations again under autograd, a
stretch at a time from the last to the first, so its memory grows with the root of their number.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from ..model.background import centred
from ..model.coding_problem import CodingProblem, Gradients
from ..model.operators import per_sample
from ..model.settings import Settings
from ..model.solvers import Mode
from ..model.state import State
from .loop import Schedule


class Recording(NamedTuple):
    """What a replay needs of a solve, as nested lists whose tensors autograd can keep and free."""

    schedule: Schedule
    start: list[Any] | None
    """The tensors of a warm start."""


def _penalty(rho: Tensor, problem: CodingProblem) -> tuple[Tensor, Tensor]:
    """A recorded ρ, and a view of it that broadcasts against the signal."""
    rho = rho.nan_to_num(1.0)
    return rho, per_sample(rho, problem.signal)


def replayed_gradients(
    recording: Recording,
    problem: CodingProblem,
    settings: Settings,
    make_step: Callable[..., Any],
    n_iter: Tensor,
    upstream: list[Tensor],
) -> Gradients:
    """The inputs' gradients, from the `upstream` of the codes and of any background."""
    penalties = [
        penalty for count, rho in recording.schedule for penalty in [_penalty(rho, problem)] * int(count)
    ]
    start = None if recording.start is None else State(*recording.start).fitted_to(problem)
    ends = {len(penalties)} if settings.mode is Mode.COUNT else set(n_iter.tolist())
    plain = make_step(centred(problem)[0], settings)
    length = math.isqrt(max(ends)) + 1

    def stretch(first: int, inputs: tuple[Tensor, ...], iterate: Any) -> tuple[Any, Tensor]:
        """The iterate at its end, and the loss of the samples that stopped in it."""
        step = make_step(problem.with_inputs(*inputs), settings, plain)
        loss = 0 * inputs[0].sum()
        iterate = (
            tree_map(lambda values: values, iterate) if first else step.initial(start)
        )  # A copy to spend.
        for count in range(first + 1, min(first + length, max(ends)) + 1):
            rho, wide = penalties[count - 1]
            iterate = step.once(step.at_penalty(iterate, rho), wide, step.alpha, False)[0]
            if count in ends:
                state = step.read(iterate)
                for values, slope in zip((state.codes, state.background), upstream, strict=False):
                    loss = loss + (slope * per_sample(n_iter == count, slope) * values).sum()
        return iterate, loss

    inputs = problem.inputs()
    firsts = range(0, max(ends), length)
    checkpoints = list[Any]([()])
    for first in firsts[:-1]:
        checkpoints.append(stretch(first, inputs, checkpoints[-1])[0])
    gradients = [torch.zeros_like(values) for values in inputs]
    slope = None
    for first in reversed(firsts):
        (iterate, loss), pull_back, *_ = torch.func.vjp(partial(stretch, first), inputs, checkpoints.pop())
        slope = tree_map(torch.zeros_like, iterate) if slope is None else slope
        own, slope = pull_back((slope, torch.ones_like(loss)), retain_graph=False, create_graph=False)
        gradients = [total + part for total, part in zip(gradients, own, strict=True)]
    return tuple(gradients)
