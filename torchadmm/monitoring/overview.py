"""The first cards of a run: a row for each layer of a model, the worst first."""

import numpy as np

from .canvas import BAD, FAINT, GOOD, GRID, INK, MARGIN, WIDTH, Canvas
from .trends import LayerTrends, Trend

ROWS_PER_CARD = 6
ROW_HEIGHT = 29
NAME_WIDTH = 84
COLUMN_WIDTH = 56
TREND_WIDTH = 26
TREND = "#1a73e8"
# Each figure, with its heading and its format.
COLUMNS = {
    "share_converged": ("converged", "{:.0%}"),
    "iterations": ("iterations", "{:.0f}"),
    "final_penalty": ("ρ", "{:.3g}"),
    "lambda": ("λ", "{:.3g}"),
    "share_nonzero": ("non-zero", "{:.1%}"),
}


def worst_first(layers: dict[str, LayerTrends]) -> list[str]:
    """Sort the layers' names by failures, then advice, then work, and then how dense the codes are."""

    def health(name: str) -> tuple[float, ...]:
        layer = layers[name]
        converged = 1.0 if layer.share_converged is None else layer.share_converged
        work, density = (layer.figures.get(name, Trend()).latest for name in ("iterations", "share_nonzero"))
        return converged, not layer.has_advice, -work, -density

    return sorted(layers, key=health)


def overview_cards(layers: dict[str, LayerTrends]) -> list[np.ndarray]:
    names = worst_first(layers)
    cards = []
    calls = max(layer.calls for layer in layers.values())
    for first in range(0, len(names), ROWS_PER_CARD):
        canvas = Canvas()
        shown = names[first : first + ROWS_PER_CARD]
        which = "Layers" if len(shown) == len(names) else f"Layers {first + 1} to {first + len(shown)}"
        canvas.paragraph(
            f"{which}, the worst first, with trends over {calls} call{'s' * (calls > 1)}", size=11
        )
        for column, (heading, _) in enumerate(COLUMNS.values()):
            canvas.text(_left(column), canvas.top + 2, heading, size=10)
        canvas.top += 18
        for name in shown:
            _row(canvas, name, layers[name])
        cards.append(canvas.pixels())
    return cards


def _left(column: int) -> int:
    return MARGIN + NAME_WIDTH + column * COLUMN_WIDTH


def _row(canvas: Canvas, name: str, layer: LayerTrends) -> None:
    top = canvas.top
    converged = layer.share_converged
    canvas.line([MARGIN, WIDTH - MARGIN], [top, top], GRID, 2)
    failed = converged is not None and converged < 1
    canvas.text(MARGIN, top + 2, canvas.shortened(name, NAME_WIDTH - 4, 10), BAD if failed else INK, size=10)
    if layer.has_advice:
        canvas.text(MARGIN, top + 15, "has advice", BAD, size=9)
    for column, (figure, (_, form)) in enumerate(COLUMNS.items()):
        trend = layer.figures.get(figure)
        left = _left(column)
        if trend is None:
            canvas.text(left, top + 2, "fixed" if figure == "share_converged" else "–", size=11)
            continue
        if figure == "share_converged":
            # Of the whole run, and never rounded up to all.
            share = min(trend.mean, 0.99) if failed else 1.0
            canvas.text(left, top + 2, form.format(share), BAD if failed else GOOD, size=11)
        else:
            canvas.text(left, top + 2, form.format(trend.latest), INK, size=11)
        if figure == "share_nonzero" and (asked := layer.figures.get("share_asked")):
            canvas.text(left, top + 15, f"asked {100 * asked.latest:.2g}%", FAINT, size=9)
        else:
            _trend(canvas, trend, left, top + 16)
    canvas.top += ROW_HEIGHT


def _trend(canvas: Canvas, trend: Trend, left: int, top: int) -> None:
    """Draw a figure's course, and its last value over its first. Zero is the base, so noise looks small."""
    values = np.array([*trend.points, trend.latest])
    values = values[np.isfinite(values)]
    if trend.count < 2 or len(values) < 2:
        return
    heights = values / values.max() if values.max() > 0 else values
    canvas.line(np.linspace(left, left + TREND_WIDTH, len(values)), top + 10 * (1 - heights), TREND, 2)
    if min(values[0], values[-1]) > 0 and not 0.8 < (change := values[-1] / values[0]) < 1.25:
        canvas.text(left + TREND_WIDTH + 1, top, _factor(change), FAINT, size=8)


def _factor(change: float) -> str:
    if change < 0.1:
        return f"÷{1 / change:.0f}"
    return f"×{change:.2g}" if change < 10 else f"×{change:.0f}"
