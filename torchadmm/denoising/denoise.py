"""Denoising pictures of any size, in tiles."""

import itertools
import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from ..core.checks import check_number
from ..core.devices import cpu_by_default
from ..files.value_range import usual_range
from ..images.picture import filled
from .network import FAINT, MULTIPLE, TRAINED_NOISE
from .noise import (
    Noise,
    are_unlike,
    counts_few_photons,
    estimate_noise,
    stabilised,
    unclipped,
    unstabilised,
)
from .weights import shipped_denoiser

TILE = 512
MARGIN = 48
WHITE = {torch.uint8: 255, torch.uint16: 65535}


def denoise(images: Tensor, sigma: float | Tensor | None = None) -> Tensor:
    """Remove noise with the shipped model. It is not differentiable.

    Args:
        images: `(H, W)` or `(..., C, H, W)` with 1 or 3 channels: floats in [0, 1], `uint8` or `uint16`.
        sigma: The noise's deviation in the images' own units, as one number or one for each image.
            `None` estimates it for each, and finds noise that grows with brightness or was compressed.

    Returns:
        A tensor of the same shape, dtype and device.
    """
    if not isinstance(images, Tensor) or not (images.is_floating_point() or images.dtype in WHITE):
        kind = images.dtype if isinstance(images, Tensor) else type(images).__name__
        raise TypeError(f"images is {kind}; pass a tensor of floats, uint8 or uint16")
    if images.ndim < 2 or (images.ndim > 2 and images.shape[-3] not in (1, 3)):
        raise ValueError(
            f"images has shape {tuple(images.shape)}; pass (H, W) or (..., C, H, W) with 1 or 3 channels. "
            "If the channels come last, use movedim(-1, -3)"
        )
    if not images.numel():
        return images.clone()
    pictures = images.detach().reshape(-1, *images[None].shape[-3:])
    white = WHITE.get(images.dtype, 1)
    levels = _levels(sigma, len(pictures))
    check_units(pictures, max(level or 0.0 for level in levels))
    results = torch.empty_like(pictures)
    for index, level in enumerate(levels):
        picture = pictures[index].to(
            torch.promote_types(images.dtype, torch.float32) if white == 1 else torch.float32
        )
        clean, _ = denoise_picture(
            picture / white, None if level is None else level / white, steps=white * (white > 1)
        )
        results[index] = (clean if white == 1 else clean.mul_(white).round_().clamp_(0, white)).to(
            images.dtype
        )
    return results.view(images.shape)


