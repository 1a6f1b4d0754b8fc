"""Synthetic pictures of overlapping shapes. They have the edges and stripes that a few photographs lack."""

import numpy as np
from PIL import Image, ImageDraw, ImageFilter

OVERSAMPLING = 3


def dead_leaves(random: np.random.Generator, palette: np.ndarray, side: int) -> Image.Image:
    """`palette` has an RGB colour in each row."""
    size = side * OVERSAMPLING
    picture = Image.new("RGB", (size, size), tuple(palette[0]))
    draw, smallest, tilt = ImageDraw.Draw(picture), random.uniform(4, 25), random.normal(0, 0.1)
    for radius in (smallest / np.sqrt(random.random(int(1.2 * (size / smallest) ** 2 / 12)))).clip(
        max=size / 3
    ):
        colour, centre = tuple(palette[random.integers(len(palette))]), random.uniform(0, size, 2)
        angle = tilt + np.pi / 2 * random.integers(2) if random.random() < 0.5 else random.uniform(0, np.pi)
        along, across = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
        kind = random.random()
        if kind < 0.45:
            draw.ellipse([*(centre - radius), *(centre + radius)], colour)
            continue
        length, width, count = radius * random.uniform(1, 5), radius * random.uniform(0.05, 1), 1
        if kind > 0.88:
            width, count = random.uniform(2, 9), int(random.integers(3, 14))
        for stripe in centre + np.arange(count)[:, None] * across * width * random.uniform(3, 6):
            corners = [
                stripe + a * length * along + b * width * across
                for a, b in ((1, 1), (1, -1), (-1, -1), (-1, 1))
            ]
            draw.polygon([tuple(corner) for corner in corners], colour)
    return picture.filter(ImageFilter.GaussianBlur(random.uniform(0, 2.5))).resize(
        (side, side), Image.Resampling.LANCZOS
    )
