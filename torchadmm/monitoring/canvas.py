"""Draws text and small charts on a picture with Pillow, which takes milliseconds."""

import math
from functools import cache
from importlib.metadata import distribution
from typing import Any, NamedTuple

import numpy as np
from PIL import Image, ImageDraw, ImageFont

# The room in a card of TensorBoard's grid, which scales pictures coarsely. Drawing larger smooths the lines.
WIDTH = 372
HEIGHT = 216
ZOOM = 2
LEFT = 52
RIGHT = WIDTH - 12
MARGIN = 8
INK = "#202124"
FAINT = "#5f6368"
GRID = "#e3e5e8"
GOOD = "#137333"
BAD = "#c5221f"
# Pillow's own font has no Greek and no accents. This one is wide, so it is drawn a little smaller.
FONT = "matplotlib/mpl-data/fonts/ttf/DejaVuSans.ttf"
FONT_SCALE = 0.9


class Line(NamedTuple):
    name: str
    colour: str
    values: np.ndarray
    band: tuple[np.ndarray, np.ndarray] | None = None


@cache
def _font(size: int) -> Any:
    return ImageFont.truetype(str(distribution("matplotlib").locate_file(FONT)), ZOOM * FONT_SCALE * size)


class Canvas:
    """One card of TensorBoard's grid, which is filled from the top down."""

    def __init__(self) -> None:
        self.image = Image.new("RGB", (ZOOM * WIDTH, ZOOM * HEIGHT), "white")
        self.draw = ImageDraw.Draw(self.image, "RGBA")
        self.top = 0

    def pixels(self) -> np.ndarray:
        return np.array(self.image.reduce(ZOOM))

    def text(
        self, x: float, y: float, text: str, colour: str = FAINT, anchor: str = "la", size: int = 12
    ) -> None:
        self.draw.text((ZOOM * x, ZOOM * y), text, colour, _font(size), anchor)

    def line(self, xs: Any, ys: Any, colour: str, width: int) -> None:
        self.draw.line((ZOOM * np.column_stack([xs, ys])).ravel().tolist(), colour, width)

    def shortened(self, text: str, width: float, size: int) -> str:
        """Cut the middle out of a text that is too wide. Its ends tell layers and files apart."""
        short = text
        kept = len(text) // 2
        while _font(size).getlength(short) > ZOOM * width:
            kept -= 1
            short = f"{text[: kept + 1]}…{text[len(text) - kept :]}"
        return short

    def paragraph(self, text: str, colour: str = INK, size: int = 12) -> None:
        lines = [""]
        for whole in text.encode(errors="backslashreplace").decode().split():
            word = self.shortened(whole, WIDTH - 2 * MARGIN, size)
            if lines[-1] and _font(size).getlength(f"{lines[-1]} {word}") > ZOOM * (WIDTH - 2 * MARGIN):
                lines.append("")
            lines[-1] = f"{lines[-1]} {word}".strip()
        for line in lines:
            full = self.top > HEIGHT - 2 * size - 6
            if self.top <= HEIGHT - size - 3:
                self.text(
                    MARGIN, self.top, "... the Text tab has the rest" if full else line, colour, size=size
                )
            self.top += size + 2
        self.top += 2

    def chart(self, title: str, lines: list[Line], bottom: int, logarithmic: bool = True) -> None:
        """Draw lines against the iterations, from the last thing drawn down to `bottom`."""
        self.text(MARGIN, self.top, title)
        x = RIGHT
        for line in reversed([line for line in lines if line.name]):
            self.text(x, self.top, line.name, line.colour, "ra")
            x -= _font(12).getlength(line.name) / ZOOM + 9
        top = self.top + 21
        count = len(lines[0].values)
        every = np.concatenate([values for line in lines for values in (line.values, *(line.band or ()))])
        levels, labels = (_decades if logarithmic else _counts)(every[np.isfinite(every)])
        across = np.linspace(LEFT, RIGHT, count) if count > 1 else np.array([(LEFT + RIGHT) / 2])

        def height(values: np.ndarray) -> np.ndarray:
            scaled = np.log10(values.clip(1e-300)) if logarithmic else values
            return np.interp(scaled, levels[[0, -1]], [bottom, top])

        for y, label in zip(np.linspace(bottom, top, len(levels)), labels, strict=True):
            self.line([LEFT, RIGHT], [y, y], GRID, 2)
            self.text(LEFT - 5, y, label, anchor="rm")
        for line in lines:
            if not (seen := np.isfinite(line.values)).any():
                continue
            xs = across[seen]
            ys = height(line.values[seen])
            if line.band is not None and len(xs) > 1:
                low, high = (np.where(np.isfinite(edge), edge, line.values)[seen] for edge in line.band)
                outline = np.column_stack(
                    [np.r_[xs, xs[::-1]], height(np.r_[np.fmin(low, line.values[seen]), high[::-1]])]
                )
                self.draw.polygon((ZOOM * outline).ravel().tolist(), f"{line.colour}30")
            self.line(xs, ys, line.colour, 4)
            self.draw.circle((ZOOM * xs[-1], ZOOM * ys[-1]), 5, line.colour)
        self.top = bottom + 7

    def iteration_axis(self, count: int, name: str) -> None:
        for x, text, anchor in (
            (LEFT, "1", "la"),
            ((LEFT + RIGHT) / 2, name, "ma"),
            (RIGHT, str(count), "ra"),
        ):
            self.text(x, self.top - 4, text, anchor=anchor)
        self.top += 14


def _decades(values: np.ndarray) -> tuple[np.ndarray, list[str]]:
    positive = values[values > 0] if (values > 0).any() else np.ones(1)
    high = math.ceil(math.log10(positive.max()) + 1e-6)
    low = max(math.floor(math.log10(positive.min()) - 1e-6), high - 16)
    step = math.ceil((high - low) / 4)
    levels = np.arange(low, high + step, step)
    return levels, [f"{10.0**level:g}" if -3 <= level <= 3 else f"1e{level}" for level in levels]


def _counts(values: np.ndarray) -> tuple[np.ndarray, list[str]]:
    levels = np.array([0, max(1, int(values.max()))])
    return levels, [str(level) for level in levels]
