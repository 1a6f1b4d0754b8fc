"""The λ for a chosen sparsity, beside scikit-learn's path and the counts that it gives."""

import numpy as np
import pytest
import torch
from helpers import atoms, layer_of, randn
from pretend_gpu import pretend
from sklearn.linear_model import lars_path

import torchadmm as ta


def counts(codes):
    return codes.flatten(1).count_nonzero(1)


@pytest.mark.parametrize("nonzeros", [1, 5, 17])
def test_bpdn_stops_where_the_path_first_exceeds_the_count(nonzeros):
    dictionary, signal = atoms(60, 20) + 0.15, randn(12, 20)
    found = layer_of(dictionary, 1.0).lmbda_for(signal, nonzeros=nonzeros)
    for lmbda, target in zip(found, signal, strict=True):
        alphas, _, path = lars_path(dictionary.T.numpy(), target.numpy(), method="lasso")
        between = (abs(path[:, 1:] + path[:, :-1]) > 1e-12).sum(0)
        assert lmbda.item() == pytest.approx(20 * alphas[np.argmax(between > nonzeros)], rel=1e-6)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("kind", ["plain", "nonnegative", "l2", "mask", "weights", "units", "repeated"])
def test_bpdn_has_the_count_there_and_one_more_just_below(kind, dtype):
    dictionary, signal, noise = atoms(60, 20), randn(30, 20).to(dtype), randn(30, 20, seed=5).to(dtype)
    dictionary = {
        "units": dictionary * torch.logspace(-1, 1, 60)[:, None],
        "repeated": dictionary.repeat(2, 1),
    }.get(kind, dictionary)
    given = {"mask": {"mask": noise > -1}, "weights": {"weights": noise.abs()}}.get(kind, {})
    layer = layer_of(dictionary.to(dtype), 1.0, nonnegative=kind == "nonnegative", l2=0.3 * (kind == "l2"))
    lmbda = layer.lmbda_for(signal.requires_grad_(), nonzeros=6, **given)
    assert lmbda.shape == layer.lmbda_max(signal).shape and not lmbda.requires_grad
    assert (counts(layer(signal, lmbda, **given)) == 6).all()
    assert (counts(layer(signal, lmbda * (1 - 3e-5), **given)) > 6).all()


def test_signals_that_need_fewer_codes_or_are_unusable():
    layer, signal = layer_of(atoms(30, 20), 1.0), torch.zeros(3, 20, dtype=torch.float64)
    signal[0], signal[2] = layer.dictionary[:2].sum(0), torch.nan
    lmbda = layer.lmbda_for(signal, nonzeros=5)
    assert counts(layer(signal[:2], lmbda[:2])).tolist() == [2, 0] and lmbda[2].isnan()
    assert layer.lmbda_for(signal[0], nonzeros=1).shape == (1,) and not len(layer.lmbda_for(signal[:0], 1))


@pytest.mark.parametrize(
    "options",
    [{}, {"stride": 2}, {"nonnegative": True}, {"solver": ta.Unrolled(3)}, {"loss": ta.HuberLoss(1.0)}],
    ids=str,
)
@pytest.mark.parametrize("nonzeros", [7, 100])
def test_cbpdn_comes_within_five_percent(options, nonzeros):
    layer, signal = layer_of(atoms(6, 1, 4, 4).float(), 1.0, **options), randn(2, 1, 24, 24).float()
    found = counts(layer(signal, layer.lmbda_for(signal, nonzeros=nonzeros)))
    assert ((found >= 0.95 * nonzeros) & (found <= nonzeros)).all()


def test_on_the_pretend_gpu():
    layer, signal = layer_of(atoms(30, 20).float(), 1.0), randn(3, 20).float()
    expected = layer.lmbda_for(signal, 4)
    for mps in (False, True):
        with pretend(mps=mps) as gpu:
            found = layer_of(layer.weight.to(gpu.device), 1.0).lmbda_for(signal.to(gpu.device), 4).cpu()
        torch.testing.assert_close(found, expected)


@pytest.mark.parametrize(
    ("nonzeros", "message"), [(-1, "nonzeros is -1"), (2.5, "nonzeros is 2.5"), (21, "at most 20")]
)
def test_an_impossible_count(nonzeros, message):
    with pytest.raises((ValueError, TypeError), match=message):
        layer_of(atoms(30, 20), 1.0).lmbda_for(randn(20), nonzeros=nonzeros)


def hard_case(kind):
    if kind == "twins":
        return torch.cat([atoms(5, 12), atoms(5, 12) + 1e-3 * randn(5, 12, seed=2)]), randn(400, 12)
    if kind == "ties":
        return randn(16, 8).sign() / 8**0.5, (1.5 * randn(400, 8, seed=3)).round()
    if kind == "orthogonal ties":
        return torch.eye(8).double(), (1.5 * randn(400, 8, seed=3)).round()
    return atoms(30, 12).float(), (float(kind) * randn(400, 12)).float()


@pytest.mark.parametrize("kind", ["twins", "ties", "orthogonal ties", "1e-30", "1e15"])
def test_the_count_is_never_exceeded(kind, backend):
    dictionary, signal = hard_case(kind)
    layer = layer_of(dictionary, 1.0, solver=ta.ADMM(backend=backend))
    lmbda = layer.lmbda_for(signal, 3)
    codes = layer(signal, lmbda)
    assert counts(codes).max() == 3
    correlations = (signal.double() - codes.double() @ dictionary.double()) @ dictionary.double().T
    assert (correlations.abs() <= lmbda.double() * 1.001).all()
    assert "ties" in kind or (counts(codes) == 3).float().mean() > 0.95


def test_large_signals_with_a_mask_and_l2():
    layer, signal, mask = ta.BPDN(64, 256, l2=0.05), 255 * torch.randn(500, 64), torch.rand(500, 64) < 0.7
    lmbda = layer.lmbda_for(signal, 10, mask)
    assert (layer(signal, lmbda, mask).count_nonzero(1) == 10).all()
