"""The smooth background b, whose price is `(μ/2)‖∇b‖²`. Everything here is differentiable."""

import math

import torch
from torch import Tensor

from ..core.per_sample import sum_per_sample
from .coding_problem import CodingProblem


def roughness(problem: CodingProblem, b: Tensor) -> Tensor:
    """Each sample's price of its background, `(μ/2)‖∇b‖²`."""
    slopes = (
        b.roll(1, axis) - b if problem.placing.circular else b.diff(dim=axis) for axis in range(2, b.ndim)
    )
    return (problem.terms.background or 0) / 2 * torch.stack([sum_per_sample(s * s) for s in slopes]).sum(0)


def stiffness(problem: CodingProblem, b: Tensor) -> Tensor:
    """μΔb, the slope of the price."""
    total = torch.zeros_like(b)
    for axis in range(2, b.ndim):
        if problem.placing.circular:
            total += 2 * b - b.roll(1, axis) - b.roll(-1, axis)
        else:
            edge = torch.zeros_like(b.narrow(axis, 0, 1))
            total -= b.diff(dim=axis).diff(dim=axis, prepend=edge, append=edge)
    return (problem.terms.background or 0) * total


def smooth(problem: CodingProblem, v: Tensor, step: Tensor | float) -> Tensor:
    """The prox of the price. Edges that do not wrap round are mirrored."""
    if not v.numel():  # The FFT refuses an empty batch.
        return v
    size = v.shape[2:]
    axes = tuple(range(2, v.ndim))
    for axis in () if problem.placing.circular else axes:
        v = torch.cat([v, v.flip(axis)], axis)
    return smooth_periodic(v, step * (problem.terms.background or 0), len(axes))[:, :, *map(slice, size)]


def smooth_periodic(values: Tensor, weight: Tensor | float, ndim: int) -> Tensor:
    """`argmin ½‖x − values‖² + (weight/2)‖∇x‖²`, along the last `ndim` axes, which wrap round."""
    axes = tuple(range(-ndim, 0))
    gains = values.new_zeros(())
    for axis in axes:
        size = values.shape[axis]
        steps = torch.arange(size // 2 + 1 if axis == -1 else size, dtype=values.dtype, device=values.device)
        gains = gains[..., None] + 4 * (steps * (math.pi / size)).sin().square()
    spectrum = torch.fft.rfftn(values, dim=axes) / (1 + weight * gains)
    return torch.fft.irfftn(spectrum, values.shape[-ndim:], axes)


def first_background(problem: CodingProblem) -> Tensor:
    """A weighted local mean, which is the best background for no codes under plain squared loss."""
    signal = problem.signal
    if not problem.terms.background:
        return torch.zeros_like(signal)
    if problem.weights is None:
        return smooth(problem, signal, 1.0)
    weights = problem.value_weights
    axes = tuple(range(2, signal.ndim))
    weights = weights / weights.mean((1, *axes), keepdim=True).clamp(min=1e-30)
    mean = (weights * signal).mean(axes, keepdim=True) / weights.mean(axes, keepdim=True).clamp(min=1e-30)
    return mean + smooth(problem, weights * (signal - mean), 1.0) / (smooth(problem, weights, 1.0) + 1e-3)


def first_slope(problem: CodingProblem) -> Tensor:
    """The loss's slope when there are no codes, or a finite stand-in for it."""
    detail = problem.signal - first_background(problem) if problem.terms.background else problem.signal
    return problem.slope(problem.within_domain(detail))


def first_correlation(problem: CodingProblem) -> Tensor:
    """The atoms' correlations with the loss's slope, when there are no codes."""
    return problem.operator.analyze(first_slope(problem))


def centred(problem: CodingProblem) -> tuple[CodingProblem, Tensor]:
    """Take out and return the signal's level, which a background takes for free and which hides errors."""
    level = problem.signal.new_zeros(())
    if not problem.terms.is_of_residual or (problem.weights is None and not problem.terms.background):
        return problem, level
    if problem.terms.background:
        level = first_background(problem).mean(tuple(range(2, problem.signal.ndim)), keepdim=True)
    return problem.with_signal(torch.where(problem.value_weights > 0, problem.signal - level, 0.0)), level
