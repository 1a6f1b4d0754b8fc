"""Conjugate residuals: like conjugate gradients, but the residual never grows, also on a singular system."""

import math
from typing import Protocol

import torch
from torch import Tensor

CHECK_EVERY = 10
ACCELERATOR_CHECK_EVERY = 25
# Rows that have ended are dropped at these intervals, once no more than this share of all still runs.
DROP_EVERY = 50
RUNNING_SHARE = 0.75


class Equations(Protocol):
    """A symmetric system for each row."""

    flat: Tensor
    """Rayleigh quotients below this lie in the null space."""
    is_preconditioned: bool

    def apply(self, vector: Tensor) -> Tensor: ...

    def precondition(self, vector: Tensor) -> Tensor:
        """The vector itself, unless it `is_preconditioned`."""

    def select(self, rows: Tensor) -> "Equations": ...


def conjugate_residuals(
    equations: Equations, target: Tensor, rtol: Tensor | float, max_iter: int, kind: "type[Search]"
) -> tuple[Tensor, Tensor, int]:
    """Solve each row's system. Returns the solution, the relative residuals and the steps."""
    scale = target.abs().amax(1, keepdim=True).clamp(min=torch.finfo(target.dtype).tiny)
    search = kind(equations, (target / scale).contiguous(), rtol)
    solution = torch.zeros_like(target)
    initial = search.size.clone()
    size = torch.empty_like(initial)
    rows = torch.arange(len(target), device=target.device)
    steps = 0
    every = CHECK_EVERY if target.device.type == "cpu" else ACCELERATOR_CHECK_EVERY
    while steps < max_iter:
        if steps % every == 0:
            if not len(running := search.running_rows()):
                break
            if steps % DROP_EVERY == 0 and len(running) <= RUNNING_SHARE * len(rows):
                solution[rows] = search.solution
                size[rows] = search.size
                search.keep(running)
                rows = rows[running]
        search.step()
        steps += 1
    solution[rows] = search.solution
    size[rows] = search.size
    return solution * scale, (size / initial).nan_to_num(0.0, math.inf).sqrt()[:, 0], steps


class Search:
    """The vectors of a solve, and its step.

    `eased` is the preconditioned residual, `mapped` the direction's product, and `size` is ‖residual‖².
    """

    def __init__(self, equations: Equations, target: Tensor, rtol: Tensor | float) -> None:
        self.equations = equations
        self.residual = target
        self.eased = equations.precondition(target)
        self.solution, self.direction, self.mapped = (torch.zeros_like(target) for _ in range(3))
        self.size = _inner(target, target)
        self.wanted = self.size * (rtol[:, None] if isinstance(rtol, Tensor) else rtol) ** 2
        self.energy = torch.ones_like(self.size)
        self.running = self.size > self.wanted

    def step(self) -> None:
        equations = self.equations
        eased = self.eased
        product = equations.apply(eased)
        energy = _inner(eased, product)
        length = _inner(eased, eased) if equations.is_preconditioned else self.size
        running = self.running & (energy > equations.flat * length)
        beta = torch.where(running, energy / self.energy, 0.0)
        self.direction = eased.addcmul(self.direction, beta)
        self.mapped = product.addcmul_(self.mapped, beta)

        eased_move = equations.precondition(self.mapped)
        alpha = torch.where(running, energy / _inner(self.mapped, eased_move), 0.0)
        self.solution.addcmul_(alpha, self.direction)
        self.residual.addcmul_(alpha, self.mapped, value=-1)
        if equations.is_preconditioned:
            eased.addcmul_(alpha, eased_move, value=-1)
        self.energy = energy
        self.size = _inner(self.residual, self.residual)
        self.running = running & (self.size > self.wanted)

    def running_rows(self) -> Tensor:
        return self.running.nonzero()[:, 0]

    def keep(self, rows: Tensor) -> None:
        self.equations = self.equations.select(rows)
        for name in ("solution", "residual", "direction", "mapped", "size", "wanted", "energy", "running"):
            setattr(self, name, getattr(self, name)[rows])
        self.eased = self.eased[rows] if self.equations.is_preconditioned else self.residual


def _inner(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(1, keepdim=True)
