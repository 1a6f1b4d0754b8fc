"""A picture in memory, whatever file it came from."""

from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ..files.value_range import ValueRange
from .extras import Extras


class Picture(NamedTuple):
    pixels: Tensor
    """float32 `(1 or 3, H, W)` in [0, 1], and NaN where the file has no value.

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

    @property
    def bits_in_use(self) -> int:
        """Cameras and microscopes put 8 to 14 bits into 16-bit files."""
        if self.bit_depth < 16 or self.value_range is not None:
            return self.bit_depth
        peak = max(float(part.nan_to_num().max()) for part in (self.pixels, self.bands) if part is not None)
        return next(bits for bits in (8, 10, 12, 14, 16) if bits >= round(peak * 65535).bit_length())

    @property
    def white(self) -> float:
        """The largest value that the bits in use can hold."""
        return (2**self.bits_in_use - 1) / (2**self.bit_depth - 1)

    @property
    def steps(self) -> float:
        """From 0 to 1, in the picture's own type. Floats have none."""
        return 2**self.bit_depth - 1 if self.value_range is None else self.value_range.steps

    def rounded(self, pixels: Tensor) -> Tensor:
        """In place, to what a file of the picture's own type would hold."""
        pixels.clamp_(0, 1)
        if (units := self.value_range) is None:
            return pixels.mul_(self.steps).round_().div_(self.steps)
        return pixels.copy_(torch.from_numpy(units.to_pixels(units.to_values(pixels.cpu().numpy()))))


def upright(values: np.ndarray, orientation: int) -> np.ndarray:
    """`(H, W, C)` as the orientation tag of TIFF and EXIF asks."""
    if orientation in (5, 6, 7, 8):
        values = values.swapaxes(0, 1)
    down, across = -1 if orientation in (3, 4, 7, 8) else 1, -1 if orientation in (2, 3, 6, 7) else 1
    return np.ascontiguousarray(values[::down, ::across])


def filled(pixels: Tensor) -> Tensor:
    """`(C, H, W)` with each NaN replaced by a smooth mean of what lies around it."""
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
