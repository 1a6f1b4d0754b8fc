"""The exact gradient of the iterations that ran, with their penalties held constant.

The forward solve keeps only the penalties. The backward pass runs the iterations again under autograd, on as
many samples at once as a CPU's cache holds, and a stretch at a time from the last to the first. The last
stretch is as long as a budget of memory allows. The earlier ones are computed twice, so that beyond the
budget memory grows with the root of the iterations.
"""

import math
from collections.abc import Callable
from functools import partial, reduce
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from ..core.per_sample import per_sample
from ..model.background import centred
from ..model.coding_problem import CodingProblem, Gradients, Needs
from ..model.settings import Settings
from ..model.slices import sample_slices
from ..model.solvers import Mode
from ..model.state import State
from .loop import Schedule

# The bytes that the last stretch may keep, and about how many arrays of the codes' size an iteration keeps.
KEPT_BYTES = 1 << 30
KEPT_ARRAYS = 3


class Recording(NamedTuple):
    """What a replay needs of a solve, as nested lists whose tensors autograd can keep and free."""

    schedule: Schedule
    start: list[Any] | None
    """The tensors of a warm start."""


def _penalty(rho: Tensor, problem: CodingProblem) -> tuple[Tensor, Tensor]:
    """A recorded ρ, and a view of it that broadcasts against the signal."""
    rho = rho.nan_to_num(1.0)
    return rho, per_sample(rho, problem.signal)


def _stretches(iterations: int, problem: CodingProblem) -> list[range]:
    """Cut the iterations, which are counted from one, into stretches."""
    length = math.isqrt(iterations) + 1
    each = KEPT_ARRAYS * math.prod(problem.codes_shape) * problem.signal.element_size()
    last = max(1, iterations + 1 - max(length, KEPT_BYTES // each))
    return [range(*ends) for ends in pairwise([*range(1, last, length), last, iterations + 1])]


def replayed_gradients(
    recording: Recording,
    problem: CodingProblem,
    settings: Settings,
    make_step: Callable[..., Any],
    n_iter: Tensor,
    upstream: list[Tensor],
    needs: Needs,
) -> Gradients:
    """The inputs' gradients, from the `upstream` of the codes and of any background."""
    start = None if recording.start is None else State(*recording.start).fitted_to(problem)
    parts = []
    for rows in sample_slices(problem):
        schedule = [(steps, rho[rows]) for steps, rho in recording.schedule]
        own = problem.select(rows), start and start.select(rows), schedule, n_iter[rows]
        parts.append(_replay(*own, [slope[rows] for slope in upstream], settings, make_step, needs))
    return tuple(
        reduce(torch.add, found) if found[0].shape == whole.shape else torch.cat(found)
        for whole, *found in zip(problem.inputs(), *parts, strict=True)
    )


def _replay(
    problem: CodingProblem,
    start: State | None,
    schedule: Schedule,
    n_iter: Tensor,
    upstream: list[Tensor],
    settings: Settings,
    make_step: Callable[..., Any],
    needs: Needs,
) -> list[Tensor]:
    """The gradients of some samples' problem."""
    penalties = [_penalty(rho, problem) for steps, rho in schedule for rho in [rho.clone()] * int(steps)]
    ends = {len(penalties)} if settings.mode is Mode.COUNT else set(n_iter.tolist())
    plain = make_step(centred(problem)[0], settings)

    def stretch(counts: range, inputs: tuple[Tensor, ...], iterate: Any) -> tuple[Any, Tensor]:
        """The iterate after these iterations, and the loss of the samples that stopped in them."""
        signal, dictionary, lmbda, *weights = inputs
        dictionary = dictionary if needs.dictionary else dictionary.detach()
        lmbda = lmbda if needs.lmbda else lmbda.detach()
        step = make_step(problem.with_inputs(signal, dictionary, lmbda, *weights), settings, plain)
        loss = 0 * signal.sum()
        # The iterations spend their iterate, so they get a copy.
        iterate = step.initial(start) if counts.start == 1 else tree_map(lambda values: values, iterate)
        for count in counts:
            rho, wide = penalties[count - 1]
            iterate = step.once(step.at_penalty(iterate, rho), wide, step.alpha, False)[0]
            if count in ends:
                state = step.read(iterate)
                for values, slope in zip((state.codes, state.background), upstream, strict=False):
                    loss = loss + (slope * per_sample(n_iter == count, slope) * values).sum()
        return iterate, loss

    inputs = problem.inputs()
    stretches = _stretches(max(ends), problem) if max(ends) else []
    checkpoints = list[Any]([()])
    for counts in stretches[:-1]:
        checkpoints.append(stretch(counts, inputs, checkpoints[-1])[0])
    gradients = [torch.zeros_like(values) for values in inputs]
    slope = None
    for counts in reversed(stretches):
        (iterate, loss), pull_back, *_ = torch.func.vjp(partial(stretch, counts), inputs, checkpoints.pop())
        slope = tree_map(torch.zeros_like, iterate) if slope is None else slope
        own, slope = pull_back((slope, torch.ones_like(loss)), retain_graph=False, create_graph=False)
        gradients = [total + part for total, part in zip(gradients, own, strict=True)]
    return gradients
