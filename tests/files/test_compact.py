"""`encode --psnr`, and code files of version 2."""

import io
import json
import lzma
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch
from pictures import decibels, pixels, report, rewrite, run, save
from PIL import Image

import torchadmm as ta
from torchadmm.files import compact
from torchadmm.files.archive import FileError
from torchadmm.images import windowed

KEPT = Path(__file__).parents[1] / "formats" / "codes_v2"
NOISE = np.random.default_rng(0).integers(0, 256, (40, 30), np.uint8)
PICTURES = {
    "grey.png": (pixels(50, 61), 255),
    "colour.png": (pixels(45, 40, colour=True), 255),
    "twelve.png": (pixels(40, 40).astype(np.uint16) * 16, 4095),
    "noise.png": (NOISE, 255),
    "thin.png": (pixels(3, 150), 255),
}


def round_trip(folder, *options):
    assert run("encode", folder / "in", "--out", folder / "codes", *options) == 0
    assert run("decode", folder / "codes", "--out", folder / "back") == 0
    return report(folder / "codes")


def quality(folder, name, white=255):
    return decibels(Image.open(folder / "back" / f"{name}.png"), Image.open(folder / "in" / name), white)


@pytest.mark.parametrize("target", [28, 38, 56])
def test_each_picture_lands_within_half_a_decibel(tmp_path, target):
    for name, (values, _) in PICTURES.items():
        save(tmp_path / "in" / name, values)
    rows = round_trip(tmp_path, "--psnr", target)
    for name, (values, white) in PICTURES.items():
        assert target <= quality(tmp_path, name, white) <= target + 0.5
        assert float(rows[name]["psnr"]) == pytest.approx(quality(tmp_path, name, white), abs=0.01)
        size = (tmp_path / "codes" / f"{name}.npz").stat().st_size
        assert int(rows[name]["bytes"]) == size
        assert float(rows[name]["bits_per_pixel"]) == pytest.approx(
            8 * size / np.prod(values.shape[:2]), abs=1e-3
        )


def test_windows_give_a_file_under_twice_a_jpeg(tmp_path, monkeypatch):
    monkeypatch.setattr(windowed, "WINDOW_CODES", 64 * 110**2)
    picture = Image.fromarray(pixels(150, 170))
    picture.save(jpeg := io.BytesIO(), "JPEG", quality=75, optimize=True)
    save(tmp_path / "in" / "a.png", np.asarray(picture))
    rows = round_trip(tmp_path, "--psnr", target := decibels(Image.open(jpeg), picture))
    assert target <= quality(tmp_path, "a.png") <= target + 0.5
    assert int(rows["a.png"]["bytes"]) < 2 * jpeg.getbuffer().nbytes
    coded = ta.CodesDataset(tmp_path / "codes")[0]
    direct = torch.conv_transpose2d(coded.codes, coded.dictionary, padding=7)[0] + coded.smooth
    assert decibels(direct[0].clamp(0, 1) * 255, picture) == pytest.approx(target, abs=0.5)


@pytest.mark.parametrize("channels", [1, 3])
def test_any_dictionary_reaches_the_quality(tmp_path, channels):
    filters = torch.randn(5, channels, 4, 6) * torch.tensor([0, 1e-3, 1, 7, 1e3]).view(-1, 1, 1, 1)
    np.save(tmp_path / "d.npy", filters.numpy())
    for name in ("grey.png", "colour.png"):
        save(tmp_path / "in" / name, PICTURES[name][0])
    for name in round_trip(tmp_path, "--psnr", 35, "--dictionary", tmp_path / "d.npy"):
        assert 35 <= quality(tmp_path, name) <= 35.5


def test_resuming_and_what_cannot_be_met(tmp_path, capsys):
    save(tmp_path / "in" / "a.png")
    save(tmp_path / "in" / "black.png", np.zeros((9, 9), np.uint8))
    for options, coded, version in (
        (["--psnr", 30], 2, 2),
        (["--psnr", 30], 0, 2),
        (["--psnr", 31], 2, 2),
        ([], 2, 1),
    ):
        round_trip(tmp_path, *options)
        said = capsys.readouterr()
        assert f"Coded {coded} pictures" in said.out and "bits per pixel" in said.out
        assert ("no coarser coding" in said.err) == bool(coded and options)
        assert np.load(tmp_path / "codes" / "a.png.npz")["version"] == version
    assert not list(tmp_path.rglob("*.backup"))
    assert run("encode", tmp_path / "in", "--out", tmp_path / "codes", "--psnr", 30, "--lmbda", 0.1) == 1
    translucent = np.random.default_rng(0).integers(256, size=(9, 9, 4), dtype=np.uint8)
    save(tmp_path / "fine.png", translucent)  # On white, its values lie between the levels of a byte.
    assert run("encode", tmp_path / "fine.png", "--out", tmp_path / "codes", "--psnr", 115) == 1
    assert "lower --psnr" in capsys.readouterr().err


