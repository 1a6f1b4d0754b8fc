"""Noise: how strong it is, how it grows with brightness, and what clipping to [0, 1] does to it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..files.cosine_blocks import SIDE, waves

MOST_BLOCKS = 1 << 16
LEAST_BLOCKS = 32
QUIET_SHARE = 0.15
MUCH_CLIPPED = 0.1
# A block in which more than this share of the 2×2 squares are even is a border, a highlight or a drawing.
MUCH_EVEN = 0.2
# Noise grows with brightness if a line fits the variances of so many bands this well, and rises this much.
BANDS = 8
BLOCKS_PER_BAND = 60
WORST_FIT = 0.25
LEAST_RISE = 2.0
SURE_RISE = 1.35
"""The rise that is enough where the line fits closely."""
# Bands of waves, each from the least to the greatest sum of a wave's two frequencies.
DETAIL = (1, 7)
MIDDLING = (4, 6)
FAST = (8, 14)
# Compression and resizing take the noise from the fast waves, and leave it in the band of the grain.
SLOW = (1, 3)
GRAIN = (4, 5)
# A photograph's detail has about these shares of its power again in the faster band of each pair.
MIDDLING_TO_FAST = 0.135
SLOW_TO_GRAIN = 0.4
# At most this share of the fast waves is put down to detail.
MOST_DETAIL = 0.7
# The blocks with the least in their slow waves have this share of the noise's power there.
QUIET_POWER = 0.5
# Noise is not white if its grain has this many times the fast waves' power, and so much of the peak.
GRAINY = 1.8
VISIBLE = 4 / 255
# Noise is alike in all blocks, as texture is not: its median is at least this share of its mean.
EVENLY_SPREAD = 0.72
# Where even the quietest blocks have this many times the grain's power in their slow waves, it is texture.
TEXTURED = 2.5
# A thumbnail has no quiet block. If its middling waves are this much stronger, its fast ones are detail too.
FEW_PIXELS = 80 * 80
THUMBNAILS_DETAIL = 2.5
# Channels are unlike if one's noise is this many times another's, beyond what their brightness explains.
UNLIKE = 1.5
# Counts of photons are few if their mean is at most this.
FEW_PHOTONS = 5


class Noise(NamedTuple):
    sigma: float
    """The standard deviation. For noise that grows with brightness, it is taken at the usual brightness."""
    gain: float = 0.0
    offset: float = 0.0
    """With a gain, the variance is `gain·value + offset`."""


class _Blocks(NamedTuple):
    mean: Tensor
    detail: Tensor
    middling: Tensor
    fast: Tensor
    at_limits: Tensor
    slow: Tensor
    grain: Tensor
    """The power in the grain's band, less what detail explains. It and `slow` measure the brightness."""

    def select(self, index: Tensor) -> "_Blocks":
        return _Blocks(*(values[index] for values in self))

    def quiet(self, least: int = LEAST_BLOCKS) -> "_Blocks":
        """The blocks with the least detail, of those that are not much clipped."""
        usable = self.select(self.at_limits <= self.at_limits.quantile(QUIET_SHARE).clamp(min=MUCH_CLIPPED))
        return usable.select(usable.detail.argsort()[: max(least, round(QUIET_SHARE * len(usable.detail)))])

    def variance(self) -> float:
        fast = self.fast.mean().relu()
        detail = (MIDDLING_TO_FAST * (self.middling.mean() - fast).relu()).minimum(MOST_DETAIL * fast)
        return float((fast - detail) / _variance_left(self.at_limits.mean().clamp(1e-6, 0.5)))


