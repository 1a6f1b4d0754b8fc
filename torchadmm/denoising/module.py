"""The shipped denoiser as a differentiable module."""

import copy

import torch
from torch import Tensor, nn

from ..core.checks import check_choice, check_number
from ..core.devices import is_traced, is_transformed
from ..layers.inputs import check_real_tensor
from .denoise import check_units
from .weights import SHIPPED, shipped_denoiser

# Pictures are divided by their noise level, which follows their range. That of a flat one counts as this.
LEAST_SPREAD = 1e-4


class Denoiser(nn.Module):
    """The shipped model, for plug-and-play and unfolded solvers. It is frozen until `requires_grad_()`.

    It is `torchadmm.denoise` without the tiles, the estimate of the noise and the care for clipped pixels.

    Args:
        channels: 1 for grey pictures, or 3 for RGB.
    """

    def __init__(self, channels: int = 1) -> None:
        super().__init__()
        check_choice("channels", channels, tuple(SHIPPED))
        self.channels = channels
        self.cascade = copy.deepcopy(shipped_denoiser(channels, torch.device("cpu")))

    def forward(self, pictures: Tensor, sigma: float | Tensor) -> Tensor:
        """Remove white noise. Gradients reach both arguments.

        Args:
            pictures: `(..., channels, H, W)` of any size, with white at 1.
            sigma: The noise's deviation: one number, or one for each picture.
        """
        check_real_tensor("pictures", pictures)
        if pictures.ndim < 3 or pictures.shape[-3] != self.channels:
            raise ValueError(f"pictures has shape {tuple(pictures.shape)}; pass (..., {self.channels}, H, W)")
        if not pictures.numel():
            return pictures.clone()
        batch = pictures.reshape(-1, *pictures.shape[-3:]).to(
            torch.promote_types(pictures.dtype, torch.float32)
        )
        levels = _levels(sigma, batch)
        if not (is_traced() or is_transformed()):
            check_units(batch, sigma.amax().item() if isinstance(sigma, Tensor) else sigma)
        # The network ignores brightness, and float32 then has digits to spare for a small sigma.
        level = batch.mean((1, 2, 3), keepdim=True)
        spread = (batch.amax((1, 2, 3)) - batch.amin((1, 2, 3))).clamp(min=LEAST_SPREAD)
        clean = self.cascade.denoised(batch - level, levels, spread)
        return (clean + level).to(pictures.dtype).reshape(pictures.shape)

    def extra_repr(self) -> str:
        return f"channels={self.channels}"


def _levels(sigma: float | Tensor, batch: Tensor) -> Tensor:
    if not isinstance(sigma, Tensor):
        check_number("sigma", sigma)
        return batch.new_full((len(batch),), sigma)
    if sigma.numel() not in (1, len(batch)):
        raise ValueError(
            f"sigma has {sigma.numel()} values for {len(batch)} pictures; pass one, or one for each"
        )
    return sigma.to(batch).flatten().clamp(min=0).expand(len(batch)).contiguous()
