"""`OMP(residual=)`, and `NoiseBound` on a matrix, beside scikit-learn, CVXPY and finite differences."""

from pathlib import Path

import cvxpy as cp
import pytest
import torch
from helpers import atoms, layer_of, randn, relative_error
from pretend_gpu import pretend
from sklearn.linear_model import orthogonal_mp
from torch.autograd import gradcheck

import torchadmm as ta
from torchadmm.methods.pursuit import growing_support
from torchadmm.solve import stages, table


@pytest.fixture(params=["numba", "torch"])
def pursuit(request, monkeypatch):
    """In torch, the slots run out twice."""
    monkeypatch.setattr(growing_support, "FIRST_SLOTS", 2)
    if request.param == "torch":
        monkeypatch.setattr(table, "pursuit_backend", lambda *given: "torch")
    return request.param


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("share", [0.6, 0.1, 1e-3])
def test_omp_stops_where_scikit_learns_does(share, dtype, pursuit):
    dictionary, signal = atoms(70, 24), randn(50, 24) * torch.logspace(-3, 3, 50)[:, None]
    solution = layer_of(dictionary.to(dtype), 1.0, solver=ta.OMP(residual=share)).solve(signal.to(dtype))
    assert solution.backend == pursuit
    for codes, values in zip(solution.codes, signal, strict=True):
        expected = orthogonal_mp(dictionary.T.numpy(), values.numpy(), tol=float(share * values.norm()) ** 2)
        assert relative_error(codes, torch.from_numpy(expected)) < 1e-4


@pytest.mark.parametrize("options", [{}, {"nonnegative": True}, {"l2": 0.01}], ids=str)
def test_omp_takes_the_fewest_steps_that_meet_either_limit(options, pursuit):
    signal = randn(40, 24)
    found = layer_of(atoms(70, 24), 1.0, solver=ta.OMP(9, residual=0.35), **options)(signal)
    expected = done = None
    for nonzeros in range(1, 10):
        layer = layer_of(atoms(70, 24), 1.0, solver=ta.OMP(nonzeros), **options)
        expected = layer(signal) if done is None else torch.where(done, expected, layer(signal))
        done = ((layer.reconstruct(expected) - signal).norm(dim=1) <= 0.35 * signal.norm(dim=1))[:, None]
    assert done.any() and not done.all() and relative_error(found, expected) < 1e-9


def test_a_version_3_description_in_a_graph_runs():
    description = (Path(__file__).parents[1] / "formats" / "graph_v3.json").read_text()
    given = torch.tensor([[3.0, -0.5, 2.0]]), torch.eye(3), torch.zeros(1, 1), None
    assert torch.ops.torchadmm.solve(description, *given)[0].tolist() == [[3.0, 0.0, 2.0]]


@pytest.mark.parametrize("kind", ["plain", "nonnegative", "weights", "units", "twins"])
def test_the_path_gives_the_least_l1_within_each_samples_bound(kind, pursuit):
    dictionary = {
        "units": atoms(40, 12) * torch.logspace(-2, 2, 40)[:, None],
        "twins": atoms(20, 12).repeat(2, 1) + 1e-3 * randn(40, 12, seed=5),
    }.get(kind, atoms(40, 12))
    signal, sigmas = randn(4, 12), torch.tensor([0.01, 0.2, 0.6, 5.0]).double()
    weights = randn(4, 12, seed=2).relu() + 0.1 if kind == "weights" else torch.ones_like(signal)
    layer = layer_of(dictionary, 1.0, loss=ta.NoiseBound(sigmas), nonnegative=kind == "nonnegative")
    solution = layer.solve(signal, weights=weights)
    assert [stage.method for stage in solution.route] == ["homotopy"] and solution.converged.all()
    assert solution.backend == ("torch" if kind == "weights" else pursuit)
    for codes, values, w, sigma in zip(solution.codes, signal, weights, sigmas, strict=True):
        x, roots = cp.Variable(40, nonneg=kind == "nonnegative"), (w / w.sum()).sqrt()
        bound = cp.norm(cp.multiply(roots.numpy(), x @ dictionary.numpy() - values.numpy())) <= float(sigma)
        least = cp.Problem(cp.Minimize(cp.norm1(x)), [bound]).solve()
        assert float(codes.abs().sum()) == pytest.approx(least, rel=1e-5, abs=1e-6)
        assert (roots * (codes @ dictionary - values)).norm() <= sigma * (1 + 1e-9)


