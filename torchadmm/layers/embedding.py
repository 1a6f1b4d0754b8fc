"""How a layer's shapes, stride and padding map onto the canonical problem."""

import math
from typing import Protocol

import torch
import torch.nn.functional as F
from torch import Tensor


class Embedding(Protocol):
    batch_shape: tuple[int, ...]
    codes_shape: tuple[int, ...]
    """As the user sees them."""

    def dictionary(self, atoms: Tensor) -> Tensor: ...
    def signal(self, values: Tensor) -> Tensor: ...
    def observed(self, mask: Tensor | None, like: Tensor) -> Tensor | None: ...
    def allowed(self, like: Tensor) -> Tensor | None: ...
    def lmbda(self, values: Tensor) -> Tensor: ...
    def codes(self, canonical: Tensor) -> Tensor: ...


def _with_axes(values: Tensor, ndim: int) -> Tensor:
    return values.reshape((1,) * (ndim - values.ndim) + values.shape)


class MatrixEmbedding:
    """Flattens the leading axes."""

    def __init__(self, signal_shape: tuple[int, ...], n_atoms: int) -> None:
        self.batch_shape = tuple(signal_shape[:-1])
        self.codes_shape = (*self.batch_shape, n_atoms)

    def dictionary(self, atoms: Tensor) -> Tensor:
        return atoms

    def signal(self, values: Tensor) -> Tensor:
        return values.reshape(-1, values.shape[-1]).contiguous()

    def observed(self, mask: Tensor | None, like: Tensor) -> Tensor | None:
        return None if mask is None else self.signal(mask)

    def allowed(self, like: Tensor) -> None:
        return None

    def lmbda(self, values: Tensor) -> Tensor:
        values = _with_axes(values, len(self.codes_shape))
        if math.prod(values.shape[:-1]) != 1:
            values = values.expand(*self.batch_shape, -1)
        return values.reshape(-1, values.shape[-1])

    def codes(self, canonical: Tensor) -> Tensor:
        return canonical.reshape(self.codes_shape)


def fast_fft_size(size: int) -> int:
    """The next size with no prime factor above 7."""
    while pow(210, size.bit_length(), size):
        size += 1
    return size


class ConvEmbedding:
    """Makes any convolution a periodic one of stride 1, whose filters start at their codes' positions.

    Zero padding becomes a larger grid, with the margin masked and its codes held at zero. A stride moves
    into the channels, as in `pixel_unshuffle`. Where a circular size is no multiple of the stride that is
    impossible, so the codes between the strides are held at zero instead.
    """

    def __init__(
        self,
        signal_shape: tuple[int, ...],
        filters_shape: tuple[int, ...],
        stride: tuple[int, ...],
        circular: bool,
    ) -> None:
        ndim = len(stride)
        self.batch_shape = tuple(signal_shape[: -ndim - 1])
        self.size, self.kernel = tuple(signal_shape[-ndim:]), tuple(filters_shape[2:])
        self.axes = tuple(range(-ndim, 0))
        self.output = tuple(-(-n // s) for n, s in zip(self.size, stride, strict=True))
        self.codes_shape = (*self.batch_shape, filters_shape[0], *self.output)
        self.folds, self.steps, self.grid = [], [], []
        for n, k, s in zip(self.size, self.kernel, stride, strict=True):
            fold = 1 if circular and n % s else s
            self.folds.append(fold)
            self.steps.append(s // fold)
            # One margin serves both ends, as the grid is periodic.
            margin = 0 if circular else k // 2
            length = -(-max(n + margin, k) // fold)
            self.grid.append(fast_fft_size(length) if margin else length)
        self.padded = tuple(n * fold for n, fold in zip(self.grid, self.folds, strict=True))

    def _pad(self, values: Tensor, sizes: tuple[int, ...]) -> Tensor:
        extra = [wanted - n for wanted, n in zip(sizes, values.shape[2:], strict=True)]
        return F.pad(values, [side for n in reversed(extra) for side in (0, n)]) if any(extra) else values

    def _fold(self, values: Tensor) -> Tensor:
        for axis, fold in zip(self.axes, self.folds, strict=True):
            if fold > 1:
                values = values.unflatten(axis, (-1, fold)).movedim(axis, 2).flatten(1, 2)
        return values.contiguous()

    def dictionary(self, atoms: Tensor) -> Tensor:
        sizes = tuple(-(-k // fold) * fold for k, fold in zip(self.kernel, self.folds, strict=True))
        return self._fold(self._pad(atoms, sizes))

    def signal(self, values: Tensor) -> Tensor:
        padded = self._pad(_with_axes(values, len(self.size) + 2), self.padded)
        return self._fold(padded.roll([(k - 1) // 2 for k in self.kernel], self.axes))

    def observed(self, mask: Tensor | None, like: Tensor) -> Tensor | None:
        if mask is None and self.padded == self.size:
            return None
        return self.signal(torch.ones_like(like, dtype=torch.bool) if mask is None else mask)

    def _visible(self) -> tuple[slice, ...]:
        return tuple(slice(0, n * step, step) for n, step in zip(self.output, self.steps, strict=True))

    def allowed(self, like: Tensor) -> Tensor | None:
        if tuple(self.grid) == self.output:
            return None
        allowed = torch.zeros(self.grid, dtype=torch.bool, device=like.device)
        allowed[self._visible()].fill_(True)
        return allowed

    def lmbda(self, values: Tensor) -> Tensor:
        values = _with_axes(values, len(self.size) + 2)
        for axis, length, step in zip(self.axes, self.grid, self.steps, strict=True):
            if values.shape[axis] not in (1, length):
                nearest = (torch.arange(length, device=values.device) // step).clamp(
                    max=values.shape[axis] - 1
                )
                values = values.index_select(axis, nearest)
        return values

    def codes(self, canonical: Tensor) -> Tensor:
        return canonical[(slice(None), slice(None), *self._visible())].reshape(self.codes_shape).contiguous()
