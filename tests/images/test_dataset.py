"""Crops from a folder of codes, beside the whole pictures."""

import shlex
from pathlib import Path

import numpy as np
import pytest
import skimage
import torch
from pictures import pixels, run, save
from PIL import Image
from torch.utils.data import DataLoader

import torchadmm as ta
from torchadmm.cli import main
from torchadmm.images import dataset


def encoded(folder, *options):
    random = np.random.default_rng(0)
    for name, shape in {"a": (40, 52), "b": (33, 24, 3), "c": (12, 30, 3)}.items():
        Image.fromarray(random.integers(0, 256, shape, np.uint8)).save(folder / f"{name}.png")
    assert main(["encode", str(folder), "--out", str(folder / "codes"), *options]) == 0
    return folder / "codes"


def dictionaries(folder):
    return {tuple(ta.load_codes(path).dictionary.shape) for path in folder.rglob("*.*.npz")}


@pytest.mark.parametrize("shrink", [8, pytest.param(1, marks=pytest.mark.slow)])
def test_the_manuals_training_loop_takes_grey_and_colour_photographs(shrink, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("people/camera", "people/astronaut", "things/coins", "things/coffee"):
        save(Path(f"photos/{name}.jpg"), getattr(skimage.data, Path(name).name)()[::shrink, ::shrink])
    page = (Path(__file__).parents[2] / "docs/command-line.md").read_text(encoding="utf-8")
    _, command, _, snippet, *_ = page.partition("## From codes to training")[2].split("```")
    assert run(*shlex.split(command, comments=True)[2:]) == 0
    exec(snippet.removeprefix("python"), names := {})
    assert names["codes"].shape[:2] == (4, 64) and sorted(names["labels"].tolist()) == [0, 0, 1, 1]
    assert names["model"][0].weight.grad.any()


@pytest.mark.parametrize(
    ("first", "options", "shape"),
    [(1, (), (64, 1, 8, 8)), (3, (), (64, 3, 8, 8)), (3, ("--dictionary", "own.npy"), (5, 1, 8, 8))],
)
def test_added_pictures_get_the_folders_dictionary(first, options, shape, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("own.npy", ta.default_dictionary()[:5].numpy())
    save(Path("in/a.png"), pixels(colour=first == 3))
    for given in ((), options):
        assert run("encode", "in", "--out", "codes", *given) == 0
    save(Path("more/grey.png"))
    save(Path("more/colour.png"), pixels(20, 40, colour=True))
    assert run("encode", "more", "--out", "codes") == 0
    assert dictionaries(Path("codes")) == {shape}
    assert len(next(iter(DataLoader(ta.CodesDataset("codes", crop=8), 3))).codes) == 3


@pytest.mark.parametrize(("colour", "channels"), [(False, 1), (True, 3)])
def test_a_palette_counts_as_colour_only_if_it_shows_any(colour, channels, tmp_path):
    Image.fromarray(pixels(colour=colour)).convert("P").save(tmp_path / "a.gif")
    assert run("encode", tmp_path, "--out", tmp_path / "codes") == 0
    assert dictionaries(tmp_path / "codes") == {(64, channels, 8, 8)}


def test_a_mix_of_dictionaries_is_refused_until_it_is_encoded_again(tmp_path):
    codes = encoded(tmp_path)
    assert run("encode", tmp_path / "a.png", "--out", codes, "--dictionary", "grey") == 0
    with pytest.raises(ValueError, match=r"2 dictionaries.*torchadmm encode"):
        ta.CodesDataset(codes)
    assert run("encode", tmp_path, "--out", codes) == 0
    assert len(ta.CodesDataset(codes)) == 3 and dictionaries(codes) == {(64, 3, 8, 8)}


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("options", [("grey", "--lmbda", "0.3"), ("colour", "--psnr", "20")], ids=str)
def test_crops_are_parts_of_the_whole_and_stack(options, tmp_path, monkeypatch):
    monkeypatch.setattr(
        dataset, "KEPT_BYTES", 20_000 * (options[0] == "grey") + 10**6 * (options[0] != "grey")
    )
    folder, side, corners = encoded(tmp_path, "--dictionary", *options), 16, set()
    crops, wholes = ta.CodesDataset(folder, crop=side), ta.CodesDataset(folder)
    for seed, index in enumerate([0, 1, 2] * 3):
        torch.manual_seed(seed)
        crop, whole = crops[index], wholes[index]
        torch.manual_seed(seed)
        top, left = (int(torch.randint(max(1, n - side + 1), ())) for n in whole.smooth.shape[1:])
        corners.add((top, left))
        expected = whole.reconstruct()[:, top : top + side, left : left + side]
        found = crop.reconstruct()[:, : expected.shape[1]]
        assert crop.codes.any()
        torch.testing.assert_close(found.mean(0, keepdim=True) if index == 0 else found, expected)
    batch = next(iter(DataLoader(crops, 3)))
    assert batch.smooth.shape == (3, 3, side, side) and batch.codes.shape[-1] == side + 7 and len(corners) > 4
    assert ta.CodesDataset(folder, crop=side, sparse=True)[0].codes.is_sparse
    with pytest.raises(ValueError, match="crop"):
        ta.CodesDataset(folder, crop=0)
