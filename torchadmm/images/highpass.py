"""The filter that goes before convolutional coding."""

import math

import torch
from torch import Tensor

from ..core.checks import check_count, check_number


def mirrored(images: Tensor, rows: range, columns: range) -> Tensor:
    """These rows and columns of the images, continued past their edges by symmetry."""
    for axis, wanted in ((-2, rows), (-1, columns)):
        size = images.shape[axis]
        index = torch.arange(wanted.start, wanted.stop, device=images.device) % (2 * size)
        images = images.index_select(axis, torch.minimum(index, 2 * size - 1 - index))
    return images


def highpass(images: Tensor, weight: float = 5.0, padding: int = 16) -> Tensor:
    """Subtract from images `(..., H, W)` their smooth part, `argmin ½‖x − image‖² + (weight/2)‖∇x‖²`.

    The smooth part is found on the image mirrored by `padding` pixels.
    """
    if not isinstance(images, Tensor) or not images.is_floating_point() or images.ndim < 2:
        raise TypeError("images must be a floating-point tensor of shape (..., height, width)")
    check_number("weight", weight)
    check_count("padding", padding, low=0)
    height, width = images.shape[-2:]
    padded = mirrored(images, range(-padding, height + padding), range(-padding, width + padding))
    rows = torch.fft.fftfreq(padded.shape[-2], dtype=images.dtype, device=images.device)
    columns = torch.fft.rfftfreq(padded.shape[-1], dtype=images.dtype, device=images.device)
    response = 1 + 4 * weight * ((math.pi * rows[:, None]).sin() ** 2 + (math.pi * columns).sin() ** 2)
    smooth = torch.fft.irfft2(torch.fft.rfft2(padded) / response, s=padded.shape[-2:])
    return images - smooth[..., padding : padding + height, padding : padding + width]
