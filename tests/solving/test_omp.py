"""Orthogonal matching pursuit, beside scikit-learn's and SciPy's least squares."""

import io
from pathlib import Path

import numpy as np
import pytest
import torch
from events import read_events
from helpers import atoms, layer_of, randn, relative_error
from pretend_gpu import pretend
from scipy.optimize import nnls
from sklearn import decomposition
from sklearn.linear_model import orthogonal_mp
from torch.autograd import gradcheck

import torchadmm as ta
from torchadmm import sklearn as ours
from torchadmm.methods.pursuit import backend as pursuit_backend


def pursuit(dictionary, nonzeros, **options):
    return layer_of(dictionary, 0.1, solver=ta.OMP(nonzeros), **options)


def scikit_learns(dictionary, signal, nonzeros, weights=None, l2=0.0):
    """Weights go into the atoms, l2 into further values, and the lengths into the codes."""
    root = torch.ones_like(signal) if weights is None else weights.double().sqrt()
    design = torch.cat([dictionary * root, l2**0.5 * torch.eye(len(dictionary)).double()], 1)
    lengths, target = design.norm(dim=1), torch.cat([signal * root, torch.zeros(len(dictionary))])
    codes = orthogonal_mp((design / lengths[:, None]).T.numpy(), target.numpy(), n_nonzero_coefs=nonzeros)
    return torch.from_numpy(codes) / lengths


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("kind", ["plain", "no Gram matrix", "lengths", "mask", "weights", "l2"])
@pytest.mark.parametrize(("count", "size", "nonzeros"), [(64, 20, 7), (37, 50, 30)])
def test_the_codes_are_scikit_learns(count, size, nonzeros, kind, dtype):
    batch, l2 = 2 if kind == "no Gram matrix" else 60, 0.3 * (kind == "l2")
    dictionary = atoms(count, size) * (torch.logspace(-3, 3, count)[:, None] if kind == "lengths" else 1)
    signal, noise = randn(batch, size), randn(batch, size, seed=3)
    given = {"mask": {"mask": noise > -1}, "weights": {"weights": noise.abs().to(dtype) + 0.1}}.get(kind, {})
    solution = pursuit(dictionary.to(dtype), nonzeros, l2=l2).solve(signal.to(dtype), **given)
    weights = next(iter(given.values()), [None] * batch)
    expected = torch.stack(
        [
            scikit_learns(dictionary, *row[:1], nonzeros, row[1], l2)
            for row in zip(signal, weights, strict=True)
        ]
    )
    lengths = dictionary.norm(dim=1)
    assert relative_error(solution.codes * lengths, expected * lengths) < (
        1e-9 if dtype == torch.float64 else 1e-4
    )
    assert solution.converged.all() and [stage.method for stage in solution.route] == ["omp"]


@pytest.mark.parametrize("batch", [3, 200])
def test_non_negative_codes_are_the_best_on_their_support_and_miss_no_atom(batch):
    dictionary, signal = atoms(60, 12).abs(), randn(batch, 12).abs()
    for nonzeros in (5, 12):
        for codes, values in zip(
            pursuit(dictionary, nonzeros, nonnegative=True)(signal), signal, strict=True
        ):
            used = codes != 0
            np.testing.assert_allclose(
                codes[used], nnls(dictionary[used].T.numpy(), values.numpy())[0], atol=1e-8
            )
            assert used.sum() == nonzeros or (dictionary @ (values - codes @ dictionary)).max() < 1e-9


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("nonnegative", [False, True])
def test_zeros_repeated_atoms_and_exact_fits_give_fewer_codes(dtype, nonnegative):
    unique = atoms(10, 40, dtype=dtype)
    dictionary = torch.cat([unique, unique, 0 * unique])
    signal = torch.stack(
        [0 * unique[0], 3 * unique[2], 1e20 * (unique[1] + 2 * unique[4]), unique.sum(0) + 1]
    )
    codes = pursuit(dictionary, 15, nonnegative=nonnegative)(signal)
    assert codes.isfinite().all() and codes.count_nonzero(1)[:3].tolist() == [0, 1, 2]
    assert codes[3].count_nonzero() <= 10
    torch.testing.assert_close((codes @ dictionary)[:3] / 1e20, signal[:3] / 1e20)


@pytest.mark.parametrize("apart", [0.5, 0.12, 0.08, 0.01])
def test_float32_keeps_its_accuracy_as_atoms_draw_together(apart):
    unique = atoms(12, 32)
    dictionary = torch.cat([unique, unique + apart * atoms(12, 32, seed=4)]).float()
    signal = torch.cat([randn(100, 32), randn(20, 12, seed=5) @ unique + 0.01 * randn(20, 32)]).float()
    for nonzeros in (8, 14):
        expected = torch.stack([scikit_learns(dictionary.double(), row, nonzeros) for row in signal.double()])
        errors = (pursuit(dictionary, nonzeros)(signal) - expected).norm(dim=1) / expected.norm(dim=1)
        assert errors.max() < 1e-5


