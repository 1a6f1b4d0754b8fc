"""The shipped denoiser, from Python and from the command line."""

import io

import numpy as np
import pytest
import torch
from pictures import decibels, pixels, run, save
from PIL import Image, ImageDraw
from scipy.ndimage import gaussian_filter
from skimage.restoration import denoise_tv_chambolle

import torchadmm as ta
from torchadmm.denoising import denoise as tiling
from torchadmm.denoising.noise import estimate_noise
from torchadmm.images.samples import photograph, psnr


def noisy_crop(sigma=25, colour=False, side=96):
    clean = photograph("astronaut", colour, shrink=2)[:, 10 : 10 + side, 70 : 70 + side]
    return clean, clean + sigma / 255 * torch.randn_like(clean)


@pytest.mark.parametrize("colour", [False, True])
@pytest.mark.parametrize("sigma", [5, 25, 50])
def test_it_beats_total_variation_at_its_best(sigma, colour):
    clean, noisy = noisy_crop(sigma, colour)
    rivals = (
        denoise_tv_chambolle(noisy.numpy(), share * sigma / 255, channel_axis=0)
        for share in (0.3, 0.5, 0.7, 1)
    )
    assert psnr(ta.denoise(noisy), clean) > 0.5 + max(psnr(torch.from_numpy(r), clean) for r in rivals)


@pytest.mark.parametrize("clipped", [False, True])
@pytest.mark.parametrize("name", ["camera", "astronaut", "coins"])
def test_the_noise_is_estimated(name, clipped):
    for sigma in (5 / 255, 20 / 255, 50 / 255):
        noisy = (clean := photograph(name)) + sigma * torch.randn_like(clean)
        assert estimate_noise(noisy.clamp(0, 1) if clipped else noisy, clipped).sigma == pytest.approx(
            sigma, rel=0.1
        )


def test_clipping_leaves_no_bias():
    noisy = (0.05 + 0.2 * torch.randn(96, 96)).clamp(0, 1)
    assert noisy.mean() > 0.1 and abs(ta.denoise(noisy, 0.2).mean() - 0.05) < 0.015


def test_tiles_agree_with_the_whole(monkeypatch):
    noisy = noisy_crop(side=180)[1][:, :, :101]
    whole = ta.denoise(noisy, 0.1)
    monkeypatch.setattr(tiling, "TILE", 64)
    assert 0 < (ta.denoise(noisy, 0.1) - whole).abs().max() < 1 / 255


def test_dtypes_agree():
    small = noisy_crop(side=40)[1].clamp(0, 1).mul(255).round().byte()
    expected = ta.denoise(small / 255, 25 / 255)
    for dtype, white in ((torch.uint8, 255), (torch.uint16, 65535), (torch.float64, 1), (torch.float16, 1)):
        result = ta.denoise((small.double() * white / 255).to(dtype), 25 / 255 * white)
        assert result.dtype == dtype and (result.double() / white - expected).abs().max() < 0.6 / 255


def test_each_image_has_its_own_noise():
    batch = torch.stack([noisy_crop(sigma, side=40)[1] for sigma in (5, 40)])
    assert ta.denoise(batch).equal(torch.stack([ta.denoise(image) for image in batch]))
    assert ta.denoise(batch, torch.tensor([0.0, 0.25]))[0].equal(batch[0])


@pytest.mark.parametrize("shape", [(1, 1), (3, 1, 9), (2, 2, 1, 7, 13), (0, 3, 8, 8)])
def test_any_size(shape):
    result = ta.denoise(0.5 + 0.1 * torch.randn(shape), 0.1)
    assert result.shape == shape and ((result - 0.5).abs() < 0.4).all()


def test_a_drawing_is_left_alone():
    drawing = torch.zeros(64, 64)
    drawing[20:30, 20:40] = 1
    assert ta.denoise(drawing).equal(drawing)


