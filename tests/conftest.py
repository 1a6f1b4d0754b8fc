import signal

import pytest
import torch
from helpers import DEVICES

# A shell ignores Ctrl-C in a job that it runs in the background, and some tests send one.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.fixture(params=["torch", "numba"])
def backend(request):
    return request.param


@pytest.fixture(params=[("torch", device) for device in DEVICES] + [("numba", "cpu")], ids="-".join)
def backend_and_device(request):
    return request.param
