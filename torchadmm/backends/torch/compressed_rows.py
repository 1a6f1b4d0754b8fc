"""Sparse matrices in compressed rows, whose values change from one product to the next."""

import warnings
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ...tensors.devices import is_on_host


class CompressedRows(NamedTuple):
    bounds: Tensor
    """Row i has the entries from `bounds[i]` up to the next bound."""
    columns: Tensor

    @classmethod
    def of_equal_rows(cls, columns: Tensor) -> "CompressedRows":
        rows, entries = columns.shape
        return cls(entries * torch.arange(rows + 1, device=columns.device), columns.flatten())

    def times(self, values: Tensor, table: Tensor) -> Tensor:
        """The matrix with these values, times a dense one."""
        if table.dtype != torch.float64 or not is_on_host(table) or not len(values):
            options = {"mode": "sum", "per_sample_weights": values, "include_last_offset": True}
            return F.embedding_bag(self.columns, table, self.bounds, **options)  # type: ignore[arg-type]
        # That has no fast form for float64 on a CPU.
        shape = len(self.bounds) - 1, len(table)
        with warnings.catch_warnings(action="ignore"):  # That the format is in beta.
            matrix = torch.sparse_csr_tensor(self.bounds, self.columns, values, shape, check_invariants=False)
        sums = table.new_empty(len(matrix), table.shape[1])
        return torch.addmm(sums, matrix, table, beta=0, out=sums)
