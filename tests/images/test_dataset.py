"""Crops from a folder of codes, beside the whole pictures."""

import numpy as np
import pytest
import torch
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


def test_two_dictionaries_get_a_warning_that_names_the_option(tmp_path):
    with pytest.warns(UserWarning, match="--dictionary colour"):
        ta.CodesDataset(encoded(tmp_path, "--lmbda", "0.5"))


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