@pytest.mark.parametrize(
    ("images", "sigma", "cause"),
    [
        (np.zeros((9, 9)), None, "ndarray"),
        (torch.zeros(9, 9, 3), None, "movedim"),
        (torch.full((9, 9), torch.nan), None, "NaN"),
        (torch.eye(4), None, "pass sigma"),
        (torch.eye(9), -1, "sigma"),
        (torch.eye(9), torch.ones(2), "2 values for 1"),
    ],
)
def test_bad_input(images, sigma, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        ta.denoise(images, sigma)


def test_the_command(tmp_path, capsys):
    random, photos, out = np.random.default_rng(0), tmp_path / "photos", tmp_path / "out"
    cases = {"grey.png": (False, 255), "sub/colour.png": (True, 255), "deep.png": (False, 65535)}
    cases["twelve.tif"] = (False, 4095)
    for name, (colour, white) in cases.items():
        noisy = random.normal(pixels(61, 75, colour), 20).clip(0, 255) * white / 255
        save(photos / name, noisy.round().astype(np.uint8 if white == 255 else np.uint16))
    (photos / "broken.png").write_bytes(b"no picture")
    mine = save(out / "grey.png.png").read_bytes()
    assert run("denoise", photos, "--out", out) == 1
    assert "broken.png" in capsys.readouterr().err
    assert (out / "grey.png.png.backup").read_bytes() == mine
    for name, (colour, white) in cases.items():
        assert decibels(np.array(Image.open(out / f"{name}.png")) / white * 255, pixels(61, 75, colour)) > 27


@pytest.mark.parametrize(("peak", "read_noise", "colour"), [(30, 0.0, False), (200, 0.01, True)])
def test_photon_noise_comes_near_a_transform_that_knows_it(peak, read_noise, colour):
    clean = photograph("astronaut", colour, shrink=4)
    noisy = torch.poisson(peak * clean) / peak + read_noise * torch.randn_like(clean)
    even = 2 * (peak * noisy + 3 / 8 + (peak * read_noise) ** 2).relu().sqrt()
    top = even.max().item()
    told = ((top * ta.denoise(even / top, 1 / top) / 2) ** 2 - 1 / 8) / peak - peak * read_noise**2
    assert psnr(ta.denoise(noisy), clean) > psnr(told, clean) - 0.7


@pytest.mark.parametrize("level", [0.0, 0.5, 1.0])
def test_a_flat_or_saturated_frame_does_not_fool_the_estimate(level):
    frame = torch.full((1, 214, 214), level)
    frame[:, 50:146, 61:157] = noisy_crop(20)[1].clamp(0, 1)
    assert estimate_noise(frame, True) == (pytest.approx(20 / 255, rel=0.12), 0, 0)


def test_text_with_soft_edges_is_left_alone():
    page = Image.new("L", (200, 120), 255)
    ImageDraw.Draw(page).multiline_text((3, 3), "Sparse codes, by ADMM, in layers\n" * 6, font_size=13)
    assert ta.denoise(text := torch.tensor(np.array(page))).equal(text)


def test_smoothed_noise_is_removed():
    clean = noisy_crop()[0]
    grain = torch.from_numpy(gaussian_filter(torch.randn_like(clean).numpy(), (0, 0.7, 0.7)))
    noisy = clean + 0.08 * grain / grain.std()
    assert psnr(ta.denoise(noisy), clean) > psnr(ta.denoise(noisy, 0.08), clean) - 0.5


def after_jpeg(picture, quality):
    file = io.BytesIO()
    levels = picture.clamp(0, 1).mul(255).round().byte().permute(1, 2, 0).squeeze(2)
    Image.fromarray(levels.numpy()).save(file, "JPEG", quality=quality)
    return torch.tensor(np.atleast_3d(Image.open(file))).permute(2, 0, 1) / 255


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("name", "colour"), [("astronaut", True), slow("coffee", True), slow("coins", False)]
)
@pytest.mark.parametrize(("sigma", "quality"), [(15, 75), (15, 95), slow(15, 50), slow(8, 80), slow(30, 85)])
def test_noise_is_found_after_jpeg(sigma, quality, name, colour):
    clean = photograph(name, colour)[:, 100:228, 150:278]
    noisy = after_jpeg(clean + sigma / 255 * torch.randn_like(clean), quality)
    assert psnr(ta.denoise(noisy), clean) > psnr(ta.denoise(noisy, sigma / 255), clean) - 1


@pytest.mark.parametrize(("name", "colour"), [("rocket", True), slow("chelsea", True), slow("camera", False)])
@pytest.mark.parametrize("quality", [50, slow(75), slow(95)])
def test_a_clean_jpeg_is_not_harmed(quality, name, colour):
    clean = photograph(name, colour)[:, 85:341, 192:448]
    given = after_jpeg(clean, quality)
    assert psnr(ta.denoise(given), clean) > psnr(given, clean) - 0.1


@pytest.mark.parametrize("colour", [False, True])
def test_fur_is_not_taken_for_compressed_noise(colour):
    clean = photograph("chelsea", colour)[:, 100:228, 150:278]
    noisy = clean + 5 / 255 * torch.randn_like(clean)
    assert psnr(ta.denoise(noisy), clean) > psnr(noisy, clean)


@pytest.mark.parametrize("sigma", [5, slow(8)])
@pytest.mark.parametrize("seed", [1, slow(0), slow(2)])
def test_tissue_is_not_taken_for_compressed_noise(seed, sigma):
    torch.manual_seed(seed)
    clean = photograph("immunohistochemistry", True)[:, 128:384, 128:384]
    noisy = clean + sigma / 255 * torch.randn_like(clean)
    assert psnr(ta.denoise(noisy), clean) > psnr(ta.denoise(noisy, sigma / 255), clean) - 1


def test_sigma_in_other_units_is_refused():
    noisy = noisy_crop(side=16)[1]
    for denoise in (ta.denoise, ta.Denoiser()):
        for sigma in (25, 1, torch.tensor([0.1, 25.0])):
            with pytest.raises(ValueError, match="/ 255 may be meant"):
                denoise(torch.stack([noisy, 2 * noisy - 1]), sigma)
    with pytest.raises(ValueError, match=r"sigma=25\.5 may be meant"):
        ta.denoise(noisy.clamp(0, 1).mul(255).byte(), 0.1)


def test_unusual_sigmas_in_the_right_units_are_taken():
    noisy = noisy_crop(side=16)[1].clamp(0, 1)
    with_a_dark_one = torch.stack([255 * noisy, noisy])
    cases = [
        (noisy, 0.99),
        (with_a_dark_one, 25),
        (200 + noisy, 25),
        (0 * noisy, 25),
        (80 * torch.randn(1, 9, 9), 80),
    ]
    for denoise in (ta.denoise, ta.Denoiser()):
        assert all(denoise(images, sigma).isfinite().all() for images, sigma in cases)
    levels = noisy.mul(255).byte()
    assert ta.denoise(levels, 0).equal(levels)
    assert (ta.denoise(levels, 0.5).int() - levels).abs().max() <= 2
