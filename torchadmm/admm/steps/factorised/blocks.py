"""The lasso's iteration in tensor operations, on blocks of atoms. With `u = y/ρ` and `G = DDᵀ`:

w  = (ρ + G)⁻¹ (s − D(z − u))
x  = z − u + Dᵀw
t⁺ = t + α(Dᵀw − u)          where t = z + u
z⁺ = prox(t⁺)                u⁺ = t⁺ − z⁺
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ....core.devices import is_on_host
from ....model.operators import per_sample


class Iterate(NamedTuple):
    t: Tensor
    """z + u. Most iterations need no z, and are an operation shorter without it."""
    u: Tensor

    @property
    def z(self) -> Tensor:
        return self.t - self.u

    def rescale(self, factor: Tensor) -> None:
        """Multiply u by a factor for each sample. The zeros of z stay exact."""
        self.t.sub_(self.u).add_(self.u.mul_(per_sample(factor, self.u)))


class Prox(NamedTuple):
    """u⁺ is t⁺ within the bounds, moved back towards t⁺ by the share `ridge`."""

    low: Any
    high: Any
    ridge: Tensor | None


class Block(NamedTuple):
    """Some atoms and their terms."""

    operator: Any
    """Has `synthesize` and `analyze`."""
    thresholds: Tensor
    l2: Tensor | None = None
    nonnegative: bool = False

    def prox(self, rho: Tensor, for_graph: bool) -> Prox:
        """`rho` broadcasts against the codes."""
        bound = self.thresholds / rho
        # On a CPU, `clamp` is five times as fast between numbers. A graph would be made anew for each.
        high: Any = bound.item() if bound.numel() == 1 and is_on_host(bound) and not for_graph else bound
        return Prox(
            None if self.nonnegative else -high, high, None if self.l2 is None else self.l2 / (rho + self.l2)
        )


def iterate(
    blocks: list[tuple[Any, Prox, Iterate]],
    signal: Tensor | None,
    solve: Callable[[Tensor], Tensor],
    alpha: float,
    measures: bool,
) -> tuple[Tensor, list[Tensor]]:
    """Update each operator's iterate in place. `solve` gives w from s − D(z − u).

    With no `signal`, it has s already, and takes D(z − u). Returns w, and if it `measures`,
    each block's norms of x, x − z, z, Δz, u and Δu.
    """
    fit = None
    norms = list[Tensor]()
    for operator, _, (t, u) in blocks:
        own = operator.synthesize(t.sub(u, alpha=2))
        fit = own if fit is None else fit + own
    assert fit is not None
    w = solve(fit if signal is None else signal - fit)
    for operator, prox, (t, u) in blocks:
        ahead = operator.analyze(w).sub_(u)
        last_z = t - u if measures else None
        t.add_(ahead, alpha=alpha)
        new_u = torch.clamp(t, prox.low, prox.high, out=None if measures else u)
        if prox.ridge is not None:
            new_u.lerp_(t, prox.ridge)
        if last_z is not None:
            x = ahead.add_(last_z)
            z = t - new_u
            norms.append(_norm(x))
            norms.extend(map(_norm, (x.sub_(z), z, last_z.sub_(z), new_u, u.sub_(new_u))))
            u.copy_(new_u)
    return w, norms


def _norm(values: Tensor) -> Tensor:
    return torch.linalg.vector_norm(values, dim=tuple(range(1, values.ndim)))
