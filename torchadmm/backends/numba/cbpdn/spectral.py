"""w = (shift + G)⁻¹·b by FFT, in three stages that threads can share by rows, columns and rows again.

NumPy's FFT runs on the calling thread alone and releases the GIL. torch's would start threads of its own.
"""

from typing import Final

import numpy as np

from ....model.operators import ConvOperator
from ..layout.tiling import Tiling
from ..machinery.jit import kernel
from ..machinery.simd import at, store

Region = tuple[int, int, int, int]
"""The first and last sample, then the first and last row or column; the last ones are excluded."""

# With any other `norm`, NumPy transforms single precision in double.
NORM: Final = "ortho"


@kernel
def _divide(
    spectrum: np.ndarray,
    values: np.ndarray,
    vectors: np.ndarray,
    shifts: np.ndarray,
    rotated: np.ndarray,
    region: Region,
) -> None:
    """b ← V (shift + Λ)⁻¹ Vᴴ b at each frequency. Complex arrays come as pairs of reals."""
    first_sample, last_sample, first, last = region
    channels, n0, columns = values.shape
    count = last - first
    for sample in range(first_sample, last_sample):
        shift = at(shifts, sample)
        for row in range(n0):
            here = row * columns + first
            own = 2 * (sample * channels * n0 * columns + here)
            if channels == 1:
                for f in range(count):
                    divisor = shift + at(values, here + f)
                    store(spectrum, own + 2 * f, at(spectrum, own + 2 * f) / divisor)
                    store(spectrum, own + 2 * f + 1, at(spectrum, own + 2 * f + 1) / divisor)
                continue
            plane = 2 * n0 * columns
            for j in range(channels):
                out = 2 * j * count
                for f in range(2 * count):
                    store(rotated, out + f, 0)
                for i in range(channels):
                    v, b = (i * channels + j) * plane + 2 * here, own + i * plane
                    for f in range(count):
                        vr, vi = at(vectors, v + 2 * f), at(vectors, v + 2 * f + 1)
                        br, bi = at(spectrum, b + 2 * f), at(spectrum, b + 2 * f + 1)
                        store(rotated, out + 2 * f, at(rotated, out + 2 * f) + vr * br + vi * bi)
                        store(rotated, out + 2 * f + 1, at(rotated, out + 2 * f + 1) + vr * bi - vi * br)
                for f in range(count):
                    divisor = shift + at(values, j * n0 * columns + here + f)
                    store(rotated, out + 2 * f, at(rotated, out + 2 * f) / divisor)
                    store(rotated, out + 2 * f + 1, at(rotated, out + 2 * f + 1) / divisor)
            for i in range(channels):
                out = own + i * plane
                for f in range(2 * count):
                    store(spectrum, out + f, 0)
                for j in range(channels):
                    v, b = (i * channels + j) * plane + 2 * here, 2 * j * count
                    for f in range(count):
                        vr, vi = at(vectors, v + 2 * f), at(vectors, v + 2 * f + 1)
                        br, bi = at(rotated, b + 2 * f), at(rotated, b + 2 * f + 1)
                        store(spectrum, out + 2 * f, at(spectrum, out + 2 * f) + vr * br - vi * bi)
                        store(spectrum, out + 2 * f + 1, at(spectrum, out + 2 * f + 1) + vr * bi + vi * br)


class SpectralSolver:
    def __init__(self, operator: ConvOperator, tiling: Tiling, batch: int) -> None:
        self.n0, self.n1, self.n2 = tiling.grid
        self.dtype, channels = tiling.dtype, tiling.channels
        shape = (batch, channels, self.n0, self.n1, self.n2 // 2 + 1)
        self.spectrum = np.empty(shape, np.result_type(self.dtype, np.complex64))
        self.by_column = self.spectrum.reshape(batch, channels, self.n0, -1)
        self.columns = self.by_column.shape[3]
        values, vectors = operator.eigensystem
        self.values = np.ascontiguousarray(values.numpy()).reshape(channels, self.n0, self.columns)
        self.vectors = (
            np.empty(0, self.dtype) if vectors is None else vectors.numpy().ravel().view(self.dtype)
        )

    def transform_rows(self, planes: np.ndarray, region: Region) -> None:
        rows = np.s_[region[0] : region[1], :, region[2] : region[3]]
        part = self.spectrum[rows]
        np.fft.rfft(planes[rows][..., : self.n2], norm=NORM, out=part)
        if self.n1 > 1:
            np.fft.fft(part, axis=3, norm=NORM, out=part)

    def solve_columns(self, shifts: np.ndarray, region: Region) -> None:
        part = self.by_column[region[0] : region[1], ..., region[2] : region[3]]
        if self.n0 > 1:
            np.fft.fft(part, axis=2, norm=NORM, out=part)
        rotated = np.empty(2 * part.shape[1] * part.shape[3], self.dtype)
        _divide(self.by_column.view(self.dtype), self.values, self.vectors, shifts, rotated, region)
        if self.n0 > 1:
            np.fft.ifft(part, axis=2, norm=NORM, out=part)

    def restore_rows(self, planes: np.ndarray, region: Region) -> None:
        rows = np.s_[region[0] : region[1], :, region[2] : region[3]]
        part = self.spectrum[rows]
        if self.n1 > 1:
            np.fft.ifft(part, axis=3, norm=NORM, out=part)
        np.fft.irfft(part, self.n2, norm=NORM, out=planes[rows][..., : self.n2])

    def solve(self, planes: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        """All three stages on this thread."""
        result, rows = np.zeros_like(planes), (0, len(planes), 0, self.n0)
        self.transform_rows(planes, rows)
        self.solve_columns(shifts, (0, len(planes), 0, self.columns))
        self.restore_rows(result, rows)
        return result
