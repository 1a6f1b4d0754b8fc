"""`torchadmm encode` and `decode`, and the files between them."""

import errno
import importlib
import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from events import read_events
from pictures import decibels, pixels, report, rewrite, run, save
from PIL import Image

import torchadmm as ta
from torchadmm.cli.sources import find_pictures

FORMATS = Path(__file__).parents[1] / "formats"


@pytest.fixture
def folders(tmp_path):
    return tmp_path / "in", tmp_path / "codes", tmp_path / "back"


@pytest.fixture
def coded(folders):
    save(folders[0] / "a.png")
    save(folders[0] / "sub" / "b.png", pixels(seed=5))
    assert run("encode", folders[0], "--out", folders[1]) == 0
    return folders


def stamps(folder):
    return {path.name: path.stat().st_mtime_ns for path in folder.rglob("*.png.npz")}


def test_a_mixed_folder_comes_back(folders):
    source, codes, back = folders
    pictures = {
        "a.png": pixels(),
        "a.jpg": pixels(17, 41, colour=True),
        "deep/Été 2024.JPG": pixels(33, 9),
        "sixteen.tif": pixels().astype(np.uint16) * 257,
        "bits.png": pixels() > 128,
        "dot.png": pixels(1, 1, colour=True),
    }
    for name, values in pictures.items():
        save(source / name, values)
    (source / "notes.txt").write_text("not a picture")
    (source / "._a.jpg").write_bytes(b"left by macOS")
    assert run("encode", source, "--out", codes, "--lmbda", 0.02) == 0
    assert run("decode", codes, "--out", back) == 0
    rows = report(codes)
    assert set(rows) == set(pictures)
    assert len(list(codes.glob("dictionary-*.npz"))) == 1
    for name, row in rows.items():
        with Image.open(source / name) as original, Image.open(back / f"{name}.png") as decoded:
            assert (decoded.mode, decoded.size) == (original.mode, (int(row["width"]), int(row["height"])))
            assert decoded.size == original.size
            if name in ("bits.png", "dot.png"):
                assert np.array_equal(decoded, original)
            else:
                quality = decibels(decoded, original, 65535 if name == "sixteen.tif" else 255)
                assert quality == pytest.approx(float(row["psnr"]), abs=0.5)
                assert quality > 35
        assert row["status"] == "converged"


def test_bad_files_are_named_and_stop_nothing(folders, capsys):
    source, codes, _ = folders
    whole = save(source / "good.jpg", pixels(64, 64)).read_bytes()
    for name, content in {
        "cut.jpg": whole[:-300],
        "empty.png": b"",
        "text.png": b"hello",
        "phone.heic": b"x",
    }.items():
        (source / name).write_bytes(content)
    (source / "link.png").symlink_to("nowhere")
    save(source / "large.png", pixels(100, 100))
    assert run("encode", source, "--out", codes, "--max-megapixels", 0.005) == 1
    causes = {
        "cut.jpg": "truncated",
        "empty.png": "empty",
        "text.png": "not a picture",
        "phone.heic": "not supported",
        "link.png": "broken link",
        "large.png": "limit",
    }
    rows, lines = report(codes), capsys.readouterr().err.splitlines()
    for name, cause in causes.items():
        assert cause in rows[name]["error"]
        assert any(name in line and cause in line for line in lines)
    assert [path.name for path in codes.glob("*.*.npz")] == ["good.jpg.npz"]


def test_names_stay_text_in_the_report(folders):
    names = ["=1+1.png", "-a.png", "@b.png", "+c.png", '"quoted", too.png', "007.png"]
    for name in names:
        save(folders[0] / name, pixels(2, 2))
    assert run("encode", folders[0], "--out", folders[1]) == 0
    assert set(report(folders[1])) == {f"'{name}" for name in names[:4]} | set(names[4:])


def test_a_second_run_does_only_what_is_missing_or_changed(coded):
    source, codes, _ = coded

    def redone(*options):
        before = stamps(codes)
        assert run("encode", source, "--out", codes, *options) == 0
        return {name for name, stamp in stamps(codes).items() if before.get(name) != stamp}

    first = report(codes)
    (codes / ".torchadmm-left-by-a-kill.partial").touch()
    assert redone() == set()
    assert report(codes) == first
    assert not list(codes.glob("*.partial"))
    (codes / "a.png.npz").unlink()
    assert redone() == {"a.png.npz"}
    save(source / "sub" / "b.png", pixels(seed=9))
    assert redone() == {"b.png.npz"}
    damaged = bytearray((codes / "a.png.npz").read_bytes())
    damaged[-1500] ^= 1
    (codes / "a.png.npz").write_bytes(damaged)
    assert redone() == {"a.png.npz"}
    next(codes.glob("dictionary-*")).unlink()
    assert redone() == set()
    assert ta.load_codes(codes / "a.png.npz").source == "a.png"
    np.save(source / "filters.npy", ta.default_dictionary()[:8].numpy())
    options = []
    for option in (
        ("--lmbda", 0.1),
        ("--rtol", 0.01),
        ("--penalty", "paper"),
        ("--dictionary", source / "filters.npy"),
    ):
        options += option
        assert redone(*options) == {"a.png.npz", "b.png.npz"}