@pytest.mark.parametrize(("count", "size", "nonzeros"), [(300, 150, 90), (61, 33, 31), (17, 40, 16)])
def test_a_long_pursuit_in_float32_has_the_codes_of_float64(count, size, nonzeros):
    dictionary, signal = atoms(count, size).float(), randn(100, size).float()
    expected = pursuit(dictionary.double(), nonzeros)(signal.double())
    errors = (pursuit(dictionary, nonzeros)(signal) - expected).norm(dim=1) / expected.norm(dim=1)
    assert (errors < 1e-5).sum() >= 98  # The others meet two atoms that tie within rounding.


@pytest.mark.parametrize(("count", "backend"), [(100, "numba"), (150, "numba"), (210, "torch")])
def test_the_kernel_keeps_to_its_memory(count, backend, monkeypatch):
    """A Gram matrix of 100 atoms fits in float64, one of 150 in float32 alone, and one of 210 in neither."""
    monkeypatch.setattr(pursuit_backend, "PURSUIT_MEMORY", 180_000)
    unique = atoms(count // 2, 16)
    dictionary = torch.cat([unique, unique + 0.05 * atoms(count // 2, 16, seed=4)]).float()
    signal = torch.cat([randn(20, 16), 40 * dictionary[:5] - 39 * dictionary[count // 2 :][:5]]).float()
    solution = pursuit(dictionary, 6).solve(signal)
    expected = torch.stack([scikit_learns(dictionary.double(), row, 6) for row in signal.double()])
    assert solution.backend == backend and solution.converged.all()
    assert relative_error(solution.codes, expected) < 1e-3


def test_a_non_finite_sample_spares_its_neighbours():
    layer, signal = pursuit(atoms(20, 10), 3), randn(3, 10)
    expected, signal[1, 0] = layer(signal), torch.nan
    with pytest.warns(ta.ConvergenceWarning, match="1 of 3 samples are non-finite"):
        codes = layer(signal)
    assert codes[1].isnan().all() and torch.equal(codes[::2], expected[::2]) and not layer(signal[:0]).numel()


@pytest.mark.parametrize("options", [{}, {"l2": 0.2}, {"nonnegative": True}])
def test_gradients_are_exact_on_the_support(options):
    layer = pursuit(atoms(14, 8), 3, **options)
    inputs = [t.requires_grad_() for t in (randn(3, 8), atoms(14, 8), randn(3, 8, seed=3).abs() + 0.2)]
    assert gradcheck(lambda s, d, w: layer(s, weights=w, dictionary=d), inputs)
    assert gradcheck(lambda s, d, w: layer.solve(s, weights=w, dictionary=d).objective, inputs)


def test_saving_compiling_exporting_and_vmap():
    layer, signal = pursuit(atoms(20, 10).float(), 3, freeze=False), randn(4, 10).float()
    expected, file = layer(signal), io.BytesIO()
    torch.export.save(torch.export.export(layer, (signal,)), file)
    torch.save(layer, whole := io.BytesIO())
    whole.seek(0)
    others = torch.export.load(file).module(), torch.load(whole, weights_only=False), torch.vmap(layer)
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    assert all(torch.equal(other(signal), expected) for other in (*others, compiled))
    gradients = [torch.autograd.grad(codes.sum(), layer.weight) for codes in (expected, compiled(signal))]
    torch.testing.assert_close(*gradients)


def test_a_version_2_description_in_a_graph_still_runs():
    description = (Path(__file__).parents[1] / "formats" / "graph_v2.json").read_text()
    codes, *_ = torch.ops.torchadmm.solve(
        description, torch.tensor([[3.0, -0.5, 2.0]]), torch.eye(3), torch.zeros(1, 1), None
    )
    assert codes.tolist() == [[3.0, 0.0, 2.0]]


@pytest.mark.parametrize("mps", [False, True])
def test_on_the_pretend_gpu(mps):
    layer, signal = pursuit(atoms(20, 10).float(), 6), randn(30, 10).float()
    expected = layer(signal)
    with pretend(mps=mps) as gpu:
        layer, signal = layer.to(gpu.device), signal.to(gpu.device)
        gpu.reset()
        codes = layer(signal)
        assert gpu.waits.total() <= 3 and relative_error(codes.cpu(), expected) < 1e-5


def test_it_shows_in_the_report_and_in_tensorboard(tmp_path):
    layer = pursuit(atoms(20, 10), 3)
    with ta.watch(layer, tmp_path):
        solution = layer.solve(randn(4, 10))
    assert solution.report().startswith("4 of 4 samples converged, in up to 3 steps of orthogonal matching")
    assert any("per_call" in tag for tag in read_events(tmp_path)[0])


@pytest.mark.parametrize(
    ("name", "use"),
    [
        ("CBPDN", lambda: ta.CBPDN(1, 4, 3, solver=ta.OMP(2))),
        ("HuberLoss", lambda: ta.BPDN(4, 8, solver=ta.OMP(2), loss=ta.HuberLoss(1.0))),
        ("GroupL1", lambda: ta.BPDN(4, 8, solver=ta.OMP(2), regularizer=ta.GroupL1(2))),
        ("learn_lmbda", lambda: ta.BPDN(4, 8, solver=ta.OMP(2), learn_lmbda=True)),
        ("complex", lambda: ta.BPDN(4, 8, solver=ta.OMP(2))(torch.randn(4) + 1j)),
        ("lmbda_for", lambda: ta.BPDN(4, 8, solver=ta.OMP(2)).lmbda_for(torch.randn(4), 2)),
        ("there are 8 atoms", lambda: ta.BPDN(4, 8, solver=ta.OMP(9))),
        ("nonzeros", lambda: ta.OMP(0)),
    ],
)
def test_what_it_cannot_serve_is_refused_by_name(name, use):
    with pytest.raises(ValueError, match=name):
        use()


def test_learning_at_a_fixed_sparsity_recovers_planted_atoms():
    truth = atoms(20, 16).float()
    codes = torch.zeros(4000, 20).scatter_(1, torch.rand(4000, 20).argsort(1)[:, :2], torch.randn(4000, 2))
    layer = ta.BPDN(16, 20, solver=ta.OMP(2))
    ta.learn_dictionary(layer, codes @ truth, steps=150, batch_size=256, progress=False)
    assert (truth @ layer.dictionary.T).abs().amax(1).min() > 0.99


@pytest.mark.parametrize(
    "options",
    [
        {"transform_algorithm": "omp"},
        {"transform_algorithm": "omp", "transform_n_nonzero_coefs": 7, "split_sign": True},
        {"transform_algorithm": "threshold"},
        {"transform_algorithm": "threshold", "transform_alpha": 0.4, "positive_code": True},
    ],
)
def test_the_scikit_learn_classes(options):
    dictionary, X = atoms(50, 30).numpy(), randn(9, 30).numpy()
    found, expected = (
        module.SparseCoder(dictionary, **options).transform(X) for module in (ours, decomposition)
    )
    np.testing.assert_allclose(found, expected, atol=1e-9)


@pytest.mark.parametrize("nonnegative", [False, True])
@pytest.mark.parametrize("masked", [False, True], ids=["compiled", "torch"])
def test_an_infinite_lmbda_keeps_a_point_from_coding_itself(masked, nonnegative):
    points, mask = randn(9, 6), (torch.arange(6) > 0) if masked else None
    off = torch.ones(9, 9, dtype=torch.float64).fill_diagonal_(torch.inf)
    options = {"solver": ta.OMP(3), "nonnegative": nonnegative}
    layer = layer_of(points, 1.0, freeze=False, **options)
    codes = layer(points, off, mask)
    for own, point in enumerate(points):
        others = torch.arange(9) != own
        torch.testing.assert_close(
            codes[own, others], layer_of(points[others], 1.0, **options)(point, None, mask)
        )
    assert not codes.diagonal().any()
    codes.sum().backward()
    assert layer.weight.grad.isfinite().all()
    torch.testing.assert_close(torch.vmap(layer, (0, 0, None))(points, off, mask), codes)
    torch.testing.assert_close(layer.sparse_codes(points, off, mask).to_dense(), codes)
    torch.testing.assert_close(layer_of(points, off[0], **options)(points[0], None, mask), codes[0])
    assert not layer(points, torch.inf).any()


@pytest.mark.parametrize("term", [{"regularizer": ta.Simplex()}, {"loss": ta.NoiseBound(0.1)}])
def test_an_infinite_lmbda_is_refused_where_no_lmbda_is_used(term):
    off = torch.tensor([torch.inf, 1, 1, 1])
    for call in (
        lambda: ta.BPDN(3, 4, **term)(torch.ones(3), off),
        lambda: ta.BPDN(3, 4, off, **term)(torch.ones(3)),
    ):
        with pytest.raises(ValueError, match="uses no lmbda"):
            call()
