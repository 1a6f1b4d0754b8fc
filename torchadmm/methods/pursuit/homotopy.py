"""The lasso's path, from the largest λ down. Between changes of the support, codes are linear in λ.

It can stop where one code more would enter, or where the residual has shrunk to a bound. The codes there are
the exact solution under `NoiseBound`.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...core.devices import for_linear_algebra
from ...model.coding_problem import CodingProblem
from .growing_support import GrowingSupport, in_blocks, largest

# An atom whose correlation follows λ to within this share of the largest lies in the support's span.
ROUNDING = 1e-14
# Samples that have ended stay in their block until they are this share of it.
ENDED_SHARE = 0.25


class Ends(NamedTuple):
    """Where each sample's path ended."""

    lmbda: Tensor
    steps: Tensor
    codes: Tensor | None


def follow(problem: CodingProblem, most: int, floor: Tensor, errors: Tensor | None, backend: str) -> Ends:
    """Follow each path until it would have over `most` codes, reaches its `floor` of λ, or its error.

    The limits are in float64. Only with `errors` are the codes returned.
    """
    codes = None if errors is None else floor.new_zeros(problem.codes_shape)
    if backend == "numba":
        from .numba.launch import pursue

        indices, values, steps, lmbda = pursue(problem, most, _most_steps(most), errors, floor)
        return Ends(lmbda, steps, None if codes is None else codes.scatter_add_(1, indices, values))
    ends = Ends(floor.clone(), torch.zeros_like(floor, dtype=torch.long), codes)

    def work(rows: Tensor | slice, support: GrowingSupport) -> Tensor:
        samples = torch.arange(len(floor), device=floor.device)[rows]
        signal = for_linear_algebra(problem.signal[rows])
        limit = None if errors is None else errors[rows, None] ** 2
        return _follow(problem, support, signal, floor[rows, None], limit, samples, ends)

    in_blocks(problem, for_linear_algebra, most, errors is not None, work)
    return ends


def _most_steps(slots: int) -> int:
    return 50 * slots + 100


def _follow(
    problem: CodingProblem,
    support: GrowingSupport,
    signal: Tensor,
    floor: Tensor,
    limit: Tensor | None,
    samples: Tensor,
    ends: Ends,
) -> Tensor:
    """Follow these samples' paths, and write their rows of `ends`. Returns which ran out of slots."""
    correlation = support.analyze(signal)
    lmbda = problem.magnitude(correlation).amax(1, keepdim=True).maximum(floor)
    rounding = ROUNDING * lmbda
    rows = torch.arange(len(signal), device=signal.device)
    x = sign = correlation[:, :0]
    running = torch.ones_like(lmbda, dtype=torch.bool)
    is_full = torch.zeros_like(rows, dtype=torch.bool)
    for _ in range(_most_steps(support.slots)):
        support.widen()
        x = support.fitted(x)
        sign = support.fitted(sign)
        way = support.solve(sign)
        pace = support.correlate(way)
        meeting, atom = largest(
            support.without_members(_meetings(problem, lmbda, correlation, pace, rounding))
        )
        to_enter = (lmbda - meeting).clamp(min=0)
        to_end = lmbda - floor
        to_leave, leaving = torch.where(way * sign < 0, (x / way).abs(), torch.inf).min(1, keepdim=True)
        if limit is not None:  # ‖r‖² falls with λ², at a rate that is fixed for a support.
            excess = support.squared_error(signal, x) - limit
            rest = (lmbda.square() - excess / (way * sign).sum(1, keepdim=True)).clamp(min=0).sqrt()
            to_end = torch.where(excess > 0, lmbda - rest.maximum(floor), 0.0)
        enters = to_enter < to_leave
        length = to_enter.minimum(to_leave).minimum(to_end) * running
        lmbda = lmbda - length
        x = x + length * way
        correlation.addcmul_(pace, length, value=-1)
        ends.steps[samples[rows]] += running[:, 0]

        running &= length < to_end
        blocked = running & enters & (support.used.sum(1, keepdim=True) == support.slots)
        is_full[rows] |= blocked[:, 0]
        running &= ~blocked
        count, leavers = torch.stack([running.sum(), (running & ~enters).sum()]).tolist()
        if leavers:
            support.remove(leaving, running & ~enters)
            x = x * support.used
            sign = sign * support.used
        added, slot = support.add(atom, running & enters, 0.0)
        sign = sign.scatter_add(1, slot, correlation.gather(1, atom).sign() * added)
        # An atom that rounding puts in the span cannot enter, and must not be tried again.
        correlation.scatter_(1, atom, correlation.gather(1, atom).masked_fill_(enters & ~added, 0.0))
        if count <= (1 - ENDED_SHARE) * len(rows):
            _write(ends, samples[rows], lmbda, support, x)
            if not count:
                return is_full
            kept = running[:, 0].nonzero()[:, 0]
            support.keep(kept)
            rows, signal, floor, rounding, correlation, lmbda, x, sign, running = (
                values[kept]
                for values in (rows, signal, floor, rounding, correlation, lmbda, x, sign, running)
            )
            limit = None if limit is None else limit[kept]
    _write(ends, samples[rows], lmbda, support, x)
    return is_full


def _write(ends: Ends, samples: Tensor, lmbda: Tensor, support: GrowingSupport, x: Tensor) -> None:
    ends.lmbda[samples] = lmbda[:, 0]
    if ends.codes is not None:
        ends.codes[samples] = x.new_zeros(len(x), ends.codes.shape[1]).scatter_add_(1, support.index, x)


def _meetings(
    problem: CodingProblem, lmbda: Tensor, correlation: Tensor, pace: Tensor, rounding: Tensor
) -> Tensor:
    """The λ at which each atom would enter. Its correlation is `last + λ·pace`, and meets ±λ."""
    last = torch.addcmul(correlation, pace, lmbda, value=-1)
    side = last.sign()
    closing = side.mul_(pace).neg_().add_(1).clamp_(min=torch.finfo(last.dtype).tiny)
    return (last if problem.nonnegative else last.abs_()).sub_(rounding).clamp_(min=0).div_(closing)
