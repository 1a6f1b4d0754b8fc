"""The problem that a layer poses for a batch: its objective's terms, with their values, slopes and proxes."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..core.checks import returned
from ..core.devices import for_linear_algebra, has_values
from ..core.per_sample import max_per_sample, sum_per_sample
from ..core.saved_tensors import outside_saved_tensor_hooks
from .likelihoods import Likelihood
from .problem_data import ProblemData, take_samples
from .regularizers import shrink
from .slices import sample_slices

# The height of a mask's impulse atoms, over the norm of the other atoms.
IMPULSE_GAIN = 3.0
# Unpriced codes may fit exactly, so their optimum counts as at least this share of no codes' loss.
SMALLEST_SHARE = 1e-6

Gradients = tuple[Tensor | None, ...]
"""For the first few of `INPUTS`."""


class Needs(NamedTuple):
    """Which gradients are wanted, beside the signal's."""

    dictionary: bool
    lmbda: bool


@dataclass(frozen=True, eq=False)
class CodingProblem(ProblemData):
    """For each sample, `min loss(Dx + b − signal) + regulariser(x) + (l2/2)‖x‖² + (μ/2)‖∇b‖²`.

    A residual is `signal − Dx − b` throughout the solver, so `loss`, `overshoot` and `fit` turn its sign.
    The methods are differentiable. A step has a value per sample, and as many axes as the signal.
    """

    @property
    def is_lasso(self) -> bool:
        return self.terms.is_lasso

    @property
    def is_plain_lasso(self) -> bool:
        """Whether this is the lasso with no weights but a mask."""
        return self.is_lasso and self.weights is None

    @property
    def has_one_gram(self) -> bool:
        """Whether DᵀD is the objective's curvature for every sample, so that they can share it."""
        return self.is_lasso and self.mask_or_weights is None

    @property
    def is_mixture(self) -> bool:
        """Whether this is BPDN with squared loss on the simplex, which the active set serves too."""
        return self.terms.total is not None and self.terms.is_squared and self.signal.ndim == 2

    @property
    def is_least_squares(self) -> bool:
        """Whether the optimum solves a linear system on its support, so that the codes alone tell it all."""
        return self.is_lasso or self.is_mixture

    @cached_property
    def is_unpriced(self) -> bool:
        """Whether every code that may move is free. The dual variable and the optimum may then vanish."""
        # The lasso with signed codes and no price is plain least squares, which the layers refuse.
        if self.l2 or (self.is_lasso and not self.nonnegative) or not has_values(self.lmbda):
            return False
        return not self.lmbda.nan_to_num(posinf=0.0).any() and bool((self.lmbda == 0).any())

    @property
    def least_share(self) -> float:
        """The share of no codes' loss that a squared loss's optimum counts as at least."""
        return SMALLEST_SHARE if self.is_unpriced or not self.regularizer.uses_lmbda else 0.0

    def least_objective(self) -> Tensor:
        """What the optimum of free codes counts as at least: the loss of a thousandth of the signal."""
        if self.terms.is_of_residual:
            return self.loss(SMALLEST_SHARE**0.5 * self.signal)
        return SMALLEST_SHARE * self.loss(self.within_domain(self.signal))

    def share_of_objective(self, added: Tensor, value: Tensor) -> Tensor:
        """What is `added` over the objective's `value`. Free codes may fit exactly, and leave none."""
        if self.is_unpriced:
            value = value.maximum(self.least_objective())
        return (added / value).nan_to_num(0.0, torch.inf)

    @property
    def flatness(self) -> Tensor:
        """The Rayleigh quotient under DᵀD below which codes count as lying in its null space."""
        weight = 1.0 if self.weights is None else max_per_sample(self.weights).amin()
        return 10 * torch.finfo(self.signal.dtype).eps * self.atom_energy * weight

    # The codes' terms.

    @property
    def ridge(self) -> Tensor | float:
        """The weight l2, with a value for each atom if they differ."""
        return self.l2 if self.ridge_scale is None else self.l2 * self.ridge_scale

    @property
    def ridge_per_atom(self) -> Tensor:
        if self.ridge_scale is None:
            return self.signal.new_full((self.n_atoms,), self.l2)
        return self.l2 * self.ridge_scale.flatten()

    @cached_property
    def thresholds(self) -> Tensor:
        """λ, and infinity where codes are held at zero."""
        return self.lmbda if self.allowed is None else torch.where(self.allowed, self.lmbda, math.inf)

    @property
    def finite_lmbda(self) -> Tensor:
        """λ with a huge value for infinity, which would make NaN of gradients. Other terms may square it."""
        lmbda = self.lmbda if self.allowed is None else self.thresholds
        return lmbda.clamp(max=torch.finfo(lmbda.dtype).max ** (0.7 if self.is_lasso else 0.4))

    def magnitude(self, correlation: Tensor) -> Tensor:
        """A correlation's size on the sides where a code may go. A zero code moves when this exceeds λ."""
        return correlation if self.nonnegative else correlation.abs()

    def correlation_peaks(self) -> tuple[Tensor, ...]:
        """Each sample's largest magnitude of Dᵀs, and the most by which one exceeds its λ."""
        peaks = []
        for samples in sample_slices(self):  # So a CPU holds no array of all the codes.
            magnitude = self.magnitude(self.operator.analyze(self.signal[samples]))
            magnitude = magnitude if self.allowed is None else magnitude.mul_(self.allowed)
            largest = max_per_sample(magnitude)
            peaks.append((largest, max_per_sample(magnitude.sub_(take_samples(self.lmbda, samples)))))
        return peaks[0] if len(peaks) == 1 else tuple(map(torch.cat, zip(*peaks, strict=True)))

    def price(self, codes: Tensor) -> Tensor:
        """The value of the regulariser and the ridge, for each sample."""
        value = self.regularizer.value(self.terms.joined(codes), self.finite_lmbda)
        value = returned(value, "the regularizer's value", codes.shape[:1])
        return value + sum_per_sample(self.ridge * codes.square()) / 2 if self.l2 else value

    def shrink(self, v: Tensor, step: Tensor, lmbda: Tensor) -> Tensor:
        """The prox of the codes' terms. The step may differ between atoms that are not coupled."""
        terms = self.terms
        if self.l2:
            kept = 1 / (1 + self.ridge * step)
            v = v * kept
            step = step * kept
        if terms.is_lasso:  # Autograd would keep the result of `relu` from edits.
            bound = lmbda * step
            return torch.threshold(v - bound, 0.0, 0.0) if self.nonnegative else shrink(v, bound)
        step = step[:, ::2] if terms.paired and step.shape[1] > 1 else step
        given = terms.joined(v.relu() if self.nonnegative and terms.total is None else v)
        z = terms.regularizer.prox_with_step(given, lmbda, step)
        return terms.parted(returned(z, "the regularizer's prox", given.shape))

    # The residual's term.

    def masked(self, signal: Tensor) -> Tensor:
        return signal if self.observed is None else torch.where(self.observed, signal, 0.0)

    def weighted(self, signal: Tensor) -> Tensor:
        """The slope of the lasso's loss at this residual."""
        return self.masked(signal) if self.weights is None else self.weights * signal

    def root_weights(self) -> Tensor:
        """The square roots of the lasso's weights or mask, for linear algebra."""
        return for_linear_algebra(self.weighted(torch.ones_like(self.signal))).sqrt()

    def residual(self, codes: Tensor, background: Tensor | None = None) -> Tensor:
        residual = self.masked(self.signal - self.operator.synthesize(codes))
        return residual if background is None else residual - background

    @property
    def loss_weights(self) -> Tensor:
        """The weights as a loss takes them, with ones where there are none."""
        if self.weights is not None:
            return self.weights
        return torch.ones_like(self.signal[:, ::2] if self.terms.paired else self.signal)

    @property
    def value_weights(self) -> Tensor:
        """The `loss_weights`, with one for each half of a complex value."""
        return self.loss_weights.repeat_interleave(2, 1) if self.terms.paired else self.loss_weights

    def at_fit(self, residual: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """What a likelihood takes at this residual: the fit, the signal and the weights."""
        return self.terms.joined(self.signal - residual), self.terms.joined(self.signal), self.loss_weights

    def loss(self, residual: Tensor) -> Tensor:
        """The value of the loss, for each sample."""
        if self.is_plain_lasso:
            return sum_per_sample(residual.square()) / 2
        if isinstance(loss := self.terms.loss, Likelihood):
            return loss.value(*self.at_fit(residual))
        return loss.value(self.terms.joined(-residual), self.loss_weights)

    def overshoot(self, residual: Tensor) -> Tensor:
        """The share by which each sample exceeds a bound on the residual or on the fit."""
        if isinstance(loss := self.terms.loss, Likelihood):
            return loss._overshoot(*self.at_fit(residual))
        return loss.overshoot(self.terms.joined(-residual), self.loss_weights)

    def fit(self, v: Tensor, step: Tensor, is_rough: bool = False) -> Tensor:
        """The prox of the loss. One that `is_rough` is for ADMM's iterations, outside autograd."""
        if isinstance(loss := self.terms.loss, Likelihood):
            given, signal, weights = self.at_fit(v)
            fit = (loss._rough_prox if is_rough else loss.prox)(given, signal, step, weights)
            return self.signal - self.terms.parted(returned(fit, "the loss's prox", given.shape))
        given = self.terms.joined(-v)
        return -self.terms.parted(
            returned(loss.prox(given, step, self.loss_weights), "the loss's prox", given.shape)
        )

    def begin_at(self, init: Any) -> None:
        """Prepare the rough `fit` for iterations from a state. A cold start is a perfect fit."""
        if isinstance(loss := self.terms.loss, Likelihood):
            fit = self.signal if init is None else self.signal - self.residual(init.codes, init.background)
            loss._begin_at(self.terms.joined(fit))

    def slope(self, residual: Tensor) -> Tensor:
        """The slope of the loss. For a constraint, the way from the nearest point that meets it."""
        if self.terms.is_squared:
            return residual if self.weights is None else self.value_weights * residual
        if isinstance(loss := self.terms.loss, Likelihood):
            return -self.terms.parted(loss._slope(*self.at_fit(residual)))
        if not loss.uses_lmbda:
            return residual - self.fit(residual, residual.new_ones((1,) * residual.ndim))
        with outside_saved_tensor_hooks():
            return torch.func.grad(lambda r: self.loss(r).sum())(residual)

    def within_domain(self, residual: Tensor) -> Tensor:
        """The residual, with half the signal for the fit wherever the loss would be infinite."""
        if self.terms.is_of_residual:
            return residual
        return torch.where(self.slope(residual).isfinite(), residual, self.signal / 2)

    def usual_curvature(self) -> Tensor | None:
        """About a likelihood's second derivative, for each sample. None for a loss of the residual."""
        if self.terms.is_of_residual or not isinstance(loss := self.terms.loss, Likelihood):
            return None
        curvature = loss._usual_curvature(self.terms.joined(self.signal), self.loss_weights)
        return torch.where(curvature.isfinite() & (curvature > 0), curvature, 1.0)

    @cached_property
    def impulse_gain(self) -> Tensor:
        """The height of a mask's impulse atoms, or zero without a mask."""
        return self.atom_energy.sqrt() * (0.0 if self.observed is None else IMPULSE_GAIN)

    def impulse_thresholds(self) -> Tensor:
        """The λ of a mask's impulse atoms. They are free where a value is missing, and zero elsewhere."""
        assert self.observed is not None
        return torch.zeros_like(self.signal).masked_fill_(self.observed, math.inf)
