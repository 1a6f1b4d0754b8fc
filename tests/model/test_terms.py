"""Other regularisers and losses, weights, backgrounds and complex values: their answers."""

import math

import pytest
import torch
from helpers import atoms, layer_a, layer_of, randn, record, relative_error
from some_terms import PAIRS, Boxed, complex_randn
from term_problems import TermProblem, term_problem

import torchadmm as ta
from torchadmm.admm import method as admm
from torchadmm.model.gap import Snapshot

TIGHT = ta.ADMM(rtol=1e-7, max_iter=20_000)


@pytest.mark.parametrize("first", range(0, 20, 10))
@pytest.mark.slow
def test_random_mixtures_are_solved_or_called_unsolved(first, backend):
    solved = 0
    for problem in map(term_problem, range(first, first + 10)):
        solution = problem.solve(solver=ta.ADMM(on_failure="ignore", backend=backend))
        value, overshoot = problem.judge(solution)
        assert solution.objective.item() == pytest.approx(value, rel=1e-4)
        assert not solution.converged or (value <= 1.001 * problem.optimum and overshoot <= 1.01e-3)
        assert (solution.status == ta.Status.INFEASIBLE) == (problem.optimum == math.inf)
        solved += int(solution.status != ta.Status.MAX_ITER)
    assert solved >= 8


@pytest.mark.parametrize(("regularizer", "loss"), PAIRS, ids=repr)
@pytest.mark.parametrize(
    "solver", [ta.ADMM(rtol=1e-4, max_iter=20_000), ta.Unrolled(800)], ids=["ADMM", "Unrolled"]
)
def test_each_pair_against_cvxpy(regularizer, loss, solver):
    options = {
        "regularizer": regularizer,
        "loss": loss,
        "stride": 2,
        "padding_mode": "zeros",
        "background": 3.0,
    }
    problem = TermProblem(atoms(4, 1, 4), randn(1, 15) + 5, 0.4, randn(1, 15, seed=2).abs().round(), options)
    value, overshoot = problem.judge(problem.solve(solver=solver))
    slack = 1e-4 if isinstance(solver, ta.ADMM) else 1e-2
    assert value == pytest.approx(problem.optimum, rel=3 * slack) and overshoot <= slack


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"regularizer": Boxed()}, [1, 0, 1]),
        ({"regularizer": ta.Firm(2.5)}, [3, 0, 1 / (1 - 1 / 2.5)]),
        ({"regularizer": ta.L1Ball(2.0)}, [1.5, 0, 0.5]),
        ({"regularizer": ta.L1Ball(100.0)}, [3, -0.5, 2]),
        ({"regularizer": ta.GroupL1(3)}, [v * (1 - 13.25**-0.5) for v in (3, -0.5, 2)]),
        ({"loss": ta.NoiseBound(0.75**0.5)}, [2, 0, 1]),
        ({"loss": ta.NoiseBound(5.0)}, [0, 0, 0]),
    ],
    ids=repr,
)
def test_closed_forms(options, expected):
    solution = layer_a(solver=ta.ADMM(rtol=1e-5), **options).solve(torch.tensor([3, -0.5, 2]))
    assert solution.converged
    torch.testing.assert_close(solution.codes, torch.tensor(expected).float(), atol=1e-3, rtol=0)


