"""What the examples share: arguments, photographs and pictures."""

import argparse
from pathlib import Path

import numpy as np
import skimage
import torch
import torch.nn.functional as F
from matplotlib.figure import Figure
from torch import Tensor


def parse_arguments(description: str | None, **choices: tuple[str, ...]) -> argparse.Namespace:
    """Each of `choices` is a further option, whose default is its first value."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--out", type=Path, default=Path("output"), help="the folder for the picture")
    parser.add_argument("--quick", action="store_true", help="a short form, whose figures mean little")
    parser.add_argument("--seed", type=int, default=0, help="for all random draws (default: 0)")
    for name, values in choices.items():
        parser.add_argument(f"--{name}", choices=values, default=values[0], help="default: %(default)s")
    arguments = parser.parse_args()
    torch.manual_seed(arguments.seed)
    return arguments


def photograph(name: str, shrink: int = 1) -> Tensor:
    """One of scikit-image's, in grey: `(1, H, W)` in [0, 1], averaged over blocks of `shrink` pixels."""
    pixels = skimage.util.img_as_float32(getattr(skimage.data, name)())
    grey = skimage.color.rgb2gray(pixels) if pixels.ndim == 3 else pixels
    return F.avg_pool2d(torch.from_numpy(grey)[None], shrink)


def psnr(image: Tensor, clean: Tensor) -> float:
    return skimage.metrics.peak_signal_noise_ratio(
        clean.numpy(), np.clip(image.detach().numpy(), 0, 1), data_range=1
    )


def save_pictures(path: Path, rows: list[dict[str, Tensor]]) -> None:
    """Rows of grey images in [0, 1], by title."""
    figure = Figure(figsize=(3 * len(rows[0]), 3.2 * len(rows)), layout="constrained")
    for axes, row in zip(figure.subplots(len(rows), len(rows[0]), squeeze=False), rows, strict=True):
        for axis, (title, image) in zip(axes, row.items(), strict=True):
            axis.imshow(image.detach().squeeze().numpy(), cmap="gray", vmin=0, vmax=1)
            axis.set_title(title, fontsize=10)
            axis.axis("off")
    save_figure(path, figure)


def save_figure(path: Path, figure: Figure) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)
    print(f"Wrote {path}")