def estimate_noise(picture: Tensor, clipped: bool, guessed: Tensor | None = None) -> Noise:
    """Estimate the noise from the high frequencies of the smoothest blocks (Ponomarenko et al., 2007).

    The blocks are chosen by their low frequencies, which does not bias the estimate of white noise.
    Compressed or resized noise counts as the white noise that it came from.
    """
    if (blocks := _noisy_blocks(picture, clipped, guessed)) is None:
        return Noise(0.0)
    quiet = blocks.quiet()
    if picture[0].numel() < FEW_PIXELS and quiet.middling.mean() > THUMBNAILS_DETAIL * quiet.fast.mean():
        return Noise(0.0)
    if (grain := _grain(blocks._replace(detail=blocks.slow), clipped)) > VISIBLE * picture.abs().amax():
        return Noise(grain)
    if line := _growth(blocks.select(blocks.at_limits <= MUCH_CLIPPED)):
        return Noise(math.sqrt(max(0.0, line[0] * float(blocks.mean.median()) + line[1])), *line)
    return Noise(math.sqrt(quiet.variance()))


def _grain(blocks: _Blocks, clipped: bool) -> float:
    """Estimate noise that is not white, from the slower waves of the brightness. White noise gives zero.

    JPEG keeps those waves, and drops the fast ones and most of the colour.
    """
    # Compression moves clipped pixels off their limits, so the blocks near those are left out.
    room = blocks.mean.minimum(1 - blocks.mean)
    is_near = clipped & (room < room.median().minimum(blocks.quiet().grain.mean().relu().sqrt()))
    quiet = blocks.select(~is_near).quiet()
    power = quiet.grain.mean()
    is_grainy = power > GRAINY * quiet.fast.mean() and quiet.grain.median() > EVENLY_SPREAD * power
    return math.sqrt(power) if is_grainy and quiet.slow.mean() < TEXTURED * power else 0.0


def are_unlike(picture: Tensor, own: Sequence[Noise], joint: Noise) -> bool:
    """Whether the channels' own noises differ by more than their brightness explains."""
    shares = []
    for plane, noise in zip(picture, own, strict=True):
        explained = joint.gain * float(plane.median()) + joint.offset if joint.gain else 1.0
        shares.append(noise.sigma / math.sqrt(max(explained, 1e-300)))
    # Noise that the channels share, as after compression, is stronger in their sum than in any one.
    return max(shares) > UNLIKE * min(shares) and max(own).sigma > 0.8 * joint.sigma


def counts_few_photons(picture: Tensor, sigma: float) -> bool:
    """Whether the values are small multiples of one step, which is not far below the noise."""
    light = picture - picture.amin()
    lit = light[light > 0]
    if not len(lit) or sigma >= 3 * (step := lit.amin()) or light.mean() > FEW_PHOTONS * step:
        return False
    # In a picture on black, the first step is only the gap between the two, and countless levels follow.
    return bool(step < lit.amax()) and len(lit[lit < 10 * step].unique()) <= 20


