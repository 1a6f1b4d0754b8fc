"""Sparse matrices in compressed rows, which a CPU multiplies several times as fast as it gathers."""

import warnings

import torch
from torch import Tensor


def compressed_rows(columns: Tensor, values: Tensor, width: int) -> Tensor:
    """Every row has as many entries, so both are `(rows, entries)`."""
    rows, entries = columns.shape
    starts = entries * torch.arange(rows + 1, dtype=columns.dtype, device=columns.device)
    with warnings.catch_warnings(action="ignore"):  # That the format is in beta.
        return torch.sparse_csr_tensor(
            starts, columns.flatten(), values.flatten(), (rows, width), check_invariants=False
        )