def test_the_kept_file_still_gives_its_picture():
    coded = ta.load_codes(KEPT / "rings.png.npz")
    assert coded.codes.any()
    assert (
        39.99
        <= decibels(
            (255 * coded.reconstruct().clamp(0, 1)).round().permute(1, 2, 0), Image.open(KEPT / "rings.png")
        )
        <= 40.5
    )


@pytest.fixture
def file(tmp_path):
    return shutil.copytree(KEPT, tmp_path / "codes") / "rings.png.npz"


def as_bytes(content):
    return np.frombuffer(content if isinstance(content, bytes) else json.dumps(content).encode(), np.uint8)


def test_fuzzed_files_are_refused_or_give_finite_pictures(file):
    random, whole, arrays = np.random.default_rng(0), file.read_bytes(), dict(np.load(file))
    header, payload = json.loads(arrays["header"].tobytes()), arrays["payload"].tobytes()
    lists, refused = lzma.decompress(payload, lzma.FORMAT_RAW, filters=compact.FILTERS), 0
    odd = [-1, 0, 1, 3, 2**31, 2**70, 0.5, float("nan"), "7", None, True, [], [1] * 4, {}]

    def mutated(content):
        content = bytearray(content)
        for place in random.integers(len(content), size=random.integers(1, 4)):
            content[place] = random.integers(256)
        return bytes(content[: random.integers(len(content)) if random.random() < 0.1 else None])

    for trial in range(600):
        file.write_bytes(mutated(whole) if trial % 4 == 0 else whole)
        if trial % 4 == 1:
            rewrite(file, payload=as_bytes(mutated(payload)))
        elif trial % 4 == 2:  # Past the checksums and the decompressor.
            rewrite(
                file,
                payload=as_bytes(lzma.compress(mutated(lists), lzma.FORMAT_RAW, filters=compact.FILTERS)),
            )
        elif trial % 4 == 3:
            key, value = (
                random.choice([*header, *["shape", "widths", "counts"] * 3]),
                odd[random.integers(len(odd))],
            )
            if isinstance(header[key], list):
                place = random.integers(len(header[key]))
                value = [value if i == place else old for i, old in enumerate(header[key])]
            rewrite(file, header=as_bytes(header | {key: value}))
        try:
            picture = ta.load_codes(file, sparse=True).reconstruct()
        except FileError:
            refused += 1
        else:
            assert picture.shape == (3, header["height"], header["width"]) and picture.isfinite().all()
    assert 300 < refused < 600


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"height": 10**5, "width": 10**5, "shape": [1, 8, 10**5, 10**5]}, "past the limit"),
        ({"height": 1, "width": 4 * 10**7, "shape": [1, 8, 1, 4 * 10**7]}, "past the limit"),
        ({"nonzeros": 10**9, "counts": [10**9, 0, 0]}, "more codes than its size"),
        ({"source": "a" * 10**5}, "header is too long"),
    ],
)
def test_false_claims_are_refused_from_the_header(file, changes, cause):
    rewrite(file, header=as_bytes(json.loads(np.load(file)["header"].tobytes()) | changes))
    with pytest.raises(FileError, match=cause):
        ta.load_codes(file)


@pytest.mark.parametrize("member", ["payload", "format", "inner"])
def test_bombs_are_not_unpacked(file, member):
    zeros = np.zeros(1 << 25, np.uint8)
    if member == "inner":
        filters = [compact.FILTERS[0] | {"preset": 0}]
        rewrite(file, payload=as_bytes(lzma.compress(zeros, lzma.FORMAT_RAW, filters=filters)))
    else:
        np.savez_compressed(file, **dict(np.load(file)) | {member: zeros})
    assert zipfile.is_zipfile(file)
    with pytest.raises(FileError, match=r"past the limit|not a torchadmm|wrong length"):
        ta.load_codes(file)
