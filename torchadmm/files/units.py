"""How a picture's own values map to the pixels that are coded, and back."""

import math
from typing import NamedTuple

import numpy as np

from .value_range import ValueRange, is_missing, usual_range

# Each channel gets its own range if one spans less than this share of their joint range.
UNLIKE = 0.25


class PictureUnits(NamedTuple):
    ranges: tuple[ValueRange, ...]
    """What 0 and 1 stand for in each channel."""
    left_out: np.ndarray
    """Boolean `(channels, H, W)`: the missing and the extreme pixels, which are not coded."""
    exact: np.ndarray
    """The values of those pixels."""
    fits_png: bool = False
    """Whether the values are the levels of an ordinary 16-bit picture."""

    def view(self, values: np.ndarray) -> np.ndarray:
        """Scale `(channels, H, W)` values to their ranges. Missing ones become NaN."""
        return np.stack(list(map(ValueRange.to_pixels, self.ranges, values)))

    def to_pixels(self, values: np.ndarray) -> np.ndarray:
        """The `view` in float32, with NaN for all that is left out."""
        return np.where(self.left_out, np.nan, self.view(values)).astype(np.float32)

    def to_values(self, pixels: np.ndarray) -> np.ndarray:
        """The inverse of `to_pixels`, in the picture's own type."""
        values = np.stack(list(map(ValueRange.to_values, self.ranges, pixels.clip(0, 1))))
        values[self.left_out] = self.exact
        return values


def fit_units(values: np.ndarray, spans: np.ndarray, joint: ValueRange, top: float) -> PictureUnits:
    """Choose the ranges of `(channels, H, W)` values that have these `channel_spans`.

    Channels with like spans share the range `joint`, and their values above `top` are left out.
    """
    widths = spans[:, 1] - spans[:, 0]
    ranges = (joint,) * len(values)
    limits = np.array([[joint.low, top]])
    if ((widths > 0) & (widths < UNLIKE * (spans[:, 1].max() - spans[:, 0].min()))).any():
        ranges = tuple(
            ValueRange.spanning(values.dtype, low, high, joint.no_data) for low, high in spans.tolist()
        )
        # A constant channel has no scale for an error, so all of it is left out.
        limits = np.where(widths[:, None] > 0, spans, math.inf)
    low, high = limits.T[..., None, None]
    left_out = is_missing(values, joint.no_data) | (values < low) | (values > high)
    return PictureUnits(ranges, left_out, values[left_out])


def channel_spans(values: np.ndarray, no_data: float | None) -> np.ndarray:
    """Each channel's least and largest value, without missing and extreme ones: `(channels, 2)`."""
    return np.array([_span(plane[~is_missing(plane, no_data)].astype(np.float64)) for plane in values])


def _span(values: np.ndarray) -> tuple[float, float]:
    """The `usual_range` of the values, less any end that lies further from the rest than the rest span."""
    if not values.size:
        return math.inf, -math.inf
    low, high = usual_range(values)
    inner = values[(values > low) & (values < high)]
    if inner.size and (width := np.ptp(inner)):
        low = inner.min() if inner.min() - low > width else low
        high = inner.max() if high - inner.max() > width else high
    return low, high
