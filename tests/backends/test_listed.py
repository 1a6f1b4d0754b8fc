"""The dictionary on a list of codes, and gradients on such a list, beside the dense operations."""

import contextlib

import pytest
import torch
from convolutions import random_convolution
from helpers import atoms, layer_of, randn, relative_error
from pretend_gpu import pretend

import torchadmm as ta
from torchadmm.gradients import function
from torchadmm.linalg import krylov, listed
from torchadmm.linalg.support_system import TorchSupportSystem
from torchadmm.model import slices
from torchadmm.model.periodic import has_periodic_form

TORCH = ta.ADMM(backend="torch")


@pytest.mark.filterwarnings("ignore:Using padding='same'")
@pytest.mark.parametrize("seed", range(30))
def test_the_products_are_those_of_any_convolution(seed, backend, monkeypatch):
    monkeypatch.setattr(listed, "LOOP", 0.0)
    conv, signal = random_convolution(seed)
    layer = ta.CBPDN.from_conv(conv, unit_norm=False)
    with torch.no_grad():
        problem = layer._problem_for(signal, None, None, None)
    filters = layer.dictionary.detach().clone().requires_grad_()
    pull = torch.func.functional_call(conv, {"weight": filters}, signal)
    codes = randn(*pull.shape, seed=seed) * (torch.rand(pull.shape) < 0.3)
    restricted = listed.ListedDictionary.on_support(problem, codes, 1, backend)
    rows = restricted.take(codes)
    assert bool(restricted.compiled) == (backend == "numba" and has_periodic_form(problem))
    assert torch.equal(restricted.dense(rows), codes)
    torch.testing.assert_close(restricted.dense(restricted.analyze(signal)), pull.detach() * (codes != 0))
    torch.testing.assert_close(restricted.synthesize(rows), layer.reconstruct(codes, signal.shape[2:]))
    torch.testing.assert_close(restricted.outer(rows, signal), *torch.autograd.grad(pull, filters, codes))
    kept = torch.rand(signal.flatten(1).shape).argsort()[:, ::2]
    some_values = (rows[:, None] @ restricted.as_matrix(kept))[:, 0]
    torch.testing.assert_close(some_values, restricted.synthesize(rows).flatten(1).gather(1, kept))


@pytest.mark.parametrize("options", [{}, {"regularizer": ta.GroupL1(2), "background": 2.0}], ids=repr)
def test_samples_that_end_early_leave_the_linear_solve_and_change_nothing(options, monkeypatch):
    signal, densities = randn(6, 1, 60), torch.linspace(0, 0.2, 6).view(-1, 1, 1)
    problem = layer_of(atoms(4, 1, 7), 0.1, l2=0.01, **options)._problem_for(signal, None, None, None)
    codes = randn(6, 4, 60, seed=1) * (torch.rand(6, 4, 60) < densities)
    system = TorchSupportSystem.on_support(problem, codes)
    targets = [system.take(randn(6, 4, 60, seed=2)), signal * densities][: 1 + bool(options)]
    sizes, select = [], listed.ListedDictionary.select
    monkeypatch.setattr(listed.ListedDictionary, "select", lambda *a: sizes.append(len(a[1])) or select(*a))
    monkeypatch.setattr(krylov, "DROP_EVERY", 10)
    monkeypatch.setattr(krylov, "RUNNING_SHARE", 0.9)
    dropping, residual, _ = system.iterate(signal.abs() + 0.5, targets, 1e-11, 2000)
    assert len(sizes) > 1 and (residual <= 1e-11).all()
    monkeypatch.setattr(krylov, "RUNNING_SHARE", 0.0)
    torch.testing.assert_close(dropping, system.iterate(signal.abs() + 0.5, targets, 1e-11, 2000)[0])


CASES = {
    "trace": ((6, 1, 9), (1, 200), {}),
    "colour": ((6, 3, 3, 4), (3, 12, 13), {}),
    "volume": ((4, 1, 3, 2, 3), (1, 6, 5, 7), {}),
    "mask": ((6, 1, 3, 3), (1, 12, 13), {}),
    "weights": ((6, 1, 3, 3), (1, 12, 13), {}),
    "per code": ((6, 1, 3, 3), (1, 12, 13), {}),
    "stride and padding": ((8, 1, 4, 4), (1, 13, 14), {"stride": 2, "padding": 1}),
    "l2, non-negative": ((6, 1, 3, 3), (1, 12, 13), {"l2": 0.2, "nonnegative": True}),
    "groups": ((6, 1, 3, 3), (1, 12, 13), {"regularizer": ta.GroupL1(3), "l2": 0.01}),
    "huber": ((6, 1, 3, 3), (1, 12, 13), {"loss": ta.HuberLoss(0.7), "padding": 0}),
    "background": ((6, 1, 3, 3), (1, 12, 13), {"background": 2.0, "padding": 1}),
    "complex": ((6, 1, 5), (1, 100), {}),
}


