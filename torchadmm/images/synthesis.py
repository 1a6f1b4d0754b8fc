"""From sparse codes back to pixels, at the cost of the non-zeros."""

import torch
from torch import Tensor

# Filter values that are scattered at once.
BATCH_VALUES = 1 << 20


def add_filters(canvas: Tensor, dictionary: Tensor, coordinates: Tensor, values: Tensor) -> None:
    """Add to a contiguous canvas `(planes, channels, H, W)` a scaled filter for each code.

    `coordinates` has four rows: the plane, the filter, and the row and column of the filter's first pixel.
    """
    planes, filters, rows, columns = coordinates
    starts = planes * canvas.stride(0) + rows * canvas.stride(2) + columns
    channel, row, column = torch.meshgrid(*map(torch.arange, dictionary.shape[1:]), indexing="ij")
    offsets = (channel * canvas.stride(1) + row * canvas.stride(2) + column).flatten()
    step = max(1, BATCH_VALUES // len(offsets))
    atoms = dictionary.flatten(1)
    for start, atom, value in zip(starts.split(step), filters.split(step), values.split(step), strict=True):
        scaled = atoms.index_select(0, atom).mul_(value[:, None])
        canvas.view(-1).scatter_add_(0, (start[:, None] + offsets).flatten(), scaled.flatten())


def as_planes(pixels: Tensor, channels: int) -> Tensor:
    """Shape a picture as a batch for filters of this many channels. Grey filters code each colour apart."""
    return pixels[:, None] if channels == 1 else pixels.expand(channels, -1, -1)[None]


def from_planes(planes: Tensor, channels: int) -> Tensor:
    pixels = planes.flatten(0, 1)
    return pixels if len(pixels) == channels else pixels.mean(0, keepdim=True)


def synthesize(codes: Tensor, dictionary: Tensor, smooth: Tensor) -> Tensor:
    """`smooth + conv_transpose2d(codes, dictionary, padding=kernel − 1)`, for sparse codes."""
    channels, height, width = smooth.shape
    top, left = (k - 1 for k in dictionary.shape[2:])
    canvas = smooth.new_zeros(len(codes), dictionary.shape[1], height + 2 * top, width + 2 * left)
    add_filters(canvas, dictionary, codes.indices(), codes.values())
    return smooth + from_planes(canvas[..., top : top + height, left : left + width], channels)
