"""Where a convolution's filters stand, and the convolution and its adjoint as PyTorch computes them."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

# By the number of spatial axes.
CONVOLVE = {1: F.conv1d, 2: F.conv2d, 3: F.conv3d}
TRANSPOSE = {1: F.conv_transpose1d, 2: F.conv_transpose2d, 3: F.conv_transpose3d}


@dataclass(frozen=True)
class Geometry:
    """A convolution's shape in the terms of `nn.Conv2d`, with one item for each spatial axis."""

    kernel: tuple[int, ...]
    stride: tuple[int, ...]
    dilation: tuple[int, ...]
    before: tuple[int, ...]
    after: tuple[int, ...]
    """With `before`, the padding at the two ends."""
    groups: int
    circular: bool

    @property
    def reach(self) -> tuple[int, ...]:
        """The extent of a dilated filter."""
        return tuple([d * (k - 1) + 1 for k, d in zip(self.kernel, self.dilation, strict=True)])

    @property
    def growth(self) -> tuple[int, ...]:
        """By how much the output would be longer than the signal, with no stride."""
        return tuple([b + a - r + 1 for b, a, r in zip(self.before, self.after, self.reach, strict=True)])

    def output(self, size: Sequence[int]) -> tuple[int, ...]:
        return tuple([(n + g - 1) // s + 1 for n, g, s in zip(size, self.growth, self.stride, strict=True)])

    def smallest_signal(self, output: Sequence[int]) -> tuple[int, ...]:
        return tuple([(n - 1) * s + 1 - g for n, g, s in zip(output, self.growth, self.stride, strict=True)])

    @property
    def _pads_itself(self) -> bool:
        return not self.circular and self.before == self.after

    def padded(self, signal: Tensor) -> Tensor:
        sides = [side for pair in zip(self.before[::-1], self.after[::-1], strict=True) for side in pair]
        return F.pad(signal, sides, mode="circular" if self.circular else "constant")

    def windows(self, signal: Tensor) -> Tensor:
        """A view of the values under each filter, as `(B, groups, channels, *codes' size, *kernel)`."""
        values = self.padded(signal)
        for axis, (reach, stride, dilation) in enumerate(
            zip(self.reach, self.stride, self.dilation, strict=True)
        ):
            values = values.unfold(2 + axis, reach, stride)[..., ::dilation]
        return values.unflatten(1, (self.groups, -1))

    def analyze(self, signal: Tensor, filters: Tensor) -> Tensor:
        """Dᵀ·signal"""
        convolve = CONVOLVE[len(self.kernel)]
        if self._pads_itself:
            return convolve(signal, filters, None, self.stride, self.before, self.dilation, self.groups)
        return convolve(self.padded(signal), filters, None, self.stride, 0, self.dilation, self.groups)

    def synthesize(self, codes: Tensor, filters: Tensor, size: Sequence[int]) -> Tensor:
        """D·codes, a signal of this size."""
        ndim = len(self.kernel)
        padding = self.before if self._pads_itself else (0,) * ndim
        # With the largest output padding the result covers every size that gives these codes.
        extra = [s - 1 for s in self.stride]
        signal = TRANSPOSE[ndim](
            codes, filters, None, self.stride, padding, extra, self.groups, self.dilation
        )
        for axis, n, before, cut in zip(range(-ndim, 0), size, self.before, padding, strict=True):
            if self.circular:
                signal = _wound(signal, axis, -before % n, n)
            elif before != cut or self.stride[axis] > 1 or not self._pads_itself:
                signal = _narrowed(signal, axis, before - cut, n)
        return signal


def _narrowed(signal: Tensor, axis: int, start: int, length: int) -> Tensor:
    if isinstance(length, torch.SymInt):  # An export cannot prove that a slice fits, and would fix the size.
        return signal.index_select(axis, start + torch.arange(length, device=signal.device))
    return signal.narrow(axis, start, length)


def _wound(signal: Tensor, axis: int, start: int, length: int) -> Tensor:
    """Add up the values that fall on the same place of a ring, where the first falls on `start`."""
    turns = (start + signal.shape[axis] + length - 1) // length
    sides = [0, 0] * (-axis - 1) + [start, turns * length - start - signal.shape[axis]]
    return F.pad(signal, sides).unflatten(axis, (turns, length)).sum(axis - 1)
