"""Reading and writing pictures as people really save them."""

import struct
import zlib

import numpy as np
import pytest
import tifffile
import torch
from pictures import pixels, save
from PIL import Image, ImageCms

from torchadmm.files.archive import FileError
from torchadmm.images.reading import read_picture
from torchadmm.images.writing import write_png

DEEP = np.array([[0, 1], [32768, 65535]], np.uint16)


def levels(path, white=255):
    return (read_picture(path).pixels * white).round().permute(1, 2, 0).squeeze(2).numpy()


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
    if planar:
        with pytest.raises(FileError, match="separate planes"):
            read_picture(tmp_path / "a.tif")
    else:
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


def test_floats_outside_the_unit_range_are_refused(tmp_path):
    assert levels(save(tmp_path / "a.tif", np.full((1, 1), 0.2, np.float32))) == 51
    with pytest.raises(FileError, match="from 7 to 7"):
        read_picture(save(tmp_path / "a.tif", np.full((1, 1), 7, np.float32)))
