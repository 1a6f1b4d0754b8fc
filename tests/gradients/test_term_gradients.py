"""Other terms: gradients against finite differences, and PyTorch's tools."""

import copy

import pytest
import torch
from helpers import atoms, layer_of, randn, relative_error
from some_terms import GRADIENT_SOLVERS, PAIRS, Boxed, check_gradients, complex_randn
from torch._subclasses import FakeTensorMode

import torchadmm as ta

OTHERS = [(ta.Firm(4.0), ta.SquaredLoss()), (Boxed(), ta.HuberLoss(0.4))]


@pytest.mark.parametrize(("regularizer", "loss"), PAIRS + OTHERS, ids=repr)
@pytest.mark.parametrize("kind", GRADIENT_SOLVERS)
@pytest.mark.slow
def test_dense(regularizer, loss, kind):
    layer = layer_of(atoms(8, 6), 1.0, regularizer=regularizer, loss=loss, **GRADIENT_SOLVERS[kind])
    check_gradients(layer, 1.5 * randn(1, 6), lambda solution: [solution.codes, solution.objective])


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("kind", GRADIENT_SOLVERS)
@pytest.mark.slow
def test_convolutional_with_a_background(kind, is_complex):
    filters, signal = (
        (complex_randn(2, 1, 3) / 2, complex_randn(2, 1, 9))
        if is_complex
        else (atoms(2, 1, 3), randn(2, 1, 9))
    )
    options = {"loss": ta.HuberLoss(0.5), "background": 2.0, "stride": 2, "padding": 1, "l2": 0.05}
    layer = layer_of(filters, 1.0, **options, **GRADIENT_SOLVERS[kind])
    check_gradients(
        layer, signal + 3, lambda solution: [solution.codes, solution.background, solution.objective]
    )


@pytest.mark.parametrize("solver", [ta.ADMM(rtol=1e-6), ta.Unrolled(3, learn=True)], ids=["ADMM", "Unrolled"])
@pytest.mark.slow
def test_tools(solver):
    options = {"regularizer": ta.GroupL1(2), "loss": ta.HuberLoss(0.5), "background": 2.0, "solver": solver}
    layer = layer_of(atoms(4, 1, 3), 0.3, freeze=False, **options)
    first, signal, weights = (
        randn(2, 1, 10, seed=3),
        randn(2, 1, 10),
        randn(2, 1, 10, seed=4).abs().requires_grad_(),
    )
    expected = layer(signal, weights=weights)
    exported = torch.export.export(layer, (first,), {"weights": weights.detach()}).module()
    for tool in (torch.compile(layer, fullgraph=True, backend="aot_eager"), exported, copy.deepcopy(layer)):
        found = tool(signal, weights=weights)
        assert relative_error(found, expected) < 1e-6
        pair = (
            torch.autograd.grad(codes.square().sum(), weights, retain_graph=True)[0]
            for codes in (found, expected)
        )
        assert relative_error(*pair) < 1e-6
    assert relative_error(torch.vmap(lambda s, w: layer(s, weights=w))(signal, weights), expected) < 1e-6


@pytest.mark.parametrize("solver", [ta.ADMM(rtol=0, max_iter=12), ta.Unrolled(3)], ids=["ADMM", "Unrolled"])
@pytest.mark.parametrize(("regularizer", "loss"), PAIRS[-5:], ids=repr)
@pytest.mark.slow
def test_a_fixed_count_reads_no_value_and_stays_on_its_device(regularizer, loss, solver):
    for mode, device in ((FakeTensorMode(), "cpu"), (torch.no_grad(), "meta")):
        with mode:
            layer = ta.CBPDN(
                1, 4, 3, regularizer=regularizer, loss=loss, background=1.0, solver=solver, device=device
            )
            signal = torch.ones(2, 1, 8, 8, device=device)
            solution = layer.solve(signal, weights=signal)
        assert solution.codes.shape == (2, 4, 8, 8) and solution.background.device.type == device
