"""The plan of a solve, and what a solution tells of it."""

from pathlib import Path

import pytest
import torch
from helpers import atoms, layer_of, randn, record
from rerouting import switch_off, wrap_methods

import torchadmm as ta
from torchadmm.model.attempt import Attempt
from torchadmm.solve import backends, budgets, run, stages, table

IMPATIENT = ta.ADMM(max_iter=100, rtol=1e-11, on_failure="ignore")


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


def test_a_finish_that_runs_out_of_budget_hands_back_to_admm(backend, monkeypatch):
    layer, signal = layer_of(atoms(40, 20), 0.1, solver=ta.ADMM(backend=backend)), randn(4, 20)
    best = layer.solve(signal).objective
    monkeypatch.setattr(budgets, "OPTIONAL_EFFORT", 1e-4)
    solution = layer.solve(signal)
    assert methods(solution)[-1] == "admm" and solution.route[-1].reason == "for what is left"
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
    assert "exceeds its budget" in skipped.reason and f"Skipped: {skipped}" in solution.report()


def manuals_table():
    page = (Path(__file__).parents[2] / "docs" / "solver.md").read_text(encoding="utf-8")
    lines = page.split("| Problem | To the tolerance | To the optimum |")[1].split("\n\n")[0].splitlines()[2:]
    return [[cell.strip().replace("`", "") for cell in line.strip("|").split("|")] for line in lines]


def named(plans):
    return ", ".join(
        "short admm" if plan in (stages.SHORT_ADMM, stages.TRIAL_ADMM) else plan.family for plan in plans
    )


def test_the_manual_shows_the_table():
    assert manuals_table() == [[r.problem, named(r.to_tolerance), named(r.to_optimum)] for r in table.TABLE]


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


ROWS = {
    "PURSUIT": ((40, 20), (9, 20), 0.1, {"solver": ta.OMP(3), "exact": None}),
    "OWN_DICTIONARIES": ((40, 20), (9, 20), 0.1, {}),
    "ITERATIONS": ((40, 20), (9, 20), 0.1, {"exact": False}),
    "BOUND_TERMS": ((40, 20), (9, 20), 0.1, {"loss": ta.NoiseBound(0.5)}),
    "OTHER_MATRIX_TERMS": ((40, 20), (9, 20), 0.1, {"loss": ta.HuberLoss(0.5)}),
    "OTHER_TERMS": ((4, 1, 5), (2, 1, 60), 0.1, {"loss": ta.HuberLoss(0.5)}),
    "WATCHED_MATRIX": ((40, 20), (9, 20), 2.0, {"solver": ta.ADMM(rho=1.0)}),
    "ONE_LAUNCH": ((40, 20), (9, 20), 0.1, {"solver": ta.ADMM(backend="triton")}),
    "SPARSE_MATRIX": ((40, 20), (9, 20), 2.0, {}),
    "MATRIX": ((40, 20), (9, 20), 0.1, {}),
    "COMPILED_CONVOLUTION": ((4, 1, 5), (2, 1, 60), 0.5, {}),
    "CONVOLUTION": ((4, 1, 5), (2, 1, 60), 0.5, {"solver": ta.ADMM(backend="torch")}),
}


@pytest.mark.parametrize("optimum", [False, True])
@pytest.mark.parametrize(("name", "row"), list(zip(ROWS, table.TABLE, strict=True)), ids=list(ROWS))
def test_a_problem_of_each_row_meets_its_methods_in_order(name, row, optimum, monkeypatch):
    """Every method is made to fail, so that the runner has to go through them all."""
    met = []

    def failing(method):
        def solve(problem, start, goal, budget):
            met.append(method.family)
            codes, status = torch.zeros(problem.codes_shape), torch.ones(len(problem.signal)).long()
            return Attempt.unsolved(problem, codes, status * ta.Status.MAX_ITER)

        return method._replace(solve=solve, cost=None)

    shape, size, lmbda, options = ROWS[name]
    monkeypatch.setenv("TRITON_INTERPRET", "1")
    monkeypatch.setattr(backends, "obstacle", lambda problem, solver: None)
    options = {"exact": (optimum and "TERMS" not in name) or None} | options
    if optimum and "TERMS" in name:  # Only their backward pass asks for it.
        monkeypatch.setattr(run, "choose_route", lambda *given: table.choose_route(*given[:-1], True))
    own = randn(9, *shape).float() if name == "OWN_DICTIONARIES" else None
    wrap_methods(monkeypatch, failing)
    monkeypatch.setattr(
        table.Route,
        "choose_method",
        lambda route, plan, problem, start, settings, budget: route.goal(
            plan, plan.methods[0], problem, settings
        ),
    )
    with pytest.warns(ta.ConvergenceWarning):
        layer_of(atoms(*shape).float(), lmbda, **options).solve(randn(*size).float(), dictionary=own)
    assert met == [plan.family for plan in (row.to_optimum if optimum else row.to_tolerance)]


@pytest.mark.parametrize(
    "spoil", [torch.zeros_like, lambda codes: 3 * codes, lambda codes: codes * torch.nan]
)
def test_the_runner_keeps_what_it_holds_against_a_worse_attempt(spoil, monkeypatch):
    def worse(problem, start, goal, budget):
        return Attempt.unsolved(problem, spoil(start.codes), torch.full((3,), ta.Status.MAX_ITER))

    layer, signal = layer_of(atoms(40, 20), 0.1, solver=ta.ADMM(rho=1.0), exact=False), randn(3, 20)
    expected, layer.exact = layer(signal), None
    wrap_methods(monkeypatch, lambda method: method._replace(solve=worse), ["active-set"])
    solution = layer.solve(signal)
    assert solution.converged.all() and torch.equal(solution.codes, expected)


def test_exact_owns_up_when_it_only_got_within_rtol(monkeypatch):
    switch_off(monkeypatch, "active-set", "newton")
    layer = layer_of(atoms(40, 20), 0.1, solver=ta.ADMM(rho=1.0), exact=True)
    with pytest.warns(ta.ConvergenceWarning, match="within rtol, but exact=True did not reach"):
        assert layer.solve(randn(3, 20)).converged.all()


def test_proximal_points_settle_the_terms_that_newtons_steps_cannot_take():
    terms = {"loss": ta.AbsoluteLoss(), "regularizer": ta.GroupL1(2)}
    layer = layer_of(atoms(30, 20), 0.05, **terms, solver=ta.ADMM(max_iter=100, rtol=1e-6))
    solution, patient = layer.solve(randn(3, 20)), ta.ADMM(max_iter=50_000, rtol=1e-6)
    layer.solver, layer.exact = patient, False
    assert methods(solution) == ["admm", "proximal-newton"] and solution.converged.all()
    torch.testing.assert_close(solution.objective, layer.solve(randn(3, 20)).objective, rtol=3e-6, atol=0)
