"""Extreme pixels and unlike channels take no quality from the rest of a picture."""

import json
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
from pictures import decibels, pixels, report, rewrite, run, save

import torchadmm as ta

GREY = pixels(40, 48) / 255
COLOUR = pixels(40, 48, colour=True) / 255
QUALITIES = [("--psnr", 35), ()]


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def round_trip(name, values, *options):
    """The decoded values, and the reported PSNR."""
    if name.endswith(".png"):
        save(Path(name), values)
    else:
        tifffile.imwrite(name, values, photometric="rgb" if values.ndim == 3 else "minisblack")
    assert run("encode", name, "--out", "codes", *options) == 0
    assert run("decode", "codes", "--out", "back") == 0
    suffix = "png" if values.dtype == np.uint16 else "tif"
    back = imagecodecs.imread(f"back/{name}.{suffix}")
    assert (back.dtype, back.shape) == (values.dtype, values.shape)
    return back, float(report(Path("codes"))[name]["psnr"])


def assert_is_true(stated, reached, options):
    assert stated == pytest.approx(reached, abs=0.01)
    assert 35 <= reached <= 35.5 if options else reached > 32


@pytest.mark.parametrize("options", QUALITIES, ids=str)
@pytest.mark.parametrize(("name", "scene"), [("a.png", GREY), ("a.tif", COLOUR)], ids=["grey", "colour"])
def test_a_hot_pixel_in_ten_bits(name, scene, options):
    values = np.rint(1023 * scene).astype(np.uint16)
    values[7, 9] = 65535
    back, stated = round_trip(name, values, *options)
    usual = values < 1024
    assert (back[~usual] == 65535).all() and not Path(f"back/{name}.tif").exists()
    assert_is_true(stated, decibels(back[usual], values[usual], 1023), options)
    assert ta.load_codes(f"codes/{name}.npz").reconstruct().mean() == pytest.approx(
        values[usual].mean() / 65535, rel=0.01
    )


def test_a_hot_pixel_does_not_set_the_scale_of_sigma():
    noisy = np.random.default_rng(0).normal(1023 * GREY, 60).clip(0, 1023).astype(np.uint16)
    noisy[7, 9] = 65535
    assert run("denoise", save(Path("a.png"), noisy), "--out", "out", "--sigma", 15) == 0
    clean = imagecodecs.imread("out/a.png.png")
    usual = noisy < 1024
    assert clean[7, 9] == 65535
    before, after = (decibels(values[usual], 1023 * GREY[usual], 1023) for values in (noisy, clean))
    assert after > before + 3


@pytest.mark.parametrize("options", QUALITIES, ids=str)
@pytest.mark.parametrize(
    ("dtype", "span", "padding"),
    [
        ("float32", 20, -9999),
        ("float64", 1e-9, -9999),
        ("int16", 4000, -9999),
        ("float32", 20, np.finfo(np.float32).min),
        ("float32", 20, -np.inf),
        ("int64", 4000, 2**63 - 1),
    ],
)
def test_padding_that_no_tag_names(dtype, span, padding, options):
    values = (span * GREY).astype(dtype)
    values[:, :20] = padding
    back, stated = round_trip("a.tif", values, *options)
    assert (back[:, :20] == values[:, :20]).all()
    assert_is_true(stated, decibels(back[:, 20:], values[:, 20:], np.ptp(values[:, 20:])), options)


@pytest.mark.parametrize(
    ("dtype", "gains", "options"),
    [
        *(("uint16", (6e4, 600, 600), options) for options in QUALITIES),
        *(("float32", (5, 500, 5), options) for options in QUALITIES),
        ("float32", (1e-9, 0, 1e9), QUALITIES[0]),
    ],
    ids=str,
)
def test_one_channel_far_above_the_others(dtype, gains, options):
    values = (COLOUR * gains).astype(dtype)
    back, stated = round_trip("a.tif", values, *options)
    varying = np.flatnonzero(gains)
    reached = [decibels(back[..., c], values[..., c], np.ptp(values[..., c])) for c in varying]
    assert_is_true(stated, min(reached), options)
    assert not np.delete(back, varying, 2).any()


@pytest.mark.parametrize(("share", "version"), [(0.24, 4), (0.26, 1)])
def test_channels_are_unlike_below_a_quarter_of_the_joint_range(share, version):
    scene = (GREY - GREY.min()) / np.ptp(GREY)
    round_trip("a.tif", (60000 * scene[..., None] * [1, 1, share]).astype(np.uint16))
    assert np.load("codes/a.tif.npz")["version"] == version


@pytest.mark.parametrize(("gap", "low"), [(0.9, "-80"), (1.1, "10")])
def test_an_end_is_extreme_beyond_the_span_of_the_rest(gap, low, capsys):
    values = 10 + 100 * (GREY - GREY.min()) / np.ptp(GREY)
    values[20, 20] = 10 - 100 * gap
    round_trip("a.tif", values)
    assert f"float64 from {low} to 110," in capsys.readouterr().err


@pytest.mark.parametrize(("dtype", "coded"), [("uint8", 0), ("uint16", 1), ("float32", 1)])
def test_codes_that_may_count_against_extreme_pixels_are_remade_once(dtype, coded, capsys):
    tifffile.imwrite("a.tif", (255 * GREY).astype(dtype))
    assert run("encode", "a.tif", "--out", "codes") == 0
    former = {"lmbda": 0.05, "rtol": 0.001, "max_iter": 1000, "penalty": "default", "rho": None}
    rewrite("codes/a.tif.npz", settings=json.dumps(former))
    capsys.readouterr()
    for count in (coded, 0):
        assert run("encode", "a.tif", "--out", "codes") == 0
        assert f"Coded {count} picture" in capsys.readouterr().out


def test_a_kept_file_of_version_4_decodes():
    kept = Path(__file__).parents[1] / "formats" / "codes_v4"
    assert run("decode", kept, "--out", "back") == 0
    values, back = tifffile.imread(kept / "bands.tif"), tifffile.imread("back/bands.tif.tif")
    assert (back[:2] == -9999).all()
    assert all(decibels(back[2:, :, c], values[2:, :, c], np.ptp(values[2:, :, c])) >= 40 for c in range(3))
