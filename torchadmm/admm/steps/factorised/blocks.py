"""One factorised iteration, as pure tensor operations on blocks of variables.

A block is some atoms with their codes, a loss's residual, a background, or the impulse atoms of a mask.
It has an operator A and a prox. Its z is kept as `t = ρz + y`, which saves two passes over the codes:

    w  = (shift + G)⁻¹ (ρs − ΣA(t − 2y))
    t⁺ = t + α(Aᵀw − y)
    y⁺ = t⁺ − ρ·prox(t⁺/ρ)

At the solution w is the multiplier q. In ADMM's usual terms, x = z + (Aᵀw − y)/ρ.
"""

import math
from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ....core.per_sample import per_sample
from ..pure import length


class Block(NamedTuple):
    """What stays the same about a block of variables."""

    operator: Any
    """Has `synthesize` and `analyze`."""
    dual: Callable[[Tensor, Tensor], Tensor]
    """Gives y from t and ρ."""


class Pair(NamedTuple):
    """A block's variables."""

    t: Tensor
    y: Tensor

    @classmethod
    def of(cls, z: Tensor, y: Tensor, rho: Tensor) -> "Pair":
        return cls(torch.addcmul(y, z, per_sample(rho, z)), y)


class BlockIterate(NamedTuple):
    """The variables of all blocks, with the ρ of their t."""

    multiplier: Tensor
    pairs: list[Pair]
    """An update replaces them one by one, so that each old pair is freed as soon as it is spent."""
    rho: Tensor

    def z(self, block: int) -> Tensor:
        t, y = self.pairs[block]
        return (t - y).div_(per_sample(self.rho, t))

    def at_penalty(self, rho: Tensor) -> "BlockIterate":
        """The same z and y under another ρ. It replaces the pairs. The zeros of z stay exact."""
        if rho is not self.rho:
            factor = per_sample(rho / self.rho, self.multiplier)
            for index, (t, y) in enumerate(self.pairs):
                self.pairs[index] = Pair(y.lerp(t, factor), y)
        return self._replace(rho=rho)


def clamp_dual(low: Any, high: Any, l2: Tensor | None, t: Tensor, rho: Tensor) -> Tensor:
    """The lasso's y: t between the bounds ±λ, moved back towards t if there is an `l2`."""
    if isinstance(high, Tensor):
        y = t.clamp(low, high)
    else:  # This is a clamp whose backward pass is one quick operation.
        y = F.hardtanh(t, -math.inf if low is None else low, high)
    return y if l2 is None else y.lerp_(t, l2 / (rho + l2))


def total_fit(blocks: list[Block], pairs: list[Pair]) -> Tensor:
    """ΣA(t − 2y), the part of the signal that the blocks explain before the x-update."""
    fits = (
        block.operator.synthesize(t.add(y, alpha=-2)) for block, (t, y) in zip(blocks, pairs, strict=True)
    )
    return reduce(torch.add, fits)


def update_pairs(
    blocks: list[Block], pairs: list[Pair], w: Tensor, rho: Tensor, alpha: float, measures: bool
) -> list[Tensor]:
    """Replace each block's pair by the next one.

    If it `measures`, it returns a table for each block: ρ times the norms of x, x − z, z, Δz, u and Δu.
    """
    tables = []
    for index, block in enumerate(blocks):
        t, y = pairs[index]
        ahead = block.operator.analyze(w).sub_(y)
        new_t = t.add(ahead, alpha=alpha)
        new_y = block.dual(new_t, rho)
        pairs[index] = Pair(new_t, new_y)
        if measures:
            z = t - y
            new_z = new_t - new_y
            x = ahead.add_(z)
            norms = length(x), length(x.sub_(new_z)), length(new_z), length(z.sub_(new_z))
            tables.append(torch.stack([*norms, length(new_y), length(new_y - y)]))
    return tables


def iterate_blocks(
    blocks: list[Block],
    pairs: list[Pair],
    solve: Callable[[Tensor], Tensor],
    rho: Tensor,
    alpha: float,
    measures: bool,
) -> tuple[Tensor, list[Tensor]]:
    """Run one iteration, and return w with the tables of norms. `solve` gives w from the total fit."""
    w = solve(total_fit(blocks, pairs))
    return w, update_pairs(blocks, pairs, w, rho, alpha, measures)
