"""What penalty policies and hooks see of a running solve."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor


class Suggestion(NamedTuple):
    """What the problem proposes, one value per sample."""

    rho: Tensor
    xi: Tensor
    lmbda: Tensor
    """The mean weight of the regulariser; NaN where the problem has none."""
    steered_xi: Tensor
    """The target ratio of the default policy, which also steers ρ towards the suggested one."""
    trust: Tensor
    """How firmly balancing should hold ρ near the suggested one: 0 where that is a mere guess."""


class Residuals(NamedTuple):
    """The norms of one iteration, as `Progress` describes them."""

    primal: Tensor
    dual: Tensor
    primal_scale: Tensor
    dual_scale: Tensor
    y_step: Tensor
    z_step: Tensor

    def select(self, positions: Tensor) -> "Residuals":
        """They are distinct, and in rising order."""
        if len(positions) == len(self.primal):
            return self
        return Residuals(*(norm.index_select(0, positions) for norm in self))

    def are_finite(self) -> Tensor:
        return self.primal + self.dual + self.primal_scale + self.dual_scale < torch.inf


class Iterates(NamedTuple):
    x: Tensor
    z: Tensor
    y: Tensor


def normalised(residual: Tensor, scale: Tensor) -> Tensor:
    """A residual over its scale. A zero scale counts as one."""
    return residual / torch.threshold(scale, 0.0, 1.0)


@dataclass(frozen=True)
class Progress:
    """The state after an iteration of `min f(x) + g(z)` subject to `Ax + Bz = c`, with dual variable y.

    Tensors have one value per sample. Finished samples keep their last values.
    """

    iteration: int
    """How many iterations have run, from 1."""
    rho: Tensor
    """The penalty that this iteration used."""
    primal: Tensor
    """‖Ax + Bz − c‖"""
    dual: Tensor
    """‖ρAᵀB(z − previous z)‖"""
    primal_scale: Tensor
    """max(‖Ax‖, ‖Bz‖, ‖c‖)"""
    dual_scale: Tensor
    """‖Aᵀy‖, unless the problem has a scale of its own."""
    y_step: Tensor
    """‖y − previous y‖"""
    z_step: Tensor
    """‖B(z − previous z)‖"""
    active: Tensor
    """True for the samples that took part in this iteration."""
    suggestion: Suggestion
    rtol: float
    absolute_tolerances: tuple[float, float]
    """√p·atol and √n·atol, for p constraints and n unknowns."""
    memory: dict[str, Tensor] = field(default_factory=dict)
    """Where a policy keeps its per-sample state. Each solve starts with an empty one."""
    _evaluate: Callable[[], dict[str, Tensor]] = field(default=dict, repr=False)
    _iterates: Callable[[], Iterates] | None = field(default=None, repr=False)
    _times: tuple[float, ...] = field(default=(), repr=False)
    """When each iteration of a stack ended."""

    @cached_property
    def primal_residual(self) -> Tensor:
        """The normalised primal residual."""
        return normalised(self.primal, self.primal_scale)

    @cached_property
    def dual_residual(self) -> Tensor:
        """The normalised dual residual."""
        return normalised(self.dual, self.dual_scale)

    @property
    def primal_tolerance(self) -> Tensor:
        """The value that `primal` must reach."""
        return self.absolute_tolerances[0] + self.rtol * self.primal_scale

    @property
    def dual_tolerance(self) -> Tensor:
        """The value that `dual` must reach."""
        return self.absolute_tolerances[1] + self.rtol * self.dual_scale

    def evaluate(self) -> dict[str, Tensor]:
        """The `objective` and `duality_gap` of the current iterate, where the problem has them.

        This costs several iterations, and is valid only inside the hook that received this object.
        """
        return self._evaluate()

    def iterates(self) -> Iterates:
        """x, z and the unscaled dual variable y, for a policy with `PolicyTraits(iterates=True)`.

        For a layer they are shaped like the codes, with one axis of samples, and in the user's units. They
        are valid only inside the call that received this object.
        """
        if self._iterates is None:
            raise RuntimeError(
                "iterates() needs a policy whose policy_traits() returns PolicyTraits(iterates=True)"
            )
        return self._iterates()


IterationHook = Callable[[Progress], Any]
