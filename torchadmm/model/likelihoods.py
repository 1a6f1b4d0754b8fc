"""Losses that see the signal. The fit, the signal and the weights have one shape, with the samples first."""

import math
from dataclasses import dataclass
from typing import Self

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.checks import check_number
from ..core.devices import may_read
from ..core.per_sample import max_per_sample, sum_per_sample
from ..core.saved_tensors import outside_saved_tensor_hooks
from .losses import total

LOGISTIC_STEPS = 9
USUAL_LOGISTIC_CURVATURE = 0.1


class Likelihood:
    """A loss that sees the fit and the signal, and not only their difference.

    Subclass this and write `prox` and `value`, in differentiable tensor operations. It must be convex in
    the fit.
    """

    uses_lmbda = True
    has_kink = False
    """Whether its slope jumps, which calls for another kind of iteration."""
    signal_range = (-math.inf, math.inf)
    """The least and the greatest value of a signal. Others are refused."""
    _signal_name = "values"
    _is_of_residual = False
    """Whether it stays the same when the fit and the signal move together."""
    _dtype = torch.float64
    """The best precision that it can work in."""

    def prox(self, v: Tensor, signal: Tensor, step: Tensor, weights: Tensor) -> Tensor:
        """`argmin step·value(fit, signal, weights) + ½‖fit − v‖²`"""
        raise NotImplementedError(f"{type(self).__name__} must define prox(self, v, signal, step, weights)")

    def value(self, fit: Tensor, signal: Tensor, weights: Tensor) -> Tensor:
        """One value per sample."""
        raise NotImplementedError(f"{type(self).__name__} must define value(self, fit, signal, weights)")

    def _slope(self, fit: Tensor, signal: Tensor, weights: Tensor) -> Tensor:
        """The value's gradient with respect to the fit."""
        with outside_saved_tensor_hooks():
            return torch.func.grad(lambda at: self.value(at, signal, weights).sum())(fit)

    def _rough_prox(self, v: Tensor, signal: Tensor, step: Tensor, weights: Tensor) -> Tensor:
        """The prox for one of many iterations, whose errors may take a few of them to fade."""
        return self.prox(v, signal, step, weights)

    def _overshoot(self, fit: Tensor, signal: Tensor, weights: Tensor) -> Tensor:
        """By what share each sample's fit exceeds a bound that `value` does not see."""
        return weights.new_zeros(len(weights))

    def _begin_at(self, fit: Tensor) -> None:
        """Tell `_rough_prox` where the iterations begin."""

    def _usual_curvature(self, signal: Tensor, weights: Tensor) -> Tensor:
        """About the second derivative, for each sample. It comes from two fits that most losses allow."""
        change = self._slope(signal, signal, weights) - self._slope(signal / 2, signal, weights)
        return 2 * total(change.abs().square()) / total((change.conj() * signal).real)

    def _is_smooth(self, signal: Tensor, is_fit_nonnegative: bool) -> bool:
        """Whether it has a `_curvature` at the optimum, which Newton's method needs."""
        return False

    def _curvature(self, fit: Tensor, signal: Tensor, weights: Tensor) -> Tensor:
        """The second derivative at each value."""
        raise NotImplementedError

    def _curved(self, curvature: Tensor, move: Tensor) -> Tensor:
        """The change of the slope when the fit makes this small move."""
        return curvature * move

    def _select(self, samples: Tensor | slice) -> Self:
        """The loss of these samples."""
        return self


@dataclass(frozen=True)
class PoissonLoss(Likelihood):
    """The divergence `fit − signal + signal·log(signal / fit)`, for counts. The fit is at least zero."""

    signal_range = (0.0, math.inf)
    _signal_name = "counts"

    def prox(self, v: Tensor, signal: Tensor, step: Tensor, weights: Tensor) -> Tensor:
        strength = step * weights
        lowered = v - strength
        product = 2 * strength * signal
        root = (lowered.square() + 2 * product).clamp(min=torch.finfo(v.dtype).tiny).sqrt()
        # The larger root of a quadratic, in a form where nothing cancels.
        return torch.where(weights > 0, lowered.relu() + product / (root + lowered.abs()), v)

    def value(self, fit: Tensor, signal: Tensor, weights: Tensor) -> Tensor:
        has_counts = weights * signal > 0
        excess = torch.where(has_counts, fit - signal, 0.0) / torch.where(has_counts, signal, 1.0)
        return sum_per_sample(weights * (fit.relu() - signal - signal * excess.clamp(min=-1).log1p()))

    def _slope(self, fit: Tensor, signal: Tensor, weights: Tensor) -> Tensor:
        is_finite = (weights * signal == 0) & (fit <= 0)
        return weights * (1 - signal / torch.where(is_finite, math.inf, fit.relu()))

    def _overshoot(self, fit: Tensor, signal: Tensor, weights: Tensor) -> Tensor:
        return (max_per_sample(-fit * weights.sign()) / signal.flatten(1).mean(1)).nan_to_num(0.0, 0.0).relu()

    def _usual_curvature(self, signal: Tensor, weights: Tensor) -> Tensor:
        return total(weights.square()) / total(weights * signal)

    def _is_smooth(self, signal: Tensor, is_fit_nonnegative: bool) -> bool:
        """Where nothing was counted, the fit may come to rest on its bound."""
        return is_fit_nonnegative or bool((signal > 0).all())

    def _curvature(self, fit: Tensor, signal: Tensor, weights: Tensor) -> Tensor:
        return torch.where(weights * signal > 0, weights * signal / fit.square(), 0.0)


