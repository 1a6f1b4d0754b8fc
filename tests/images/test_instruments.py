"""Pictures from microscopes, telescopes and satellites: what a file holds is kept, converted or named."""

import struct
import zlib
from pathlib import Path

import numpy as np
import pytest
import tifffile
from pictures import decibels, pixels, report, run
from PIL import Image

from torchadmm.images.reading import read_picture
from torchadmm.images.tiff import open_tiff

TYPES = ("uint8", "int8", "uint16", "int16", "uint32", "int32", "float16", "float32", "float64")
GEO = [(33550, 12, 3, (30.0, 30.0, 0.0), True), (33922, 12, 6, (0, 0, 0, 5e5, 4e6, 0), True)]
PRIVATE = (65000, 2, None, "a vendor's notes", True)


def scene(bands=1, seed=0, noise=0.05):
    """In [0, 1], clean and noisy, `(H, W, bands)`."""
    clean = np.dstack([pixels(40, 48, seed=seed + 3 * band) for band in range(bands)]) / 255 * 0.6 + 0.2
    return clean, np.random.default_rng(seed).normal(clean, noise).clip(0, 1)


def in_units(values, dtype, low, high):
    values = low + values * (high - low)
    return (values if np.dtype(dtype).kind == "f" else np.rint(values)).astype(dtype)


def denoised(path, *options):
    assert run("denoise", path, "--out", path.parent / "out", *options) == 0
    return path.parent / "out" / f"{path.name}.tif"


def round_trip(path, *options):
    assert run("encode", path, "--out", path.parent / "codes", *options) == 0
    assert run("decode", path.parent / "codes", "--out", path.parent / "back") == 0
    return tifffile.imread(path.parent / "back" / f"{path.name}.tif")


@pytest.mark.parametrize("seed", range(30))
@pytest.mark.slow
def test_whatever_a_tiff_holds_is_kept_or_named(seed, tmp_path, capsys):
    draw = np.random.default_rng(seed)
    dtype, bands, frames = TYPES[seed % len(TYPES)], draw.choice([1, 1, 2, 3, 4, 5, 7]), draw.choice([1, 2])
    is_float = np.dtype(dtype).kind == "f"
    low, high = (-3.0, 40.0) if is_float else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    scenes = [scene(bands, seed + frame) for frame in range(frames)]
    clean, noisy = (in_units(np.stack(part), dtype, low, high) for part in zip(*scenes, strict=True))
    is_rgb, is_planar = bands >= 3 and draw.random() < 0.5, bands > 1 and draw.random() < 0.5
    if is_planar:
        clean, noisy = np.moveaxis(clean, 3, 1), np.moveaxis(noisy, 3, 1)
    clean, noisy = clean.squeeze(), noisy.squeeze()
    tags = [*GEO * int(draw.integers(2)), *[PRIVATE] * int(draw.integers(2))]
    tifffile.imwrite(
        path := tmp_path / "a.tif",
        noisy,
        photometric="rgb" if is_rgb else "minisblack",
        planarconfig=None if bands == 1 else "separate" if is_planar else "contig",
        extrasamples=["unspecified"] * (bands - (3 if is_rgb else 1)) or None,
        compression=[None, "zlib", "lzw", "packbits", "zstd", "lzma"][draw.integers(6)],
        tile=(16, 16) if draw.random() < 0.3 else None,
        byteorder="<>"[draw.integers(2)],
        bigtiff=draw.random() < 0.3,
        extratags=tags,
    )
    result, said = denoised(path), capsys.readouterr().err
    assert "damaged" not in said and ("65000" in said) == (PRIVATE in tags)
    if not result.exists():
        assert dtype in ("uint8", "uint16") and frames == 1 and GEO[0] not in tags
        assert bands == (3 if is_rgb else 1)
        return
    with tifffile.TiffFile(result) as file:
        values = file.asarray()
        assert (values.dtype, values.shape) == (noisy.dtype, noisy.shape)
        assert file.pages[0].tags.valueof(33550) == (GEO[0][3] if GEO[0] in tags else None)
    assert decibels(values, clean, high - low) > decibels(noisy, clean, high - low) + 1

    assert run("encode", path, "--out", tmp_path / "codes") == 0
    said = capsys.readouterr()
    assert ("bands" in said.err) == (bands > (3 if is_rgb else 1)) and ("pages" in said.err) == (frames > 1)
    assert ("geographic" in said.out) == (GEO[0] in tags)


