"""A dictionary for each sample or head, beside SciPy, a loop over them, and finite differences."""

import warnings

import pytest
import scipy.optimize
import torch
from helpers import atoms, layer_of, randn, relative_error
from pretend_gpu import pretend
from torch.autograd import gradcheck
from torch.utils._python_dispatch import TorchDispatchMode

import torchadmm as ta
from torchadmm.gradients import function

TORCH = ta.ADMM(backend="torch")
TOGETHER = {
    "lasso": {},
    "lasso in torch": {"solver": TORCH, "l2": 0.1},
    "nnls": {"nonnegative": True},
    "simplex": {"regularizer": ta.Simplex()},
    "simplex in torch": {"regularizer": ta.Simplex(), "solver": TORCH},
    "omp": {"solver": ta.OMP(3)},
    "unrolled": {"solver": ta.Unrolled(4, "auto")},
}
ONE_BY_ONE = {
    "fixed count": {"solver": ta.ADMM(rtol=0, max_iter=8), "gradient": "unrolled"},
    "groups": {"regularizer": ta.GroupL1(2), "l2": 0.1},
    "unrolled simplex": {"solver": ta.Unrolled(3, "auto"), "regularizer": ta.Simplex()},
}


def case(name, *leading):
    layer = layer_of(atoms(6, 9), 0.0 if name == "nnls" else 0.4, **(TOGETHER | ONE_BY_ONE)[name])
    return layer, randn(*leading, 6, 9, seed=2) * torch.logspace(-0.5, 0.5, 6)[:, None] / 3


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("name", TOGETHER | ONE_BY_ONE)
def test_each_head_gets_its_own_dictionarys_codes_and_gradients(name, weighted):
    (layer, dictionary), signal = case(name, 2), randn(3, 2, 9).requires_grad_()
    given = {"weights": randn(9, seed=4).abs() + 0.2} if weighted else {}
    solution = layer.solve(signal, dictionary=dictionary.requires_grad_(), **given)
    parts = [layer.solve(signal[:, head], dictionary=dictionary[head], **given) for head in range(2)]
    for field in ("codes", "objective"):
        found, expected = getattr(solution, field), torch.stack([getattr(part, field) for part in parts], 1)
        gradients = (
            torch.autograd.grad(values, (signal, dictionary), randn(*found.shape), retain_graph=True)
            for values in (found, expected)
        )
        # Under other terms, the objective's gradient rests on ADMM's multiplier, which is within rtol.
        tolerance = 1e-3 if (name, field) == ("groups", "objective") else 1e-7
        assert relative_error(found, expected) < 1e-9 and max(map(relative_error, *gradients)) < tolerance
    assert torch.equal(layer(signal, dictionary=dictionary, **given), solution.codes)
    if name in ONE_BY_ONE or not weighted:
        assert ("one dictionary at a time" in solution.report()) == (name in ONE_BY_ONE)
    if name != "omp":
        warm = layer.solve(signal, dictionary=dictionary, init=solution.state, **given)
        assert (warm.objective <= 1.001 * solution.objective).all()


@pytest.mark.parametrize("name", ["lasso", "simplex", "omp"])
def test_finite_differences(name):
    (layer, dictionary), signal = case(name, 3), randn(3, 9)
    inputs = signal.requires_grad_(), dictionary.requires_grad_()
    assert gradcheck(lambda s, d: layer(s, dictionary=d), inputs, fast_mode=True)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("rows", "columns"), [(30, 10), (40, 25), (6, 14), (1, 1)])
def test_nnls_is_scipys(rows, columns, dtype):
    A = (
        randn(20, rows, columns) * torch.logspace(-2, 2, columns) * torch.logspace(-3, 3, 20)[:, None, None]
    ).to(dtype)
    b = randn(20, rows, seed=1).to(dtype)
    x = ta.nnls(A, b)
    expected = [
        scipy.optimize.nnls(*(t.double().numpy() for t in pair))[1] for pair in zip(A, b, strict=True)
    ]
    misfit = ((A.double() @ x.double()[..., None])[..., 0] - b).norm(dim=1)
    assert (x >= 0).all() and misfit.tolist() == pytest.approx(
        expected, abs=1e-4 if dtype == torch.float32 else 1e-9
    )