def _levels(sigma: float | Tensor | None, count: int) -> list[float | None]:
    levels = sigma.flatten().tolist() if isinstance(sigma, Tensor) else [sigma]
    if len(levels) not in (1, count):
        raise ValueError(f"sigma has {len(levels)} values for {count} images; pass one, or one for each")
    for level in levels:
        if level is not None:
            check_number("sigma", level)
    return levels * (count // len(levels))


def check_units(images: Tensor, sigma: float) -> None:
    """Refuse a `sigma` on the wrong scale: such as 25 for floats in [0, 1], or 0.1 for integers."""
    if images.dtype in WHITE and 0 < sigma < 0.5:
        meant = f"that changes no integer; sigma={sigma * WHITE[images.dtype]:g}"
    elif (
        images.is_floating_point() and sigma >= 1 and 0 < (peak := images.abs().amax().item()) < max(sigma, 2)
    ):
        meant = f"the values reach only {peak:.3g}; sigma={sigma:g} / 255"
    else:
        return
    raise ValueError(f"sigma is {sigma:g}, in the images' own units, but {meant} may be meant")


@torch.no_grad()
@cpu_by_default()
def denoise_picture(
    picture: Tensor,
    sigma: float | None,
    may_be_clipped: bool = True,
    guessed: Tensor | None = None,
    steps: float = 0.0,
) -> tuple[Tensor, Noise]:
    """Denoise one `(C, H, W)` picture with white at 1. Returns the result, and the noise that was removed.

    `guessed` marks the pixels that were filled in, and that say nothing about the noise. The result will be
    rounded to so many `steps` from black to white, unless that is zero.
    """
    if not picture.isfinite().all():
        raise ValueError("images holds NaN or infinity; fill those pixels in first")
    masks: Sequence[Tensor | None] = [None] * 3 if guessed is None else guessed.split(1)
    if len(picture) == 3 and picture[0].equal(picture[1]) and picture[0].equal(picture[2]):
        # Its noise is not independent among the channels.
        grey, noise = denoise_picture(picture[:1], sigma, may_be_clipped, masks[0], steps)
        return grey.repeat(3, 1, 1), noise

    def estimated(part: Tensor, mask: Tensor | None) -> Noise:
        return estimate_noise(part, may_be_clipped and _is_clipped(part), mask)

    def cleaned(given: Tensor, mask: Tensor | None, noise: Noise) -> tuple[Tensor, Noise]:
        part = given
        extreme = None
        if 0 < noise.sigma < FAINT * (given.amax() - given.amin()) and (found := _extreme(given)).any():
            part = filled(given.masked_fill(found, torch.nan))
            extreme = found
            mask = found if mask is None else found | mask
        is_counts = counts_few_photons(given, noise.sigma)
        is_plain = extreme is None and not is_counts  # Neither padding nor a count of zero was clipped.
        if sigma is None and not is_plain:
            noise = estimate_noise(part, False, mask)
        clean = _without_noise(part, noise, may_be_clipped and is_plain)
        clean = _with_light_of(part, clean, steps) if is_counts else clean
        return clean if extreme is None else torch.where(extreme, given, clean), noise

    noise = estimated(picture, guessed) if sigma is None else Noise(sigma)
    if sigma is None and len(picture) == 3:
        own = list(map(estimated, picture.split(1), masks))
        if are_unlike(picture, own, noise):
            planes, noises = zip(*map(cleaned, picture.split(1), masks, own), strict=True)
            return torch.cat(planes), max(noises)
    return cleaned(picture, guessed, noise)


def _is_clipped(picture: Tensor) -> bool:
    low, high = map(float, picture.aminmax())
    return low >= 0 and high <= 1 and (low == 0 or high == 1)


def _extreme(picture: Tensor) -> Tensor:
    ranges = [usual_range(plane.cpu().numpy().ravel()) for plane in picture]
    return torch.stack(
        [(plane < low) | (plane > high) for plane, (low, high) in zip(picture, ranges, strict=True)]
    )


def _with_light_of(picture: Tensor, clean: Tensor, steps: float) -> Tensor:
    """Give `clean` each channel's former mean. Rounding errors carry over to the next pixel."""
    dark = picture.amin()
    light = (clean - dark).relu().cpu().double()
    given = (picture - dark).cpu().double()
    light *= (given.sum((1, 2), keepdim=True) / light.sum((1, 2), keepdim=True)).nan_to_num(1.0, 1.0)
    if steps:
        sums = (steps * light).flatten(1).cumsum(1).round()
        light = sums.diff(prepend=sums.new_zeros(len(sums), 1)).view_as(light) / steps
    return light.to(picture.dtype).to(picture.device) + dark


def _without_noise(picture: Tensor, noise: Noise, may_be_clipped: bool) -> Tensor:
    clipped = may_be_clipped and _is_clipped(picture)
    if not noise.gain:
        return _without_white_noise(picture, noise.sigma, clipped)
    even = stabilised(picture, noise)
    top = float(even.amax())
    means = _without_white_noise(even.div_(top), 1 / top, False)
    if may_be_clipped and picture.amax() == 1:  # The transform's inverse sees to the dark end.
        means = torch.where(means > 0.5, unclipped(means, 1 / top), means)
    clean = unstabilised(means.mul_(top), noise)
    return clean.clamp_(0, 1) if clipped else clean


def _without_white_noise(picture: Tensor, sigma: float, clipped: bool) -> Tensor:
    low, high = map(float, picture.aminmax())
    if sigma <= 1e-6 * (high - low) or high == low:
        return picture.clone()
    # Noise that is below the trained range may only be so because the picture's own range is small.
    unit = 1.0 if sigma >= TRAINED_NOISE[0] else max(high - low, sigma / TRAINED_NOISE[1])
    model = shipped_denoiser(len(picture), picture.device)
    result = torch.empty_like(picture)
    for (rows, kept_rows), (columns, kept_columns) in itertools.product(*map(_tiles, picture.shape[1:])):
        # The network ignores brightness, and float32 then has digits to spare for data with an offset.
        tile = ((picture[None, :, rows, columns] - low) / unit).float()
        levels = (tile.new_full((1,), value / unit) for value in (sigma, high - low))
        clean = model.denoised(tile, *levels)[0, :, kept_rows, kept_columns].to(picture.dtype) * unit + low
        result[:, rows, columns][:, kept_rows, kept_columns] = unclipped(clean, sigma) if clipped else clean
    return result


def _tiles(size: int) -> Iterator[tuple[slice, slice]]:
    """Cut an axis into overlapping windows. Yields each window, and the part of it that is kept."""
    length = MULTIPLE * math.ceil(size / math.ceil(size / TILE) / MULTIPLE)
    for start in range(0, size, length):
        first = max(0, start - MARGIN)
        yield slice(first, start + length + MARGIN), slice(start - first, start - first + length)
