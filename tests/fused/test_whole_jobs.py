"""What users do, through the kernels: on a GPU, or else on the pretend GPU with the interpreter."""

from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest
import torch
from compile_kernels import all_kernels
from PIL import Image
from pretend_gpu import pretend
from triton_cases import DEVICE, launches

import torchadmm as ta
from torchadmm.cli import check, main
from torchadmm.images.samples import photograph

pytestmark = pytest.mark.slow


@pytest.fixture
def device():
    with pretend() if DEVICE == "cpu" else nullcontext() as gpu:
        yield gpu.device if gpu else torch.device(DEVICE)


def test_encode_codes_a_photograph(device, tmp_path):
    pixels = (255 * photograph("camera", shrink=8)[0]).round().byte().numpy()
    Image.fromarray(pixels).save(picture := tmp_path / "camera.png")
    errors = []
    for place, name in enumerate(("cpu", str(device))):
        codes, decoded = (str(tmp_path / f"{folder}{place}") for folder in ("codes", "decoded"))
        with launches() as names:
            assert not main(["encode", str(picture), "--out", codes, "--device", name])
        assert not main(["decode", codes, "--out", decoded])
        errors.append(np.std(np.asarray(Image.open(*Path(decoded).iterdir()), float) - pixels))
    assert names.count("update_tiles") > 20 and errors[1] == pytest.approx(errors[0], rel=0.02)


def test_a_cbpdn_learns_to_denoise_as_on_a_cpu(device):
    clean = ta.highpass(photograph("camera", shrink=4)[None, :, 20:44, 40:64])
    noisy, curves = clean + 0.05 * torch.randn_like(clean), []
    for where in ("cpu", device):
        torch.manual_seed(0)
        layer, losses = ta.CBPDN(1, 8, 5, 0.2, learn_lmbda=True).to(where), []
        optimiser = torch.optim.Adam(layer.parameters(), 0.05)
        with launches() as names:
            for _ in range(4):
                loss = (layer.reconstruct(layer(noisy.to(where))) - clean.to(where)).square().sum()
                optimiser.zero_grad()
                loss.backward()
                optimiser.step()
                losses.append(loss.item())
        curves.append(losses)
    assert "update_tiles" in names and losses[-1] < 0.8 * losses[0]
    assert losses == pytest.approx(curves[0], rel=0.05)


def test_check_launches_every_kernel(device, capsys, monkeypatch):
    monkeypatch.setattr(check, "_cases", list)
    monkeypatch.setattr(check, "_kernel_cases", list)
    ta.BPDN(2, 2).to(device)(torch.ones(2).to(device))  # The trial of a new device launches them all too.
    with launches() as names:
        assert main(["check", "--device", str(device)]) == 0
    assert set(names) == {kernel.name for kernel in all_kernels()}
    assert "All 6 checks" in capsys.readouterr().out
