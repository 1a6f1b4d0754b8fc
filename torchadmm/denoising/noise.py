"""Noise: how strong it is, how it grows with brightness, and what clipping to [0, 1] does to it."""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..files.cosine_blocks import SIDE, waves

MOST_BLOCKS, LEAST_BLOCKS, QUIET_SHARE = 1 << 16, 32, 0.15
# The sum of a wave's two frequencies, from which it measures the noise. Slower ones measure the detail.
FAST = 8
MUCH_CLIPPED = 0.1
# A block in which more than this share of the 2×2 squares are even is a border, a highlight or a drawing.
MUCH_EVEN = 0.2
# Noise grows with brightness if a line fits the variances of so many bands this well, and rises this much.
BANDS, BLOCKS_PER_BAND, WORST_FIT, LEAST_RISE = 8, 60, 0.25, 2.0
SURE_RISE = 1.35
"""Enough where the line fits closely."""
# Noise is not white if the quiet blocks have this many times more in these waves, and so much of the range.
MIDDLING, GRAINY, VISIBLE = (4, 6), 4.0, 3 / 255
# A thumbnail has no quiet block. If its middling waves are this much stronger, its fast ones are detail too.
FEW_PIXELS = 80 * 80
THUMBNAILS_DETAIL = 2.5
# Channels are unlike if one's noise is this many times another's, beyond what their brightness explains.
UNLIKE = 1.5
# Counts of photons are few if their mean is at most this.
FEW_PHOTONS = 5


class Noise(NamedTuple):
    sigma: float
    """The deviation. If it grows, that at the picture's usual brightness."""
    gain: float = 0.0
    offset: float = 0.0
    """With a gain, the variance is `gain·value + offset`."""
    grain: float = 0.0
    """If the noise is not white, its deviation in slower waves."""


class _Blocks(NamedTuple):
    mean: Tensor
    detail: Tensor
    middling: Tensor
    fast: Tensor
    at_limits: Tensor

    def select(self, index: Tensor) -> "_Blocks":
        return _Blocks(*(values[index] for values in self))

    def quiet(self, least: int = LEAST_BLOCKS) -> "_Blocks":
        return self.select(self.detail.argsort()[: max(least, round(QUIET_SHARE * len(self.detail)))])

    def variance(self) -> float:
        return float(self.fast.mean() / _variance_left(self.at_limits.mean().clamp(1e-6, 0.5)))


def estimate_noise(picture: Tensor, clipped: bool, guessed: Tensor | None = None) -> Noise:
    """From the fast waves of the blocks that have the least in their slow ones (Ponomarenko et al., 2007).

    The two are independent in white noise, so the choice does not bias the result.
    """
    if (blocks := _noisy_blocks(picture, clipped, guessed)) is None:
        return Noise(0.0)
    shares = blocks.at_limits
    quiet = blocks.select(shares <= max(MUCH_CLIPPED, float(shares.quantile(QUIET_SHARE)))).quiet()
    if picture[0].numel() < FEW_PIXELS and quiet.middling.mean() > THUMBNAILS_DETAIL * quiet.fast.mean():
        return Noise(0.0)
    grain, low, high = float(quiet.middling.mean().sqrt()), *map(float, picture.aminmax())
    if quiet.middling.mean() > GRAINY * quiet.fast.mean() and grain > VISIBLE * (high - low):
        return Noise(math.sqrt(quiet.variance()), grain=grain)
    if line := _growth(blocks.select(shares <= MUCH_CLIPPED)):
        return Noise(math.sqrt(max(0.0, line[0] * float(blocks.mean.median()) + line[1])), *line)
    return Noise(math.sqrt(quiet.variance()))


def has_unlike_channels(picture: Tensor, joint: Noise, clipped: bool, guessed: Tensor | None) -> bool:
    shares = []
    for index, plane in enumerate(picture.split(1)):
        own = estimate_noise(plane, clipped, None if guessed is None else guessed[index, None])
        explained = joint.gain * float(plane.median()) + joint.offset if joint.gain else 1.0
        shares.append(own.sigma / math.sqrt(max(explained, 1e-300)))
    return max(shares) > UNLIKE * min(shares)


def photon_size(picture: Tensor) -> float:
    """What one photon adds, if the picture counts only a few of them. Otherwise zero."""
    light = picture - picture.amin()
    least = float(light[light > 0].amin()) if light.any() else 0.0
    has_two_levels = float(light.amax()) == least
    return least if float(light.mean()) <= FEW_PHOTONS * least and not has_two_levels else 0.0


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
    blocks = blocks.reshape(-1, SIDE**2)[noisy]
    speed = torch.arange(SIDE, device="cpu").repeat(SIDE, 1)
    speed, power = (
        (speed + speed.T).flatten(),
        ((blocks - blocks[:, :1]).float() @ waves().T).double().square(),
    )
    bands = (1, FAST - 1), MIDDLING, (FAST, 2 * SIDE)
    means = (power[:, (speed >= slowest) & (speed <= fastest)].mean(1) for slowest, fastest in bands)
    return _Blocks._make([blocks.mean(1), *means, ((blocks <= 0) | (blocks >= 1)).float().mean(1) * clipped])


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
    (gain, offset), misfit = line.tolist(), (design @ line - 1).square().mean().sqrt()
    dark, bright = (gain * level[[0, -1]] + offset).tolist()
    least = min(LEAST_RISE, max(SURE_RISE, 1 + 8 * float(misfit))) if count == BANDS else LEAST_RISE
    return (gain, offset) if misfit < WORST_FIT and bright > least * dark > 0 else None


def stabilised(values: Tensor, noise: Noise) -> Tensor:
    """The generalised Anscombe transform, after which the noise has unit deviation."""
    return 2 * (values / noise.gain + 3 / 8 + noise.offset / noise.gain**2).relu().sqrt()


def unstabilised(means: Tensor, noise: Noise) -> Tensor:
    """The closed form of its unbiased inverse (Mäkitalo and Foi, 2013)."""
    d, root = means.clamp(min=1.5**0.5), 1.5**0.5
    counts = d.square() / 4 - 1 / 8 + (root / 4 - (11 / 8 - 5 / 8 * root / d) / d) / d
    return noise.gain * counts - noise.offset / noise.gain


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
