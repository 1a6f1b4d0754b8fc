"""Codes as indices and values, found a block of signals at a time."""

from functools import partial

import pytest
import torch
from helpers import atoms, layer_of, randn
from pretend_gpu import pretend

import torchadmm as ta
from torchadmm.model import slices


@pytest.fixture(autouse=True)
def _small_blocks(monkeypatch):
    monkeypatch.setattr(slices, "BOUNDED_SIZE", 100)


SIGMAS = torch.linspace(0.3, 0.9, 12).view(3, 4)
CASES = {
    "lasso": ({}, {}),
    "omp": ({"solver": ta.OMP(5, residual=0.5)}, {"mask": randn(4, 10, seed=3) > -1}),
    "unrolled": ({"solver": ta.Unrolled(3, "auto")}, {"lmbda": torch.linspace(0.1, 1, 30)}),
    "own lmbda": ({}, {"lmbda": torch.linspace(0.2, 1, 3).view(3, 1, 1), "weights": randn(10).abs()}),
    "own dictionary": ({}, {"dictionary": randn(4, 30, 10)}),
    "own sigma": ({"loss": ta.NoiseBound(SIGMAS)}, {}),
}


@pytest.mark.parametrize("name", CASES)
def test_they_are_the_dense_codes_with_the_largest_first(name):
    options, given = CASES[name]
    layer, signal = layer_of(atoms(30, 10), 0.5, freeze=False, **options), randn(3, 4, 10)
    found, expected = layer.sparse_codes(signal, **given), layer.solve(signal, **given)
    torch.testing.assert_close(found.to_dense(), expected.codes.detach())
    assert found.indices.shape == found.values.shape == (3, 4, expected.codes.count_nonzero(-1).max())
    assert (found.values.abs().diff() <= 0).all() and not found.values.requires_grad
    assert torch.equal(found.status, expected.status)

    dictionary = given.get("dictionary", layer.weight.detach()).clone().requires_grad_()
    rebuilt = [layer.reconstruct(codes, dictionary=dictionary) for codes in (found, found.to_dense())]
    torch.testing.assert_close(*rebuilt)
    torch.testing.assert_close(*(torch.autograd.grad(values, dictionary, signal) for values in rebuilt))


def test_one_signal_none_blank_ones_and_complex_ones():
    layer = layer_of(atoms(30, 10), 0.5)
    for signal in (randn(10), randn(0, 10), 0 * randn(5, 10), randn(2, 10) + 1j * randn(2, 10, seed=1)):
        found = layer.sparse_codes(signal)
        torch.testing.assert_close(found.to_dense(), layer(signal))
        torch.testing.assert_close(layer.reconstruct(found), layer.reconstruct(layer(signal)))


def test_bad_samples_give_one_warning_and_do_not_widen_the_result():
    layer, signal = layer_of(atoms(30, 10), 1.0), randn(12, 10)
    signal[1, 0] = signal[10, 0] = torch.nan
    with pytest.warns(ta.ConvergenceWarning, match="2 of 12 samples are non-finite") as caught:
        found = layer.sparse_codes(signal)
    assert len(caught) == 1 and found.values.shape[1] <= 10
    for values in (found.to_dense(), layer.reconstruct(found)):
        assert values.isnan().all(1).nonzero()[:, 0].tolist() == [1, 10]


@pytest.mark.parametrize(("progress", "shown"), [(True, True), (False, False), (None, False)])
def test_the_bar(progress, shown, capsys):
    layer_of(atoms(30, 10), 1.0, solver=ta.Unrolled(1, "auto")).sparse_codes(randn(7, 10), progress=progress)
    assert ("7/7" in capsys.readouterr().err) == shown


def test_no_call_makes_more_than_a_block_of_dense_values(monkeypatch):
    monkeypatch.setattr(slices, "BOUNDED_SIZE", 1 << 14)
    layer, peaks = layer_of(atoms(2048, 8).float(), 9.0, freeze=False), []
    with pretend() as gpu:
        layer = layer.to(gpu.device)
        for count in (16, 64):
            signal = randn(count, 8).float().to(gpu.device)
            solution = layer.solve(signal)
            for call in (
                partial(layer.lmbda_max, signal),
                solution.report,
                partial(layer.sparse_codes, signal),
            ):
                gpu.reset()
                before = gpu.held
                call()
                peaks.append(gpu.peak - before)
    assert all(many < few + 48 * 2048 for few, many in zip(peaks[:3], peaks[3:], strict=True))


def test_lmbda_max_in_blocks_has_its_values_and_gradients():
    layer, signal = layer_of(atoms(30, 10), 1.0, freeze=False), randn(11, 10).requires_grad_()
    found, expected = layer.lmbda_max(signal), (signal @ layer.weight.T).abs().amax(1, keepdim=True)
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(
        *(torch.autograd.grad(v.sum(), (signal, layer.weight)) for v in (found, expected))
    )
    assert (layer(signal, layer.lmbda_for(signal, 4)).count_nonzero(1) == 4).all()