@pytest.mark.parametrize("nonnegative", [False, True])
def test_secant_steps_end_where_the_path_does(nonnegative, monkeypatch):
    sigmas = torch.tensor([0.05, 0.2, 0.6, 5.0, 0.3, 0.3]).double()
    layer = layer_of(atoms(9000, 32), 1.0, loss=ta.NoiseBound(sigmas), nonnegative=nonnegative)
    signal, weights = randn(6, 32), randn(6, 32, seed=2).relu() + 0.1
    signal[5] = 0
    found = layer.solve(signal, weights=weights)
    monkeypatch.setattr(stages, "MANY_ATOMS", 10**6)
    expected = layer.solve(signal, weights=weights)
    assert [stage.method for stage in found.route + expected.route] == ["active-set", "homotopy"]
    assert found.converged.all() and relative_error(found.codes, expected.codes) < 1e-7


def test_gradients_through_the_path():
    def codes(signal, dictionary, sigmas):
        return layer_of(atoms(14, 8), 1.0, loss=ta.NoiseBound(sigmas))(signal, dictionary=dictionary)

    inputs = [t.requires_grad_() for t in (randn(2, 8), atoms(14, 8), torch.tensor([0.3, 0.6]).double())]
    assert gradcheck(codes, inputs, fast_mode=True)


@pytest.mark.parametrize(
    ("shape", "size", "options"),
    [
        ((20, 8), (8,), {"l2": 0.2}),
        ((4, 1, 3), (1, 20), {}),
        ((4, 1, 3), (1, 20), {"solver": ta.Unrolled(5, "auto")}),
    ],
)
def test_a_deviation_for_each_sample_on_other_routes(shape, size, options):
    signal, sigmas = randn(2, *size), torch.tensor([0.2, 0.6])
    found = layer_of(atoms(*shape), 1.0, loss=ta.NoiseBound(sigmas), **options).solve(signal)
    for sample, sigma in enumerate(sigmas.tolist()):
        alone = layer_of(atoms(*shape), 1.0, loss=ta.NoiseBound(sigma), **options).solve(signal[sample])
        assert float(found.objective[sample]) == pytest.approx(float(alone.objective), rel=2e-3)


def test_a_bound_that_cannot_be_met_and_a_bad_sample():
    layer = layer_of(atoms(4, 12), 1.0, loss=ta.NoiseBound(0.05), solver=ta.ADMM(on_failure="ignore"))
    signal = torch.stack([layer.weight.sum(0), randn(12), randn(12) * torch.nan])
    assert layer.solve(signal).status.tolist() == [
        ta.Status.CONVERGED,
        ta.Status.INFEASIBLE,
        ta.Status.NON_FINITE,
    ]


def test_on_the_pretend_gpu():
    layer, signal = (
        layer_of(atoms(30, 10).float(), 1.0, loss=ta.NoiseBound(torch.tensor([0.2, 0.5]))),
        randn(2, 10).float(),
    )
    expected = layer(signal)
    with pretend() as gpu:
        solution = layer.to(gpu.device).solve(signal.to(gpu.device))
        assert (
            solution.route[0].method == "homotopy" and relative_error(solution.codes.cpu(), expected) < 1e-5
        )


@pytest.mark.parametrize(
    ("message", "use"),
    [
        (r"OMP\(residual=", lambda: ta.BPDN(4, 8, solver=ta.OMP(2), loss=ta.NoiseBound(0.1))),
        ("residual is 1.5", lambda: ta.OMP(residual=1.5)),
        ("sigma is -1", lambda: ta.NoiseBound(torch.tensor([1.0, -1.0]))),
        (
            r"sigma has shape \(3,\).*\(2,\)",
            lambda: ta.BPDN(4, 8, loss=ta.NoiseBound(torch.ones(3)))(torch.ones(2, 4)),
        ),
    ],
)
def test_refusals_say_what_to_do(message, use):
    with pytest.raises(ValueError, match=message):
        use()