def test_firm_ends_at_a_stationary_point_with_less_bias_than_the_lasso():
    dictionary, truth = atoms(60, 30), torch.zeros(5, 60).double()
    truth[:, :3] = 3.0
    signal = truth @ dictionary + 0.02 * randn(5, 30)
    codes = layer_of(dictionary, 0.3, regularizer=ta.Firm(3.0), solver=TIGHT)(signal)
    pull = (signal - codes @ dictionary) @ dictionary.T
    slope = codes.sign() * (0.3 - codes.abs() / 3).relu()
    assert torch.where(codes != 0, (pull - slope).abs(), pull.abs() - 0.3).max() < 1e-5
    assert relative_error(codes, truth) < 0.2 * relative_error(layer_of(dictionary, 0.3)(signal), truth)


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize(
    "options",
    [{}, {"regularizer": ta.GroupL1(3), "l2": 0.1}, {"loss": ta.HuberLoss(0.5), "background": 4.0}],
    ids=repr,
)
def test_the_kernels_run_the_plain_iterates(options, is_complex):
    signal = complex_randn(2, 2, 40, 37) if is_complex else randn(2, 2, 40, 37)
    filters = atoms(12, 2, 3, 4) * torch.logspace(-1, 1, 12).view(-1, 1, 1, 1)
    options = options | {"nonnegative": "l2" in options and not is_complex, "padding_mode": "zeros"}
    lmbda, found = torch.linspace(0.1, 6, 12).double().view(-1, 1, 1), []
    for backend in ("torch", "numba"):
        layer = layer_of(filters, lmbda, solver=ta.ADMM(rtol=0, max_iter=25, backend=backend), **options)
        first = layer.solve(signal, weights=randn(40, 37).abs())
        found.append(layer.solve(signal, weights=randn(40, 37).abs(), init=first.state))
        assert first.backend == backend and 0 < first.codes.count_nonzero() < first.codes.numel() / 2
    assert relative_error(found[1].codes, found[0].codes) < 1e-8
    torch.testing.assert_close(found[1].primal_residual, found[0].primal_residual)


@pytest.mark.parametrize("radius", [5.0, 1e4])
def test_the_kernels_reach_the_plain_optimum_of_a_ball(radius):
    layers = (
        layer_of(
            atoms(2, 3, 3, 3), 1.0, regularizer=ta.L1Ball(radius), solver=ta.ADMM(rtol=1e-5, backend=backend)
        )
        for backend in ("torch", "numba")
    )
    plain, fast = (
        layer.solve(randn(3, 3, 12, 12) * torch.tensor([0.5, 1, 2]).view(3, 1, 1, 1)) for layer in layers
    )
    assert fast.backend == "numba" and relative_error(fast.codes, plain.codes) < 2e-3


def test_weights_of_zero_and_one_are_a_mask_and_hide_nan():
    layer, signal, mask = (
        layer_of(atoms(4, 1, 3, 3), 0.3, solver=TIGHT),
        randn(2, 1, 8, 8),
        randn(8, 8, seed=4) > -0.5,
    )
    spoiled = signal.masked_fill(~mask, math.nan)
    expected = layer(signal, mask=mask)
    assert relative_error(layer(spoiled, weights=mask.double()), expected) < 1e-4
    assert relative_error(layer(spoiled, 0.6, mask, torch.tensor(2.0)), expected) < 1e-4


def test_a_background_is_blind_to_an_offset_in_float32():
    layer, signal = (
        layer_of(atoms(4, 1, 5, dtype=torch.float32), 0.2, background=10.0),
        randn(1, 1, 64).float(),
    )
    low, high = (layer.solve(signal + offset, mask=signal > -1) for offset in (0, 1000))
    assert relative_error(high.codes, low.codes) < 0.01
    torch.testing.assert_close(high.background - 1000, low.background, atol=0.01, rtol=0)


@pytest.mark.parametrize("regularizer", [ta.L1(), ta.GroupL1(2), ta.Firm(30.0), Boxed()], ids=repr)
@pytest.mark.parametrize(
    "options", [{}, {"loss": ta.AbsoluteLoss()}, {"loss": ta.HuberLoss(0.2), "background": 2.0}], ids=repr
)
def test_lmbda_max_is_where_the_codes_vanish(regularizer, options):
    layer = layer_of(
        atoms(4, 1, 3), 1.0, regularizer=regularizer, solver=ta.ADMM(on_failure="ignore"), **options
    )
    signal, weights = randn(2, 1, 12), randn(12, seed=3).abs()
    largest = layer.lmbda_max(signal, weights=weights)
    assert layer(signal, 0.9 * largest, weights=weights).flatten(1).any(1).all()
    assert not layer(signal, 1.03 * largest, weights=weights).any()


