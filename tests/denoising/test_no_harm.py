"""Denoising outside the range that the model was trained on, beside the noisy input and the plain picture."""

import numpy as np
import pytest
import tifffile
import torch
from helpers import randn
from PIL import Image

import torchadmm as ta
from torchadmm.cli import main
from torchadmm.images.samples import photograph


def scene(name="camera"):
    return photograph(name, shrink=2)[0, 40:168, 60:188].double()


def error(found, expected):
    return float((torch.as_tensor(found).double() - expected).square().mean().sqrt())


def denoised(values, folder, **options):
    tifffile.imwrite(folder / "a.tif", values, **options)
    assert main(["denoise", str(folder / "a.tif"), "--out", str(folder / "out")]) == 0
    if (folder / "out/a.tif.tif").exists():
        return tifffile.imread(folder / "out/a.tif.tif")
    return np.array(Image.open(folder / "out/a.tif.png"))


@pytest.mark.parametrize("name", ["camera", "gravel"])
@pytest.mark.parametrize("sigma", [1e-6, 3e-4, 2e-3, 6e-3])
def test_faint_noise_is_not_made_worse(sigma, name):
    clean = scene(name)[None]
    noisy = clean + sigma * randn(*clean.shape)
    for found in (ta.Denoiser()(noisy, sigma), ta.denoise(noisy, sigma)):
        assert error(found, clean) <= 1.01 * error(noisy, clean)


def test_a_wide_range_with_little_noise(tmp_path):
    smooth = torch.nn.functional.interpolate(scene()[None, None, ::4, ::4], scale_factor=4, mode="bicubic")
    clean = 10_000 * smooth[0, 0]
    noisy = (clean + 3 * randn(128, 128)).float()
    assert error(denoised(noisy.numpy(), tmp_path), clean) <= 1.01 * error(noisy, clean)


def test_unlike_channels_get_what_each_would_alone():
    clean = torch.stack([scene(name) for name in ("camera", "moon", "brick")]) / 2 + 0.25
    noisy = (clean + torch.tensor([25, 8, 3]).view(3, 1, 1) / 255 * randn(3, 128, 128)).float()
    found = ta.denoise(noisy)
    torch.testing.assert_close(found, ta.denoise(noisy[:, None])[:, 0])
    assert all(error(f, c) < 0.8 * error(n, c) for f, n, c in zip(found, noisy, clean, strict=True))


@pytest.mark.parametrize("dtype", ["uint8", "uint16", "int16", "float32"])
@pytest.mark.parametrize("photons", [0.5, 2])
def test_few_photons_keep_their_light(photons, dtype, tmp_path):
    rate = photons * scene() / scene().mean()
    counts = torch.poisson(rate, torch.Generator().manual_seed(0))
    found = denoised(counts.numpy().astype(dtype), tmp_path)
    assert found.mean() == pytest.approx(float(counts.mean()), rel=0.01)
    assert error(found.astype(float), rate) < 0.75 * error(counts, rate)


@pytest.mark.parametrize("dtype", [torch.float32, pytest.param(torch.uint8, marks=pytest.mark.slow)])
def test_a_picture_on_black_is_not_taken_for_counts(dtype):
    clean = photograph("moon")[0, 200:320, 200:330]
    white = 255 if dtype == torch.uint8 else 1
    noisy = (white * (clean + 0.08 * torch.randn_like(clean)).clamp(0, 1)).to(dtype)
    framed = torch.zeros(320, 350, dtype=dtype)
    framed[100:220, 110:240] = noisy
    found = ta.denoise(framed)[100:220, 110:240]
    assert error(found / white, clean) < 10 ** (-12.8 / 20) * error(noisy / white, clean)


def test_few_photons_on_black_keep_their_light():
    counts = torch.zeros(160, 160)
    counts[:96, :96] = torch.poisson(2 * scene()[:96, :96].float())
    found = ta.denoise(counts.byte()).double()
    assert float(found.sum()) == pytest.approx(float(counts.sum()), rel=0.002)
    assert error(found[:96, :96], 2 * scene()[:96, :96]) < 0.75 * error(
        counts[:96, :96], 2 * scene()[:96, :96]
    )


@pytest.mark.parametrize(
    ("dtype", "extreme", "where"),
    [
        ("float32", 1e7, np.s_[50, 50]),
        ("float32", -3e38, np.s_[50, 50]),
        ("uint16", 65535, np.s_[50, 50]),
        ("int16", -32768, np.s_[:, :30]),
    ],
)
def test_extreme_pixels_do_not_set_the_scale(dtype, extreme, where, tmp_path):
    clean = 100 + 400 * scene()
    noisy = (clean + 12 * randn(128, 128)).numpy().astype(dtype)
    plain = denoised(noisy, tmp_path).astype(float)
    noisy[where] = extreme
    found, usual = denoised(noisy, tmp_path), noisy != noisy.dtype.type(extreme)
    assert (found[where] == noisy[where]).all()
    assert error(found[usual].astype(float), clean[usual]) < 1.1 * error(plain[usual], clean[usual])


def test_bands_of_unlike_sizes_are_each_denoised(tmp_path):
    sizes = torch.tensor([1.0, 1e3, -1e8]).double().view(3, 1, 1)
    noisy = (sizes * (scene() + 0.05 * randn(3, 128, 128))).float().numpy()
    found = denoised(noisy, tmp_path, photometric="minisblack", planarconfig="separate")
    assert all(error(band, scene()) < 0.03 for band in torch.from_numpy(found) / sizes)
