"""What the examples share: arguments, photographs and pictures."""

import argparse
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor

from torchadmm.images.samples import photograph, psnr

__all__ = ["parse_arguments", "photograph", "psnr", "save_figure", "save_pictures"]


def parse_arguments(description: str | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--out", type=Path, default=Path("output"), help="the folder for the picture")
    parser.add_argument("--quick", action="store_true", help="a short form, whose figures mean little")
    torch.manual_seed(0)
    return parser.parse_args()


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
