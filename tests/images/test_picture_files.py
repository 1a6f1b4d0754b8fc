"""Reading and writing pictures as people really save them."""

import struct
import zlib

import numpy as np
import pytest
import tifffile
import torch
from pictures import pixels, save
from PIL import Image, ImageCms, PngImagePlugin

from torchadmm.files.archive import FileError
from torchadmm.images.reading import read_picture
from torchadmm.images.writing import write_png

DEEP = np.array([[0, 1], [32768, 65535]], np.uint16)


def levels(path, white=255):
    picture = read_picture(path)
    values = (picture.pixels * white).round()
    if picture.units is not None and picture.units.fits_png:
        values = torch.from_numpy(picture.units.to_values(picture.pixels.numpy()))
    return values.permute(1, 2, 0).squeeze(2).numpy()


def png(width, height, depth, colour_type, rows):
    chunks = [b"IHDR" + struct.pack(">IIBBBBB", width, height, depth, colour_type, 0, 0, 0)]
    chunks += [b"IDAT" + zlib.compress(b"".join(b"\0" + row for row in rows)), b"IEND"]
    framed = (struct.pack(">I", len(c) - 4) + c + struct.pack(">I", zlib.crc32(c)) for c in chunks)
    return b"\x89PNG\r\n\x1a\n" + b"".join(framed)


@pytest.mark.parametrize("name", ["a.png", "a.tif", "a.pgm", "big-endian.tif"])
def test_sixteen_bit_grey(tmp_path, name):
    if name.startswith("big"):
        tifffile.imwrite(tmp_path / name, DEEP, byteorder=">")
    else:
        save(tmp_path / name, DEEP)
    picture = read_picture(tmp_path / name)
    assert picture.bit_depth == 16
    assert picture.pixels.flatten().tolist() == pytest.approx([0, 1.526e-5, 0.500008, 1], rel=1e-4)


@pytest.mark.parametrize(
    "options", [{}, {"byteorder": ">"}, {"compression": "zlib"}, {"planarconfig": "separate"}]
)
def test_sixteen_bit_colour_tiff(tmp_path, options):
    values = np.random.default_rng(0).integers(65536, size=(5, 7, 3), dtype=np.uint16)
    planar = "planarconfig" in options
    tifffile.imwrite(
        tmp_path / "a.tif", values.transpose(2, 0, 1) if planar else values, photometric="rgb", **options
    )
    assert np.array_equal(levels(tmp_path / "a.tif", 65535), values)


