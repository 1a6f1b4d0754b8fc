"""Padding, dilation, groups and bias against PyTorch's convolutions, on every solver."""

import cvxpy
import numpy as np
import pytest
import torch
from convolutions import random_convolution
from helpers import atoms, layer_of, randn, record, relative_error
from torch import nn
from torch.autograd import gradcheck
from torch.func import functional_call

import torchadmm as ta
from torchadmm.model import operators
from torchadmm.solve import form as choice_of_form


def twin(conv, lmbda, **options):
    placing = {
        name: getattr(conv, name) for name in ("stride", "padding", "padding_mode", "dilation", "groups")
    }
    return layer_of(conv.weight, lmbda, **placing, **options)


@pytest.fixture(params=["periodic", "direct"])
def form(request, monkeypatch):
    monkeypatch.setattr(
        choice_of_form, "direct_work", lambda *given: 0 if request.param == "direct" else np.inf
    )
    return request.param


@pytest.mark.filterwarnings("ignore:Using padding='same'")
@pytest.mark.parametrize("seed", range(24))
def test_every_solver_finds_cvxpys_optimum_for_any_convolution(seed, monkeypatch):
    conv, signal = random_convolution(seed)
    basis = torch.eye(signal[0].numel(), dtype=torch.float64).view(-1, *signal.shape[1:])
    matrix, shape = conv(basis).flatten(1).T, conv(signal).shape
    options = {"nonnegative": seed % 4 == 1, "l2": 0.1 * (seed % 3 == 1)}
    mask = torch.rand(signal.shape) > 0.2 * (seed % 2)
    lmbda = 0.1 + 0.1 * torch.rand(shape[1:] if seed % 5 == 0 else (), dtype=torch.float64)

    x = cvxpy.Variable((2, len(matrix)), nonneg=options["nonnegative"])
    misfit = cvxpy.multiply(mask.flatten(1).numpy(), x @ matrix.numpy() - signal.flatten(1).numpy())
    weighted = cvxpy.multiply(lmbda.expand(shape).flatten(1).numpy(), cvxpy.abs(x))
    cost = cvxpy.sum_squares(misfit) / 2 + cvxpy.sum(weighted) + options["l2"] / 2 * cvxpy.sum_squares(x)
    optimum = cvxpy.Problem(cvxpy.Minimize(cost)).solve("CLARABEL")

    converged = ta.ADMM(rtol=1e-6, max_iter=20000)
    admm_alone = [(converged, cost, False) for cost in (np.inf, 0)]
    for solver, direct_cost, exact in (*admm_alone, (converged, 0, None), (ta.Unrolled(400), 0, None)):
        monkeypatch.setattr(choice_of_form, "direct_work", lambda *given, cost=direct_cost: cost)
        layer = twin(conv, lmbda, solver=solver, exact=exact, **options)
        solution = layer.solve(signal, mask=mask if seed % 2 else None)
        assert solution.codes.shape == shape and layer(signal[0]).shape == shape[1:]
        assert float(solution.objective.sum()) == pytest.approx(optimum, rel=2e-5)
        rebuilt = layer.reconstruct(solution.codes, signal.shape[2:])
        torch.testing.assert_close(rebuilt.flatten(1), solution.codes.flatten(1) @ matrix)


@pytest.mark.filterwarnings("ignore:Using padding='same'")
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("gradient", ["implicit", "unrolled"])
def test_gradcheck(form, gradient, seed):
    conv, signal = random_convolution(100 + seed)
    solver = ta.ADMM(rtol=1e-12, max_iter=20000)
    if gradient == "unrolled":
        solver = ta.ADMM(ta.FixedPenalty(), rho=0.5, rtol=0.05, on_failure="ignore", max_iter=30)
    layer = twin(conv, 0.1, l2=0.1, gradient=gradient, solver=solver)
    mask = torch.rand(signal.shape) > 0.2 if seed % 2 else None
    inputs = [
        t.clone().requires_grad_() for t in (signal, conv.weight, torch.tensor(0.1, dtype=torch.float64))
    ]
    assert gradcheck(
        lambda s, w, lmbda: functional_call(layer, {"weight": w}, (s, lmbda, mask)), inputs, fast_mode=True
    )


