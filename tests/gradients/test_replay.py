"""The quick ways of `gradient="unrolled"` give the gradient of the plain way."""

import pytest
import torch
from helpers import atoms, randn, relative_error

import torchadmm as ta
from torchadmm.admm import replay
from torchadmm.model import slices

SOLVER = ta.ADMM(ta.FixedPenalty(), rho=2.0, max_iter=11, rtol=0)
CASES = {
    "grey": ((6, 1, 4, 3), {}),
    "colour, non-negative, with a ridge": ((6, 3, 3, 5), {"nonnegative": True, "l2": 0.1}),
    "zero padding and a stride": ((6, 2, 3, 3), {"padding": 1, "stride": 2}),
    "groups": ((6, 1, 3, 3), {"regularizer": ta.GroupL1(2)}),
}


def gradients(case, dtype, trains_lmbda):
    shape, options = CASES[case]
    dictionary, signal = atoms(*shape).to(dtype), randn(2, shape[1], 9, 14).to(dtype)
    layer = ta.CBPDN.from_dictionary(dictionary, solver=SOLVER, gradient="unrolled", **options)
    lmbda = torch.tensor(0.2, dtype=dtype, requires_grad=trains_lmbda)
    loss = layer(signal.requires_grad_(), lmbda, dictionary=dictionary.requires_grad_()).square().sum()
    return torch.autograd.grad(loss, (signal, dictionary))


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("kept_bytes", [0, 1 << 17, replay.KEPT_BYTES])
def test_neither_precision_nor_memory_changes_the_gradient(case, kept_bytes, monkeypatch):
    """In float64 the products are the FFT's, and with a trained λ the prox is the general one."""
    expected = gradients(case, torch.float64, trains_lmbda=True)
    monkeypatch.setattr(replay, "KEPT_BYTES", kept_bytes)
    monkeypatch.setattr(slices, "CPU_BLOCK_SIZE", 1 + kept_bytes)
    for found, reference in zip(gradients(case, torch.float32, trains_lmbda=False), expected, strict=True):
        assert relative_error(found.double(), reference) < 1e-4


@pytest.mark.parametrize("shape", [(1, 1, 3, 3), (4, 1, 8, 8), (4, 1, 1, 5), (1, 3, 5, 1)])
def test_one_small_picture_has_a_gradient(shape):
    """Axes of length one leave the order of memory ambiguous, which a convolution's backward pass minds."""
    found = []
    for dtype in (torch.float32, torch.float64):
        layer = ta.CBPDN.from_dictionary(
            atoms(*shape).to(dtype), freeze=False, solver=SOLVER, gradient="unrolled"
        )
        layer(randn(1, shape[1], 8, 8).to(dtype)).square().sum().backward()
        found.append(layer.weight.grad.double())
    assert relative_error(*found) < 1e-4