def test_white_is_zero_tiff(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", DEEP, photometric="miniswhite")
    assert np.array_equal(levels(tmp_path / "a.tif", 65535), 65535 - DEEP)


@pytest.mark.parametrize(
    ("colour_type", "values", "expected"),
    [(4, [258, 65535, 7, 0], [258, 65535]), (2, [1, 2, 300, 4, 5, 60000], [1, 2, 300, 4, 5, 60000])],
)
def test_sixteen_bit_png_with_several_channels(tmp_path, colour_type, values, expected):
    (tmp_path / "a.png").write_bytes(png(2, 1, 16, colour_type, [np.array(values, ">u2").tobytes()]))
    assert levels(tmp_path / "a.png", 65535).flatten().tolist() == expected


@pytest.mark.parametrize("depth", [1, 8, 16])
@pytest.mark.parametrize("channels", [1, 3])
def test_what_is_written_reads_back(tmp_path, depth, channels):
    channels, white = 1 if depth == 1 else channels, 2**depth - 1
    image = torch.randint(white + 1, (channels, 5, 7)) / white
    write_png(tmp_path / "a.png", image, depth)
    picture = read_picture(tmp_path / "a.png")
    assert picture.bit_depth == depth
    torch.testing.assert_close(picture.pixels, image, atol=1e-7, rtol=0)


@pytest.mark.parametrize(
    ("mode", "name"), [("P", "a.png"), ("P", "a.gif"), ("RGBA", "a.png"), ("CMYK", "a.tif"), ("RGB", "a.bmp")]
)
def test_colour_modes(tmp_path, mode, name):
    image = Image.fromarray(pixels(colour=True)).convert(mode)
    image.save(tmp_path / name)
    assert np.array_equal(levels(tmp_path / name), image.convert("RGB"))


@pytest.mark.parametrize(
    ("mode", "colour", "expected"), [("LA", (100, 51), [224]), ("RGBA", (255, 0, 100, 51), [255, 204, 224])]
)
def test_transparent_parts_lie_on_white(tmp_path, mode, colour, expected):
    Image.new(mode, (1, 1), colour).save(tmp_path / "a.png")
    assert levels(tmp_path / "a.png").flatten().tolist() == expected


def test_a_transparent_palette_entry_is_white(tmp_path):
    image = Image.fromarray(np.array([[0, 1]], np.uint8))
    image.putpalette([9, 0, 0, 0, 9, 0])
    image.save(tmp_path / "a.png", transparency=0)
    assert levels(tmp_path / "a.png").tolist() == [[[255, 255, 255], [0, 9, 0]]]


@pytest.mark.parametrize("name", ["a.png", "a.tif", "a.jpg"])
def test_a_rotation_tag_is_obeyed(tmp_path, name):
    exif = Image.Exif()
    exif[0x0112] = 6
    turned = levels(save(tmp_path / name, exif=exif))
    assert np.array_equal(turned, np.rot90(levels(save(tmp_path / "plain" / name)), -1))


def test_profiles_that_change_nothing(tmp_path):
    srgb = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    for profile in (srgb, b"broken"):
        path = save(tmp_path / "a.png", pixels(colour=True), icc_profile=profile)
        assert np.array_equal(levels(path), pixels(colour=True))


def test_the_content_decides_the_format(tmp_path):
    assert np.array_equal(levels(save(tmp_path / "a.jpg", format="PNG")), pixels())


def test_a_picture_past_the_limit_is_refused_from_its_header(tmp_path):
    (tmp_path / "a.png").write_bytes(png(60_000, 60_000, 8, 0, []))
    with pytest.raises(FileError, match=r"60000x60000 .* --max-megapixels"):
        read_picture(tmp_path / "a.png")


def test_floats_count_against_one_or_else_against_their_own_range(tmp_path):
    assert levels(save(tmp_path / "a.tif", np.full((1, 1), 0.2, np.float32))) == 51
    picture = read_picture(save(tmp_path / "a.tif", np.array([[-7, 0, 21]], np.float32)))
    assert picture.pixels.flatten().tolist() == [0, 0.25, 1] and picture.value_range[:3] == (
        "float32",
        -7,
        21,
    )


def linear_profile(grey=False):
    """littlecms's sRGB profile, with straight curves."""
    profile = bytearray(ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes())
    start = profile.index(b"para")
    profile[start : start + 12] = b"curv" + bytes(8)
    if grey:
        profile[16:20] = b"GRAY"
        profile = profile.replace(b"rTRC", b"kTRC")
    return bytes(profile)


@pytest.mark.parametrize(("shape", "grey"), [((2, 2, 3), False), ((2, 2), False), ((2, 2), True)])
@pytest.mark.parametrize("depth", [8, 16])
def test_a_linear_profile_is_shown_as_a_viewer_would(tmp_path, shape, grey, depth):
    values = np.full(shape, 55, np.uint8) if depth == 8 else np.full(shape, 55 * 257, np.uint16)
    photometric = "rgb" if len(shape) == 3 else "minisblack"
    tifffile.imwrite(tmp_path / "a.tif", values, photometric=photometric, iccprofile=linear_profile(grey))
    picture = read_picture(tmp_path / "a.tif")
    assert picture.bit_depth == depth and len(picture.pixels) == (3 if len(shape) == 3 else 1)
    assert (picture.pixels - 0.502).abs().max() < 0.002


def test_deep_colours_follow_a_profile_as_littlecms_does(tmp_path):
    profile = bytearray(ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes())
    profile = bytes(profile.replace(b"rXYZ", b"????").replace(b"gXYZ", b"rXYZ").replace(b"????", b"gXYZ"))
    values = pixels(colour=True)
    tifffile.imwrite(tmp_path / "deep.tif", values * np.uint16(257), photometric="rgb", iccprofile=profile)
    shallow = levels(save(tmp_path / "a.png", values, icc_profile=profile))
    assert np.abs(shallow - values).max() > 20
    assert np.abs(levels(tmp_path / "deep.tif") - shallow).max() <= 1


@pytest.mark.parametrize(("gamma", "expected"), [(100000, 128), (45455, 55)])
def test_a_png_gamma_is_obeyed(tmp_path, gamma, expected):
    chunks = PngImagePlugin.PngInfo()
    chunks.add(b"gAMA", struct.pack(">I", gamma))
    assert levels(save(tmp_path / "a.png", np.full((1, 1), 55, np.uint8), pnginfo=chunks)) == expected


@pytest.mark.parametrize("dtype", ["f4", "i2", "i4", "u2"])
@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("compression", [None, "zlib"])
def test_tiff_byte_orders(tmp_path, dtype, order, compression):
    values = np.array([[1, 2], [100, 30000]])
    stored = (values / 65535 if dtype == "f4" else values).astype(dtype)
    tifffile.imwrite(tmp_path / "a.tif", stored, byteorder=order, compression=compression)
    picture = read_picture(tmp_path / "a.tif")
    if picture.value_range is None:
        assert np.array_equal(levels(tmp_path / "a.tif", 65535), values)
    else:
        assert np.array_equal(picture.units.to_values(picture.pixels.numpy())[0], stored)


@pytest.mark.parametrize("suffix", ["avif", "webp", "jp2", "tga", "pgm"])
def test_the_less_common_formats_open(tmp_path, suffix):
    assert np.abs(np.atleast_3d(levels(save(tmp_path / f"a.{suffix}")))[..., 0] - pixels()).mean() < 5