@pytest.mark.parametrize("options", [("--lmbda", "0.005"), ("--psnr", "40")])
@pytest.mark.parametrize(
    ("dtype", "low", "high"),
    [("int8", -128, 127), ("int16", -900, 2500), ("float32", 1e-5, 3e-5), ("float64", -1e9, 4e12)],
)
def test_measurements_come_back_in_their_own_type_and_units(dtype, low, high, options, tmp_path, capsys):
    values = in_units(scene()[0][..., 0], dtype, low, high)
    tifffile.imwrite(path := tmp_path / "a.tif", values)
    back = round_trip(path, *options)
    assert f"{dtype} from {float(values.min()):.6g} to {float(values.max()):.6g}" in capsys.readouterr().err
    reached = decibels(back, values, float(values.max()) - float(values.min()))
    assert back.dtype == dtype and reached > 39.9
    assert float(report(tmp_path / "codes")["a.tif"]["psnr"]) == pytest.approx(reached, abs=1.5)


def test_missing_pixels_are_left_out_and_stay_missing(tmp_path):
    clean, noisy = (in_units(part[..., 0], "float32", 200, 300) for part in scene())
    noisy[5:15, 7:30] = noisy[0, 0] = np.nan
    tifffile.imwrite(path := tmp_path / "a.tif", noisy)
    present = ~np.isnan(noisy)
    result, back = tifffile.imread(denoised(path)), round_trip(path, "--psnr", "35")
    assert (np.isnan(result) != present).all() and (np.isnan(back) != present).all()
    assert decibels(result[present], clean[present]) > decibels(noisy[present], clean[present]) + 2
    assert 35 <= decibels(back[present], noisy[present], np.ptp(noisy[present])) < 36


def test_a_geotiffs_mark_for_missing_pixels_does_not_stretch_its_range(tmp_path, capsys):
    heights = in_units(scene()[1][..., 0], "int16", 100, 900)
    heights[:4] = -9999
    tifffile.imwrite(path := tmp_path / "a.tif", heights, extratags=[(42113, 2, None, "-9999", True)])
    for result in (tifffile.imread(denoised(path)), round_trip(path)):
        assert (result[:4] == -9999).all() and result[4:].min() >= 100
    assert f"from {heights[4:].min()} to" in capsys.readouterr().err


@pytest.mark.parametrize("one_directory", [False, True])
def test_an_imagej_stack_keeps_its_frames_axes_and_calibration(one_directory, tmp_path):
    frames = np.stack([scene(seed=seed)[1][..., 0] for seed in range(6)]).reshape(3, 2, 40, 48)
    stack = in_units(frames, "uint16", 0, 65535)
    metadata = {"axes": "ZCYX", "unit": "um", "spacing": 2.5}
    options = {"resolution": (1 / 0.325, 1 / 0.325), "metadata": metadata, "truncate": one_directory}
    tifffile.imwrite(path := tmp_path / "a.tif", stack, imagej=True, **options)
    with tifffile.TiffFile(result := denoised(path)) as file:
        assert file.series[0].axes == "ZCYX" and file.imagej_metadata["spacing"] == 2.5
        assert file.pages[0].resolution == pytest.approx((1 / 0.325,) * 2)
        assert file.imagej_metadata["unit"] == "um"
        values, start = file.asarray(), file.pages[0].dataoffsets[0]
    # ImageJ reads on from the first frame, whatever the later pages say.
    assert (np.fromfile(result, "<u2", stack.size, offset=start).reshape(stack.shape) == values).all()
    assert 24 < decibels(values, stack, 65535) < 33


