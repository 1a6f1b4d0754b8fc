"""Each value comes back within the stated error, or its file is refused with the true cause."""

import csv
import os
import shutil
import struct

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image

from torchadmm.cli import main
from torchadmm.images import tiff_writing

RANDOM = np.random.default_rng(0)
WAVES = 0.5 + 0.3 * np.sin(np.arange(40) / 5)[:, None] * np.cos(np.arange(48) / 7)
NOISY = (WAVES + 0.04 * RANDOM.standard_normal(WAVES.shape)).clip(0, 1)
BYTES = (255 * NOISY).astype(np.uint8)
LEAST = np.finfo(np.float32).min


def no_data(text):
    return {"extratags": [(42113, 2, None, text, True)]}


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def written(name):
    if os.path.exists(f"out/{name}.tif"):
        return tifffile.imread(f"out/{name}.tif")
    return imagecodecs.imread(f"out/{name}.png")


def denoised(name="a.tif"):
    assert main(["denoise", name, "--out", "out", "--sigma", "10"]) == 0
    return written(name)


def decoded(*options, name="a.tif"):
    assert main(["encode", name, "--out", "codes", *options]) == 0
    assert main(["decode", "codes", "--out", "out"]) == 0
    return written(name)


def refused(capsys, cause):
    for command in ("encode", "denoise"):
        assert main([command, "a.tif", "--out", command]) == 1
        assert cause in capsys.readouterr().err


@pytest.mark.parametrize(
    "seed", [*range(8), *(pytest.param(n, marks=pytest.mark.slow) for n in range(8, 60))]
)
def test_any_type_range_marker_and_photometric_kind(seed, capsys):
    random = np.random.default_rng(seed)
    dtype = np.dtype(["u1", "i1", "u2", "i2", "u4", "i4", "i8", "f2", "f4", "f8"][seed % 10])
    limits = np.finfo(dtype) if dtype.kind == "f" else np.iinfo(dtype)
    span = (
        float(limits.max) ** random.uniform(0.6, 0.95) if dtype.kind != "f" else 10 ** random.uniform(-3, 4)
    )
    low = random.choice([0, -span / 2 * (dtype.kind != "u"), min(30 * span, float(limits.max) - span - 1)])
    kind = random.choice(["minisblack", "miniswhite", "rgb"])
    shape = np.dstack([NOISY, NOISY[::-1], NOISY[:, ::-1]]) if kind == "rgb" else NOISY
    values = (low + span * shape).astype(dtype)
    marker = [None, limits.min, values[20, 20].flat[0]][random.integers(3)]
    if marker is not None:
        values[:5, :9] = marker
    tags = {} if marker is None else no_data(repr(dtype.type(marker).item()))
    tifffile.imwrite("a.tif", values, photometric=kind, **tags)
    present = values != marker
    is_plain = dtype.name in ("uint8", "uint16") and marker is None
    if is_plain and kind == "miniswhite":  # It comes back as a PNG that looks the same.
        values = limits.max - values

    found = decoded(*(["--psnr", "32"] if seed % 3 == 0 else []))
    assert found.dtype == dtype and ((found != marker) == present).all()
    given = values[present].astype(float)
    scale = given.max() - given.min()
    if dtype.name == "uint8" or is_plain:
        scale = next(2**bits - 1 for bits in (8, 10, 12, 14, 16) if given.max() < 2**bits)
    elif dtype.kind == "f" and given.min() >= 0 and 0.1 <= given.max() <= 1:
        scale = 1
    with open("codes/report.csv", encoding="utf-8-sig") as file:
        stated = float(next(csv.DictReader(file))["psnr"])
    misfit = np.sqrt(np.mean(((found[present].astype(float) - given) / scale) ** 2))
    assert -20 * np.log10(max(misfit, 1e-7)) == pytest.approx(stated, abs=0.05)

    shutil.rmtree("out")
    found = denoised()
    assert found.dtype == dtype and ((found != marker) == present).all()
    assert np.sqrt(np.mean(((found[present].astype(float) - given) / scale) ** 2)) < 0.08


