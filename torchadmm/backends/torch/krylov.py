"""Conjugate residuals: like conjugate gradients, but the residual never grows, also on a singular system."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

Map = Callable[[Tensor], Tensor]
CHECK_EVERY = 10
ACCELERATOR_CHECK_EVERY = 25


def conjugate_residuals(
    apply: Map,
    target: Tensor,
    rtol: Tensor | float,
    max_iter: int,
    flat: Tensor,
    precondition: Map | None = None,
) -> tuple[Tensor, Tensor, int]:
    """Each row has its own symmetric system, in whose null space lie the Rayleigh quotients below `flat`.

    Returns the solution, each row's relative residual, and the number of steps.
    """
    scale = target.abs().amax(1, keepdim=True).clamp(min=torch.finfo(target.dtype).tiny)
    residual = target / scale
    eased = residual if precondition is None else precondition(residual)
    solution, direction, mapped = (torch.zeros_like(target) for _ in range(3))
    size = initial = _inner(residual, residual)
    wanted = initial * (rtol[:, None] if isinstance(rtol, Tensor) else rtol) ** 2
    energy, running, steps = torch.ones_like(size), size > 0, 0
    every = CHECK_EVERY if target.device.type == "cpu" else ACCELERATOR_CHECK_EVERY
    while steps < max_iter:
        product = apply(eased)
        last_energy, energy = energy, _inner(eased, product)
        length = size if precondition is None else _inner(eased, eased)
        running = running & (size > wanted) & (energy > flat * length)
        if steps % every == 0 and not running.any():
            break
        beta = torch.where(running, energy / last_energy, 0.0)
        direction, mapped = eased.addcmul(direction, beta), product.addcmul_(mapped, beta)
        eased_move = mapped if precondition is None else precondition(mapped)
        alpha = torch.where(running, energy / _inner(mapped, eased_move), 0.0)
        solution.addcmul_(alpha, direction)
        residual.addcmul_(alpha, mapped, value=-1)
        if precondition is not None:
            eased.addcmul_(alpha, eased_move, value=-1)
        size, steps = _inner(residual, residual), steps + 1
    return solution * scale, (size / initial).nan_to_num(0.0, math.inf).sqrt()[:, 0], steps


def _inner(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(1, keepdim=True)