def test_an_ome_stack_keeps_its_axes_and_calibration(tmp_path):
    stack = in_units(np.stack([scene(seed=seed)[1][..., 0] for seed in range(4)]), "uint8", 0, 255)
    metadata = {"axes": "TYX", "PhysicalSizeX": 0.325}
    tifffile.imwrite(path := tmp_path / "a.ome.tif", stack, photometric="minisblack", metadata=metadata)
    with tifffile.TiffFile(denoised(path)) as file:
        assert (file.series[0].axes, file.series[0].shape) == ("TYX", stack.shape)
        assert 'PhysicalSizeX="0.325"' in file.ome_metadata


def test_signed_bytes_are_read_as_signed(tmp_path):
    tifffile.imwrite(path := tmp_path / "a.tif", np.array([[-128, -60, -1], [0, 60, 127]], np.int8))
    assert (255 * read_picture(path).pixels).round().flatten().tolist() == [0, 68, 127, 128, 188, 255]


def test_twelve_bit_colour_counts_against_twelve_bits(tmp_path):
    values = in_units(scene(3)[0], "uint16", 0, 4095)
    tifffile.imwrite(path := tmp_path / "a.tif", values, photometric="rgb", bitspersample=12)
    assert read_picture(path).pixels.permute(1, 2, 0).numpy() == pytest.approx(values / 4095, abs=1e-6)


def test_complex_values_are_refused_for_the_true_reason(tmp_path, capsys):
    tifffile.imwrite(path := tmp_path / "a.tif", np.ones((8, 8), np.complex64))
    assert run("encode", path, "--out", tmp_path / "codes") == 1
    assert "its values, complex64, are not supported" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("mode", "compression"),
    [("1", name) for name in ("group3", "group4", "tiff_ccitt", "packbits")]
    + [("RGB", name) for name in ("jpeg", "tiff_lzw", "tiff_adobe_deflate", "lzma", "zstd")]
    + [("P", "tiff_lzw"), ("YCbCr", "raw"), ("CMYK", "packbits")],
)
def test_what_pillow_compresses_is_read_as_pillow_reads_it(mode, compression, tmp_path):
    picture = Image.fromarray(pixels(colour=True)).convert(mode)
    try:
        picture.save(path := tmp_path / "a.tif", compression=compression)
    except OSError:
        pytest.skip("this build of Pillow lacks it")
    with Image.open(path) as file:
        expected = np.atleast_3d(file.convert("L" if mode == "1" else "RGB"))
    assert 255 * read_picture(path).pixels.permute(1, 2, 0).numpy() == pytest.approx(expected, abs=1.01)


def test_associated_alpha_keeps_sixteen_bits(tmp_path):
    colours, opacity = scene(3)[0], np.full((40, 48, 1), 0.6)
    values = in_units(np.dstack([colours * opacity, opacity]), "uint16", 0, 65535)
    tifffile.imwrite(path := tmp_path / "a.tif", values, photometric="rgb", extrasamples=["assocalpha"])
    on_white = read_picture(path).pixels.permute(1, 2, 0).numpy()
    assert on_white == pytest.approx(colours * opacity + 1 - opacity, abs=1e-4)


def test_xmp_stays_in_a_tiff_of_several_pages(tmp_path):
    xmp = b"<x:xmpmeta>mine</x:xmpmeta>"
    stack = np.stack([pixels(40, 48)] * 2)
    tifffile.imwrite(path := tmp_path / "a.tif", stack, extratags=[(700, 1, len(xmp), xmp, True)])
    with tifffile.TiffFile(denoised(path, "--sigma", "10")) as file:
        assert file.pages[0].tags.valueof(700) == xmp


