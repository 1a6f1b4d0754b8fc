"""What `denoise` keeps of a file, and what both commands say of the rest."""

import numpy as np
import pytest
import torch
from pictures import decibels, pixels, run
from PIL import Image, ImageCms

from torchadmm.images.reading import read_picture
from torchadmm.images.writing import write_png

MAKE, ORIENTATION, EXIF_IFD, GPS_IFD, TAKEN = 271, 274, 34665, 34853, 36867


def noisy(colour=False, seed=0):
    return np.random.default_rng(seed).normal(pixels(40, 48, colour), 15).clip(0, 255).astype(np.uint8)


def swapped_profile():
    """sRGB with red and blue exchanged, which a conversion would show."""
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    return profile.replace(b"rXYZ", b"xXYZ").replace(b"bXYZ", b"rXYZ").replace(b"xXYZ", b"bXYZ")


def camera_file(path):
    exif = Image.Exif()
    exif[MAKE], exif[ORIENTATION] = "Maker", 6
    exif[EXIF_IFD], exif[GPS_IFD] = {TAKEN: "2020:01:02 03:04:05"}, {1: "N"}
    given = {"exif": exif.tobytes(), "icc_profile": swapped_profile(), "dpi": (300, 150)}
    Image.fromarray(noisy(True)).save(
        path, **given, **{"quality": 100, "subsampling": 0} if path.suffix == ".jpg" else {}
    )
    return path


def denoised(path):
    assert run("denoise", path, "--out", path.parent / "out", "--sigma", "15") == 0
    return path.parent / "out" / f"{path.name}.png"


@pytest.mark.parametrize("name", ["a.jpg", "a.png", "a.tif"])
def test_resolution_exif_and_profile(tmp_path, name, capsys):
    result = Image.open(denoised(source := camera_file(tmp_path / name)))
    exif = result.getexif()
    assert result.info["icc_profile"] == Image.open(source).info["icc_profile"]
    assert result.info["dpi"] == pytest.approx((150, 300), abs=0.1)
    assert (exif[MAKE], exif.get_ifd(EXIF_IFD)[TAKEN], exif.get_ifd(GPS_IFD)) == (
        "Maker",
        "2020:01:02 03:04:05",
        {1: "N"},
    )
    assert ORIENTATION not in exif and decibels(np.array(result), np.rot90(pixels(40, 48, True), -1)) > 28
    assert "not kept" not in capsys.readouterr().err


@pytest.mark.parametrize("depth", [8, 16])
@pytest.mark.parametrize("colour", [False, True])
def test_transparency(tmp_path, colour, depth):
    planes = np.dstack([noisy(colour), np.arange(40 * 48).reshape(40, 48) % 256])
    write_png(tmp_path / "a.png", torch.tensor(planes).permute(2, 0, 1) / 255, depth)
    result = np.array(Image.open(path := denoised(tmp_path / "a.png")))
    assert (result[..., -1] == planes[..., -1]).all() and read_picture(path).bit_depth == depth
    assert decibels(result[..., : 1 + 2 * colour].squeeze(), pixels(40, 48, colour)) > 28


@pytest.mark.parametrize("name", ["a.tif", "deep.tif", "a.gif"])
def test_every_page(tmp_path, name, capsys):
    scale = np.uint16(257) if "deep" in name else np.uint8(1)
    pages = [Image.fromarray(np.roll(noisy(seed=i), 5 * i, 1) * scale) for i in range(3)]
    pages[0].save(tmp_path / name, save_all=True, append_images=pages[1:], dpi=(200, 200))
    denoised(tmp_path / name)
    stack = Image.open(denoised(tmp_path / name).with_suffix(".tif"))
    assert stack.n_frames == 3 and not list(tmp_path.rglob("*.backup"))
    for i in range(3):
        stack.seek(i)
        assert decibels(np.atleast_3d(stack)[..., 0] / scale, np.roll(pixels(40, 48), 5 * i, 1)) > 26
        assert name == "a.gif" or stack.info["dpi"] == (200, 200)
    assert ("timing of the frames" in capsys.readouterr().err) == (name == "a.gif")
    assert run("denoise", tmp_path / name, "--out", tmp_path / "out", "--max-megapixels", "0.004") == 1


def test_denoise_names_what_it_cannot_keep(tmp_path, capsys):
    Image.fromarray(noisy(True)).convert("CMYK").save(tmp_path / "a.jpg", comment="mine")
    denoised(tmp_path / "a.jpg")
    assert "not kept: its comments, CMYK colours" in capsys.readouterr().err


def test_encode_names_what_it_does_not_keep_and_its_reports_name_their_files(tmp_path, capsys):
    camera_file(tmp_path / "a.jpg")
    page = Image.fromarray(np.dstack([noisy(), noisy()]))
    page.save(tmp_path / "*b<i>.tif", save_all=True, append_images=[page])
    assert run("encode", tmp_path, "--out", tmp_path / "out", "--logdir", tmp_path / "logs") == 0
    out, err = capsys.readouterr()
    assert "first of its 2 pages" in err and "transparency is not kept" in err
    assert all(f"the {name} of 1 picture" in out for name in ("resolution", "EXIF data", "colour profile"))
    logged = next((tmp_path / "logs").glob("*tfevents*")).read_bytes()
    assert b"a.jpg\n" in logged and b"&#42;b&#60;i&#62;.tif" in logged


def test_a_converted_stack_does_not_keep_its_former_profile(tmp_path):
    page = Image.fromarray(pixels(colour=True)).convert("CMYK")
    page.save(tmp_path / "a.tif", save_all=True, append_images=[page], icc_profile=swapped_profile())
    assert run("denoise", tmp_path / "a.tif", "--out", tmp_path / "out", "--sigma", 5) == 0
    for name in ("a.tif.tif", "a.tif.png"):
        with Image.open(tmp_path / "out" / name) as result:
            assert result.mode == "RGB" and "icc_profile" not in result.info
