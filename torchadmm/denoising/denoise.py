"""Denoising pictures of any size, in tiles."""

import itertools
import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ..core.checks import check_number
from ..images.highpass import mirrored
from ..model.devices import cpu_by_default
from .network import MULTIPLE, Denoiser
from .noise import estimate_noise, unclipped
from .weights import shipped_denoiser

TILE, MARGIN = 512, 48
# Quarter turns and shifts. The network's errors differ among them, so their mean is better than any one.
VIEWS = ((0, 0, 0), (1, 3, 3), (2, 5, 2), (3, 2, 5))
WHITE = {torch.uint8: 255, torch.uint16: 65535}


def denoise(images: Tensor, sigma: float | Tensor | None = None) -> Tensor:
    """Remove white Gaussian noise with the shipped model. It is not differentiable.

    Args:
        images: `(H, W)` or `(..., C, H, W)` with 1 or 3 channels: floats in [0, 1], `uint8` or `uint16`.
        sigma: The noise's deviation in the images' own units, as one number or one for each image.
            `None` estimates it for each.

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
    pictures, white = images.detach().reshape(-1, *images[None].shape[-3:]), WHITE.get(images.dtype, 1)
    results = torch.empty_like(pictures)
    for index, level in enumerate(_levels(sigma, len(pictures))):
        picture = pictures[index].to(
            torch.promote_types(images.dtype, torch.float32) if white == 1 else torch.float32
        )
        clean = denoise_picture(picture / white, None if level is None else level / white)[0]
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


@torch.no_grad()
@cpu_by_default()
def denoise_picture(picture: Tensor, sigma: float | None) -> tuple[Tensor, float]:
    """`picture` is `(C, H, W)`, with white at 1. Returns the result, and the noise level that was used."""
    if not picture.isfinite().all():
        raise ValueError("images holds NaN or infinity; fill those pixels in first")
    if len(picture) == 3 and picture[0].equal(picture[1]) and picture[0].equal(picture[2]):
        grey, sigma = denoise_picture(picture[:1], sigma)  # Its noise is not independent among the channels.
        return grey.repeat(3, 1, 1), sigma
    low, high = map(float, picture.aminmax())
    clipped = low >= 0 and high <= 1 and (low == 0 or high == 1)
    sigma = estimate_noise(picture, clipped) if sigma is None else sigma
    if sigma <= 1e-6 * (high - low) or high == low:
        return picture.clone(), sigma
    model, result = shipped_denoiser(len(picture), picture.device), torch.empty_like(picture)
    for (rows, kept_rows), (columns, kept_columns) in itertools.product(*map(_tiles, picture.shape[1:])):
        # The network ignores brightness, and float32 then has digits to spare for data with an offset.
        clean = (
            _mean_of_views(model, (picture[:, rows, columns] - low).float(), sigma).to(picture.dtype) + low
        )
        clean = clean[:, kept_rows, kept_columns]
        result[:, rows, columns][:, kept_rows, kept_columns] = unclipped(clean, sigma) if clipped else clean
    return result, sigma


def _tiles(size: int) -> Iterator[tuple[slice, slice]]:
    """Windows along one axis, and the part of each that is kept."""
    length = MULTIPLE * math.ceil(size / math.ceil(size / TILE) / MULTIPLE)
    for start in range(0, size, length):
        first = max(0, start - MARGIN)
        yield slice(first, start + length + MARGIN), slice(start - first, start - first + length)


def _mean_of_views(model: Denoiser, tile: Tensor, sigma: float) -> Tensor:
    total, (height, width) = torch.zeros_like(tile), tile.shape[1:]
    for turns, top, left in VIEWS:
        spans = (range(-n, size + -(size + n) % MULTIPLE) for n, size in ((top, height), (left, width)))
        view = mirrored(tile, *spans).rot90(turns, (1, 2))
        with torch.autocast("cuda" if tile.is_cuda else "cpu", enabled=False):
            clean = model(view[None], tile.new_full((1,), sigma))[0]
        total += clean.rot90(-turns, (1, 2))[:, top : top + height, left : left + width]
    return total / len(VIEWS)