def test_a_wide_layer_factorises_nothing_and_runs_on_the_one_loop(monkeypatch):
    monkeypatch.delattr(torch.linalg, "eigh")
    layer, signal = ta.CBPDN(64, 128, 3, stride=2, padding=1), torch.rand(3, 64, 8, 8)
    signal[1] *= 0.2
    layer.requires_grad_(False)
    seen, solution = record(layer), layer.solve(signal)
    assert solution.converged.all() and len(solution.n_iter.unique()) > 1
    assert len(seen) == solution.n_iter.max()
    assert layer.solve(signal, init=solution.state).n_iter.max() <= 5


def test_a_warm_start_passes_between_forms_and_solvers(form):
    layer, signal = layer_of(atoms(5, 2, 3, 3), 0.5, padding=1, stride=2), randn(2, 2, 9, 8)
    solvers = (ta.ADMM(rtol=1e-6), ta.ADMM(rtol=1e-6, backend="numba"), ta.Unrolled(300))
    for first in solvers:
        layer.solver = first
        solved = layer.solve(signal)
        for layer.solver in (ta.ADMM(max_iter=2, rtol=0), ta.Unrolled(2)):
            assert relative_error(layer.solve(signal, init=solved.state).codes, solved.codes) < 1e-4


@pytest.mark.parametrize("solver", [ta.ADMM(), ta.Unrolled(2)])
def test_the_bias_is_added_after_the_codes(solver):
    for layer, signal in (
        (ta.CBPDN(2, 3, (3,), padding=0, bias=True, solver=solver), torch.randn(4, 2, 5)),
        (ta.BPDN(5, 3, bias=True, solver=solver), torch.randn(4, 2, 5)),
    ):
        nn.init.normal_(layer.bias)
        shift = layer.bias[:, None] if isinstance(layer, ta.CBPDN) else layer.bias
        torch.testing.assert_close(layer(signal), layer.solve(signal).codes + shift)
        assert "bias" in layer.state_dict() and "bias=True" in repr(layer)


@pytest.mark.parametrize(("shape", "size"), [((20, 10), (10,)), ((6, 3, 3, 3), (3, 9, 10))])
@pytest.mark.parametrize("masked", [False, True])
def test_a_frozen_dictionary_is_factorised_once_and_is_never_stale(monkeypatch, backend, shape, size, masked):
    calls, diagonalise = [], operators.diagonalise
    monkeypatch.setattr(operators, "diagonalise", lambda gram: calls.append(None) or diagonalise(gram))
    layer, signal = (
        layer_of(atoms(*shape), 0.5, solver=ta.ADMM(backend=backend), exact=False),
        randn(2, *size),
    )
    mask = torch.rand(size) > 0.2 if masked else None
    first, count = layer(signal, mask=mask), len(calls)
    assert torch.equal(layer(signal, mask=mask), first) and len(calls) == count > 0
    layer.weight.data[0] *= 2
    fresh = layer_of(layer.weight, 0.5, solver=layer.solver, exact=False)
    assert torch.equal(layer(signal, mask=mask), fresh(signal, mask=mask))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ta.CBPDN(3, 4, 3, groups=2), "groups is 2"),
        (lambda: ta.CBPDN(3, 4, 3, padding=-1), "padding is -1"),
        (lambda: ta.CBPDN(3, 4, 3, padding="full"), "padding is 'full'"),
        (lambda: ta.CBPDN(3, 4, 3, stride=2, padding="same"), "no stride allows"),
        (lambda: ta.CBPDN(3, 4, 3, dilation=(1, 2, 3)), "dilation is"),
        (lambda: ta.CBPDN(1, 4, 3, padding=0, dilation=3)(torch.ones(1, 6, 6)), "smaller than the filters"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_solutions_keep_their_atoms_when_a_frozen_dictionary_is_edited():
    layer, signal = ta.BPDN.from_dictionary(atoms(30, 12), 0.3), randn(4, 12)
    expected = layer.solve(signal).objective
    with torch.inference_mode():
        layer(signal)
    earlier = layer.solve(signal.requires_grad_())
    layer.weight.mul_(2)
    later = layer.solve(signal)
    torch.testing.assert_close(earlier.objective, expected)
    torch.testing.assert_close(later.codes, ta.BPDN.from_dictionary(2 * atoms(30, 12), 0.3)(signal))
