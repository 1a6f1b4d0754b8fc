import pytest
from triton_cases import DEVICE

from torchadmm.solve import triton_backend


@pytest.fixture(autouse=True)
def _kernels(monkeypatch):
    """Run the kernels on a GPU if there is one, and else in the interpreter."""
    pytest.importorskip("triton")
    if DEVICE == "cpu":
        monkeypatch.setenv("TRITON_INTERPRET", "1")
    faults = triton_backend.faults
    yield
    assert not faults
