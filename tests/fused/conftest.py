import pytest
import torch
from triton_cases import DEVICE

import torchadmm as ta


@pytest.fixture(autouse=True)
def _kernels(monkeypatch):
    """On a GPU if there is one, and else in the interpreter. The device's probe is out of the way."""
    pytest.importorskip("triton")
    if DEVICE == "cpu":
        monkeypatch.setenv("TRITON_INTERPRET", "1")
    layer = ta.BPDN(2, 2, solver=ta.ADMM(backend="triton", rtol=0, max_iter=1), device=DEVICE)
    assert layer.solve(torch.ones(2, device=DEVICE)).backend == "triton"
