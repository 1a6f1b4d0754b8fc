"""The units of a picture that holds measurements: signed, floating-point, or of an unusual depth."""

import math
import re
from typing import NamedTuple

import numpy as np

DTYPE = re.compile(r"u?int(8|16|32|64)|float(16|32|64)")
# Floats in [0, 1] that reach this are taken for an ordinary picture, whose white is 1.
LEAST_WHITE = 0.1
# Values are extreme if they lie this many times the bulk's width from it. The bulk lacks each tail.
FAR = 5
TAIL = 0.005
MOST_SAMPLES = 1 << 18


class ValueRange(NamedTuple):
    """Pixels in [0, 1] stand for values of this type from `low` to `high`."""

    dtype: str
    low: float
    high: float
    no_data: float | None = None
    """The value that marks a missing pixel, if that is not NaN."""

    @classmethod
    def spanning(cls, dtype: np.dtype, low: float, high: float, no_data: float | None) -> "ValueRange":
        """The range for values from `low` to `high`. If there are no values, `low` is above `high`."""
        if low > high or (dtype.kind == "f" and low >= 0 and LEAST_WHITE <= high <= 1):
            low = 0.0
            high = 1.0
        return cls(dtype.name, low, high if high > low else low + max(1.0, abs(low)), no_data)

    @property
    def is_sound(self) -> bool:
        """Whether the fields, which may come from a file, have the right types and a finite span."""
        return (
            DTYPE.fullmatch(self.dtype) is not None
            and type(self.low) is type(self.high) is float
            and 0 < self.high - self.low < math.inf
            and isinstance(self.no_data, float | None)
        )

    @property
    def steps(self) -> float:
        """The number of steps from the least value to the largest. It is zero for floats."""
        return 0.0 if self.dtype.startswith("float") else self.high - self.low

    def to_pixels(self, values: np.ndarray) -> np.ndarray:
        """Scale values to the range, in float64. Missing ones become NaN."""
        with np.errstate(over="ignore"):
            pixels = (values.astype(np.float64) - self.low) / (self.high - self.low)
        pixels[is_missing(values, self.no_data) | np.isinf(pixels)] = np.nan
        return pixels

    def to_values(self, pixels: np.ndarray) -> np.ndarray:
        """Undo `to_pixels`. A valid pixel that would land on the no-data value gets the nearest other."""
        missing = np.isnan(pixels)
        exact = np.nan_to_num(pixels.astype(np.float64)) * (self.high - self.low) + self.low
        if self.steps:
            limits = np.iinfo(self.dtype)
            least = float(limits.min)
            most = np.floor(np.nextafter(limits.max + 1.0, 0))
        else:
            most = float(np.finfo(self.dtype).max)
            least = -most
        values = (np.rint(exact) if self.steps else exact).clip(least, most).astype(self.dtype)
        if self.no_data is not None and (clash := is_missing(values, self.no_data) & ~missing).any():
            goes_up = (self.no_data <= self.low) | (
                (exact[clash] >= self.no_data) & (self.no_data < self.high)
            )
            way = np.where(goes_up, np.inf, -np.inf)
            near = values[clash]
            values[clash] = near + np.sign(way) if self.steps else np.nextafter(near, way.astype(self.dtype))
        usual_mark = 0.0 if self.steps else np.nan
        values[missing] = np.clip(usual_mark if self.no_data is None else self.no_data, least, most)
        return values

    def __str__(self) -> str:
        return f"{self.dtype} from {self.low:.6g} to {self.high:.6g}"


def is_missing(values: np.ndarray, no_data: float | None) -> np.ndarray:
    missing = ~np.isfinite(values)
    if no_data is None:
        return missing
    if values.dtype.kind == "f" and abs(no_data) > (edge := (1 - 1e-5) * float(np.finfo(values.dtype).max)):
        return missing | (np.sign(no_data) * values > edge)  # Tags round the type's limit to six digits.
    return missing | (values == no_data)


def usual_range(values: np.ndarray) -> tuple[float, float]:
    """The least and the largest of these finite values, without padding and a few extreme ones."""
    low = values.min()
    high = values.max()
    inner = values[(values > low) & (values < high)]
    if inner.size:
        first, last = np.quantile(
            inner[:: 1 + inner.size // MOST_SAMPLES].astype(np.float64), [TAIL, 1 - TAIL]
        )
        if (reach := FAR * (last - first)) > 0:
            usual = values[(values >= first - reach) & (values <= last + reach)]
            low = usual.min()
            high = usual.max()
    return float(low), float(high)
