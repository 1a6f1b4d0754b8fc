"""Large dictionaries: the optimality conditions, and the results of the route that has a Gram matrix."""

import pytest
import torch
from helpers import atoms, layer_of, optimality_violation, randn, record, relative_error
from pretend_gpu import pretend

import torchadmm as ta
from torchadmm.solve import stages, table

DICTIONARY = atoms(2501, 107)


def signals(count):
    return DICTIONARY[torch.arange(count * 6).view(count, 6) * 13 % 2501].sum(1) + 0.03 * randn(count, 107)


@pytest.mark.parametrize("count", [1, 21])
def test_the_optimum_with_no_factorisation_of_the_whole(count, backend, monkeypatch):
    monkeypatch.delattr(torch.linalg, "eigh")
    layer, signal = layer_of(DICTIONARY, 0.1, solver=ta.ADMM(backend=backend)), signals(count)
    solution = layer.solve(signal)
    assert [(stage.method, stage.backend) for stage in solution.route] == [("active-set", backend)]
    assert solution.converged.all() and optimality_violation(layer, signal, solution.codes) < 1e-9
    assert solution.rho.isfinite().all() and solution.backend == backend
    assert layer.solve(signal, init=solution.state).route[0].iterations == 1


@pytest.mark.parametrize(
    "kind", ["float32", "nonnegative", "l2", "mask", "weights", "per atom", "units", "hook"]
)
def test_codes_and_gradients_are_those_of_the_plain_route(kind, backend, monkeypatch):
    dtype = torch.float32 if kind == "float32" else torch.float64
    dictionary = DICTIONARY * (torch.logspace(-1, 0.3, 2501)[:, None] if kind == "units" else 1)
    noise, options = randn(7, 107, seed=3), {"nonnegative": kind == "nonnegative", "l2": 0.2 * (kind == "l2")}
    given = {
        "mask": {"mask": noise > -1},
        "weights": {"weights": noise.abs()},
        "per atom": {
            "lmbda": (0.1 + 0.2 * randn(7, 2501).abs()).index_fill(1, torch.tensor([13]), torch.inf)
        },
    }.get(kind, {})

    def passes():
        layer = layer_of(dictionary.to(dtype), 0.15, freeze=False, solver=ta.ADMM(backend=backend), **options)
        seen, signal = record(layer) if kind == "hook" else None, signals(7).to(dtype).requires_grad_()
        solution = layer.solve(signal, **given)
        gradients = torch.autograd.grad(solution.codes.square().sum(), (signal, layer.weight))
        assert seen != []
        return solution.route[-1], solution.codes, *gradients

    monkeypatch.setattr(table, "OPTIONAL_EFFORT", 100)
    stage, *found = passes()
    monkeypatch.setattr(stages, "LARGE_DICTIONARY", 1 << 40)
    plain_stage, *expected = passes()
    assert "likeliest atoms" in stage.algorithm and plain_stage.algorithm == "active set on all codes"
    assert max(map(relative_error, found, expected)) < (1e-6 if kind == "float32" else 1e-8)


def test_a_path_with_a_zero_and_a_non_finite_sample(backend):
    layer = layer_of(DICTIONARY, 1.0, solver=ta.ADMM(backend=backend, on_failure="ignore"))
    signal, lmbda = signals(1).repeat(8, 1), torch.logspace(0.5, -1.5, 8, dtype=torch.float64)[:, None]
    signal[1], signal[2] = 0, torch.nan
    solution = layer.solve(signal, lmbda)
    assert solution.status.tolist() == [0, 0, 2, 0, 0, 0, 0, 0] and not solution.codes[:2].any()
    assert relative_error(solution.codes[7], layer(signal[7], lmbda[7])) < 1e-8


def test_a_support_past_the_budget_goes_back_to_admm():
    layer = layer_of(DICTIONARY, 1e-3, l2=1.0)
    solution = layer.solve(signals(2))
    layer.exact = False
    assert [stage.method for stage in solution.route][:2] == [
        "active-set",
        "admm",
    ] and solution.converged.all()
    torch.testing.assert_close(solution.objective, layer.solve(signals(2)).objective, rtol=1e-3, atol=0)


@pytest.mark.parametrize(("count", "mps"), [(1, False), (3, False), (3, True)])
def test_on_the_pretend_gpu(count, mps):
    layer, signal = layer_of(DICTIONARY.float(), 0.3), signals(count).float()
    expected = layer(signal)
    with pretend(mps=mps) as gpu:
        solution = layer.to(gpu.device).solve(signal.to(gpu.device))
        assert (
            solution.route[0].method == "active-set" and relative_error(solution.codes.cpu(), expected) < 1e-6
        )
