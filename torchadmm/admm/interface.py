"""What the loop needs from a problem."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ..progress import Iterates, Residuals, Suggestion


class Norms(NamedTuple):
    """What an iteration measures, with one value per running sample. `Progress` defines the terms.

    The scales' candidates stay apart, as joint mode must pool each before it takes their maximum.
    """

    primal: Tensor
    dual: Tensor
    ax: Tensor
    bz: Tensor
    dual_scale: Tensor
    y_step: Tensor
    z_step: Tensor
    c: Tensor | None = None
    gradient_f: Tensor | None = None

    @classmethod
    def of_scaled(cls, table: Tensor, rho: Tensor) -> "Norms":
        """The norms from a table with rows for x, x − z, z, Δz, u and Δu."""
        x, primal, z, z_step = table[:4]
        dual, y, y_step = rho * table[3:]
        return cls(primal, dual, ax=x, bz=z, dual_scale=y, y_step=y_step, z_step=z_step)

    def pooled(self) -> "Norms":
        """The norms of the whole batch, given to every sample. Non-finite samples stay apart."""
        given = {name: norm for name, norm in self._asdict().items() if norm is not None}
        table = torch.stack(list(given.values()))
        finite = table.sum(0) < torch.inf
        joint = torch.linalg.vector_norm(torch.where(finite, table, 0.0), dim=1, keepdim=True)
        return Norms(**dict(zip(given, torch.where(finite, joint, torch.nan), strict=True)))

    def with_scales(self) -> Residuals:
        primal_scale = torch.maximum(self.ax, self.bz)
        dual_scale = self.dual_scale
        if self.c is not None:
            primal_scale = torch.maximum(primal_scale, self.c)
        if self.gradient_f is not None:
            dual_scale = torch.maximum(dual_scale, self.gradient_f)
        return Residuals(self.primal, self.dual, primal_scale, dual_scale, self.y_step, self.z_step)


class Iterating(Protocol):
    """The arithmetic of ADMM. It holds no stopping rule and no penalty policy."""

    def advance(self, rho: Tensor, steps: int) -> Norms:
        """Run `steps` iterations on the running samples, keeping y = ρu when ρ has changed.

        Returns the last iteration's norms.
        """

    def keep(self, positions: Tensor) -> None:
        """Go on with these of the running samples, given in rising order, and leave the rest as they are."""


def planned_batch(samples: int, batch: int) -> int:
    """The batch, halved as often as it still holds so many samples. Each new size costs cuFFT a plan."""
    while batch > 1 and (batch + 1) // 2 >= samples:
        batch = (batch + 1) // 2
    return batch


def padded(values: Tensor, length: int) -> Tensor:
    """Lengthen values with copies of the last one."""
    return values if len(values) == length else torch.cat([values, values[-1:].expand(length - len(values))])


@dataclass(frozen=True)
class Setup:
    """What is known of a problem before its first iteration."""

    suggestion: Suggestion
    status: Tensor
    """`MAX_ITER` for the samples that need solving; any other status is final."""
    n_constraints: int
    n_unknowns: int
    period: int = 1
    """The suggested iterations between penalty updates."""
    check_every: int = 1
    """The suggested iterations between stopping tests on a CPU."""
    warm_rho: Tensor | None = None
    """That of a warm start, with zeros where it has none."""
    least_rho: Tensor | None = None
    """No policy and no start takes ρ below it."""
    least_dual: Tensor | None = None
    """The dual residual's scale is at least this, for problems whose dual variable may vanish."""
    most_rho: float | None = None
    """ρ stays below this times the suggested one. With a bound that cannot be met, it would overflow."""
    trusts: Callable[[Tensor, Residuals], Tensor] | None = None
    """Given ρ and residuals that pass the stopping test, says which are more than rounding error."""
    gap: Callable[[Tensor], Tensor] | None = None
    """Given positions among the running samples, estimates how many tolerances each is from the optimum."""
    evaluate: Callable[[], dict[str, Tensor]] = dict
    iterates: Callable[[Tensor], Iterates] | None = None
    """Given every sample's ρ."""
    if_stalled: str = ""
    """Advice for residuals that stall under the default policy."""
