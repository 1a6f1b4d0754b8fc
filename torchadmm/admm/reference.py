"""The algorithm of Wohlberg (2017), as it is printed, for one signal. Numbers in brackets are its equations.

    minimise ½‖Dx − s‖² + λ‖z‖₁   subject to   x = z

Nothing in the package calls this. The tests hold every factorised step to its iterates.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

LeastSquares = Callable[[Tensor, float], Tensor]
"""From v and ρ to the x that minimises ½‖Dx − s‖² + (ρ/2)‖x − v‖²."""


class Iterate(NamedTuple):
    x: Tensor
    z: Tensor
    u: Tensor
    rho: float
    """The penalty that this iteration used."""
    primal: float
    dual: float
    """The two normalised residuals. A solve may stop when both are small."""


def admm(
    least_squares: LeastSquares,
    z: Tensor,
    lmbda: float,
    rho: float,
    alpha: float = 1.8,
    xi: float = 1.0,
    period: int = 1,
) -> Iterator[Iterate]:
    """From the codes z, for ever. α is the over-relaxation, and ρ may change every `period` iterations."""
    u = torch.zeros_like(z)
    for k in itertools.count(1):
        last_z = z
        x = least_squares(z - u, rho)  # (16)
        relaxed = alpha * x + (1 - alpha) * z
        z = soft_threshold(relaxed + u, lmbda / rho)  # (17)
        u = u + relaxed - z  # (18)

        primal = (x - z).norm() / max(x.norm(), z.norm())  # (22) and (49)
        dual = (z - last_z).norm() / u.norm()  # (25) and (51), in which ρ cancels
        yield Iterate(x, z, u, rho, float(primal), float(dual))

        if k > 1 and k % period == 0:
            factor = balance(float(primal / (xi * dual)))
            rho, u = rho * factor, u / factor  # So the dual variable y = ρu stays.


def soft_threshold(v: Tensor, threshold: float) -> Tensor:
    return v.sign() * (v.abs() - threshold).clamp(min=0)


def balance(ratio: float, mu: float = 1.2, tau_max: float = 100.0) -> float:
    """The factor on ρ, from the primal residual over ξ times the dual one: (53) and (54)."""
    if 1 / mu <= ratio <= mu:
        return 1.0
    return min(max(ratio**0.5, 1 / tau_max), tau_max)


def bpdn(D: Tensor, s: Tensor) -> LeastSquares:
    """For atoms in the columns of D `(N, M)`, and a signal `(N,)`. The codes are `(M,)`."""
    identity = torch.eye(D.shape[1], dtype=D.dtype, device=D.device)

    def least_squares(v: Tensor, rho: float) -> Tensor:
        return torch.linalg.solve(D.T @ D + rho * identity, D.T @ s + rho * v)

    return least_squares


def cbpdn(d: Tensor, s: Tensor) -> LeastSquares:
    """For filters `(M, C, *kernel)`, and a signal `(C, *grid)`. The codes are `(M, *grid)`.

    The convolution is circular, so at each frequency it is a small matrix D, and the problem is BPDN's.
    """
    grid = s.shape[1:]
    axes = tuple(range(-len(grid), 0))
    D = torch.fft.fftn(d, grid, axes).movedim((1, 0), (-2, -1))
    identity = torch.eye(len(d), dtype=D.dtype, device=D.device)

    def spectrum(values: Tensor) -> Tensor:
        """A column for each frequency."""
        return torch.fft.fftn(values, dim=axes).movedim(0, -1)[..., None]

    def least_squares(v: Tensor, rho: float) -> Tensor:
        x = torch.linalg.solve(D.mH @ D + rho * identity, D.mH @ spectrum(s) + rho * spectrum(v))
        return torch.fft.ifftn(x[..., 0].movedim(-1, 0), dim=axes).real

    return least_squares
