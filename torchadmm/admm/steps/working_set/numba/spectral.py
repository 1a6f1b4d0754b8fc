"""w = (shift + G)⁻¹·b by FFT, in three stages that threads can share by rows, columns and rows again.

Columns come in strips, each as wide as one vector of complex numbers.
NumPy's FFT runs on the calling thread alone and releases the GIL. torch's would start threads of its own.
"""

from typing import Final

import numpy as np
import torch
import torch.nn.functional as F

from .....kernels.numba.jit import kernel
from .....kernels.numba.simd import aligned_zeros, at, complex_product, lanes, load, splat, store
from .....linalg.numba.layout.tiling import Tiling
from .....model.operators import ConvOperator

Region = tuple[int, int, int, int]
"""The first and last sample, then the first and last row or strip; the last ones are excluded."""

# With any other `norm`, NumPy transforms single precision in double.
NORM: Final = "ortho"


@kernel
def _divide(
    spectrum: np.ndarray, eigen: np.ndarray, shifts: np.ndarray, rotated: np.ndarray, region: Region
) -> None:
    """b ← V (shift + Λ)⁻¹ Vᴴ b at each frequency. Complex arrays come as pairs of reals."""
    first_sample, last_sample, first, last = region
    n0, strips, channels, entries, _ = eigen.shape
    width = lanes(spectrum)
    plane = n0 * strips * width
    for sample in range(first_sample, last_sample):
        shift = at(shifts, sample)
        for row in range(n0):
            for strip in range(row * strips + first, row * strips + last):
                b = sample * channels * plane + strip * width
                own = strip * channels * entries * width
                if channels == 1:
                    store(spectrum, b, load(spectrum, b) / (shift + load(eigen, own)))
                    continue
                for j in range(channels):
                    value = own + j * entries * width
                    sums = splat(spectrum, 0)
                    for i in range(channels):
                        v = load(eigen, value + (1 + i) * width)
                        sums += complex_product(v, load(spectrum, b + i * plane), -1)
                    store(rotated, j * width, sums / (shift + load(eigen, value)))
                for i in range(channels):
                    sums = splat(spectrum, 0)
                    for j in range(channels):
                        v = load(eigen, own + (j * entries + 1 + i) * width)
                        sums += complex_product(v, load(rotated, j * width), 1)
                    store(spectrum, b + i * plane, sums)


def _in_strips(operator: ConvOperator, n0: int, width: int) -> np.ndarray:
    """`(rows, strips, C, entries, 2·width)`: each eigenvalue, in both lanes of a pair, then its vector."""
    values, vectors = operator.eigensystem
    table = torch.complex(values, values)[None]
    if vectors is not None:
        table = torch.cat([table, vectors])
    table = table.reshape(*table.shape[:2], n0, -1)
    table = F.pad(table, (0, -table.shape[3] % width)).unflatten(3, (-1, width))
    return torch.view_as_real(table.permute(2, 3, 1, 0, 4).contiguous()).flatten(4).numpy()


class SpectralSolver:
    """The three stages, and the spectrum that they share."""

    def __init__(self, operator: ConvOperator, tiling: Tiling, batch: int) -> None:
        self.n0, self.n1, self.n2 = tiling.grid
        self.dtype = tiling.dtype
        self.width = tiling.lanes // 2
        self.eigen = _in_strips(operator, self.n0, self.width)
        self.strips = self.eigen.shape[1]
        half = self.n2 // 2 + 1
        rows = (batch, tiling.channels, self.n0)
        self.pairs = aligned_zeros((*rows, self.strips * tiling.lanes), self.dtype)
        self.by_column = self.pairs.view(np.result_type(self.dtype, np.complex64))[..., : self.n1 * half]
        self.spectrum = self.by_column.reshape(*rows, self.n1, half)

    def transform_rows(self, planes: np.ndarray, region: Region) -> None:
        rows = np.s_[region[0] : region[1], :, region[2] : region[3]]
        part = self.spectrum[rows]
        np.fft.rfft(planes[rows][..., : self.n2], norm=NORM, out=part)
        if self.n1 > 1:
            np.fft.fft(part, axis=3, norm=NORM, out=part)

    def solve_columns(self, shifts: np.ndarray, region: Region) -> None:
        part = self.by_column[region[0] : region[1], ..., region[2] * self.width : region[3] * self.width]
        if self.n0 > 1:
            np.fft.fft(part, axis=2, norm=NORM, out=part)
        rotated = np.empty(2 * part.shape[1] * self.width, self.dtype)
        _divide(self.pairs, self.eigen, shifts, rotated, region)
        if self.n0 > 1:
            np.fft.ifft(part, axis=2, norm=NORM, out=part)

    def restore_rows(self, planes: np.ndarray, region: Region) -> None:
        rows = np.s_[region[0] : region[1], :, region[2] : region[3]]
        part = self.spectrum[rows]
        if self.n1 > 1:
            np.fft.ifft(part, axis=3, norm=NORM, out=part)
        np.fft.irfft(part, self.n2, norm=NORM, out=planes[rows][..., : self.n2])
