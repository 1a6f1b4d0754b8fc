"""Filters of several sizes, as one tensor of the largest size. All have their centres in the same place."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.checks import check_count
from .inputs import check_tensor


def joined_banks(banks: Sequence[Tensor]) -> Tensor:
    """Join filters of several sizes into one tensor, with zeros round the smaller ones."""
    for bank in banks:
        check_tensor("dictionary", bank)
    if len({(bank.ndim, bank.shape[1:2]) for bank in banks}) > 1 or banks[0].ndim < 3:
        raise ValueError(
            f"the filters have shapes {[tuple(bank.shape) for bank in banks]}; "
            "pass (filters, channels, *kernel), with the same channels and number of axes in each"
        )
    largest = [max(sizes) for sizes in zip(*(bank.shape[2:] for bank in banks), strict=True)]
    return torch.cat([_centred(bank, largest) for bank in banks])


def banks_support(counts: Sequence[int], kernels: Sequence[tuple[int, ...]]) -> Tensor:
    """Where the joined filters of these sizes may be non-zero."""
    for count in counts:
        check_count("out_channels", count)
    banks = [
        torch.ones(count, 1, *kernel, device="cpu") for count, kernel in zip(counts, kernels, strict=True)
    ]
    return joined_banks(banks).bool()


def _centred(bank: Tensor, size: Sequence[int]) -> Tensor:
    sides: list[int] = []
    for own, wanted in zip(bank.shape[2:], size, strict=True):
        before = (wanted - 1) // 2 - (own - 1) // 2
        sides = [before, wanted - own - before, *sides]
    return F.pad(bank, sides)
