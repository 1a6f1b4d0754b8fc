"""Adam in the eigenbasis of each weight matrix's gradients, after "SOAP" (Vyas et al., 2024).

For a small network it costs little more than Adam, and needs several times fewer updates.
"""

from collections.abc import Iterable

import torch
from torch import Tensor

MOMENTUM, MEMORY, NEW_BASIS_EVERY = 0.93, 0.99, 20


class Soap:
    def __init__(self, parameters: Iterable[Tensor]) -> None:
        self.weights, self.count = [_Weight(parameter) for parameter in parameters], 0

    @torch.no_grad()
    def step(self, rate: float) -> None:
        self.count += 1
        rate *= (1 - MEMORY**self.count) ** 0.5 / (1 - MOMENTUM**self.count)
        for weight in self.weights:
            if weight.parameter.grad is not None:
                weight.step(rate, new_basis=self.count % NEW_BASIS_EVERY == 1)


class _Weight:
    def __init__(self, parameter: Tensor) -> None:
        shape = (len(parameter), parameter[0].numel()) if parameter.ndim > 1 else (1, parameter.numel())
        self.parameter, self.mean, self.power = parameter, torch.zeros(shape), torch.zeros(shape)
        self.spreads = [1e-30 * torch.eye(size) for size in shape]

    def step(self, rate: float, new_basis: bool) -> None:
        gradient = self.parameter.grad.reshape_as(self.mean)
        self.parameter.grad = None
        for spread, side in zip(self.spreads, (gradient, gradient.T), strict=True):
            spread.addmm_(side, side.T, beta=MEMORY)
        if new_basis:  # Sorted by eigenvalue, so `power` still fits it roughly.
            self.left, self.right = (torch.linalg.eigh(s.double())[1].float() for s in self.spreads)
        self.mean.lerp_(gradient, 1 - MOMENTUM)
        self.power.lerp_((self.left.T @ gradient @ self.right).square(), 1 - MEMORY)
        move = self.left.T @ self.mean @ self.right / (self.power.sqrt() + 1e-10)
        self.parameter -= rate * (self.left @ move.clamp(-2, 2) @ self.right.T).view_as(self.parameter)
