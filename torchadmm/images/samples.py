"""The photographs that come with scikit-image, and a measure of quality."""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor


def photograph(name: str, colour: bool = False, shrink: int = 1) -> Tensor:
    """Load a photograph as `(C, H, W)` in [0, 1], averaged over blocks of `shrink` by `shrink` pixels."""
    import skimage

    pixels = skimage.util.img_as_float32(getattr(skimage.data, name)())
    if pixels.ndim == 3 and not colour:
        pixels = skimage.color.rgb2gray(pixels)
    return F.avg_pool2d(torch.from_numpy(np.atleast_3d(pixels)).permute(2, 0, 1).contiguous(), shrink)


def psnr(image: Tensor, reference: Tensor) -> float:
    """The PSNR in decibels, for images in [0, 1]. Equal images get 140 dB, about the precision of float32."""
    return -10 * F.mse_loss(image.detach().clamp(0, 1), reference).clamp(min=1e-14).log10().item()
