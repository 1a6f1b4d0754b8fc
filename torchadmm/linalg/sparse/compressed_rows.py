"""Sparse matrices in compressed rows, whose values change from one product to the next."""

import warnings
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ...core.devices import has_embedding_bag, is_on_host


class CompressedRows(NamedTuple):
    bounds: Tensor
    """Row i has the entries from `bounds[i]` up to the next bound."""
    columns: Tensor

    @classmethod
    def of_equal_rows(cls, columns: Tensor) -> "CompressedRows":
        rows, entries = columns.shape
        return cls(torch.arange(0, entries * rows + 1, entries, device=columns.device), columns.flatten())

    def times(self, values: Tensor, table: Tensor) -> Tensor:
        """The matrix with these values, times a dense one."""
        if not has_embedding_bag(table.device):
            entries = torch.arange(len(values), dtype=self.bounds.dtype, device=table.device)
            rows = torch.searchsorted(self.bounds, entries, right=True) - 1
            sums = table.new_zeros(len(self.bounds) - 1, table.shape[1])
            return sums.index_add_(0, rows, table[self.columns].mul_(values[:, None]))
        if table.dtype != torch.float64 or not is_on_host(table) or not len(values):
            options = {"mode": "sum", "per_sample_weights": values, "include_last_offset": True}
            return F.embedding_bag(self.columns, table, self.bounds, **options)  # type: ignore[arg-type]
        # That has no fast form for float64 on a CPU.
        shape = len(self.bounds) - 1, len(table)
        with warnings.catch_warnings(action="ignore"):  # That the format is in beta.
            matrix = torch.sparse_csr_tensor(self.bounds, self.columns, values, shape, check_invariants=False)
        # Without MKL, some versions of torch keep a NaN that is there, even for a beta of zero.
        sums = (table.new_empty if torch.backends.mkl.is_available() else table.new_zeros)(
            len(matrix), table.shape[1]
        )
        return torch.addmm(sums, matrix, table, beta=0, out=sums)
