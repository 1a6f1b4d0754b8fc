import importlib.util
import os
import signal
from unittest.mock import patch

import pytest
import torch
from helpers import DEVICES

# A shell ignores Ctrl-C in a job that it runs in the background, and some tests send one.
signal.signal(signal.SIGINT, signal.default_int_handler)

# Triton chooses its interpreter as each kernel is defined. `tests/fused` sets the variable again to use them.
if DEVICES == ["cpu"] and importlib.util.find_spec("triton"):
    with patch.dict(os.environ, TRITON_INTERPRET="1"):
        importlib.import_module("torchadmm.solve.triton_trial")


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.fixture(params=["torch", "numba"])
def backend(request):
    return request.param


@pytest.fixture(params=[("torch", device) for device in DEVICES] + [("numba", "cpu")], ids="-".join)
def backend_and_device(request):
    return request.param
