"""The units of a picture that holds measurements: signed, floating-point, or of an unusual depth."""

import math
from typing import NamedTuple

import numpy as np

DTYPES = (
    "int8",
    "int16",
    "int32",
    "int64",
    "uint8",
    "uint16",
    "uint32",
    "uint64",
    "float16",
    "float32",
    "float64",
)
# Floats in [0, 1] that reach this are taken for an ordinary picture, whose white is 1.
LEAST_WHITE = 0.1


class ValueRange(NamedTuple):
    """Pixels in [0, 1] stand for values of this type from `low` to `high`."""

    dtype: str
    low: float
    high: float
    no_data: float | None = None
    """The value that marks a missing pixel, if that is not NaN."""

    @classmethod
    def spanning(cls, dtype: np.dtype, low: float, high: float, no_data: float | None) -> "ValueRange":
        """Without any values, `low` is above `high`."""
        if low > high or (dtype.kind == "f" and low >= 0 and LEAST_WHITE <= high <= 1):
            low, high = 0.0, 1.0
        return cls(dtype.name, low, high if high > low else low + max(1.0, abs(low)), no_data)

    @property
    def is_sound(self) -> bool:
        if self.dtype not in DTYPES or not all(type(end) is float for end in (self.low, self.high)):
            return False
        return (
            self.low < self.high
            and math.isfinite(self.high - self.low)
            and type(self.no_data) in (float, type(None))
        )

    @property
    def steps(self) -> float:
        """From the least value to the largest. Floats have none."""
        return 0.0 if self.dtype.startswith("float") else self.high - self.low

    def to_pixels(self, values: np.ndarray) -> np.ndarray:
        pixels = ((values.astype(np.float64) - self.low) / (self.high - self.low)).astype(np.float32)
        pixels[is_missing(values, self.no_data)] = np.nan
        return pixels

    def to_values(self, pixels: np.ndarray) -> np.ndarray:
        values = pixels.astype(np.float64).clip(0, 1) * (self.high - self.low) + self.low
        if self.no_data is not None or self.steps:
            values[np.isnan(pixels)] = self.no_data or 0.0
        if self.steps:
            limits = np.iinfo(self.dtype)
            values = np.rint(values).clip(limits.min, np.nextafter(limits.max + 1.0, 0))
        return values.astype(self.dtype)

    def __str__(self) -> str:
        return f"{self.dtype} from {self.low:.6g} to {self.high:.6g}"


def is_missing(values: np.ndarray, no_data: float | None) -> np.ndarray:
    missing = ~np.isfinite(values)
    return missing if no_data is None else missing | (values == no_data)
