"""Coding a picture of any size in bounded memory.

Tiles are solved in turn, each in a window with a margin, on what the earlier tiles have left unexplained.
That is one sweep of block coordinate descent on the whole picture's objective, so tiles leave no seams.
Outside the picture, windows see its mirror image, and opposite edges never meet.
"""

import itertools
import time
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..files.codes import SMOOTH_LEVELS, sparse_codes
from ..layers.cbpdn import CBPDN
from ..model.periodic import fast_fft_size
from .highpass import highpass, mirrored
from .synthesis import add_filters, as_planes, from_planes

# Codes of one window. With 64 filters that is a square of 512 pixels.
WINDOW_CODES = 1 << 24
MARGIN_IN_FILTERS = 2


@dataclass
class Coding:
    """A picture's codes, and how their solve went."""

    codes: Tensor
    """Sparse, `(planes, filters, H + kh − 1, W + kw − 1)`: every filter position that touches the picture."""
    smooth: Tensor
    reconstruction: Tensor
    iterations: int
    """The most that any tile took, over all its stages."""
    converged: bool
    solve_seconds: float
    lmbda_max: float
    """If every code is zero: the largest λ that would give a non-zero code."""


class _Span(NamedTuple):
    """Along one axis of the mirrored picture: a window, and the filter starts that are kept from it."""

    window: slice
    kept: range


def _spans(size: int, kernel: int, longest: int) -> list[_Span]:
    margin = MARGIN_IN_FILTERS * kernel
    count = -(-size // max(longest - 2 * margin, 2 * margin))
    tile = -(-size // count)
    length = fast_fft_size(tile + 2 * margin)
    spans = []
    for start in range(0, size, tile):
        # Reaching back into the tile before lets this one mend what that one got wrong at its edge.
        first = margin + start - (kernel - 1)
        last = margin + size if start + tile >= size else margin + start + tile - kernel // 2
        spans.append(_Span(slice(start, start + length), range(first, last)))
    return spans


def code_picture(
    layer: CBPDN, pixels: Tensor, lmbda: float | None = None, smooth: Tensor | None = None
) -> Coding:
    """Code `(1 or 3, H, W)` pixels in [0, 1] with a circular layer. Pixels and results are on the CPU."""
    dictionary = layer.dictionary.detach().cpu()
    kernel = layer.kernel_size
    size = pixels.shape[1:]
    if smooth is None:
        smooth = torch.stack([plane - highpass(plane) for plane in pixels])
        smooth.clamp_(0, 1).mul_(SMOOTH_LEVELS).round_().div_(SMOOTH_LEVELS)
    detail = as_planes(pixels - smooth, layer.in_channels)

    longest = round((WINDOW_CODES / len(dictionary)) ** 0.5)
    rows, columns = (_spans(n, k, longest) for n, k in zip(size, kernel, strict=True))
    top, left = (MARGIN_IN_FILTERS * k for k in kernel)
    residual = mirrored(
        detail, range(-top, rows[-1].window.stop - top), range(-left, columns[-1].window.stop - left)
    )
    del detail
    shape = (len(residual), len(dictionary), size[0] + kernel[0] - 1, size[1] + kernel[1] - 1)
    origin = np.array([0, 0, rows[0].kept.start, columns[0].kept.start])[:, None]

    indices: list[np.ndarray] = []
    values: list[np.ndarray] = []
    iterations = 0
    converged = True
    seconds = 0.0
    lmbda_max = 0.0
    for row, column in itertools.product(rows, columns):
        started = time.perf_counter()
        with torch.no_grad():
            window = residual[..., row.window, column.window].to(layer.weight.device)
            solution = layer.solve(window, lmbda)
        codes = solution.codes.cpu().numpy()
        seconds += time.perf_counter() - started
        iterations = max(iterations, sum(stage.iterations for stage in solution.route))
        converged = converged and bool(solution.converged.all())
        coordinates, kept = _kept_codes(codes, (row, column), kernel)
        if not len(kept) and not any(map(len, values)):
            lmbda_max = max(lmbda_max, float(layer.lmbda_max(window).detach().max()))
        del solution, codes
        add_filters(residual, dictionary, torch.from_numpy(coordinates), torch.from_numpy(-kept))
        indices.append(np.ravel_multi_index(tuple(coordinates - origin), shape))
        values.append(kept)

    unexplained = residual[..., top : top + size[0], left : left + size[1]]
    reconstruction = pixels - from_planes(unexplained, len(pixels))
    return Coding(
        _summed(indices, values, shape), smooth, reconstruction, iterations, converged, seconds, lmbda_max
    )


def _kept_codes(
    codes: np.ndarray, spans: tuple[_Span, _Span], kernel: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """The non-zero codes that a window keeps: their coordinates in the mirrored picture, and values."""
    flat = np.flatnonzero(codes != 0)
    coordinates = np.stack(np.unravel_index(flat, codes.shape))
    inside = np.ones(len(flat), bool)
    for along, span, k in zip(coordinates[2:], spans, kernel, strict=True):
        along += span.window.start - (k - 1) // 2
        inside &= (span.kept.start <= along) & (along < span.kept.stop)
    return coordinates[:, inside], codes.ravel()[flat[inside]]


def _summed(indices: list[np.ndarray], values: list[np.ndarray], shape: tuple[int, ...]) -> Tensor:
    if len(indices) == 1:
        return sparse_codes(torch.from_numpy(indices[0]), torch.from_numpy(values[0]), shape)
    distinct, owners = np.unique(np.concatenate(indices), return_inverse=True)
    sums = np.bincount(owners, np.concatenate(values), len(distinct)).astype(np.float32)
    return sparse_codes(torch.from_numpy(distinct[sums != 0]), torch.from_numpy(sums[sums != 0]), shape)