@pytest.mark.parametrize(
    "options", [{"tile": (16, 16)}, {"compression": "lzw", "rowsperstrip": 8}, {}], ids=str
)
@pytest.mark.parametrize("pages", [1, 4])
def test_a_truncated_file_is_damaged(pages, options, capsys):
    with tifffile.TiffWriter("a.tif") as writer:
        for _ in range(pages):
            writer.write(BYTES, metadata=None, **options)
    os.truncate("a.tif", int(0.6 * os.path.getsize("a.tif")))
    refused(capsys, "damaged")


def test_a_depth_that_the_file_cannot_hold_is_refused_from_its_header(capsys):
    tifffile.imwrite("a.tif", np.stack([BYTES] * 2), volumetric=True, tile=(16, 16), metadata=None)
    with tifffile.TiffFile("a.tif", mode="r+b") as file:
        file.pages[0].tags["ImageDepth"].overwrite(10**8, dtype=4)
    refused(capsys, "claims 100000000 frames")


@pytest.mark.parametrize("work", [decoded, denoised])
def test_a_rounded_no_data_tag(work):
    values = np.where(WAVES > 0.75, LEAST, 100 + 50 * NOISY).astype(np.float32)
    tifffile.imwrite("a.tif", values, **no_data("-3.40282e+38"))
    found = work()
    assert ((found < -3e38) == (values == LEAST)).all() and np.abs(found - values)[values > 0].max() < 10


@pytest.mark.parametrize("work", [decoded, denoised])
@pytest.mark.parametrize("dtype", ["uint8", "int16"])
def test_dark_pixels_beside_the_no_data_value_stay_valid(dtype, work):
    values = np.where(WAVES > 0.7, 200, RANDOM.choice([-1 if dtype == "int16" else 1, 1], WAVES.shape))
    values[:6] = 0
    tifffile.imwrite("a.tif", values.astype(dtype), **no_data("0"))
    assert ((work() == 0) == (values == 0)).all()
    with tifffile.TiffFile("out/a.tif.tif") as file:
        assert file.pages[0].tags[42113].value == "0"


def test_a_mask_page_that_hides_pixels_is_refused(capsys):
    def write(mask):
        with tifffile.TiffWriter("a.tif") as writer:
            writer.write(BYTES, metadata=None)
            writer.write(mask, subfiletype=4, photometric="mask", metadata=None)

    write(WAVES > 0)
    assert denoised().shape == BYTES.shape
    write(WAVES > 0.4)
    refused(capsys, "mask page")


def test_the_coded_band_has_its_own_range():
    values = (NOISY[..., None] * [1, 1e3, 1e8]).astype(np.float32)
    tifffile.imwrite("a.tif", values, photometric="minisblack", planarconfig="contig")
    assert np.abs(decoded() - NOISY).mean() < 0.04


def test_integers_that_float64_cannot_tell_apart_are_refused(capsys):
    tifffile.imwrite("a.tif", 2**60 + (2000 * NOISY).astype(np.int64))
    refused(capsys, "more digits than float64")


