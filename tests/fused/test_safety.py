"""On a card where the kernels fail, there is one warning, and torch's results."""

import sys
import warnings

import pytest
import torch
from helpers import atoms, layer_of, randn
from triton_cases import DEVICE, launches

import torchadmm as ta
from torchadmm.admm.steps.factorised.triton.code_kernels import update_tiles
from torchadmm.linalg.triton.support_system import analyze_listed
from torchadmm.solve import triton_backend


@pytest.fixture
def new_card(monkeypatch):
    monkeypatch.setattr(triton_backend, "faults", {})
    monkeypatch.setattr(triton_backend, "tried", set())


def solved(backend):
    layer = layer_of(atoms(3, 1, 3).float().to(DEVICE), 0.5, solver=ta.ADMM(backend=backend))
    return layer.solve(randn(2, 1, 20).float().to(DEVICE))


def assert_falls_back(cause):
    with pytest.warns(RuntimeWarning, match=f"Triton kernels do not work.*{cause}") as caught:
        first = solved("triton")
    with warnings.catch_warnings(action="error"):
        second = solved("triton")
    assert len(caught) == 1 and caught[0].filename == __file__
    for solution in (first, second):
        assert solution.backend == "torch" and "Triton failed" in solution.route[0].reason
        assert torch.equal(solution.codes, solved("torch").codes)


class NoCompiler:
    def __getitem__(self, grid):
        raise RuntimeError("Failed to find C compiler.\nPlease specify one.")


def test_a_missing_compiler(new_card, monkeypatch):
    monkeypatch.setattr(update_tiles, "function", NoCompiler())
    assert_falls_back("Failed to find C compiler")


def test_a_missing_triton(new_card, monkeypatch):
    monkeypatch.setitem(sys.modules, "torchadmm.solve.triton_trial", None)
    assert_falls_back("ModuleNotFoundError")


def test_a_kernel_that_is_slightly_wrong(new_card, monkeypatch):
    launch = update_tiles.launch

    def skewed(items, copies, t, *others, **constants):
        launch(items, copies, t, *others, **constants)
        t.mul_(1.001)

    monkeypatch.setattr(update_tiles, "launch", skewed)
    assert_falls_back("Tiled differs from torch's")


def test_a_kernel_that_fails_after_the_trial(monkeypatch):
    monkeypatch.setattr(triton_backend, "faults", {})
    solved("triton")
    monkeypatch.setattr(update_tiles, "function", NoCompiler())
    assert_falls_back("the kernel update_tiles raised RuntimeError")


def test_kernels_that_claim_small_residuals_cannot_make_a_solve_converge(monkeypatch):
    """Their codes stay far off here, so only the test in torch can tell."""
    solved("triton")
    launch = update_tiles.launch

    def skewed(items, copies, t, *others, **constants):
        launch(items, copies, t, *others, **constants)
        t.mul_(0.8)

    monkeypatch.setattr(update_tiles, "launch", skewed)
    solver = ta.ADMM(backend="triton", rtol=0.3, max_iter=20, on_failure="ignore")
    layer = layer_of(atoms(3, 1, 3).float().to(DEVICE), 0.05, solver=solver, exact=False)
    signal = randn(2, 1, 20).float().to(DEVICE)
    assert not layer.solve(signal).converged.any()


@pytest.mark.parametrize(
    ("shape", "size", "expected"),
    [
        ((9, 6), (), {"solve_rows"}),
        ((3, 1, 3), (20,), {"update_signal", "update_tiles", "balance"}),
        ((3, 2, 3), (20,), {"update_channels", "update_tiles", "balance"}),
    ],
)
def test_a_first_use_tries_the_solves_own_kernels_alone(new_card, shape, size, expected):
    solver = ta.ADMM(backend="triton", rtol=0, max_iter=12)
    layer = layer_of(atoms(*shape).float().to(DEVICE), 0.5, solver=solver)
    counts = []
    with launches() as launched:
        for _ in range(3):
            layer(randn(2, shape[1], *size).float().to(DEVICE))
            counts.append(len(launched))
    assert set(launched) == expected
    assert counts[0] > counts[1] - counts[0] == counts[2] - counts[1]


def test_a_wrong_kernel_of_the_backward_pass(new_card, monkeypatch):
    launch = analyze_listed.launch

    def skewed(items, copies, vector, fit, product, *others):
        launch(items, copies, vector, fit, product, *others)
        product.mul_(1.01)

    def gradient(backend):
        layer = layer_of(atoms(3, 1, 3).float().to(DEVICE), 0.5, solver=ta.ADMM(backend=backend), exact=False)
        signal = randn(2, 1, 20).float().to(DEVICE).requires_grad_()
        return torch.autograd.grad(layer(signal).square().sum(), signal)[0]

    monkeypatch.setattr(analyze_listed, "launch", skewed)
    with pytest.warns(RuntimeWarning, match="FusedSupportSystem differs from torch's"):
        found = gradient("triton")
    torch.testing.assert_close(found, gradient("torch"), atol=2e-3, rtol=0)