@dataclass(frozen=True)
class LogisticLoss(Likelihood):
    """The cross-entropy `log(1 + exp(fit)) − signal·fit`, for labels from 0 to 1. The fit is their logit."""

    signal_range = (0.0, 1.0)
    _signal_name = "labels"

    def prox(self, v: Tensor, signal: Tensor, step: Tensor, weights: Tensor) -> Tensor:
        # Solves `x + strength·sigmoid(x) = target`, mirrored so that x ≤ 0, where that is convex.
        strength = step * weights
        sign = torch.where(v + strength * (signal - 0.5) > 0, -1.0, 1.0).to(v.dtype)
        target = sign * v + strength * (sign * (signal - 0.5) + 0.5)

        def newton(x: Tensor, target: Tensor, strength: Tensor) -> Tensor:
            chance = x.sigmoid()
            pull = strength * chance
            return (target - x - pull) / (1 + pull * (1 - chance))

        plain = target.detach(), strength.detach()
        x = _logit_from_above(*plain)
        may_stop = may_read(v)
        for _ in range(LOGISTIC_STEPS):
            move = newton(x, *plain)
            x = x + move
            if may_stop and not (move < -(torch.finfo(v.dtype).eps ** 0.3)).any():
                break
        return sign * (x + newton(x, target, strength))  # One more step from the root has its gradient.

    def value(self, fit: Tensor, signal: Tensor, weights: Tensor) -> Tensor:
        entropy = -signal * F.logsigmoid(fit) - (1 - signal) * F.logsigmoid(-fit)
        return sum_per_sample(weights * entropy)

    def _slope(self, fit: Tensor, signal: Tensor, weights: Tensor) -> Tensor:
        return weights * ((1 - signal) * fit.sigmoid() - signal * (-fit).sigmoid())

    def _usual_curvature(self, signal: Tensor, weights: Tensor) -> Tensor:
        return USUAL_LOGISTIC_CURVATURE * total(weights.square()) / total(weights)

    def _is_smooth(self, signal: Tensor, is_fit_nonnegative: bool) -> bool:
        return True

    def _curvature(self, fit: Tensor, signal: Tensor, weights: Tensor) -> Tensor:
        return weights * fit.sigmoid() * (-fit).sigmoid()


def _logit_from_above(target: Tensor, strength: Tensor) -> Tensor:
    """A bound near the root, from `sigmoid(x) ≥ exp(x)/2`. Newton's method falls from it and never passes."""
    return target.minimum((2 * (target.relu() + strength.log1p() + 1) / strength).log()).clamp(max=0)


@dataclass(frozen=True)
class QuantileLoss(Likelihood):
    """`q·(signal − fit)` where the signal is above the fit, and `(1 − q)·(fit − signal)` where it is below.

    At the optimum, about a share `q` of the signal lies below the fit.
    """

    q: float
    has_kink = True
    _is_of_residual = True

    def __post_init__(self) -> None:
        check_number("q", self.q, high=1, strict=True)

    def prox(self, v: Tensor, signal: Tensor, step: Tensor, weights: Tensor) -> Tensor:
        strength = step * weights
        excess = v - signal
        moved = signal + (excess - (1 - self.q) * strength).relu() - (-excess - self.q * strength).relu()
        return torch.where(weights > 0, moved, v)

    def value(self, fit: Tensor, signal: Tensor, weights: Tensor) -> Tensor:
        return sum_per_sample(self._slope(fit, signal, weights) * (fit - signal))

    def _slope(self, fit: Tensor, signal: Tensor, weights: Tensor) -> Tensor:
        side = (fit - signal).sign()
        return weights * (side / 2 + (0.5 - self.q) * side.abs())