@pytest.mark.parametrize("factor", [1, 256, 257, 255])
def test_a_colour_table_of_any_scale_before_a_deep_page(factor, capsys):
    table = np.stack([np.arange(256), np.arange(256)[::-1], np.arange(256) // 2]).astype(np.uint16)
    with tifffile.TiffWriter("a.tif") as writer:
        writer.write(BYTES, photometric="palette", colormap=table * factor, metadata=None)
        writer.write((4000 * NOISY).astype(np.int16), metadata=None)
    assert np.abs(decoded("--psnr", "45").astype(float) - table.T[BYTES]).mean() < 2
    assert ("colour table's precision" in "".join(capsys.readouterr())) == (factor == 255)
    shutil.rmtree("out")
    denoised()
    with tifffile.TiffFile("out/a.tif.tif") as file:
        assert [page.dtype for page in file.pages] == ["uint8", "int16"]


def test_a_deep_pictures_colour_table_is_kept():
    table = np.tile(np.arange(65536, dtype=np.uint16), (3, 1))
    tifffile.imwrite("a.tif", (60000 * NOISY).astype(np.uint16), photometric="palette", colormap=table)
    denoised()
    with tifffile.TiffFile("out/a.tif.tif") as file:
        assert (file.pages[0].colormap == table).all()


@pytest.mark.parametrize("members", ["a", "ab"])
def test_an_ome_description_never_points_to_the_originals(members, capsys):
    planes = "".join(
        f'<TiffData FirstZ="{z}" IFD="0"><UUID FileName="{m}.tif">urn:uuid:{m}</UUID></TiffData>'
        for z, m in enumerate(members)
    )
    for member in members:
        description = (
            '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" '
            f'UUID="urn:uuid:{member}"><Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYZCT" '
            f'Type="uint8" SizeX="48" SizeY="40" SizeZ="{len(members)}" SizeC="1" SizeT="1">{planes}'
            "</Pixels></Image></OME>"
        )
        tifffile.imwrite(f"{member}.tif", BYTES, description=description, metadata=None)
    assert denoised().shape == BYTES.shape
    with tifffile.TiffFile("out/a.tif.tif") as file:
        assert "FileName" not in file.pages[0].description and file.is_ome == (members == "a")
    assert ("OME description" in capsys.readouterr().err) == (members == "ab")


def test_rationals_are_kept_and_a_shape_that_turning_makes_untrue_is_not():
    tags = [(318, 5, 2, (3127, 10000, 329, 1000), True), (274, 3, 1, 6, True)]
    tifffile.imwrite("a.tif", NOISY.astype(np.float32), extratags=tags)
    assert denoised().shape == (48, 40)
    with tifffile.TiffFile("out/a.tif.tif") as file:
        assert file.pages[0].tags[318].value == tags[0][3] and not file.pages[0].description


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("kind", ["imagej", "truncate"])
def test_a_stack_with_one_page_keeps_its_shape(kind, order, monkeypatch):
    monkeypatch.setattr(tiff_writing, "LARGEST_CLASSIC", 1000 if kind == "imagej" else 1 << 31)
    stack = (NOISY * np.linspace(30000, 60000, 6).reshape(2, 3, 1, 1)).astype(np.uint16)
    options = {"metadata": {"axes": "TZYX"}, "photometric": "minisblack", "byteorder": order, kind: True}
    tifffile.imwrite("a.tif", stack, **options)
    found = denoised()
    assert found.shape == stack.shape and np.allclose(found.mean((2, 3)), stack.mean((2, 3)), rtol=0.01)


def test_other_suffixes_of_tiff_are_read_with_no_false_loss(capsys):
    os.mkdir("in")
    for suffix in ("btf", "tf8", "lsm", "stk"):
        tifffile.imwrite(f"in/a.{suffix}", BYTES, bigtiff=suffix in ("btf", "tf8"))
    assert main(["encode", "in", "--out", "codes"]) == 0
    assert len([name for name in os.listdir("codes") if name.startswith("a.")]) == 4
    assert "EXIF" not in "".join(capsys.readouterr())


@pytest.mark.parametrize("gamma", [1.0, 0.45455])
def test_a_file_whose_values_are_converted_is_named(gamma, capsys):
    from PIL.PngImagePlugin import PngInfo

    (info := PngInfo()).add(b"gAMA", struct.pack(">I", round(gamma * 1e5)))
    Image.fromarray(BYTES).save("a.png", pnginfo=info)
    for work in (decoded, denoised):
        work(name="a.png")
        shutil.rmtree("out")
        assert ("a.png: its colours are converted" in capsys.readouterr().err) == (gamma == 1)


def test_denoise_clears_up_after_a_killed_run():
    os.mkdir("out")
    with open(left := "out/.torchadmm-0.partial", "w"):
        os.utime(left, (0, 0))
    tifffile.imwrite("a.tif", BYTES)
    denoised()
    assert os.listdir("out") == ["a.tif.png"]
