"""Sparse coding as a step of a `torchvision.transforms.v2` pipeline."""

from typing import Any

import torch
from PIL import Image
from torch import Tensor
from torchvision import tv_tensors
from torchvision.transforms import v2

from .files.dictionary import default_dictionary
from .images.highpass import highpass as remove_smooth_part
from .layers.cbpdn import CBPDN


def _shipped(channels: int) -> CBPDN:
    return CBPDN.from_dictionary(default_dictionary(channels), 0.05)


class SparseCode(v2.Transform):
    """Replace each picture by its codes, `(..., filters, H, W)`. Labels, boxes and masks pass through.

    It takes PIL pictures, integer tensors, and float tensors in [0, 1].

    Args:
        layer: The coder. `None` is the shipped colour filters. Colour filters code a grey picture as three
            equal channels, so that its codes are comparable with a colour picture's.
        lmbda: `None` is the layer's own, or 0.05 for the shipped filters.
        highpass: Code `ta.highpass(picture)`.
    """

    _transformed_types = (Image.Image, tv_tensors.Image, tv_tensors.Video, lambda x: type(x) is Tensor)

    def __init__(self, layer: CBPDN | None = None, lmbda: float | None = None, highpass: bool = True) -> None:
        super().__init__()
        if layer is not None and not isinstance(layer, CBPDN):
            raise TypeError(f"layer is {layer!r}; pass a ta.CBPDN, or lmbda= for the shipped filters")
        self.layers = torch.nn.ModuleList([_shipped(3) if layer is None else layer])
        self.lmbda = lmbda
        self.highpass = highpass

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        """Open a stored model that has grey filters for grey pictures, before its colour ones."""
        if f"{prefix}layers.1.weight" in state_dict and len(self.layers) == 1:
            self.layers.insert(0, _shipped(1).to(next(self.parameters()).device))
        super()._load_from_state_dict(state_dict, prefix, *rest)

    @torch.no_grad()
    def transform(self, inpt: Any, params: dict[str, Any]) -> Tensor:
        if isinstance(inpt, Image.Image) and inpt.mode in ("P", "PA", "RGBA", "CMYK", "YCbCr"):
            inpt = inpt.convert("RGB")
        pixels = v2.functional.to_dtype(v2.functional.to_image(inpt), torch.float32, scale=True).as_subclass(
            Tensor
        )
        layer: Any = next(
            (each for each in self.layers if each.in_channels == pixels.shape[-3]), self.layers[0]
        )
        batch = pixels.reshape(-1, *pixels.shape[-3:]).to(layer.weight.device)
        batch = batch.expand(-1, 3, -1, -1) if (batch.shape[1], layer.in_channels) == (1, 3) else batch
        codes = layer(remove_smooth_part(batch) if self.highpass else batch, self.lmbda)
        return codes.reshape(*pixels.shape[:-3], *codes.shape[1:])