def _noisy_blocks(picture: Tensor, clipped: bool, guessed: Tensor | None) -> _Blocks | None:
    channels, height, width = picture.shape
    if min(height, width) < SIDE:
        raise ValueError(f"{width}x{height} pixels are too few to estimate the noise from; pass sigma")
    stride = max(SIDE // 2, math.ceil((channels * height * width / MOST_BLOCKS) ** 0.5))
    blocks = picture.unfold(1, SIDE, stride).unfold(2, SIDE, stride).cpu()
    corner = blocks[..., 1:, 1:]
    even = (
        (corner == blocks[..., :-1, 1:])
        & (corner == blocks[..., 1:, :-1])
        & (corner == blocks[..., :-1, :-1])
    )
    # Noise also fills the blocks all round, as the soft edges of a drawing do not.
    noisy = (F.max_pool2d(even.float().mean((3, 4)), 3, 1, 1) <= MUCH_EVEN).flatten()
    if guessed is not None:
        share = guessed.unfold(1, SIDE, stride).unfold(2, SIDE, stride).cpu().float().mean((3, 4)).flatten()
        noisy &= (share <= share.quantile(2 * QUIET_SHARE)) & (share < 0.5)
    if noisy.sum() < min(LEAST_BLOCKS, len(noisy) / 4):
        return None
    blocks = blocks.reshape(channels, -1, SIDE**2)
    amplitudes = (blocks - blocks[..., :1]).float() @ waves().T
    own = _power(amplitudes, DETAIL, MIDDLING, FAST)
    brightness = amplitudes.sum(0, keepdim=True) / channels**0.5
    slow, grain = _power(brightness, SLOW, GRAIN).expand(-1, channels, -1)
    grain = (grain - SLOW_TO_GRAIN * slow) / (1 - SLOW_TO_GRAIN * QUIET_POWER)
    at_limits = ((blocks <= 0) | (blocks >= 1)).float().mean(2) * clipped
    return _Blocks._make([blocks.mean(2), *own, at_limits, slow, grain]).select(noisy.view(channels, -1))


def _power(amplitudes: Tensor, *bands: tuple[int, int]) -> Tensor:
    """The mean square in each band of waves, along a new first axis."""
    index = torch.arange(SIDE, device="cpu")
    speed = (index + index[:, None]).flatten()
    power = amplitudes.double().square()
    return torch.stack([power[..., (speed >= low) & (speed <= high)].mean(-1) for low, high in bands])


def _growth(blocks: _Blocks) -> tuple[float, float] | None:
    """The gain and the offset of photon noise, if there is any."""
    if (count := min(BANDS, len(blocks.mean) // BLOCKS_PER_BAND)) < BANDS // 2:
        return None
    bands = [
        blocks.select(part).quiet(BLOCKS_PER_BAND // 3) for part in blocks.mean.argsort().tensor_split(count)
    ]
    level, variance = torch.tensor(
        [(b.mean.mean().item(), b.variance()) for b in bands], dtype=torch.float64, device="cpu"
    ).T
    design = torch.stack([level, torch.ones_like(level)], 1) / variance.clamp(min=1e-300)[:, None]
    line = torch.linalg.lstsq(design, torch.ones_like(level)[:, None]).solution[:, 0]
    (gain, offset) = line.tolist()
    misfit = (design @ line - 1).square().mean().sqrt()
    dark, bright = (gain * level[[0, -1]] + offset).tolist()
    least = min(LEAST_RISE, max(SURE_RISE, 1 + 8 * float(misfit))) if count == BANDS else LEAST_RISE
    return (gain, offset) if misfit < WORST_FIT and bright > least * dark > 0 else None


def stabilised(values: Tensor, noise: Noise) -> Tensor:
    """The generalised Anscombe transform, after which the noise has unit deviation."""
    return 2 * (values / noise.gain + 3 / 8 + noise.offset / noise.gain**2).relu().sqrt()


def unstabilised(means: Tensor, noise: Noise) -> Tensor:
    """Undo `stabilised` without bias, by the closed form of Mäkitalo and Foi (2013)."""
    d = means.clamp(min=1.5**0.5)
    root = 1.5**0.5
    counts = d.square() / 4 - 1 / 8 + (root / 4 - (11 / 8 - 5 / 8 * root / d) / d) / d
    return noise.gain * counts - noise.offset / noise.gain


def _variance_left(share: Tensor) -> Tensor:
    """The variance of unit noise after this share of its values has been clipped on one side."""
    z = torch.special.ndtri(1 - share)
    return 1 - share - z * _density(z) + z**2 * share - (z * share - _density(z)) ** 2


def _density(z: Tensor) -> Tensor:
    return (-(z**2) / 2).exp() / math.sqrt(2 * math.pi)


def unclipped(means: Tensor, sigma: float) -> Tensor:
    """Undo the bias of clipping: find the values in [0, 1] whose noisy, clipped versions have these means."""

    def excess(z: Tensor) -> Tensor:
        return z * torch.special.ndtr(z) + _density(z)

    values = means.clamp(0, 1)
    for _ in range(3):  # Newton's method.
        low = values / sigma
        high = (values - 1) / sigma
        slope = torch.special.ndtr(low) - torch.special.ndtr(high)
        values = (values - (sigma * (excess(low) - excess(high)) - means) / slope).clamp(0, 1)
    return values
