"""The high-pass filter that removes smooth shading before convolutional coding."""

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.checks import check_choice, check_count, check_number
from ..core.devices import may_read
from ..model.background import smooth_periodic


def mirrored(signals: Tensor, *spans: range) -> Tensor:
    """Take these ranges of the last axes. Past its edges, the signal is continued by its mirror image."""
    for axis, wanted in enumerate(spans, start=-len(spans)):
        size = signals.shape[axis]
        index = torch.arange(wanted.start, wanted.stop, device=signals.device) % (2 * size)
        signals = signals.index_select(axis, torch.minimum(index, 2 * size - 1 - index))
    return signals


def highpass(images: Tensor, weight: float = 5.0, padding: int = 16, *, ndim: int = 2) -> Tensor:
    """Subtract from images `(..., H, W)` their smooth part, `argmin ½‖x − image‖² + (weight/2)‖∇x‖²`.

    NaN marks a missing value. It stays NaN, and the smooth part is a weighted mean of the other values.

    Args:
        padding: The smooth part is found on the image mirrored by this many pixels.
        ndim: How many of the last axes to filter along: 1 for signals `(B, C, N)`, and 3 for volumes.
    """
    check_choice("ndim", ndim, (1, 2, 3))
    if isinstance(images, Tensor) and images.is_complex():
        return torch.complex(
            *(highpass(part, weight, padding, ndim=ndim) for part in (images.real, images.imag))
        )
    if not isinstance(images, Tensor) or not images.is_floating_point() or images.ndim < ndim:
        sizes = "length" if ndim == 1 else ", ".join(("depth", "height", "width")[-ndim:])
        raise TypeError(f"images must be a floating-point tensor of shape (..., {sizes}), as ndim is {ndim}")
    check_number("weight", weight)
    check_count("padding", padding, low=0)
    # No device transforms half precision at every size.
    precise = images.to(torch.promote_types(images.dtype, torch.float32))
    padded = mirrored(precise, *(range(-padding, n + padding) for n in images.shape[-ndim:]))
    is_missing = padded.isnan()
    if not may_read(padded) or is_missing.any():
        parts = torch.stack([padded.masked_fill(is_missing, 0.0), (~is_missing).to(padded.dtype)])
        sums, shares = smooth_periodic(parts, weight, ndim)
        smooth = sums / shares.masked_fill(is_missing, 1.0)
    else:
        smooth = smooth_periodic(padded, weight, ndim)
    return images - F.pad(smooth, [-padding] * 2 * ndim).to(images.dtype)
