"""MINRES, for symmetric systems that are not positive definite. `krylov.py` serves those that are."""

from collections.abc import Callable

import torch
from torch import Tensor

from .krylov import CHECK_EVERY

Blocks = tuple[Tensor, ...]

# A singular system has no solution. That shows when so many steps leave this share of its residual.
STALL_STEPS = 100
STALLED = 0.97


def minimum_residual(
    apply: Callable[[Blocks], Blocks], right: Blocks, rtol: float, max_iter: int
) -> tuple[Blocks, Tensor]:
    """MINRES (Paige and Saunders, 1975), on each sample's own symmetric system."""
    lengths = [part[0].numel() for part in right]

    def joined(blocks: Blocks) -> Tensor:
        return torch.cat([part.flatten(1) for part in blocks], 1)

    def parted(vector: Tensor) -> Blocks:
        return tuple(
            part.reshape(like.shape) for part, like in zip(vector.split(lengths, 1), right, strict=True)
        )

    def inverse(values: Tensor) -> Tensor:
        return torch.where(values > 0, 1 / values, 0.0)

    v = joined(right)
    size = v.norm(dim=1, keepdim=True)
    v = v * inverse(size)
    x, last_v, w, last_w = (torch.zeros_like(v) for _ in range(4))
    left = size.sign()
    cosine = torch.ones_like(size)
    beta = 0 * size
    sine = 0 * size
    last_sine = 0 * size
    last_cosine = cosine
    earlier = 2 * left
    hopeful = left > 0
    for count in range(max_iter):
        if count % STALL_STEPS == 0:
            earlier, hopeful = left.abs(), hopeful & (left.abs() < STALLED * earlier)
        running = hopeful & (left.abs() > rtol)
        if count % CHECK_EVERY == 0 and not running.any():
            break
        u = joined(apply(parted(v))).addcmul_(last_v, beta, value=-1)
        alpha = (u * v).sum(1, keepdim=True)
        next_beta = u.addcmul_(v, alpha, value=-1).norm(dim=1, keepdim=True)
        diagonal = cosine * alpha - last_cosine * sine * beta
        pivot = inverse(diagonal.hypot(next_beta)) * running
        next_w = (v - (sine * alpha + last_cosine * cosine * beta) * w - last_sine * beta * last_w) * pivot
        last_cosine = cosine
        last_sine = sine
        cosine = diagonal * pivot
        sine = next_beta * pivot
        x.addcmul_(next_w, cosine * left)
        left = torch.where(pivot > 0, -sine * left, left)
        last_v = v
        v = u * (inverse(next_beta) * running)
        last_w = w
        w = next_w
        beta = next_beta
    # The recurrence's own residual goes on falling after the true one has stopped.
    true = (joined(apply(parted(x))) - joined(right) * inverse(size)).norm(dim=1)
    return parted(x * size), true
