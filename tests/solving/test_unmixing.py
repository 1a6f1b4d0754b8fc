"""Non-negative least squares and the simplex, beside SciPy, CVXPY and finite differences."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from helpers import atoms, layer_of, matrix_of, randn, record, relative_error
from pretend_gpu import pretend
from scipy.optimize import nnls
from torch.autograd import gradcheck

import torchadmm as ta

DICTIONARIES = {
    "tall": atoms(4, 30).abs(),
    "wide": atoms(90, 6).abs(),
    "collinear": atoms(3, 12).abs()[[0, 0, 1, 2, 1]] * torch.tensor([1.0, 1, 1, 1, 2])[:, None],
    "smooth": torch.exp(
        -(((torch.linspace(0, 1, 40) - torch.linspace(0, 1, 50)[:, None]) / 0.15) ** 2)
    ).double(),
}


def mixed(dictionary, noise):
    shares = (randn(5, len(dictionary), seed=2) - 0.3).relu() + 0.01
    return shares / shares.sum(1, keepdim=True) @ dictionary + noise * randn(5, dictionary.shape[1])


def on_simplex(matrix, target, total, weights=1.0, l2=0.0, atoms=None):
    x = cp.Variable((atoms or len(matrix), len(matrix) // (atoms or len(matrix))), nonneg=True)
    misfit = cp.multiply(np.sqrt(weights), cp.vec(x, order="C") @ matrix.numpy() - target.flatten().numpy())
    value = cp.sum_squares(misfit) / 2 + l2 / 2 * cp.sum_squares(x)
    return cp.Problem(cp.Minimize(value), [cp.sum(x, axis=0) == total]).solve(cp.CLARABEL)


@pytest.mark.parametrize("watched", [False, True])
@pytest.mark.parametrize("noise", [0.0, 0.1])
@pytest.mark.parametrize("name", DICTIONARIES)
def test_bpdn_gives_scipys_least_squares(name, noise, watched, backend):
    dictionary = DICTIONARIES[name]
    signal, layer = (
        mixed(dictionary, noise),
        layer_of(dictionary, 0.0, nonnegative=True, solver=ta.ADMM(backend=backend)),
    )
    seen = record(layer) if watched else None
    solution = layer.solve(signal)
    best = [nnls(dictionary.T.numpy(), row, maxiter=10**5)[1] for row in signal.numpy()]
    assert solution.converged.all() and solution.codes.min() >= 0 and seen != []
    np.testing.assert_allclose((layer.reconstruct(solution.codes) - signal).norm(dim=1), best, atol=1e-6)
    assert layer.float().solve(signal.float()).converged.all() and "larger λ" not in solution.report()


@pytest.mark.parametrize("variant", ["plain", "pure", "weights", "l2", "watched"])
@pytest.mark.parametrize("name", DICTIONARIES)
def test_bpdn_gives_cvxpys_mixture(name, variant, backend):
    dictionary, l2 = DICTIONARIES[name], 0.05 * (variant == "l2")
    signal = 2 * (dictionary[:3] if variant == "pure" else mixed(dictionary, 0.1)[:3])
    weights = randn(*signal.shape, seed=4).relu() if variant == "weights" else torch.ones_like(signal)
    layer = layer_of(dictionary, 0.1, regularizer=ta.Simplex(2.0), l2=l2, solver=ta.ADMM(backend=backend))
    seen = record(layer) if variant == "watched" else None
    solution = layer.solve(signal, weights=weights if variant == "weights" else None)
    best = [on_simplex(dictionary, s, 2.0, w.numpy(), l2) for s, w in zip(signal, weights, strict=True)]
    assert solution.converged.all() and solution.codes.min() >= 0 and seen != []
    np.testing.assert_allclose(solution.codes.sum(1), 2.0, rtol=1e-12)
    np.testing.assert_allclose(solution.objective, best, atol=1e-7, rtol=1e-6)
    assert layer.float().solve(signal.float()).converged.all()


@pytest.mark.parametrize(
    "options", [{"nonnegative": True}, {"regularizer": ta.Simplex()}], ids=["nnls", "simplex"]
)
@pytest.mark.parametrize("solver", [ta.ADMM(), ta.Unrolled(3)], ids=["admm", "unrolled"])
@pytest.mark.parametrize("shape", [(5, 8), (9, 4)])
def test_gradients_match_finite_differences(options, solver, shape):
    layer = layer_of(atoms(*shape).abs(), 0.0, solver=solver, **options)

    def codes(weight, signal, weights):
        return torch.func.functional_call(layer, {"weight": weight}, signal, {"weights": weights})

    inputs = layer.weight.clone(), 0.3 + 0.3 * randn(2, shape[1]), 0.5 + randn(2, shape[1], seed=3).abs()
    assert gradcheck(codes, [value.requires_grad_() for value in inputs], fast_mode=True)


@pytest.mark.parametrize("filters", [1, 4])
@pytest.mark.parametrize(
    "options", [{}, {"stride": 2, "padding": None, "padding_mode": "zeros"}], ids=["plain", "strided"]
)
@pytest.mark.parametrize("kind", ["nnls", "simplex"])
def test_cbpdn_with_both_solvers(kind, options, filters, backend):
    terms = {"nonnegative": True} if kind == "nnls" else {"regularizer": ta.Simplex()}
    dictionary, signal = atoms(filters, 2, 3).float(), randn(1, 2, 30).float()
    layer = layer_of(dictionary, 0.0, solver=ta.ADMM(backend=backend), **terms, **options)
    matrix, solution = matrix_of(layer, (2, 30)).double(), layer.solve(signal)
    if kind == "nnls":
        best = nnls(matrix.T.numpy(), signal.flatten().numpy())[1] ** 2 / 2
    else:
        best = on_simplex(matrix, signal, 1.0, atoms=filters)
    assert solution.converged.all() and solution.objective.item() == pytest.approx(best, rel=1e-3, abs=1e-6)
    layer.solver = ta.Unrolled(300)
    codes = layer(signal)
    assert codes.min() >= 0 and (kind == "nnls" or torch.allclose(codes.sum(1), torch.ones(1), atol=1e-5))
    assert (layer.reconstruct(codes, 30) - signal).square().sum() / 2 <= 1.02 * best + 1e-2


@pytest.mark.parametrize("noise", [0.0, 0.05])
@pytest.mark.parametrize("filters", [1, 6])
def test_a_large_convolution_with_no_lmbda(noise, filters, backend):
    layer = layer_of(atoms(filters, 1, 3, 3).float(), 0.0, nonnegative=True, solver=ta.ADMM(backend=backend))
    signal = layer.reconstruct(randn(1, filters, 48, 48).float().relu()) + noise * randn(1, 1, 48, 48).float()
    solution = layer.solve(signal)
    assert solution.converged.all() and solution.objective <= noise**2 * 48**2 / 2 + 1e-5


@pytest.mark.parametrize("mps", [False, True])
@pytest.mark.parametrize(
    "options", [{"nonnegative": True}, {"regularizer": ta.Simplex()}], ids=["nnls", "simplex"]
)
def test_on_the_pretend_gpu(options, mps):
    dictionary, signal, found = atoms(40, 6).abs().float(), randn(3, 6).float(), []
    with pretend(mps=mps) as gpu:
        for device in ("cpu", gpu.device):
            layer = layer_of(dictionary.to(device), 0.0, freeze=False, **options)
            (codes := layer(signal.to(device))).square().sum().backward()
            found.append(torch.cat([codes.detach().cpu().flatten(), layer.weight.grad.cpu().flatten()]))
    assert relative_error(*found) < 1e-4


def test_refusals():
    with pytest.raises(ValueError, match="total is 0"):
        ta.Simplex(0)
    with pytest.raises(ValueError, match="complex codes have no sign"):
        ta.BPDN(3, 4, regularizer=ta.Simplex(), dtype=torch.complex64)
    with pytest.raises(ValueError, match="nonnegative=True"):
        ta.BPDN(3, 4, 0.0)
