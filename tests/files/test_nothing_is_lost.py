"""No command loses a file that it did not write."""

import pytest
from pictures import pixels, run, save
from PIL import Image, PngImagePlugin

import torchadmm as ta

MINE = b"my own work"
LEARN = ("--filters", 2, "--size", 3, "--steps", 2)


@pytest.fixture
def codes(tmp_path):
    assert run("encode", save(tmp_path / "in" / "a.png").parent, "--out", tmp_path / "codes") == 0
    return tmp_path / "codes"


def backups(folder):
    return {path.name: path.read_bytes() for path in folder.glob("*.backup*")}


def test_decode_keeps_a_users_file_and_redoes_its_own(tmp_path, codes, capsys):
    target = save(tmp_path / "back" / "a.png.png", pixels(5, 5))
    mine = target.read_bytes()
    assert run("decode", codes, "--out", target.parent) == 0
    assert "kept as a.png.png.backup" in capsys.readouterr().err
    first = target.read_bytes()
    assert run("encode", tmp_path / "in", "--out", codes, "--lmbda", 0.01) == 0
    assert run("decode", codes, "--out", target.parent) == 0
    assert target.read_bytes() != first and backups(target.parent) == {"a.png.png.backup": mine}

    with Image.open(target) as image:  # An editor that keeps the text chunks.
        texts = PngImagePlugin.PngInfo()
        texts.add_text("torchadmm", image.text["torchadmm"])
        image.rotate(180).save(target, pnginfo=texts)
    edited = target.read_bytes()
    assert run("decode", codes, "--out", target.parent) == 0
    assert backups(target.parent) == {"a.png.png.backup": mine, "a.png.png.backup2": edited}


def test_encode_keeps_every_file_in_its_way(tmp_path, codes):
    names = [path.name for path in codes.iterdir() if not path.name.startswith(".")]
    assert len(names) == 3
    for name in names:
        (codes / name).write_bytes(MINE)
    for lmbda in (0.05, 0.02):
        assert run("encode", tmp_path / "in", "--out", codes, "--lmbda", lmbda) == 0
        assert backups(codes) == {f"{name}.backup": MINE for name in names}


@pytest.mark.parametrize("name", ["d.npz", "d.npy", "d.pt"])
def test_learn_keeps_every_file_in_its_way(tmp_path, name):
    source, out = save(tmp_path / "in" / "a.png"), tmp_path / name
    out.write_bytes(MINE)
    (tmp_path / f"{name}.png").write_bytes(MINE)
    for _ in range(2):
        assert run("learn", source, "--out", out, *LEARN) == 0
        assert backups(tmp_path) == {f"{name}.backup": MINE, f"{name}.png.backup": MINE}
    assert ta.load_dictionary(out).shape == (2, 1, 3, 3)
    (tmp_path / f"{name}.checkpoint").write_bytes(MINE)
    assert run("learn", source, "--out", out, *LEARN) == 1
    assert (tmp_path / f"{name}.checkpoint").read_bytes() == MINE
