"""A picture's convolution with few channels, arranged for a CPU's vector units.

PyTorch's convolutions are slow when one side has few channels. So a k×k filter on C channels becomes a k×1
filter on C·k shifted copies of them, and the codes lie in memory with their channels last. That makes the
transposed convolution two to seven times as fast.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from ....model.operators import ConvOperator


def channels_last(values: Tensor) -> Tensor:
    """A copy with the channels last. `contiguous` leaves axes of length one with strides that mislead."""
    return values.clone(memory_format=torch.channels_last)


class ColumnOperator:
    """A `ConvOperator`'s periodic convolution of pictures and its transpose, by filters one column wide."""

    def __init__(self, whole: ConvOperator) -> None:
        self.kernel = whole.kernel
        self.height, self.width = whole.grid
        self.filters = channels_last(whole.dictionary.transpose(2, 3).flatten(1, 2)[..., None])
        rows, columns = self.kernel
        device = self.filters.device
        row = torch.arange(self.height + rows - 1, device=device) % self.height
        column = torch.arange(self.width, device=device)[:, None] + torch.arange(columns, device=device)
        places = row[:, None, None, None] * self.width + column[:, None] % self.width
        channel = torch.arange(whole.dictionary.shape[1], device=device)[:, None]
        self.sources = (places + channel * (self.height * self.width)).flatten()
        """For each row, column, channel and shift, the place of its value in a flattened signal."""

    def analyze(self, signal: Tensor) -> Tensor:
        shifted = signal.flatten(1).gather(1, self.sources.expand(len(signal), -1))
        shifted = shifted.unflatten(1, (-1, self.width, self.filters.shape[1]))
        return F.conv2d(shifted.movedim(3, 1), self.filters)

    def synthesize(self, codes: Tensor) -> Tensor:
        shifted = F.conv_transpose2d(codes, self.filters).movedim(1, 3).flatten(1)
        signal = codes.new_zeros(len(codes), self.filters.shape[1] // self.kernel[1], self.height, self.width)
        return signal.flatten(1).scatter_add(1, self.sources.expand_as(shifted), shifted).view_as(signal)
