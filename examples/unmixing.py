"""Separate two stains in a real slide by non-negative least squares, beside colour deconvolution.

The slide is scikit-image's `immunohistochemistry`: haematoxylin (blue) and DAB (brown). Stains add up in
optical density. There are no true amounts, so a method is judged by the density that it leaves over.
"""

import skimage
import torch
from common import parse_arguments, save_figure
from matplotlib.figure import Figure
from torch import Tensor

import torchadmm as ta


def by_deconvolution(density: Tensor, stains: Tensor) -> Tensor:
    """It inverts the matrix of the two stains and a residual colour, and cuts off negative amounts."""
    unit = torch.tensor(1e-6).log().abs()  # scikit-image's densities are in units of this.
    amounts = skimage.color.separate_stains((-density).exp().numpy(), skimage.color.hdx_from_rgb)
    return unit * torch.from_numpy(amounts[..., :2])


def by_least_squares(density: Tensor, stains: Tensor) -> Tensor:
    return ta.BPDN.from_dictionary(stains, 0.0, nonnegative=True)(density)


def main() -> None:
    arguments = parse_arguments(__doc__)
    slide = torch.from_numpy(skimage.util.img_as_float32(skimage.data.immunohistochemistry()))
    density, stains = -slide.clamp(min=1e-6).log(), torch.from_numpy(skimage.color.rgb_from_hdx[:2]).float()
    methods = {"colour deconvolution": by_deconvolution, "BPDN": by_least_squares}
    figure = Figure(figsize=(10, 5.4), layout="constrained")
    for axes, (name, unmix) in zip(figure.subplots(2, 4), methods.items(), strict=True):
        parts = unmix(density, stains)[..., None] * stains
        left = density - parts.sum(2)
        print(f"{name}: {left.norm() / density.norm():.1%} of the density is left over")
        panels = {
            name: density,
            "haematoxylin": parts[:, :, 0],
            "DAB": parts[:, :, 1],
            "left over, ×5": 5 * left.abs(),
        }
        for axis, (title, values) in zip(axes, panels.items(), strict=True):
            axis.imshow((-values).exp().clamp(max=1))
            axis.set_title(title, fontsize=10)
            axis.axis("off")
    save_figure(arguments.out / "unmixing.png", figure)


if __name__ == "__main__":
    main()
