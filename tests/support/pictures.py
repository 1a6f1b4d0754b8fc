"""Small picture files, and the command line."""

import csv

import numpy as np
from PIL import Image

from torchadmm.cli import main
from torchadmm.images.samples import photograph


def pixels(height=24, width=32, colour=False, seed=0):
    """uint8, from a photograph."""
    image = photograph("astronaut", colour, shrink=2)[:, 20 + seed :, 80 + seed :][:, :height, :width]
    return (255 * image).round().byte().permute(1, 2, 0).squeeze(2).numpy()


def save(path, values=None, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(pixels() if values is None else values).save(path, **options)
    return path


def run(*arguments):
    return main([str(argument) for argument in arguments])


def report(folder):
    with (folder / "report.csv").open(encoding="utf-8-sig", newline="") as file:
        return {row["file"]: row for row in csv.DictReader(file)}


def rewrite(path, **changes):
    with np.load(path) as arrays:
        content = dict(arrays) | changes
    np.savez(path, **content)


def decibels(a, b, white=255):
    return -10 * np.log10(np.mean((np.asarray(a, float) / white - np.asarray(b, float) / white) ** 2))
