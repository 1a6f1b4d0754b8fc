"""D and Dᵀ by FFT, for methods that solve by products alone and so may choose the size of the transform."""

import itertools
import math

import torch
from torch import Tensor

from ..core.budget import PASS, TRANSFORM
from .operators import ConvOperator
from .periodic import PeriodicForm, fast_fft_size

# A transform takes about so many times as long along an axis whose size has a large prime factor.
AWKWARD = 4.0


class WrappedProducts:
    """A periodic convolution, on a grid that repeats its ends until its sides suit the FFT."""

    def __init__(self, given: ConvOperator) -> None:
        self.grid = given.grid
        grown = _quickest_grid(given.dictionary, given.grid)
        self.operator = given if grown == given.grid else ConvOperator(given.dictionary, grown, given.direct)
        self.wrapped_axes = [axis for axis, n in enumerate(given.grid) if grown[axis] != n]

    def synthesize(self, codes: Tensor) -> Tensor:
        return self._cropped(self.operator.synthesize(self._wrapped(codes)))

    def analyze(self, signal: Tensor) -> Tensor:
        return self._cropped(self.operator.analyze(self._wrapped(signal)))

    def normal(self, codes: Tensor) -> Tensor:
        return self._cropped(self.operator.normal(self._wrapped(codes)))

    def _wrapped(self, values: Tensor) -> Tensor:
        for axis in self.wrapped_axes:
            n = self.grid[axis]
            margin = self.operator.kernel[axis] - 1
            pieces = [values.narrow(2 + axis, n - margin, margin)]
            for first in range(margin, self.operator.grid[axis], n):
                pieces.append(values.narrow(2 + axis, 0, min(n, self.operator.grid[axis] - first)))
            values = torch.cat(pieces, 2 + axis)
        return values

    def _cropped(self, values: Tensor) -> Tensor:
        for axis in self.wrapped_axes:
            values = values.narrow(2 + axis, self.operator.kernel[axis] - 1, self.grid[axis])
        return values


def _quickest_grid(dictionary: Tensor, grid: tuple[int, ...]) -> tuple[int, ...]:
    """Each side stays, or grows by a filter's reach at both ends. Even sides are the quicker ones."""
    atoms, channels, *kernel = dictionary.shape

    def work(sides: tuple[int, ...]) -> float:
        slowness = sum(1.0 if fast_fft_size(n) == n else AWKWARD for n in sides) / len(sides)
        return math.prod(sides) * (slowness * TRANSFORM * (atoms + channels) + PASS * atoms * channels)

    choices = [(n, 2 * fast_fft_size((n + 1) // 2 + k - 1)) for n, k in zip(grid, kernel, strict=True)]
    return min(itertools.product(*choices), key=work)


class PeriodicProducts:
    """Any convolution, through its periodic form."""

    def __init__(self, dictionary: Tensor, form: PeriodicForm) -> None:
        self.form = form
        operator = ConvOperator(form.dictionary(dictionary), tuple(form.grid), may_be_direct=False)
        self.periodic = WrappedProducts(operator)

    def synthesize(self, codes: Tensor) -> Tensor:
        return self.form.given_signal(self.periodic.synthesize(self.form.placed(codes)))

    def analyze(self, signal: Tensor) -> Tensor:
        return self.form.visible(self.periodic.analyze(self.form.signal(signal)))