@pytest.mark.parametrize(
    ("chunk", "is_late", "name"),
    [
        (b"cICP" + bytes([9, 16, 0, 1]), False, "CICP"),
        (b"cHRM" + struct.pack(">8I", 31270, 32900, 70800, 29200, 17000, 79700, 13100, 4600), False, "cHRM"),
        (b"tEXtComment\0written last", True, "comments"),
    ],
)
def test_a_pngs_rarer_chunks_are_named(chunk, is_late, name, tmp_path, capsys):
    Image.fromarray(pixels(40, 48, True)).save(path := tmp_path / "a.png")
    content, at = path.read_bytes(), -12 if is_late else 33
    framed = struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk))
    path.write_bytes(content[:at] + framed + content[at:])
    denoised(path, "--sigma", "10")
    assert name in capsys.readouterr().err


@pytest.mark.parametrize("colour", [False, True])
def test_a_clean_thumbnail_is_left_nearly_alone(colour, tmp_path, capsys):
    thumbnail = Image.fromarray(pixels(176, 176, colour)).resize((32, 32), Image.Resampling.LANCZOS)
    thumbnail.save(path := tmp_path / "a.png")
    with Image.open(denoised(path).with_suffix(".png")) as result:
        assert np.abs(np.asarray(result, int) - np.asarray(thumbnail)).mean() < 1
    assert "try --sigma" not in capsys.readouterr().err


def test_a_kept_file_of_version_3_decodes(tmp_path):
    kept = Path(__file__).parents[1] / "formats" / "codes_v3"
    assert run("decode", kept, "--out", tmp_path) == 0
    original, back = tifffile.imread(kept / "depths.tif"), tifffile.imread(tmp_path / "depths.tif.tif")
    present = ~np.isnan(original)
    assert back.dtype == np.float32 and (np.isnan(back) != present).all()
    assert decibels(back[present], original[present], np.ptp(original[present])) >= 40


@pytest.mark.parametrize("planes", ["contig", "separate"])
@pytest.mark.parametrize(
    "storage",
    [{}, {"rowsperstrip": 7, "compression": "zlib"}, {"tile": (2, 16, 32), "compression": "zlib"}],
    ids=["plain", "strips", "tiles"],
)
def test_each_slice_of_a_volume_is_read_as_it_was_written(tmp_path, planes, storage):
    volume = np.random.default_rng(0).integers(256, size=(5, 20, 40, 3), dtype=np.uint8)
    stored = volume if planes == "contig" else np.moveaxis(volume, 3, 0)
    path = tmp_path / "volume.tif"
    tifffile.imwrite(path, stored, volumetric=True, photometric="rgb", planarconfig=planes, **storage)
    with open_tiff(path) as tiff:
        slices = [tiff.picture(place).pixels.permute(1, 2, 0).numpy() for place in tiff.places]
    assert np.array_equal(np.rint(255 * np.stack(slices)), volume)


@pytest.mark.parametrize("metadata", [{}, None], ids=["described", "bare"])
@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((3, 5, 20, 18), {"photometric": "rgb", "planarconfig": "separate"}),
        ((2, 3, 2, 20, 18), {"photometric": "rgb", "planarconfig": "separate", "tile": (16, 16)}),
        ((2, 20, 18, 3), {"photometric": "rgb", "compression": "zlib"}),
        ((2, 2, 20, 18), {"photometric": "minisblack", "planarconfig": "separate"}),
        ((2, 20, 18), {"photometric": "minisblack"}),
    ],
    ids=str,
)
def test_a_denoised_volume_keeps_its_shape(shape, options, metadata, tmp_path):
    sizes = [1 if size in (20, 18) else size for size in shape]
    volume = np.linspace(20, 230, np.prod(sizes)).reshape(sizes) + np.zeros(shape)
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, volume.astype(np.uint8), volumetric=True, metadata=metadata, **options)
    found = tifffile.imread(denoised(path, "--sigma", 5))
    assert found.shape == shape and np.abs(found - volume).max() < 4
