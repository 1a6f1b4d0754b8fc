"""Weighted sums of chosen rows of a table, which is a sparse matrix times a dense one."""

import warnings

import torch
import torch.nn.functional as F
from torch import Tensor

from ...core.devices import has_embedding_bag, is_on_host


def weighted_rows(table: Tensor, index: Tensor, values: Tensor) -> Tensor:
    """`Σₖ values[b, k]·table[index[b, k]]`, for each sample b."""
    if not has_embedding_bag(table.device):
        return (values[:, None] @ table[index])[:, 0]
    if table.dtype != torch.float64 or not is_on_host(table) or not values.numel():
        return F.embedding_bag(index, table, mode="sum", per_sample_weights=values)
    # That has no fast form for float64 on a CPU.
    bounds = torch.arange(0, index.numel() + 1, index.shape[1])
    with warnings.catch_warnings(action="ignore"):  # That the format is in beta.
        matrix = torch.sparse_csr_tensor(
            bounds, index.flatten(), values.flatten(), (len(index), len(table)), check_invariants=False
        )
    return matrix @ table