def test_nnls_broadcasts_and_has_gradients():
    A, b = randn(2, 1, 7, 3).requires_grad_(), randn(4, 7, seed=1).requires_grad_()
    torch.testing.assert_close(ta.nnls(A, b)[1], ta.nnls(A[1, 0], b))
    assert ta.nnls(A, b[0]).shape == (2, 1, 3) and ta.nnls(A, b[:0]).shape == (2, 0, 3)
    assert gradcheck(ta.nnls, (A, b), fast_mode=True)


@pytest.mark.parametrize("name", ["lasso", "lasso in torch", "simplex", "omp", "unrolled", "groups"])
def test_a_bad_matrix_or_signal_spoils_its_own_sample_alone(name):
    (layer, dictionary), signal = case(name, 4), randn(4, 9)
    expected = layer(signal, dictionary=dictionary)
    dictionary[1, 2, 3], signal[2, 0] = torch.inf, torch.nan
    with warnings.catch_warnings(action="ignore"):
        solution = layer.solve(signal.requires_grad_(), dictionary=dictionary.requires_grad_())
        gradients = torch.autograd.grad(solution.codes[::3].square().sum(), (signal, dictionary))
    assert (solution.status == ta.Status.NON_FINITE).tolist() == [False, True, True, False]
    assert solution.codes[1:3].isnan().all() and all(gradient[::3].isfinite().all() for gradient in gradients)
    torch.testing.assert_close(solution.codes[::3], expected[::3])


def test_shapes_that_do_not_broadcast_are_both_named():
    layer, dictionary = case("lasso", 4)
    for call in (layer, layer.sparse_codes, layer.lmbda_max):
        with pytest.raises(ValueError, match=r"\(4, 6, 9\) and signal has \(3, 9\)"):
            call(randn(3, 9), dictionary=dictionary)
    with pytest.raises(ValueError, match=r"\(4, 6, 9\) and b has \(3, 6\)"):
        ta.nnls(dictionary, randn(3, 6))


@pytest.mark.parametrize("name", ["lasso", "omp", "unrolled"])
def test_heads_with_many_samples_share_their_dictionary(name):
    (layer, dictionary), signal = case(name, 2), randn(5000, 2, 9)
    solution = layer.solve(signal, dictionary=dictionary)
    torch.testing.assert_close(solution.codes[:4], layer(signal[:4], dictionary=dictionary))
    torch.testing.assert_close(
        solution.objective[:4], layer.solve(signal[:4], dictionary=dictionary).objective
    )
    torch.testing.assert_close(layer.sparse_codes(signal, dictionary=dictionary).to_dense(), solution.codes)
    assert "one dictionary at a time" in solution.report()


@pytest.mark.parametrize("solver", [ta.ADMM(), TORCH], ids=["numba", "torch"])
def test_the_other_calls_take_them_too(solver):
    (layer, dictionary), signal = case("lasso", 4), randn(4, 9)
    layer.solver = solver
    for call in (
        layer.lmbda_max,
        lambda s, **given: layer.lmbda_for(s, 3, **given),
        lambda s, **given: layer.reconstruct(s[..., :6], **given),
    ):
        expected = torch.stack([call(s, dictionary=d) for s, d in zip(signal, dictionary, strict=True)])
        torch.testing.assert_close(call(signal, dictionary=dictionary), expected)


def test_vmap_does_not_solve_sample_by_sample(monkeypatch):
    (layer, dictionary), signal, calls = case("lasso", 5), randn(5, 2, 9), []
    apply = function._Solve.apply
    monkeypatch.setattr(function._Solve, "apply", lambda *given: calls.append(1) or apply(*given))

    def loss(s, d, lmbda):
        return layer(s, lmbda, dictionary=d).square().sum()

    gradient, lmbda = torch.func.grad(loss, (0, 1, 2)), torch.tensor(0.3).double()
    found = torch.vmap(gradient, (0, 0, None))(signal, dictionary, lmbda)
    for_all = len(calls)
    torch.vmap(gradient, (0, 0, None))(signal[:2], dictionary[:2], lmbda)
    assert len(calls) == 2 * for_all < 2 * len(signal)
    expected = [gradient(s, d, lmbda) for s, d in zip(signal, dictionary, strict=True)]
    torch.testing.assert_close(list(found), [torch.stack(column) for column in zip(*expected, strict=True)])


@pytest.mark.parametrize("name", ["lasso", pytest.param("unrolled", marks=pytest.mark.slow)])
def test_in_a_compiled_graph(name):
    (layer, dictionary), signal = case(name, 2), randn(3, 2, 9)
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    codes = [call(signal, dictionary=dictionary.requires_grad_()) for call in (compiled, layer)]
    torch.testing.assert_close(*codes)
    torch.testing.assert_close(*(torch.autograd.grad(values.sum(), dictionary) for values in codes))