def test_complex_codes_rebuild_without_a_conjugate():
    dictionary, truth = complex_randn(30, 20) / 40**0.5, torch.zeros(30, dtype=torch.complex128)
    truth[[3, 7]] = torch.tensor([1 + 2j, -1j]).to(truth)
    layer = layer_of(dictionary, 1e-4, solver=TIGHT)
    assert relative_error(layer(truth @ dictionary), truth) < 1e-3
    torch.testing.assert_close(layer.reconstruct(truth), truth @ dictionary)
    filters = ta.CBPDN(2, 4, (3,), 1e-4, dtype=torch.complex128, groups=2, solver=ta.ADMM(max_iter=5000))
    signal = complex_randn(2, 9)
    assert relative_error(filters.reconstruct(filters(signal)), signal) < 1e-3


@pytest.mark.parametrize(
    "policy", [ta.FixedPenalty(), ta.SpectralRadius(), ta.ResidualBalancing(xi=1.0)], ids=repr
)
def test_policies_hooks_and_warm_starts(policy, backend):
    options = {"regularizer": ta.GroupL1(2), "loss": ta.HuberLoss(0.5), "background": 2.0, "stride": 2}
    layer = layer_of(atoms(6, 1, 3, 3), 0.3, solver=ta.ADMM(policy, backend=backend), **options)
    signal, seen, history = randn(3, 1, 10, 10), record(layer), ta.History(objective=True)
    layer.register_iteration_hook(history)
    cold = layer.solve(signal)
    assert len(seen) == cold.n_iter.max() == len(history.curves[0]["objective/median"])
    assert layer.solve(signal, init=cold.state).n_iter.max() <= cold.n_iter.max() / 2
    best = layer_of(atoms(6, 1, 3, 3), 0.3, solver=TIGHT, **options).solve(signal)
    torch.testing.assert_close(cold.objective, best.objective, rtol=1e-3, atol=0)


def test_a_spoiled_or_empty_sample_disturbs_no_other(backend):
    layer = layer_of(
        atoms(4, 1, 3),
        0.2,
        background=2.0,
        solver=ta.ADMM(on_failure="ignore", backend=backend),
        freeze=False,
    )
    signal = randn(3, 1, 12)
    signal[0, 0, 0], signal[1] = math.nan, 0
    solution = layer.solve(signal)
    assert solution.status.tolist() == [ta.Status.NON_FINITE, 0, 0] and not solution.codes[1].any()
    torch.testing.assert_close(solution.codes[2], layer(signal[2]))
    solution.codes.sum().backward()
    assert layer.weight.grad.isfinite().all() and layer.solve(signal[:0]).objective.shape == (0,)


def test_a_bound_that_cannot_be_met_is_named():
    with pytest.warns(ta.ConvergenceWarning, match="cannot meet the NoiseBound"):
        solution = layer_of(atoms(3, 10), 1.0, loss=ta.NoiseBound(0.01)).solve(randn(10))
    assert solution.status == ta.Status.INFEASIBLE


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"regularizer": ta.GroupL1(4)}, "divides the 6 atoms"),
        ({"regularizer": ta.L1}, "pass an instance"),
        ({"loss": "huber"}, "pass an instance"),
        ({"regularizer": ta.L1Ball(1.0), "loss": ta.NoiseBound(1.0)}, "L1Ball.*NoiseBound"),
        ({"regularizer": ta.Firm(2.0), "loss": ta.NoiseBound(1.0)}, "Firm.*NoiseBound"),
        ({"loss": ta.NoiseBound(1.0), "learn_lmbda": True}, "learn_lmbda"),
        ({"loss": ta.AbsoluteLoss(), "exact": True}, "exact=True"),
        ({"nonnegative": True, "dtype": torch.complex64}, "no sign"),
        ({"background": 1.0}, "CBPDN"),
    ],
)
def test_combinations_without_meaning_are_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ta.BPDN(4, 6, **options)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (torch.tensor([1.0, -2, 1]), "holds -2"),
        (torch.tensor(math.nan), "holds nan"),
        (torch.ones(2), "shape"),
        ([1, 1, 1], "list"),
    ],
)
def test_bad_weights_are_refused(weights, message):
    with pytest.raises((TypeError, ValueError), match=f"weights.*{message}"):
        layer_a()(torch.ones(3), weights=weights)