@pytest.mark.parametrize(
    ("given", "names"),
    [
        (["x"], ["a.png"]),
        (["x/a.png"], ["x/a.png"]),
        (["x", "y", "x"], ["x/a.png", "y/a.png"]),
        (["{}/x/a.png"], ["a.png"]),
        (["../up.png"], ["up.png"]),
    ],
)
def test_output_names(tmp_path, monkeypatch, given, names):
    for name in ("here/x/a.png", "here/y/a.png", "up.png"):
        save(tmp_path / name)
    (tmp_path / "here/x/loop").symlink_to(".")
    monkeypatch.chdir(tmp_path / "here")
    assert [
        source.name for source in find_pictures([Path(path.format(Path.cwd())) for path in given])[0]
    ] == names


def test_a_full_disk_gets_a_plain_message_and_loses_nothing(coded, monkeypatch, capsys):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    before = stamps(coded[1])
    monkeypatch.setattr(os, "fsync", full)
    assert run("encode", coded[0], "--out", coded[1], "--lmbda", 0.2) == 1
    assert "a.png.npz: No space left" in capsys.readouterr().err
    assert stamps(coded[1]) == before
    assert not list(coded[1].rglob("*.partial"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--out", "in/a.png/codes"], "cannot write"),
        (["--out", "c", "--device", "abacus"], "--device abacus"),
        (["--out", "c", "--dictionary", "no.npy"], "No such file"),
    ],
)
def test_what_stops_a_run_is_named(folders, monkeypatch, capsys, options, message):
    monkeypatch.chdir(save(folders[0] / "a.png").parents[1])
    assert run("encode", "in", *options) == 1
    assert message in capsys.readouterr().err


def test_an_unconverged_picture_is_called_so(folders, capsys):
    assert run("encode", save(folders[0] / "a.png"), "--out", folders[1], "--max-iter", 3) == 0
    assert report(folders[1])["a.png"]["status"] == "max_iter"
    assert "1 picture did not converge" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:999]), "damaged"),
        (lambda path: path.write_bytes(b"plain text"), "not an .npz"),
        (lambda path: np.savez(path, other=1), "not a torchadmm code file"),
        (lambda path: rewrite(path, version=5), "newer format version 5"),
        (lambda path: rewrite(path, values=np.array([print])), "damaged"),
        (lambda path: rewrite(path, shape=[1, 64, 99, 99]), "damaged"),
        (lambda path: rewrite(path, width=10**9), "limit"),
        (lambda path: rewrite(path, dictionary_sha256="0" * 64), "dictionary-000000000000.npz, is not in"),
    ],
)
def test_decode_names_what_is_wrong_with_a_file(coded, capsys, spoil, cause):
    _, codes, back = coded
    spoil(codes / "a.png.npz")
    assert run("decode", codes, "--out", back) == 1
    assert cause in capsys.readouterr().err
    assert [path.name for path in back.rglob("*.png")] == ["b.png.png"]


def test_the_wrong_dictionary_is_noticed(coded, capsys):
    rewrite(next(coded[1].glob("dictionary-*")), dictionary=-ta.default_dictionary().numpy())
    assert run("decode", coded[1], "--out", coded[2]) == 1
    assert "dictionary is the wrong one" in capsys.readouterr().err


def test_a_newer_file_is_not_overwritten(coded):
    rewrite(coded[1] / "a.png.npz", version=5)
    assert run("encode", coded[0], "--out", coded[1]) == 1
    assert np.load(coded[1] / "a.png.npz")["version"] == 5


def test_the_documented_numpy_reader(coded, monkeypatch):
    page = (Path(__file__).parents[2] / "docs" / "formats.md").read_text(encoding="utf-8")
    monkeypatch.chdir(coded[1].parent)
    names = {}
    exec(page.split("```python")[1].split("```")[0], names)
    expected = ta.load_codes("codes/a.png.npz").reconstruct()
    np.testing.assert_allclose(names["picture"], expected, atol=1e-6)
    assert decibels(255 * expected[0], pixels()) > 30


def test_a_dataset_serves_batches(coded):
    batch = next(iter(torch.utils.data.DataLoader(ta.CodesDataset(coded[1]), batch_size=2)))
    assert batch.codes.shape == (2, 1, 64, 24 + 7, 32 + 7)
    assert batch.source == ("a.png", "sub/b.png")
    sparse = ta.CodesDataset(coded[1], sparse=True, transform=lambda picture: picture.codes)[1]
    assert torch.equal(sparse.to_dense(), batch.codes[1])