@pytest.mark.parametrize("mps", [False, True])
@pytest.mark.parametrize("name", ["nnls", "omp"])
def test_on_the_pretend_gpu(name, mps):
    (layer, dictionary), signal = case(name, 4), randn(4, 9).float()
    layer, dictionary = layer.float(), dictionary.float().requires_grad_()
    expected = layer(signal, dictionary=dictionary)
    (slope,) = torch.autograd.grad(expected.sum(), dictionary)
    with pretend(mps=mps) as gpu:
        there = dictionary.detach().to(gpu.device).requires_grad_()
        codes = layer.to(gpu.device)(signal.to(gpu.device), dictionary=there)
        assert relative_error(codes.cpu(), expected) < 1e-5
        assert relative_error(torch.autograd.grad(codes.sum(), there)[0].cpu(), slope) < 1e-4


@pytest.mark.filterwarnings("ignore::torchadmm.ConvergenceWarning")
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("name", ["lasso", "unrolled", "groups"])
def test_a_nan_matrix_leaves_the_shared_lmbda_its_gradient(name, weighted):
    (layer, dictionary), signal = case(name, 3), randn(2, 3, 9)
    lmbda, weights = torch.tensor(0.2, requires_grad=True), randn(9).abs() if weighted else None
    expected = layer(signal[:, ::2], lmbda, None, weights, dictionary=dictionary[::2])
    dictionary[1, 0, 0] = torch.nan
    codes = layer(signal, lmbda, None, weights, dictionary=dictionary)
    assert codes[:, 1].isnan().all()
    torch.testing.assert_close(*(torch.autograd.grad(c.sum(), lmbda) for c in (codes[:, ::2], expected)))


@pytest.mark.parametrize("name", TOGETHER | ONE_BY_ONE)
def test_an_empty_batch_of_heads(name):
    layer, dictionary = case(name, 3)
    codes = layer(randn(0, 3, 9), dictionary=dictionary.requires_grad_())
    assert codes.shape == layer.solve(randn(0, 3, 9), dictionary=dictionary).codes.shape == (0, 3, 6)
    assert not torch.autograd.grad(codes.sum(), dictionary)[0].any()


@pytest.mark.parametrize("solver", [ta.ADMM(), ta.Unrolled(2)])
def test_an_empty_batch_with_a_background(solver):
    layer, signal = ta.CBPDN(1, 4, 3, background=2.0, solver=solver), torch.zeros(0, 1, 8, 8)
    solution = layer.solve(signal)
    assert layer(signal).shape == (0, 4, 8, 8) and solution.background.shape == signal.shape
    assert solution.objective.shape == (0,)


class LargestResult(TorchDispatchMode):
    values = 0

    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        result = operation(*arguments, **(options or {}))
        if isinstance(result, torch.Tensor):
            self.values = max(self.values, result.untyped_storage().nbytes() // result.element_size())
        return result


@pytest.mark.parametrize("batch", [256, 257, 512, 513])
@pytest.mark.parametrize("solver", [ta.ADMM(), ta.OMP(2), ta.Unrolled(2)], ids=["lasso", "omp", "unrolled"])
def test_heads_are_not_copied_for_each_sample(solver, batch):
    layer, heads, signal = (
        ta.BPDN(16, 32, 6.0, solver=solver),
        torch.randn(20, 32, 16),
        torch.randn(batch, 20, 16),
    )
    with LargestResult() as largest:
        codes = layer(signal, dictionary=heads.requires_grad_())
        codes.sum().backward()
    assert largest.values < batch * heads.numel() / 2
    torch.testing.assert_close(codes[:, 7], layer(signal[:, 7], dictionary=heads[7]), atol=1e-4, rtol=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
def test_sparse_codes_of_heads_are_rebuilt_in_the_memory_of_the_result(dtype):
    layer, heads = ta.BPDN(16, 32, solver=ta.OMP(8)), torch.randn(3, 32, 16)
    found = layer.sparse_codes(torch.randn(50, 3, 16), dictionary=heads)
    layer, heads = ta.BPDN(16, 32, dtype=dtype), heads.to(dtype)
    with LargestResult() as largest:
        signal = layer.reconstruct(found, dictionary=heads)
    assert largest.values <= signal.numel()
    torch.testing.assert_close(signal, layer.reconstruct(found.to_dense(), dictionary=heads))