def case(name, dtype=torch.float64, **more):
    shape, size, options = CASES[name]
    layer = layer_of(atoms(*shape, dtype=dtype), 0.7, freeze=False, **options, **more)
    signal, noise = randn(3, *size, dtype=dtype), randn(3, *size, seed=3, dtype=dtype)
    signal[1] *= 0.6
    given = {
        "mask": {"mask": noise > -0.5},
        "weights": {"weights": noise.abs() + 0.1},
        "per code": {"lmbda": 0.5 + randn(3, shape[0], *size[1:], dtype=dtype).abs()},
    }.get(name, {})
    return layer, signal + 1j * noise if name == "complex" else signal, given


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", CASES)
def test_gradients_on_a_list_are_the_dense_ones(name, dtype, monkeypatch):
    def passes(dtype, solver):
        layer, signal, given = case(name, dtype, solver=solver, learn_lmbda=True)
        inputs = [
            t.requires_grad_()
            for t in (signal, *layer.parameters(), *given.values())
            if t.dtype != torch.bool
        ]
        solution = layer.solve(signal, **given)
        outputs = [out for out in (solution.codes, solution.background) if out is not None]
        slopes = [randn(*out.shape, seed=7).to(out.dtype) for out in outputs]
        return solution, torch.autograd.grad(outputs, inputs, slopes, materialize_grads=True)

    found, gradients = passes(dtype, ta.ADMM())
    monkeypatch.setattr(function, "is_smooth_on_support", lambda problem: False)
    best, expected = passes(torch.float64, ta.ADMM(backend="torch", rtol=1e-8, max_iter=20_000))
    assert found.converged.all()
    assert (found.objective <= best.objective * 1.001).all()
    for ours, theirs in zip(gradients, expected, strict=True):
        assert (ours - theirs).norm() <= 0.01 * theirs.norm()


@pytest.mark.parametrize("mode", ["plain", "mps", "deterministic"])
@pytest.mark.parametrize("name", ["stride and padding", "groups"])
@pytest.mark.slow
def test_on_the_pretend_gpu(name, mode):
    layer, signal, _ = case(name, torch.float32, solver=TORCH)
    expected = layer.solve(signal)
    (slope,) = torch.autograd.grad(expected.codes.sum(), layer.weight)
    with contextlib.ExitStack() as stack:
        stack.callback(torch.use_deterministic_algorithms, False)
        torch.use_deterministic_algorithms(mode == "deterministic")
        gpu = stack.enter_context(pretend(mps=mode == "mps"))
        layer = layer.to(gpu.device)
        found = layer.solve(signal.to(gpu.device))
        assert gpu.moved > gpu.peak > 0
        torch.testing.assert_close(found.objective.cpu(), expected.objective, rtol=1e-3, atol=0)
        assert relative_error(torch.autograd.grad(found.codes.sum(), layer.weight)[0].cpu(), slope) < 0.02


def test_a_matrix_with_groups_needs_no_product_in_float64():
    layer = layer_of(atoms(32, 16).float(), 1.0, regularizer=ta.GroupL1(4))
    with pretend() as gpu:
        assert layer.to(gpu.device).solve(randn(200, 16).float().to(gpu.device)).converged.all()
        assert gpu.double_products < 0.01 * gpu.products


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", ["trace", "volume", "per code", "stride and padding", "l2, non-negative"])
def test_a_batch_that_is_cut_into_parts_has_the_same_iterates(name, dtype, monkeypatch):
    layer, signal, given = case(name, dtype, solver=ta.ADMM(rtol=0, max_iter=3, backend="torch"))
    whole = layer.solve(signal, **given)
    monkeypatch.setattr(slices, "CPU_BLOCK_SIZE", 300)
    in_parts = layer.solve(signal, **given)
    torch.testing.assert_close((in_parts.rho, in_parts.codes), (whole.rho, whole.codes))
