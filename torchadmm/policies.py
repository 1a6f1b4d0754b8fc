"""Policies that choose the penalty ρ while a solve runs."""

import math
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from .core.checks import check_count, check_number
from .progress import Progress

# A trusted suggestion is taken to be within this factor of the best ρ.
SUGGESTION_RANGE = 5.0
# The target ratio grows with the distance from the tolerance, up to this many tolerances.
FAR = 30.0
# Within this many tolerances the target ratio is one, so that both residuals arrive together.
NEAR = 1.6


@dataclass(frozen=True)
class PolicyTraits:
    """What a policy may tell the loop about itself. None is required, and all but the last save time."""

    constant: bool = False
    """ρ never changes, so `update` is never called."""
    samplewise: bool = False
    """`update` treats all samples alike, so it gets the running ones alone, and `memory` shrinks with them.
    It must then return a positive tensor, and change none of `progress`'s."""
    steered: bool = False
    """The policy holds ρ near the problem's suggestion. It sees a user's starting ρ after one iteration,
    and needs fewer updates."""
    iterates: bool = False
    """`update` may call `progress.iterates()`. That costs several iterations for each update."""


class PenaltyPolicy:
    """Subclass this and write `update`.

    A policy may serve many solves at once, so it keeps per-solve state in `progress.memory`.
    """

    period: int | None = 1
    """Iterations between updates. `None` takes the problem's suggestion."""

    def policy_traits(self) -> PolicyTraits:
        return PolicyTraits()

    def update(self, progress: Progress) -> Tensor:
        """Return the next ρ, one per sample."""
        raise NotImplementedError(f"{type(self).__name__} must define update(self, progress)")


@dataclass(frozen=True)
class FixedPenalty(PenaltyPolicy):
    """Keep ρ at its starting value."""

    def policy_traits(self) -> PolicyTraits:
        # Here and below, a subclass may have an `update` that the traits do not fit.
        return PolicyTraits(constant=type(self) is FixedPenalty)

    def update(self, progress: Progress) -> Tensor:
        return progress.rho


@dataclass(frozen=True)
class ResidualBalancing(PenaltyPolicy):
    """Residual balancing (Wohlberg, 2017). With R the primal and S the dual residual:

        ρ ← τρ  if R > ξμS          ρ ← ρ/τ  if S > (μ/ξ)R

    Args:
        mu: How far the ratio R/S may stray from its target before ρ changes.
        tau: The multiplier. `None` is the adaptive one, `min(tau_max, max(t, 1/t))` with `t = √(R/ξS)`.
        tau_max: The largest adaptive multiplier.
        xi: The target ratio. `None` takes the problem's suggestion, which is free of scale. `"paper"`
            is the paper's fit `1 + 18.3^(log10 λ + 1)`, for images in [0, 1] and unit-norm filters.
        period: Iterations between updates. `None` takes the problem's suggestion.
        normalize: Balance normalised residuals, not standard ones.
        settle: Damp the changes each time ρ turns round, so that no sample cycles for ever.
            With `xi=None` and normalised residuals, also hold ρ near the problem's suggestion.
            `False` is the paper's rule exactly.
    """

    mu: float = 1.2
    tau: float | None = None
    tau_max: float = 100.0
    xi: float | Literal["paper"] | None = None
    period: int | None = None
    normalize: bool = True
    settle: bool = True

    def __post_init__(self) -> None:
        check_number("mu", self.mu, low=1)
        check_number("tau_max", self.tau_max, low=1)
        if self.tau is not None:
            check_number("tau", self.tau, low=1)
        if self.xi is not None and self.xi != "paper":
            check_number("xi", self.xi, strict=True)
        if self.period is not None:
            check_count("period", self.period)

    def update(self, progress: Progress) -> Tensor:
        if progress.iteration == 1:  # The first residuals describe the starting point, not ρ.
            return _plausible_start(progress) if self._steers else progress.rho
        if self.normalize:
            ratio = progress.primal_residual / progress.dual_residual
        else:
            ratio = progress.primal / progress.dual
        ratio = ratio / self._target(progress)

        # With two zero residuals the ratio is NaN, and neither comparison holds.
        direction = (ratio > self.mu).to(ratio.dtype).masked_fill_(ratio < 1 / self.mu, -1.0)
        largest = self.tau or self.tau_max
        limit = self._settled_limit(progress, direction, largest) if self.settle else largest
        if self.tau is not None:
            return progress.rho * limit**direction
        factor = ratio.sqrt().clamp(limit**-1, limit)  # type: ignore[arg-type]
        return torch.where(direction == 0, progress.rho, progress.rho * factor)

    def policy_traits(self) -> PolicyTraits:
        return PolicyTraits(samplewise=type(self) is ResidualBalancing, steered=self._steers)

    @property
    def _steers(self) -> bool:
        return self.settle and self.normalize and self.xi is None

    def _target(self, progress: Progress) -> Tensor | float:
        if self._steers:
            return _steered_target(progress)
        if self.xi is None:
            return progress.suggestion.xi if self.normalize else 1.0
        if isinstance(self.xi, str):
            return (1 + 18.3 ** (progress.suggestion.lmbda.log10() + 1)).nan_to_num(1.0)
        return self.xi

    @staticmethod
    def _settled_limit(progress: Progress, direction: Tensor, largest: float) -> Tensor:
        """Each sample's largest multiplier, which drops to its square root at every turn."""
        memory = progress.memory
        if "limit" not in memory:
            memory["limit"] = torch.full_like(direction, largest)
            memory["direction"] = direction
        turned = direction * memory["direction"] < 0
        memory["limit"] = torch.where(turned, memory["limit"].sqrt(), memory["limit"])
        memory["direction"] = direction.add(memory["direction"], alpha=0.5).sign_()
        # While z has not moved the ratio is infinite: ρ must rise, but nothing says how far.
        return torch.where(progress.dual == 0, memory["limit"].clamp(max=2.0), memory["limit"])


