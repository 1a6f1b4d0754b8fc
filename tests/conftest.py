import pytest
import torch
from helpers import DEVICES


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.fixture(params=["torch", "numba"])
def backend(request):
    return request.param


@pytest.fixture(params=[("torch", device) for device in DEVICES] + [("numba", "cpu")], ids="-".join)
def backend_and_device(request):
    return request.param
