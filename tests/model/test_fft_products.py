"""A periodic convolution on a grown grid, beside `torch.nn.functional`'s on the given one."""

import pytest
import torch
import torch.nn.functional as F
from helpers import randn

from torchadmm.model.fft_products import WrappedProducts
from torchadmm.model.operators import ConvOperator


@pytest.mark.parametrize(
    ("shape", "grid", "wrapped_axes"),
    [
        ((3, 1, 9), (211,), [0]),
        ((2, 3, 50), (53,), [0]),
        ((6, 6, 1), (101,), [0]),
        ((5, 2, 3, 4), (37, 41), [0, 1]),
        ((2, 2, 3, 2, 3), (8, 59, 3), [1]),
        ((4, 1, 5), (64,), []),
    ],
)
def test_the_products_are_the_circular_ones(shape, grid, wrapped_axes):
    filters, signal = randn(*shape), randn(2, shape[1], *grid, seed=1).requires_grad_()
    codes, convolve = randn(2, shape[0], *grid, seed=2), getattr(F, f"conv{len(grid)}d")
    sides = [side for k in reversed(shape[2:]) for side in (0, k - 1)]
    pull = convolve(F.pad(signal, sides, mode="circular"), filters)
    (rebuilt,) = torch.autograd.grad(pull, signal, codes)

    products = WrappedProducts(ConvOperator(filters, grid))
    assert products.wrapped_axes == wrapped_axes
    torch.testing.assert_close(products.analyze(signal), pull)
    torch.testing.assert_close(products.synthesize(codes), rebuilt)
    normal = convolve(F.pad(rebuilt, sides, mode="circular"), filters)
    torch.testing.assert_close(products.normal(codes), normal)
