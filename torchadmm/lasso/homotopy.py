"""The lasso's path, from the largest λ down. Between changes of the support, codes are linear in λ."""

import torch
from torch import Tensor

from ..linalg.growing_support import Atoms, GrowingSupport, largest
from ..model.coding_problem import CodingProblem
from ..tensors.devices import for_linear_algebra

# An atom whose correlation follows λ to within this lies in the support's span, and need never enter.
LEVEL = 1e-9
# Samples that have ended stay in their block until they are this share of it.
ENDED_SHARE = 0.25


def first_excess(problem: CodingProblem, nonzeros: int, floor: Tensor) -> Tensor:
    """For each sample of a BPDN, the λ at which one code more would enter, or else `floor`."""
    given = problem.observed if problem.weights is None else problem.weights
    atoms = Atoms.of(for_linear_algebra(problem.dictionary), problem.l2, len(floor), given is not None)
    parts = []
    for rows in atoms.blocks(len(floor), nonzeros):
        weights = None if given is None else for_linear_algebra(given[rows])
        signal = for_linear_algebra(problem.signal[rows])
        correlation = (signal if weights is None else signal * weights) @ atoms.dictionary.T
        parts.append(
            _follow(
                problem, GrowingSupport(atoms, weights, len(correlation), nonzeros), correlation, floor[rows]
            )
        )
    return torch.cat(parts)


def _follow(problem: CodingProblem, support: GrowingSupport, correlation: Tensor, floor: Tensor) -> Tensor:
    lmbda = problem.magnitude(correlation).amax(1, keepdim=True).maximum(floor)
    result, rows = floor.clone(), torch.arange(len(correlation), device=correlation.device)
    x = sign = correlation[:, :0]
    room = correlation.new_empty(2, *correlation.shape)
    running = torch.ones_like(lmbda, dtype=torch.bool)
    for _ in range(50 * support.slots + 100):
        support.widen()
        x, sign = support.fitted(x), support.fitted(sign)
        way = support.solve(sign)
        pace = support.correlate(way)
        meeting, atom = largest(support.without_members(_meetings(problem, lmbda, correlation, pace, room)))
        to_enter = (lmbda - meeting).clamp(min=0)
        to_leave, leaving = torch.where(way * sign < 0, (x / way).abs(), torch.inf).min(1, keepdim=True)
        enters, length = to_enter < to_leave, to_enter.minimum(to_leave).minimum(lmbda) * running
        lmbda, x = lmbda - length, x + length * way
        correlation.addcmul_(pace, length, value=-1)
        result[rows] = lmbda.maximum(floor)

        running &= (lmbda > floor) & ~(enters & (support.used.sum(1, keepdim=True) == support.slots))
        count, leavers = torch.stack([running.sum(), (running & ~enters).sum()]).tolist()
        if not count:
            break
        if leavers:
            support.remove(leaving, running & ~enters)
            x, sign = x * support.used, sign * support.used
        added, slot = support.add(atom, running & enters, 0.0)
        sign = sign.scatter_add(1, slot, correlation.gather(1, atom).sign() * added)
        # An atom that rounding puts in the span cannot enter, and must not be tried again.
        correlation.scatter_(1, atom, correlation.gather(1, atom).masked_fill_(enters & ~added, 0.0))
        if count <= (1 - ENDED_SHARE) * len(rows):
            kept = running[:, 0].nonzero()[:, 0]
            support.keep(kept)
            rows, floor, correlation, lmbda, x, sign, running = (
                values[kept] for values in (rows, floor, correlation, lmbda, x, sign, running)
            )
    return result


def _meetings(
    problem: CodingProblem, lmbda: Tensor, correlation: Tensor, pace: Tensor, room: Tensor
) -> Tensor:
    """The λ at which each atom would enter. Its correlation is `last + λ·pace`, and meets ±λ."""
    last, bound = room[:, : len(correlation)]
    torch.addcmul(correlation, pace, lmbda, value=-1 - LEVEL, out=last)
    if problem.nonnegative:
        last.clamp_(min=0)
    torch.copysign(last.new_ones(()), last, out=bound)
    return last.div_(bound.sub_(pace, alpha=1 + LEVEL))