def test_filters_of_several_sizes_act_as_their_own_layers_and_keep_their_supports():
    banks, signal = [atoms(2, 1, 2, 3), atoms(3, 1, 5, 4)], randn(4, 1, 12, 12)
    layer, codes = ta.CBPDN.from_dictionary(banks, 0.3, freeze=False, unit_norm=True), randn(5, 12, 12)
    parts = [
        layer_of(bank, 0.3).reconstruct(part) for bank, part in zip(banks, codes.split([2, 3]), strict=True)
    ]
    torch.testing.assert_close(layer.reconstruct(codes), sum(parts))
    before, optimiser = layer.dictionary.detach().clone(), torch.optim.Adam(layer.parameters(), 0.1)
    layer(signal).square().sum().backward()
    optimiser.step()
    assert not torch.allclose(layer.dictionary, before) and layer.dictionary.bool().equal(before.bool())
    ta.learn_dictionary(layer, signal, steps=3, progress=False)
    assert layer.weight.bool().equal(before.bool())
    other = ta.CBPDN(1, [2, 3], [(2, 3), (5, 4)], dtype=torch.float64)
    assert other.dictionary.bool().equal(before.bool())
    other.load_state_dict(layer.state_dict())
    torch.testing.assert_close(other.dictionary, layer.dictionary)


@pytest.mark.parametrize(
    "options", [{"dtype": torch.complex128}, {"loss": ta.HuberLoss(0.1), "dtype": torch.float64}], ids=repr
)
def test_learning_finds_planted_atoms(options):
    planted = torch.nn.functional.normalize(complex_randn(4, 12) if "loss" not in options else randn(4, 12))
    signals = planted[torch.arange(200) % 4] * randn(200, 1, seed=5) * 3
    layer = ta.BPDN(12, 6, 0.1, **options)
    ta.learn_dictionary(layer, signals, steps=30, batch_size=64, progress=False)
    assert (layer.dictionary @ planted.conj().T).abs().amax(0).min() > 0.98


@pytest.mark.parametrize(
    "options",
    [
        {"regularizer": ta.GroupL1(2), "l2": 0.1},
        {"regularizer": ta.GroupL1(2), "padding": 1},
        {"loss": ta.HuberLoss(0.5), "nonnegative": True, "background": 3.0, "stride": 2},
    ],
)
def test_the_working_set_is_judged_as_all_codes_would_be(monkeypatch, options):
    quick, pairs = admm._gap, []

    def both_ways(estimate, iteration, positions):
        step, running = iteration.step, iteration.running
        state = step.state(iteration.carry)
        whole = Snapshot.of(step.problem.select(running), state, step.units.curvature[running])
        plain = estimate.tolerances(whole)[positions]
        pairs.append((quick(estimate, iteration, positions), plain))
        return plain

    monkeypatch.setattr(admm, "_gap", both_ways)
    lengths = torch.tensor([1.0, 1, 8, 8, 0.5, 0.5]).view(6, 1, 1, 1)
    filters = lengths * torch.randn(6, 2, 3, 3).double()
    layer = ta.CBPDN.from_dictionary(filters, 1.0, solver=ta.ADMM(backend="numba"), **options)
    assert layer.solve(torch.randn(3, 2, 10, 10).double()).backend == "numba" and pairs
    torch.testing.assert_close(*map(torch.cat, zip(*pairs, strict=True)), rtol=1e-6, atol=0)
