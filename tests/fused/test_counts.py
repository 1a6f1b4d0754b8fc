"""Launches, waits and passes over the codes, on the pretend GPU."""

import pytest
import torch
from counted_problems import COUNTED, launches_and_waits
from helpers import atoms, layer_of, randn
from pretend_gpu import pretend
from triton_cases import DEVICE

import torchadmm as ta

pytestmark = pytest.mark.skipif(DEVICE == "cuda", reason="the pretend GPU runs kernels in the interpreter")


@pytest.mark.slow
@pytest.mark.parametrize("name", COUNTED)
def test_launches_and_waits(name):
    if name.startswith("CBPDN"):
        pytest.importorskip("sporco")  # For its filters.
    launches, waits = launches_and_waits(workload := COUNTED[name])
    assert launches <= workload.launches and waits <= workload.waits


def test_an_iteration_is_four_launches_of_which_one_touches_the_codes():
    """That one reads each code once and writes it once."""
    solver = {"rtol": 0, "penalty": ta.FixedPenalty(), "backend": "triton"}
    counts = []
    with pretend() as gpu:
        filters, signal = (t.float().to(gpu.device) for t in (atoms(64, 1, 3, 3), randn(1, 1, 8, 8)))
        for max_iter in (1, 2, 6):
            gpu.reset()
            layer_of(filters, 0.1, solver=ta.ADMM(max_iter=max_iter, **solver))(signal)
            counts.append((gpu.ops.copy(), gpu.moved))
    (short, fewer_bytes), (long, more_bytes) = counts[1:]
    assert long - short == {"update_signal": 4, "_fft_c2r": 4, "update_tiles": 4, "_fft_r2c": 4}
    codes_bytes = 64 * signal.numel() * torch.float32.itemsize
    assert (more_bytes - fewer_bytes) / 4 < 0.1 * codes_bytes
