"""White Gaussian noise: how strong it is, and what clipping to [0, 1] does to it."""

import math

import torch
from torch import Tensor

from ..files.cosine_blocks import SIDE, waves

MOST_BLOCKS, LEAST_BLOCKS, QUIET_SHARE = 1 << 16, 32, 0.15
# The sum of a wave's two frequencies, from which it measures the noise. Slower ones measure the detail.
FAST = 8
MUCH_CLIPPED = 0.1


def estimate_noise(picture: Tensor, clipped: bool) -> float:
    """From the fast waves of the blocks that have the least in their slow ones (Ponomarenko et al., 2007).

    The two are independent in white noise, so the choice does not bias the result.
    """
    channels, height, width = picture.shape
    if min(height, width) < SIDE:
        raise ValueError(f"{width}x{height} pixels are too few to estimate the noise from; pass sigma")
    stride = max(SIDE // 2, math.ceil((channels * height * width / MOST_BLOCKS) ** 0.5))
    blocks = picture.unfold(1, SIDE, stride).unfold(2, SIDE, stride).reshape(-1, SIDE**2).cpu().float()
    varied = blocks.amax(1) > blocks.amin(1)
    if varied.float().mean() < 0.25:  # A drawing. In a photograph, flat blocks are borders and highlights.
        return 0.0
    blocks = blocks[varied]
    at_limits = ((blocks <= 0) | (blocks >= 1)).float().mean(1) * clipped
    speed = torch.arange(SIDE, device="cpu").repeat(SIDE, 1)
    speed, power = (speed + speed.T).flatten(), ((blocks - blocks[:, :1]) @ waves().T).double().square()
    detail = power[:, (speed > 0) & (speed < FAST)].mean(1)
    detail[at_limits > max(MUCH_CLIPPED, float(at_limits.quantile(QUIET_SHARE)))] = math.inf
    usable = int(detail.isfinite().sum())
    quiet = detail.argsort()[: min(usable, max(LEAST_BLOCKS, round(QUIET_SHARE * usable)))]
    variance = power[quiet][:, speed >= FAST].mean() / _variance_left(
        at_limits[quiet].mean().clamp(1e-6, 0.5)
    )
    return float(variance.sqrt())


def _variance_left(share: Tensor) -> Tensor:
    """Of unit noise, once this share of it has been clipped on one side."""
    z = torch.special.ndtri(1 - share)
    return 1 - share - z * _density(z) + z**2 * share - (z * share - _density(z)) ** 2


def _density(z: Tensor) -> Tensor:
    return (-(z**2) / 2).exp() / math.sqrt(2 * math.pi)


def unclipped(means: Tensor, sigma: float) -> Tensor:
    """The values in [0, 1] whose noisy, clipped versions have these means. Clipping pulls those inwards."""

    def excess(z: Tensor) -> Tensor:
        return z * torch.special.ndtr(z) + _density(z)

    values = means.clamp(0, 1)
    for _ in range(3):  # Newton's method.
        low, high = values / sigma, (values - 1) / sigma
        slope = torch.special.ndtr(low) - torch.special.ndtr(high)
        values = (values - (sigma * (excess(low) - excess(high)) - means) / slope).clamp(0, 1)
    return values
