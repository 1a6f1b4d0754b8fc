"""The lasso's path, from the largest λ down. Between changes of the support, codes are linear in λ."""

import torch
from torch import Tensor

from ..model.coding_problem import CodingProblem
from ..tensors.devices import for_linear_algebra

# Values that a part of the batch holds at once.
BATCH_SIZE = 1 << 22
# An atom whose pull keeps pace with λ to within this lies in the support's span, and need never enter.
LEVEL = 1e-9


def first_excess(problem: CodingProblem, nonzeros: int, floor: Tensor) -> Tensor:
    """For each sample of a BPDN, the λ at which one code more would enter, or else `floor`."""
    atoms, signal = for_linear_algebra(problem.dictionary), for_linear_algebra(problem.signal)
    weights = for_linear_algebra(problem.weighted(torch.ones_like(problem.signal)))
    step = max(1, BATCH_SIZE // (nonzeros * max(nonzeros, atoms.shape[1]) + 4 * len(atoms)))
    parts = zip(signal.split(step), weights.split(step), floor.split(step), strict=True)
    return torch.cat([_follow(problem, atoms, nonzeros, *part) for part in parts])


def _follow(
    problem: CodingProblem, atoms: Tensor, most: int, signal: Tensor, weights: Tensor, floor: Tensor
) -> Tensor:
    """The support has `most` slots. An empty one has the sign zero, and a row of the identity in `gram`."""
    pull = (weights * signal) @ atoms.T
    lmbda = problem.pull(pull).amax(1, keepdim=True).maximum(floor)
    result, rows = floor.clone(), torch.arange(len(signal), device=signal.device)
    x, sign = signal.new_zeros(2, len(signal), most)
    index, chosen = (
        torch.zeros_like(x, dtype=torch.long),
        signal.new_zeros(len(signal), most, signal.shape[1]),
    )
    gram = torch.diag_embed(torch.ones_like(x))
    for _ in range(50 * most + 100):
        way = torch.linalg.solve_ex(gram, sign)[0].nan_to_num(0.0, 0.0, 0.0)
        pace = (weights * (way[:, None] @ chosen)[:, 0]) @ atoms.T
        reach = torch.where(pace < 1 - LEVEL, (lmbda - pull) / (1 - pace), torch.inf)
        if not problem.nonnegative:
            reach = reach.minimum(torch.where(pace > LEVEL - 1, (lmbda + pull) / (1 + pace), torch.inf))
        reach.scatter_add_(1, index, torch.where(sign != 0, torch.inf, 0.0).to(reach))
        to_enter, atom = reach.min(1, keepdim=True)
        to_leave, slot = torch.where(way * sign < 0, (x / way).abs(), torch.inf).min(1, keepdim=True)
        enters, length = to_enter < to_leave, to_enter.minimum(to_leave).clamp(min=0).minimum(lmbda)
        lmbda, x, pull = lmbda - length, x + length * way, pull - length * pace
        result[rows] = lmbda.maximum(floor)

        slot = torch.where(enters, sign.abs().argmin(1, keepdim=True), slot)
        running = ((lmbda > floor) & ~(enters & sign.all(1, keepdim=True)))[:, 0].nonzero()[:, 0]
        if not len(running):
            break
        if len(running) < len(rows):
            state = rows, weights, floor, pull, lmbda, x, sign, index, chosen, gram, enters, atom, slot
            rows, weights, floor, pull, lmbda, x, sign, index, chosen, gram, enters, atom, slot = (
                values[running] for values in state
            )
        here, new = (torch.arange(len(rows), device=rows.device), slot[:, 0]), atoms[atom[:, 0]] * enters
        chosen[here], index[here], x[here] = new, atom[:, 0], torch.zeros_like(lmbda[:, 0])
        sign[here] = (pull.gather(1, atom).sign() * enters)[:, 0]
        products = (chosen @ (weights * new)[..., None])[..., 0]
        products[here] += torch.where(enters[:, 0], problem.l2, torch.ones_like(lmbda[:, 0]))
        gram[here] = gram.mT[here] = products
    return result
