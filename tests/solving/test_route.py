"""The plan of a solve, and what a solution tells of it."""

import pytest
import torch
from helpers import atoms, layer_of, randn, record
from rerouting import switch_off, wrap_methods

import torchadmm as ta
from torchadmm.model.result import Result
from torchadmm.solve import table

IMPATIENT = ta.ADMM(max_iter=100, rtol=1e-11, on_failure="ignore")


def methods(solution):
    return [stage.method for stage in solution.route]


def test_the_route_counts_the_samples_and_iterations_of_each_stage(backend):
    signal = randn(5, 200) * torch.tensor([1.0, 1, 1, 0, 0])[:, None]
    solution = layer_of(atoms(400, 200), 0.1, solver=ta.ADMM(backend=backend)).solve(signal)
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


def test_a_finish_that_runs_out_of_budget_hands_back_to_admm(backend, monkeypatch):
    layer = layer_of(atoms(40, 20), 0.1, solver=ta.ADMM(backend=backend))
    signal = randn(4, 20)
    best = layer.solve(signal).objective
    monkeypatch.setattr(table, "OPTIONAL_EFFORT", 1e-4)
    solution = layer.solve(signal)
    assert methods(solution)[-1] == "admm"
    assert solution.converged.all() and (solution.objective <= best * 1.001).all()
    assert layer.solve(signal, init=solution.state).converged.all()


def test_a_skipped_stage_says_why():
    solution = layer_of(atoms(8, 1, 3, 3), 1.5, exact=True, solver=ta.ADMM(backend="torch")).solve(
        randn(1, 1, 64, 64)
    )
    (skipped,) = solution.skipped
    assert methods(solution) == ["admm", "newton"] and (skipped.method, skipped.iterations) == (
        "active-set",
        0,
    )
    assert "budget" in skipped.reason and f"Skipped: {skipped}" in solution.report()


@pytest.mark.parametrize(
    ("shape", "size", "options", "expected"),
    [
        ((40, 20), (2, 20), {}, "active set on all codes"),
        ((3000, 100), (2, 100), {}, "active set on the likeliest atoms"),
        ((6, 200, 3), (1, 200, 9), {"padding": 1, "exact": False}, "linearised ADMM"),
        ((12, 8), (2, 8), {"loss": ta.AbsoluteLoss(), "solver": IMPATIENT}, "interior-point method"),
        ((12, 8), (2, 8), {"loss": ta.HuberLoss(0.5), "solver": IMPATIENT}, "Newton's method on the support"),
    ],
)
def test_a_stage_names_its_algorithm(shape, size, options, expected):
    solution = layer_of(atoms(*shape), 0.3, **options).solve(randn(*size))
    assert solution.route[-1].algorithm == expected and expected in solution.report()


HUBER = {"loss": ta.HuberLoss(0.5)}
# The rows of the manual's table: the dictionary, the signal, λ, the options, and the methods that run.
ROWS = {
    "pursuit": ((40, 20), (9, 20), 0.1, {"solver": ta.OMP(3)}, ["omp"]),
    "admm alone": ((40, 20), (9, 20), 0.1, {"exact": False}, ["admm"]),
    "noise bound": ((40, 20), (9, 20), 0.1, {"loss": ta.NoiseBound(0.5)}, ["homotopy"]),
    "other terms": ((4, 1, 5), (2, 1, 60), 0.5, HUBER, ["admm"]),
    "own admm": ((40, 20), (9, 20), 2.0, {"solver": ta.ADMM(rho=1.0)}, ["admm", "active-set"]),
    "small matrix": ((40, 20), (9, 20), 0.1, {}, ["active-set"]),
    "small supports": ((256, 64), (500, 64), 2.0, {}, ["active-set"]),
    "large supports": ((256, 64), (500, 64), 0.05, {}, ["admm", "active-set"]),
    "convolution": ((4, 1, 5), (2, 1, 60), 0.5, {}, ["descent"]),
    "convolution in torch": ((4, 1, 5), (2, 1, 60), 0.5, {"solver": ta.ADMM(backend="torch")}, ["admm"]),
}


@pytest.mark.parametrize(("shape", "size", "lmbda", "options", "expected"), ROWS.values(), ids=list(ROWS))
def test_each_kind_of_problem_takes_the_manuals_route(shape, size, lmbda, options, expected):
    solution = layer_of(atoms(*shape), lmbda, **options).solve(randn(*size))
    assert methods(solution) == expected and solution.converged.all()


@pytest.mark.parametrize(
    ("row", "broken"),
    [("noise bound", "homotopy"), ("small matrix", "active-set"), ("convolution", "descent")],
)
def test_admm_takes_over_from_a_method_that_gets_nowhere(row, broken, monkeypatch):
    def stuck(request):
        status = torch.full((request.problem.n_samples,), ta.Status.MAX_ITER)
        return Result.unsolved(request.problem, request.own_codes(), status)

    shape, size, lmbda, options, _ = ROWS[row]
    layer = layer_of(atoms(*shape), lmbda, **options)
    expected = layer.solve(randn(*size)).objective
    wrap_methods(monkeypatch, lambda method: method._replace(solve=stuck), [broken])
    solution = layer.solve(randn(*size))
    assert methods(solution)[0] == "admm" and solution.converged.all()
    torch.testing.assert_close(solution.objective, expected, rtol=2e-3, atol=0)


@pytest.mark.parametrize(
    "spoil", [torch.zeros_like, lambda codes: 3 * codes, lambda codes: codes * torch.nan]
)
def test_the_runner_keeps_what_it_holds_against_a_worse_attempt(spoil, monkeypatch):
    def worse(request):
        return Result.unsolved(request.problem, spoil(request.codes), torch.full((3,), ta.Status.MAX_ITER))

    layer, signal = layer_of(atoms(40, 20), 0.1, solver=ta.ADMM(rho=1.0), exact=False), randn(3, 20)
    expected, layer.exact = layer(signal), None
    wrap_methods(monkeypatch, lambda method: method._replace(solve=worse), ["active-set"])
    solution = layer.solve(signal)
    assert solution.converged.all() and torch.equal(solution.codes, expected)


def test_exact_owns_up_when_it_only_got_within_rtol(monkeypatch):
    switch_off(monkeypatch, "active-set", "newton")
    layer = layer_of(atoms(40, 20), 0.1, solver=ta.ADMM(rho=1.0), exact=True)
    with pytest.warns(ta.ConvergenceWarning, match="exact=True"):
        assert layer.solve(randn(3, 20)).converged.all()
