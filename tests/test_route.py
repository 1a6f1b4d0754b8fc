"""The plan of a solve, and what a solution tells of it."""

import pytest
import torch
from helpers import atoms, layer_of, randn, record

import torchadmm as ta
from torchadmm.backends.numba.bpdn import active_set
from torchadmm.solving import backend as backends


def methods(solution):
    return [stage.method for stage in solution.route]


def test_the_route_counts_the_samples_and_iterations_of_each_stage(backend):
    signal = randn(5, 20) * torch.tensor([1.0, 1, 1, 0, 0])[:, None]
    solution = layer_of(atoms(40, 20), 0.1, solver=ta.ADMM(backend=backend)).solve(signal)
    first, finish = solution.route
    assert first == ta.Stage("admm", backend, 5, int(solution.n_iter.max()), first.reason)
    assert (finish.method, finish.backend, finish.samples) == ("active-set", backend, 3) and finish.reason
    assert f"then active-set on {backend} (samples: 3" in solution.report().splitlines()[-1]


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"exact": False}, ["admm"]),
        ({"solver": ta.ADMM(rtol=0, max_iter=7)}, ["admm"]),
        ({"gradient": "unrolled"}, ["admm"]),
        ({"solver": ta.Unrolled(7)}, ["unrolled"]),
    ],
)
def test_nothing_follows_iterations_that_were_asked_for(options, expected):
    solution = layer_of(atoms(40, 20), 0.1, **options).solve(randn(2, 20))
    assert methods(solution) == expected and solution.route[0].iterations == solution.n_iter.max()


@pytest.mark.parametrize("own", ["hook", "rho", "policy"])
def test_admm_runs_to_its_tolerance_for_those_who_came_to_see_it(own):
    settings = {"rho": {"rho": 0.5}, "policy": {"penalty": ta.ResidualBalancing(mu=2)}}.get(own, {})
    solver, signal = ta.ADMM(backend="numba", **settings), randn(3, 20)
    layer, alone = (layer_of(atoms(40, 20), 0.1, solver=solver, exact=exact) for exact in (None, False))
    seen = record(layer) if own == "hook" else None
    solution = layer.solve(signal)
    assert methods(solution) == ["admm", "active-set"] and torch.equal(
        solution.n_iter, alone.solve(signal).n_iter
    )
    assert seen is None or max(seen[-1].primal_residual.max(), seen[-1].dual_residual.max()) <= 1e-3


def test_a_finish_that_gives_up_hands_back_to_admm(monkeypatch):
    layer, signal = layer_of(atoms(40, 20), 0.1, solver=ta.ADMM(backend="numba")), randn(4, 20)
    signal[0] = layer.dictionary[0]
    best = layer.solve(signal).objective
    monkeypatch.setattr(active_set, "LARGEST_SUPPORT", 5)
    solution = layer.solve(signal)
    assert methods(solution) == ["admm", "active-set", "admm"] and solution.route[2].samples == 3
    assert solution.converged.all() and (solution.objective <= best * 1.001).all()
    assert layer.solve(signal, init=solution.state).converged.all()


def test_the_reason_says_when_loaded_kernels_decided(monkeypatch):
    monkeypatch.setitem(backends.loaded, False, set())
    layer, signal = layer_of(atoms(8, 6), 0.1), randn(2, 6)
    assert "not loaded" in layer.solve(signal).route[0].reason
    backends.loaded[False].add(torch.float64)
    assert "are loaded" in layer.solve(signal).route[0].reason


def test_newtons_method_settles_other_terms_where_admm_stalls():
    layer = layer_of(atoms(30, 20), 0.05, loss=ta.AbsoluteLoss(), solver=ta.ADMM(max_iter=100, rtol=1e-6))
    solution, patient = layer.solve(randn(3, 20)), ta.ADMM(max_iter=50_000, rtol=1e-6)
    layer.solver, layer.exact = patient, False
    assert methods(solution) == ["admm", "proximal-newton"] and solution.converged.all()
    torch.testing.assert_close(solution.objective, layer.solve(randn(3, 20)).objective, rtol=3e-6, atol=0)
