"""Convolutions with options drawn at random."""

import random

import torch
from helpers import randn
from torch import nn


def random_convolution(seed):
    choose = random.Random(seed)
    ndim, groups = choose.randint(1, 3), choose.choice([1, 1, 2])
    kernel, stride, dilation = ([choose.randint(1, n) for _ in range(ndim)] for n in (5 - ndim, 3, 2))
    padding = choose.choice(["same", "valid", *[[choose.randint(0, 2) for _ in range(ndim)]] * 3])
    conv = getattr(nn, f"Conv{ndim}d")(
        groups * choose.randint(1, 2), groups * choose.randint(1, 3), kernel,
        1 if padding == "same" else stride, padding, dilation, groups, False,
        choose.choice(["zeros", "circular"]), dtype=torch.float64,
    )  # fmt: skip
    size = [d * (k - 1) + 1 + choose.randint(1, 5 - ndim) for k, d in zip(kernel, dilation, strict=True)]
    return conv.requires_grad_(False), randn(2, conv.in_channels, *size, seed=seed)
