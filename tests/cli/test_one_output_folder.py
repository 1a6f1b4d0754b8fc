"""Commands that share an output folder: a result is replaced only by one of the same source and command."""

import errno
import itertools
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile
from pictures import decibels, pixels, report, run, save
from PIL import Image

import torchadmm as ta

FORMATS = Path(__file__).parents[1] / "formats"
FIRST = pixels(16, 16)
SECOND = 255 - FIRST
SIGMA = ("--sigma", 5)


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def files(folder):
    return {path.name: path.read_bytes() for path in Path(folder).glob("[!.]*")}


def shows(path, values):
    if str(path).endswith(".png"):
        return np.abs(np.array(Image.open(path), float) - values).mean() < 8
    return decibels(255 * ta.load_codes(path).reconstruct()[0], values) > 27


def fill_the_disk(monkeypatch, files_that_fit):
    calls = itertools.count()

    def fsync(descriptor):
        if next(calls) >= files_that_fit:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", fsync)


@pytest.mark.parametrize("lost", ["nothing", "card", "card and journal"])
def test_pictures_of_one_name_both_keep_their_codes(lost, capsys):
    assert run("encode", save(Path("card/IMG_1.png"), FIRST).parent, "--out", "codes") == 0
    if "card" in lost:
        shutil.rmtree("card")
    if "journal" in lost:
        os.remove("codes/.journal-0.jsonl")
    for _ in range(2):
        assert run("encode", save(Path("card2/IMG_1.png"), SECOND).parent, "--out", "codes") == 0
    said = capsys.readouterr()
    assert "1 up to date" in said.out and said.err.count("this result is IMG_1.png~2") == 1
    assert set(report(Path("codes"))) == {"IMG_1.png", "IMG_1.png~2"} and len(ta.CodesDataset("codes")) == 2
    assert run("decode", "codes", "--out", "back") == 0
    assert shows("back/IMG_1.png.png", FIRST) and shows("back/IMG_1.png~2.png", SECOND)


def test_two_days_and_a_decoding_share_a_folder_and_each_redoes_its_own():
    save(Path("day1/a.png"), FIRST)
    save(Path("day2/a.png"), SECOND)
    assert run("encode", "day1", "--out", "codes") == 0
    for sigma in (5, 6):
        assert run("denoise", "day1", "--out", "clean", "--sigma", sigma) == 0
        assert run("denoise", "day2", "--out", "clean", "--sigma", sigma) == 0
        assert run("decode", "codes", "--out", "clean") == 0
        assert set(files("clean")) == {"a.png.png", "a.png~2.png", "a.png~3.png"}
    assert shows("clean/a.png.png", FIRST) and shows("clean/a.png~2.png", SECOND)
    os.remove("clean/a.png.png")
    before = files("clean")
    assert run("denoise", "day2", "--out", "clean", "--sigma", 9) == 0
    assert {name for name, _ in files("clean").items() - before.items()} == {"a.png~2.png"}


@pytest.mark.parametrize(("command", "result"), [("encode", "a.png.npz"), ("denoise", "a.png.png")])
def test_a_picture_that_changed_in_its_place_leaves_a_backup(command, result):
    assert run(command, save(Path("card/a.png"), FIRST).parent, "--out", "out") == 0
    first = files("out")[result]
    assert run(command, save(Path("card/a.png"), SECOND).parent, "--out", "out") == 0
    assert shows(f"out/{result}", SECOND) and files("out")[f"{result}.backup"] == first
    Path("card/a.png").write_bytes(b"no picture")
    assert run(command, "card", "--out", "out") == 1
    assert {name for name in files("out") if "a.png" in name} == {f"{result}.backup", f"{result}.backup2"}


def test_the_codes_of_a_moved_picture_stay_when_another_takes_its_former_place():
    assert run("encode", save(Path("card/a.png"), FIRST).parent, "--out", "codes") == 0
    seconds = report(Path("codes"))["a.png"]["seconds"]
    os.rename("card", "archive")
    assert run("encode", "archive", "--out", "codes") == 0
    assert run("encode", save(Path("card/a.png"), SECOND).parent, "--out", "codes") == 0
    assert shows("codes/a.png.npz", FIRST) and shows("codes/a.png~2.npz", SECOND)
    assert report(Path("codes"))["a.png"]["seconds"] == seconds


def test_denoise_does_not_take_its_own_results_for_inputs():
    save(Path("p/a.jpg"))
    tifffile.imwrite("p/b.tif", FIRST.astype(np.float32))
    for _ in range(3):
        assert run("denoise", "p", "--out", "p", *SIGMA) == 0
        assert set(files("p")) == {"a.jpg", "a.jpg.png", "b.tif", "b.tif.png", "b.tif.tif"}
    assert run("denoise", "p", "--out", "again", *SIGMA) == 0
    assert "a.jpg.png.png" in files("again")


def test_an_input_with_the_name_of_a_result_stays_in_place():
    save(Path("p/a.jpg"))
    mine = save(Path("p/a.jpg.png"), SECOND).read_bytes()
    for _ in range(2):
        assert run("denoise", "p", "--out", "p", *SIGMA) == 0
        assert set(files("p")) == {"a.jpg", "a.jpg.png", "a.jpg~2.png", "a.jpg.png.png"}
    assert files("p")["a.jpg.png"] == mine


def test_a_rerun_that_needs_no_tiff_leaves_no_stale_one():
    tifffile.imwrite("a.tif", np.stack([FIRST, FIRST]))
    assert run("denoise", "a.tif", "--out", "out", *SIGMA) == 0
    tifffile.imwrite("a.tif", SECOND)
    assert run("denoise", "a.tif", "--out", "out", *SIGMA) == 0
    assert set(files("out")) == {"a.tif.png", "a.tif.png.backup", "a.tif.tif.backup"}


