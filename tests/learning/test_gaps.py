"""Learning from signals with missing values, from NumPy arrays, and with atoms that stay."""

import math

import numpy as np
import pytest
import pywt
import tifffile
import torch
import torch.nn.functional as F
from helpers import atoms, randn
from pictures import run

import torchadmm as ta


def planted():
    truth = atoms(20, 16, dtype=torch.float32)
    return truth, (torch.randn(4000, 20) * (torch.rand(4000, 20) < 0.1)) @ truth


def with_gaps(values, share):
    return values.masked_fill(torch.rand(values.shape) < share, math.nan)


@pytest.mark.parametrize("solver", [ta.ADMM(), ta.OMP(3)], ids=["lasso", "OMP"])
@pytest.mark.slow
def test_planted_atoms_are_found_through_gaps(solver):
    truth, signals = planted()
    signals = with_gaps(signals, 0.3)
    signals[::50] = math.nan
    layer = ta.BPDN(16, 24, 0.1, solver=solver)
    ta.learn_dictionary(layer, signals, steps=200, batch_size=256, progress=False)
    assert (truth @ layer.dictionary.T).abs().amax(1).median() > 0.99


@pytest.mark.slow
def test_the_hidden_samples_of_an_ecg_are_filled_in_better_than_after_zeros():
    record = torch.tensor(pywt.data.ecg(), dtype=torch.float32)[None, None]
    record = (record - record.median()) / record.std()
    seen = with_gaps(record, 0.3)
    hidden = seen.isnan()

    def error(signals):
        layer = ta.CBPDN(1, 4, (64,), 0.1)
        ta.learn_dictionary(layer, signals, steps=100, progress=False)
        with torch.no_grad():
            return (layer.reconstruct(layer(seen, mask=~hidden)) - record)[hidden].square().mean().sqrt()

    assert error(seen) < 0.7 * error(seen.nan_to_num())


@pytest.mark.parametrize(
    "form", [lambda a: a.astype(">f8"), np.asfortranarray, list, lambda a: np.broadcast_to(a, a.shape)]
)
def test_numpy_arrays_give_what_a_tensor_does(form):
    signals = with_gaps(planted()[1][:200], 0.1)
    layers = ta.BPDN(16, 8, 0.1), ta.BPDN(16, 8, 0.1)
    for layer, given in zip(layers, (signals, form(signals.numpy())), strict=True):
        ta.learn_dictionary(layer, given, steps=3, batch_size=32, progress=False)
    torch.testing.assert_close(layers[0].dictionary, layers[1].dictionary)


def test_fixed_atoms_stay_and_the_others_find_the_rest():
    truth, signals = planted()
    unused = 1e-3 * torch.ones(1, 16)
    given = torch.cat([truth[:10], unused, torch.randn(12, 16)])
    layer = ta.BPDN.from_dictionary(given, 0.1)
    ta.learn_dictionary(layer, signals, steps=120, batch_size=256, fixed=np.arange(23) < 11, progress=False)
    assert torch.equal(layer.dictionary[:11], given[:11])
    assert (truth[10:] @ layer.dictionary[11:].T).abs().amax(1).min() > 0.98


@pytest.mark.parametrize("fixed", [[0, 1], [True] * 7])
def test_fixed_needs_a_boolean_for_each_atom(fixed):
    with pytest.raises(ValueError, match="pass 8 booleans"):
        ta.learn_dictionary(ta.BPDN(16, 8), planted()[1], fixed=fixed, progress=False)


@pytest.mark.parametrize(("length", "crop"), [(5, 64), (8, 64), (9, 72), (100, 800), (200, 1000)])
def test_the_default_crop_fits_the_filters(length, crop):
    def objectives(**options):
        layer = ta.CBPDN(1, 2, (length,), 0.5)
        return ta.learn_dictionary(layer, randn(2, 1, 1000), steps=1, progress=False, **options)

    assert objectives() == objectives(crop=crop) != objectives(crop=crop - 1)


@pytest.mark.parametrize("ndim", [1, 2])
def test_highpass_keeps_gaps_and_is_blind_to_a_level_beside_them(ndim):
    noise = randn(2, 1, 40, 50)
    gapped = with_gaps(noise, 0.3)
    gapped[0, :, 10:30, 5:45] = math.nan
    gapped[1] = noise[1]
    detail = ta.highpass(gapped + 100, ndim=ndim)
    assert torch.equal(detail.isnan(), gapped.isnan())
    torch.testing.assert_close(detail, ta.highpass(gapped, ndim=ndim), equal_nan=True)
    torch.testing.assert_close(detail[1], ta.highpass(noise[1], ndim=ndim))
    pair = torch.stack([detail[0], ta.highpass(noise[0], ndim=ndim)]).flatten(1)
    assert F.cosine_similarity(*pair[:, ~pair[0].isnan()], 0) > 0.95


@pytest.mark.slow
def test_the_command_does_not_learn_the_gaps(tmp_path):
    """Stripes, with half of the pixels missing. A filter that knew the gaps would vary along its rows."""
    stripes = with_gaps((0.5 + 0.15 * torch.randn(96, 1)).repeat(1, 96), 0.5)
    tifffile.imwrite(tmp_path / "a.tif", stripes.numpy())
    out = tmp_path / "filters.npz"
    assert run("learn", tmp_path / "a.tif", "--out", out, "--filters", 2, "--size", 5, "--steps", 40) == 0
    filters = ta.load_dictionary(out)
    assert (filters - filters.mean(3, keepdim=True)).norm() < 0.3 * filters.norm()