def test_version_1_files_still_open(tmp_path):
    assert run("decode", FORMATS / "codes_v1", "--out", tmp_path) == 0
    with Image.open(tmp_path / "rings.png.png") as decoded:
        assert decibels(decoded, 128 + 100 * np.cos(np.hypot(*np.indices((12, 16))))) > 35
    shutil.copytree(FORMATS / "codes_v1", tmp_path / "codes")
    assert run("encode", save(tmp_path / "a.png"), "--out", tmp_path / "codes") == 0
    assert report(tmp_path / "codes")["rings.png"]["seconds"] == "0.25"


def test_the_script_logs_curves_and_pictures(folders, monkeypatch):
    arguments = [save(folders[0] / "a.png"), "--out", folders[1], "--logdir", folders[2]]
    monkeypatch.setattr(sys, "argv", ["encode_images.py", *map(str, arguments)])
    with pytest.raises(SystemExit, match="0"):
        runpy.run_path(str(Path(__file__).parents[2] / "scripts/encode_images.py"), run_name="__main__")
    scalars, images = read_events(folders[2])
    assert len(scalars["encode/log10/rho/median"]) == max(scalars["encode/per_call/iterations"].values())
    assert len(scalars["encode/log10/rho/median"]) <= int(report(folders[1])["a.png"]["iterations"])
    assert {"encode/original", "encode/reconstruction"} <= set(images)


def test_twelve_bits_in_a_deep_file_are_coded_against_their_range(folders, capsys):
    save(folders[0] / "eight.png")
    save(folders[0] / "twelve.tif", np.rint(pixels() * (4095 / 255)).astype(np.uint16))
    assert run("encode", folders[0], "--out", folders[1]) == 0
    assert "twelve.tif: it uses 12 of its 16 bits" in capsys.readouterr().err
    eight, twelve = report(folders[1]).values()
    assert int(twelve["nonzeros"]) == pytest.approx(int(eight["nonzeros"]), rel=0.1)
    assert run("decode", folders[1], "--out", folders[2]) == 0
    with Image.open(folders[2] / "twelve.tif.png") as decoded, Image.open(folders[0] / "twelve.tif") as given:
        assert decibels(decoded, given, 4095) == pytest.approx(float(twelve["psnr"]), abs=0.1)


def test_all_zero_codes_are_reported_with_the_largest_useful_lmbda(folders, capsys):
    def nonzeros(lmbda):
        assert run("encode", save(folders[0] / "a.png"), "--out", folders[1], "--lmbda", lmbda) == 0
        return int(report(folders[1])["a.png"]["nonzeros"])

    assert nonzeros(50) == 0
    largest = float(re.search(r"codes are zero.*below (\S+)", capsys.readouterr().err)[1])
    assert nonzeros(1.02 * largest) == 0 < nonzeros(0.9 * largest)


@pytest.mark.parametrize(
    ("command", "function"), [("encode", "code_picture"), ("decode", "load_codes"), ("learn", "highpass")]
)
def test_a_picture_too_large_for_memory_fails_alone(coded, monkeypatch, capsys, command, function):
    module, calls = importlib.import_module(f"torchadmm.cli.{command}"), []
    original = getattr(module, function)

    def greedy_at_first(*arguments, **options):
        calls.append(None)
        return torch.empty(1 << 60, dtype=torch.uint8) if len(calls) == 1 else original(*arguments, **options)

    monkeypatch.setattr(module, function, greedy_at_first)
    options = ("--steps", 1, "--filters", 2) if command == "learn" else ()
    assert run(command, coded[command == "decode"], "--out", coded[2], *options) == 1
    assert re.search("a.png.*not enough memory", capsys.readouterr().err)
    assert coded[2].is_file() if command == "learn" else len(list(coded[2].glob("sub/b.png.*"))) == 1


@pytest.mark.slow
def test_the_demo(tmp_path, capsys):
    mine = save(tmp_path / "demo.png").read_bytes()
    (tmp_path / "logs" / "default").mkdir(parents=True)
    (tmp_path / "logs" / "default" / "events.out.tfevents.mine").touch()
    assert run("demo", "--out", tmp_path) == 0
    (command,) = re.findall(".* --logdir .* --samples_per_plugin.*", capsys.readouterr().out)
    assert b"TensorBoard" in subprocess.check_output([*shlex.split(command), "--help"])
    assert (tmp_path / "demo.png.backup").read_bytes() == mine
    (tmp_path / "logs" / "default" / "events.out.tfevents.mine").unlink()
    with Image.open(tmp_path / "demo.png") as picture:
        assert np.asarray(picture).std() > 20
    ours, classic = (
        read_events(tmp_path / "logs" / name)[0]["camera/log10/rho/median"] for name in ("default", "classic")
    )
    assert len(ours) < len(classic)