def test_a_full_disk_never_parts_a_tiff_from_its_view(monkeypatch):
    tifffile.imwrite("a.tif", np.stack([FIRST, FIRST]))
    assert run("denoise", "a.tif", "--out", "out", *SIGMA) == 0
    before = files("out")
    fill_the_disk(monkeypatch, files_that_fit=1)
    assert run("denoise", "a.tif", "--out", "out", "--sigma", 30) == 1
    assert files("out") == before and len(os.listdir("out")) == 2


def test_a_run_that_is_cut_short_leaves_no_report(monkeypatch):
    save(Path("in/a.png"), FIRST)
    save(Path("in/b.png"), SECOND)
    assert run("encode", "in", "--out", "codes") == 0
    fill_the_disk(monkeypatch, files_that_fit=1)
    assert run("encode", "in", "--out", "codes", "--lmbda", 0.2) == 1
    assert [coded.lmbda for coded in ta.CodesDataset("codes")] == [0.2, 0.05]
    assert "report.csv" not in files("codes")


def test_a_folder_of_codes_holds_no_path(tmp_path):
    source = tmp_path / "private"
    for name in ("a.png", "blocked.png"):
        save(source / name)
    os.makedirs("codes/blocked.png.npz")
    assert run("encode", source, source / "gone.png", "--out", tmp_path / "codes") == 1
    assert set(report(Path("codes"))) == {"a.png", "blocked.png", "gone.png"}
    for path in filter(Path.is_file, Path("codes").iterdir()):
        for word, encoding in itertools.product(("private", tmp_path.name), ("ascii", "utf-32-le")):
            assert word.encode(encoding) not in path.read_bytes()


@pytest.mark.parametrize("version", [1, 2])
def test_a_kept_journal_gives_times_and_origins_and_ends_with_no_path(version):
    journal = shutil.copytree(FORMATS / "codes_v1", Path("codes")) / ".journal-0.jsonl"
    if version == 2:
        shutil.copy(FORMATS / "journal_v2.jsonl", journal)
    assert run("encode", save(Path("other/a.png")).parent, "--out", "codes") == 0
    assert report(Path("codes"))["rings.png"]["seconds"] == "0.25" and "pictures" not in journal.read_text()
    assert {json.loads(line)["version"] for line in journal.read_text().splitlines()} == {2}
    assert run("encode", save(Path("pictures/rings.png")).parent, "--out", "codes") == 0
    assert {"rings.png.npz", "rings.png.npz.backup"} <= set(files("codes"))


@pytest.mark.parametrize("version", [1, 2])
def test_a_kept_stamp_marks_a_result(version):
    """Version 1 does not name its source, so its picture is never replaced."""
    shutil.copytree(FORMATS / f"stamp_v{version}", "p")
    before = files("p")
    assert run("denoise", "p", "--out", "p", "--sigma", 20) == 0
    backups = {f"{name}.backup": before[name] for name in ("a.tif.png", "a.tif.tif") if version == 1}
    assert set(files("p")) == {*before, *backups} and backups.items() <= files("p").items()


COMMANDS = {
    "encode": lambda given, strength: [given, "--out", "out", "--lmbda", strength / 100],
    "decode": lambda given, strength: [f"{given}-codes", "--out", "out"],
    "denoise": lambda given, strength: [given, "--out", "out", "--sigma", strength],
    "learn": lambda given, strength: [
        *(given, "--out", "out/a.tif", "--filters", 2, "--size", 2, "--steps", 1, "--batch-size", 1),
        *("--seed", strength),
    ],
}


@pytest.mark.parametrize("seed", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in range(1, 5))])
@pytest.mark.parametrize(("first", "second"), list(itertools.product(COMMANDS, repeat=2)))
def test_any_two_commands_in_turn_lose_no_result(first, second, seed):
    random = np.random.default_rng([seed, *f"{first}{second}".encode()])

    def put(folder):
        values = random.integers(0, 256, (8, 8)).astype(random.choice(["uint8", "float32"]))
        os.makedirs(folder, exist_ok=True)
        tifffile.imwrite(f"{folder}/a.tif", values)
        if "decode" in (first, second):
            assert run("encode", folder, "--out", f"{folder}-codes") == 0

    put("x")
    assert run(first, *COMMANDS[first]("x", 5)) == 0
    cases = ["same", *random.permutation(["changed", "elsewhere"])]
    for strength, case in enumerate(cases, start=6):
        earlier = {name: content for name, content in files("out").items() if name != "report.csv"}
        given = "y" if case == "elsewhere" else "x"
        if case != "same":
            put(given)
        assert run(second, *COMMANDS[second](given, strength)) == 0
        now = files("out")
        if case == "same" and first == second != "learn":
            assert set(now) - {"report.csv"} == set(earlier)
        else:
            assert set(earlier.values()) <= set(now.values())
        if case == "elsewhere" and second != "learn":
            assert earlier.items() <= now.items()


def test_a_dictionary_that_was_learned_into_a_folder_of_codes_is_no_code_file():
    assert run("encode", save(Path("x/a.png")).parent, "--out", "out") == 0
    assert run("learn", "x", "--out", "out/d.npz", "--filters", 2, "--size", 2, "--steps", 1) == 0
    assert run("decode", "out", "--out", "back") == 0 and len(ta.CodesDataset("out")) == 1