def _plausible_start(progress: Progress) -> Tensor:
    """Replace a start that is far from the suggestion, which balancing would be slow to undo."""
    suggested = progress.suggestion.rho
    trust = progress.suggestion.trust
    far_off = (progress.rho / suggested).log().abs() > math.log(SUGGESTION_RANGE**2)
    return torch.where(far_off & (trust > 0), suggested, progress.rho)


def _steered_target(progress: Progress) -> Tensor:
    """The suggested ξ, raised where ρ is above its suggestion and lowered where it is below."""
    suggested, _, _, xi, trust = progress.suggestion
    bias = ((progress.rho / suggested) ** trust).clamp(1 / SUGGESTION_RANGE, SUGGESTION_RANGE)
    squared_distance = progress.primal_residual * progress.dual_residual / (progress.rtol or 1e-3) ** 2
    target = xi * bias * squared_distance.clamp(1, FAR**2) ** (trust / 12)
    return target.masked_fill_(torch.threshold(squared_distance, 0.0, NEAR**2) < NEAR**2, 1.0)


@dataclass(frozen=True)
class SpectralRadius(PenaltyPolicy):
    """The spectral-radius rule (McCann and Wohlberg, 2024): `ρ = ‖Δy‖ / ‖BΔz‖` over the last iteration.

    Args:
        period: Iterations between updates.
        tau: Multiplies ρ when z alone has not moved, and divides it when y alone has not.
    """

    period: int | None = 5
    tau: float = 10.0

    def __post_init__(self) -> None:
        if self.period is not None:
            check_count("period", self.period)
        check_number("tau", self.tau, low=1)

    def policy_traits(self) -> PolicyTraits:
        return PolicyTraits(samplewise=type(self) is SpectralRadius)

    def update(self, progress: Progress) -> Tensor:
        y_moved = progress.y_step > 0
        z_moved = progress.z_step > 0
        direction = y_moved.to(progress.rho.dtype) - z_moved.to(progress.rho.dtype)
        return torch.where(
            y_moved & z_moved, progress.y_step / progress.z_step, progress.rho * self.tau**direction
        )
