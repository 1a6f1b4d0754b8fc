"""Dᵀ·signal for a convolution's listed codes, from the windows of the signal that lie under them.

The signal is unfolded along all axes but the first, which is then moved inside. So each window is one stretch
of memory, and the windows along the first axis overlap in place of being copied.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from ...model.coding_problem import CodingProblem

ROW_PRODUCTS = "_embedding_bag_per_sample_weights_backward"


class Windows:
    """It holds indices alone, so it serves every precision. The atom after the last one is zero."""

    def __init__(self, problem: CodingProblem, atoms: Tensor, places: Tensor, planes: Tensor) -> None:
        """Each code's plane counts the samples before it, and the groups of channels."""
        self.geometry = problem.placing
        self.atoms = atoms.flatten()
        self.shape = atoms.shape
        self.filters_shape = problem.dictionary.shape
        across = math.prod(problem.grid[1:])
        height = problem.signal.shape[2] + self.geometry.before[0] + self.geometry.after[0]
        along = places // across * self.geometry.stride[0]
        self.starts = ((planes * across + places % across) * height + along).flatten()

    def table(self, filters: Tensor) -> Tensor:
        """A row for each filter, in the order of a window."""
        geometry = self.geometry
        table = filters.new_zeros(len(filters) + 1, geometry.reach[0], filters[0, :, 0].numel())
        table[:-1, :: geometry.dilation[0]] = filters.movedim(1, -1).flatten(2)
        return table.flatten(1)

    def analyze(self, table: Tensor, signal: Tensor) -> Tensor:
        # Torch's one product of chosen rows that copies neither of them is three times as fast, but private.
        row_products = getattr(torch.ops.aten, ROW_PRODUCTS, None)
        if signal.device.type != "cpu" or row_products is None:
            return self.under(signal).mul_(F.embedding(self.atoms.view(self.shape), table)).sum(2)
        products = row_products(self._all(signal), table, self.atoms, self.starts, self.starts, 0)
        return products.view(self.shape)

    def outer(self, codes: Tensor, signal: Tensor) -> Tensor:
        """The gradient of ⟨D·codes, signal⟩ with respect to the filters."""
        count, channels, _, *others = self.filters_shape
        products = self.under(signal).mul_(codes[..., None]).flatten(0, 1)
        table = products.new_zeros(count + 1, products.shape[1]).index_add_(0, self.atoms, products)
        return table[:-1].view(count, -1, *others, channels)[:, :: self.geometry.dilation[0]].movedim(-1, 1)

    def under(self, signal: Tensor) -> Tensor:
        """`(B, width, window)`"""
        return self._all(signal).index_select(0, self.starts).unflatten(0, self.shape)

    def _all(self, signal: Tensor) -> Tensor:
        """A row for each start."""
        geometry = self.geometry
        axes = len(self.geometry.kernel)
        values = geometry.padded(signal).unflatten(1, (geometry.groups, -1)).flatten(0, 1)
        values = values.movedim(1, -1).contiguous()
        for axis in range(1, axes):
            values = values.unfold(1 + axis, geometry.reach[axis], geometry.stride[axis])
            values = values[..., :: geometry.dilation[axis]]
        values = values.movedim((1, axes + 1), (axes, -1)).contiguous()
        line = math.prod(values.shape[axes + 1 :])
        return values.flatten().unfold(0, geometry.reach[0] * line, line)
