"""A picture in memory, whatever file it came from."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ..files.units import PictureUnits
from ..files.value_range import ValueRange
from .extras import Extras


class Picture(NamedTuple):
    pixels: Tensor
    """float32 `(1 or 3, H, W)` in [0, 1], and NaN where the file has no value, or `units` leaves it out.

    Measurements that are read as stored are in float64, and their extreme values lie outside that range.
    """
    bit_depth: int
    alpha: Tensor | None = None
    extras: Extras = Extras()
    bands: Tensor | None = None
    """Further channels that are neither colour nor opacity, on the scale of the pixels."""
    value_range: ValueRange | None = None
    """What 0 and 1 stand for, unless the file holds plain bits, bytes or 16-bit levels."""
    layout: Any = None
    """From a TIFF: what it takes to write the page again."""
    is_converted: bool = False
    """Whether its colours went to sRGB, so that the pixels are not the file's own numbers."""
    units: PictureUnits | None = None
    """For coding: how to get the file's values from the pixels, unless those are its plain levels."""
    white: float = 1.0
    """For coding: the largest pixel that the bits in use can hold."""

    @property
    def steps(self) -> float:
        """The number of steps from 0 to 1 in the picture's own type. It is zero for floats."""
        return 2**self.bit_depth - 1 if self.value_range is None else self.value_range.steps

    def psnr(self, decoded: Tensor) -> float:
        """The quality of `decoded` once it has the picture's own type, over the pixels that are coded.

        Where the channels have ranges of their own, it is that of the worst channel.
        """
        if (units := self.units) is None:
            errors = (decoded.clamp(0, 1).mul_(self.steps).round_().div_(self.steps) - self.pixels).square_()
            error = float(errors.mean())
        else:
            misfit = units.to_pixels(units.to_values(decoded.numpy())) - self.pixels.numpy()
            axes = (1, 2) if len(set(units.ranges)) > 1 else None
            sums = np.nansum(np.square(misfit), axes)
            error = float(np.max(sums / np.maximum((~units.left_out).sum(axes), 1)))
        return -10 * math.log10(max(error / self.white**2, 1e-14))


def bits_for(level: int) -> int:
    """The bits that a 16-bit picture with this largest level uses. Cameras put 8 to 14 into such files."""
    return next(bits for bits in (8, 10, 12, 14, 16) if level < 2**bits)


def upright(values: np.ndarray, orientation: int) -> np.ndarray:
    """Turn `(H, W, C)` values as the orientation tag of TIFF and EXIF asks."""
    if orientation in (5, 6, 7, 8):
        values = values.swapaxes(0, 1)
    down = -1 if orientation in (3, 4, 7, 8) else 1
    across = -1 if orientation in (2, 3, 6, 7) else 1
    return np.ascontiguousarray(values[::down, ::across])


def channels_first(values: np.ndarray) -> Tensor:
    """Make a contiguous `(C, H, W)` tensor of `(H, W, C)` values."""
    return torch.from_numpy(values).permute(2, 0, 1).contiguous()


def filled(pixels: Tensor) -> Tensor:
    """Replace each NaN of `(C, H, W)` pixels by a smooth mean of what lies around it."""
    missing = pixels.isnan()
    if not missing.any():
        return pixels
    if max(pixels.shape[1:]) == 1:
        return pixels.nan_to_num()
    sums, counts = (
        F.avg_pool2d(t, 2, ceil_mode=True) for t in (pixels.nan_to_num(), (~missing).to(pixels.dtype))
    )
    coarse = F.interpolate(filled(sums / counts)[None], pixels.shape[1:], mode="bilinear")[0]
    return torch.where(missing, coarse, pixels)
