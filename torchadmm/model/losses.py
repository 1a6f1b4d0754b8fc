"""What a residual costs. Residuals have the samples first and may be complex; weights have their shape."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..core.checks import check_number
from ..core.devices import may_read
from ..core.per_sample import sum_per_sample
from .regularizers import NEWTON_STEPS, kept_share

# A σ of zero counts as this times the signal's size and the root of the precision. Rounded codes can meet it.
EXACT_FIT = 0.3


class Loss:
    """Subclass this and write `prox` and `value`, in differentiable tensor operations.

    The residual r is the fit minus the signal. The loss must be convex in r.
    """

    uses_lmbda = True
    has_kink = False
    """Whether its slope jumps, which calls for another kind of iteration."""
    _is_of_residual = True
    _dtype = torch.float64

    def prox(self, v: Tensor, step: Tensor, weights: Tensor) -> Tensor:
        """`argmin step·value(r, weights) + ½‖r − v‖²`"""
        raise NotImplementedError(f"{type(self).__name__} must define prox(self, v, step, weights)")

    def value(self, r: Tensor, weights: Tensor) -> Tensor:
        """One value per sample. A constraint counts as zero."""
        raise NotImplementedError(f"{type(self).__name__} must define value(self, r, weights)")

    def overshoot(self, r: Tensor, weights: Tensor) -> Tensor:
        """By what share each sample exceeds a constraint."""
        return r.real.new_zeros(r.shape[0])


def _energy(r: Tensor) -> Tensor:
    return r.real.square() + r.imag.square() if r.is_complex() else r.square()


def total(values: Tensor) -> Tensor:
    """Each sample's sum, with as many axes as the values."""
    return values.sum(tuple(range(1, values.ndim)), keepdim=True)


@dataclass(frozen=True)
class SquaredLoss(Loss):
    """`½‖r‖²`, the default."""

    def prox(self, v: Tensor, step: Tensor, weights: Tensor) -> Tensor:
        return v / (1 + step * weights)

    def value(self, r: Tensor, weights: Tensor) -> Tensor:
        return sum_per_sample(weights * _energy(r)) / 2


@dataclass(frozen=True)
class AbsoluteLoss(Loss):
    """`‖r‖₁`, which ignores how wrong an outlier is."""

    has_kink = True

    def prox(self, v: Tensor, step: Tensor, weights: Tensor) -> Tensor:
        # Where the weight is zero, the slope must be one even at zero.
        return torch.where(weights > 0, v * kept_share(v.abs(), step * weights), v - step * weights * v.sgn())

    def value(self, r: Tensor, weights: Tensor) -> Tensor:
        return sum_per_sample(weights * r.abs())


@dataclass(frozen=True)
class HuberLoss(Loss):
    """`½r²` up to `delta`, and then `delta·(|r| − delta/2)`."""

    delta: float

    def __post_init__(self) -> None:
        check_number("delta", self.delta, strict=True)

    def prox(self, v: Tensor, step: Tensor, weights: Tensor) -> Tensor:
        strength = step * weights
        return v * (1 - strength / torch.maximum(v.abs() / self.delta, 1 + strength))

    def value(self, r: Tensor, weights: Tensor) -> Tensor:
        size = r.abs()
        inner = size.clamp(max=self.delta)
        return sum_per_sample(weights * inner * (size - inner / 2))


@dataclass(frozen=True)
class NoiseBound(Loss):
    """The constraint that the residual's root mean square is at most `sigma`. λ is unused.

    With weights the mean is `Σ w·r² / Σ w`, so a mask leaves the mean over what it shows. `sigma` may be a
    tensor with a value for each sample, which broadcasts against the signal's leading dimensions.
    Zero is basis pursuit: the fit is exact to 1e-4 of the signal's size in float32, and 5e-9 in float64.
    """

    sigma: float | Tensor
    uses_lmbda = False

    def __post_init__(self) -> None:
        if not isinstance(self.sigma, Tensor):
            check_number("sigma", self.sigma)
        elif self.sigma.numel():
            check_number("sigma", float(self.sigma.detach().amin()))
            check_number("sigma", float(self.sigma.detach().amax()))

    def _allowed(self, weights: Tensor) -> Tensor:
        """The most that `Σ w·r²` may be."""
        return total(weights) * self.sigma**2

    def _shares(self, r: Tensor, weights: Tensor) -> Tensor:
        """Of what is allowed."""
        tiny = torch.finfo(weights.dtype).tiny
        return weights / total(weights).clamp(min=tiny) * _energy(r / self.sigma)

    def prox(self, v: Tensor, step: Tensor, weights: Tensor) -> Tensor:
        shares = self._shares(v, weights)
        weights = weights / weights.detach().amax(tuple(range(1, v.ndim)), keepdim=True).clamp(min=1e-30)

        def newton(multiplier: Tensor, shares: Tensor, weights: Tensor) -> Tensor:
            """On the inverse of the size, which is linear in the multiplier for equal weights."""
            kept = 1 / (1 + multiplier * weights)
            used = shares * kept.square()
            size = total(used).clamp(min=1e-30)
            slope = total(used * kept * weights).clamp(min=1e-30)
            return (multiplier + size * (size.sqrt() - 1) / slope).relu()

        multiplier = torch.zeros_like(total(shares))
        for _ in range(1 if may_read(v) and (weights == weights.square()).all() else NEWTON_STEPS):
            multiplier = newton(multiplier, shares.detach(), weights.detach())
        # One more step from the root has the root's gradient.
        return v / (1 + newton(multiplier, shares, weights) * weights)

    def value(self, r: Tensor, weights: Tensor) -> Tensor:
        return r.real.new_zeros(r.shape[0])

    def overshoot(self, r: Tensor, weights: Tensor) -> Tensor:
        return (sum_per_sample(self._shares(r, weights)).sqrt() - 1).relu()


@dataclass(frozen=True)
class WeightedBound(NoiseBound):
    """`Σ w·r² ≤ 1`. A deviation for each sample becomes its weights, which go wherever it goes."""

    sigma: float = 1.0

    @staticmethod
    def weights_for(weights: Tensor, sigma: Tensor, signal: Tensor) -> Tensor:
        """The weights that bound each sample's residual by its `sigma`, or nearly fit it for one of zero."""
        limits = torch.finfo(weights.dtype)
        shares = weights / total(weights).clamp(min=limits.tiny)
        size = total(shares * _energy(signal)).detach().sqrt()
        least = torch.where(size > 0, EXACT_FIT * limits.eps**0.5 * size, 1.0)
        return shares / torch.where(sigma > 0, sigma, least).square()

    def _allowed(self, weights: Tensor) -> Tensor:
        return torch.ones_like(total(weights))

    def _shares(self, r: Tensor, weights: Tensor) -> Tensor:
        return weights * _energy(r)
