"""Converged means an objective within rtol of the optimum, on data that is no tidy photograph."""

import pytest
import standard_problems
import torch
from hard_problems import hard_problem
from helpers import SIGNAL_A, atoms, layer_a, layer_of, optimality_violation, randn, relative_error
from torch.autograd import gradcheck
from torch.func import functional_call

import torchadmm as ta
from torchadmm.methods.active_set.numba import launch as active_set

INF = torch.inf
SMALL_CASES = {
    "a free intercept": (
        [[1, 1, 1, 1], [1, -1, 1, -1], [1, 1, -1, -1]], [10003, 9999, 10001, 9997], [0, 1, 1],
        [10000, 1.75, 0.75], 2.75,
    ),
    "a trend in years": ([[1] * 5, range(2001, 2006)], [1, 3, 5, 7, 9], 1e-4, [-3960.86, 1.97996], 0.39829),
    "a large constant atom": (
        [[1e5] * 4, [1, -1, 1, -1], [1, 2, 3, 4]], [4, 1, 8, 5], 0.01, [-5e-6, 2.4956, 1.9963], 0.04496,
    ),
    "unlike units": ([[1e4, 0], [0, 1]], [1e4, 2], 0.5, [1, 1.5], 1.375),
    "nearly equal atoms": (
        [[1000, 1001, 1000], [1000, 1000, 1001], [1001, 1000, 1000]], [2000, 2002, 2000], 0.01,
        [2, 0, 0], 0.02,
    ),
    "a tiny λ": ([[1, 0], [0, 1], [0.6, 0.8]], [3, 4], 1e-6, [0, 0, 5], 5e-6),
    "filters in unlike units": (
        [[[1e4], [0]], [[0], [1]]], [[1e4, 0, 0, 0], [0, 2, 0, 0]], 0.5,
        [[1, 0, 0, 0], [0, 1.5, 0, 0]], 1.375,
    ),
    "an infinite λ": (torch.eye(3).tolist(), SIGNAL_A, [1, 1, INF], [2, 0, 0], 4.625),
}  # fmt: skip


@pytest.mark.parametrize("name", SMALL_CASES)
def test_small_cases_with_known_answers(backend, name):
    dictionary, signal, lmbda, codes, objective = (
        torch.tensor(v, dtype=torch.float32) for v in SMALL_CASES[name]
    )
    options = {"nonnegative": name == "nearly equal atoms", "solver": ta.ADMM(backend=backend)}
    solution = layer_of(dictionary, lmbda, **options).solve(signal)
    assert solution.converged
    torch.testing.assert_close(solution.codes, codes, rtol=1e-4, atol=1e-4)
    torch.testing.assert_close(solution.objective, objective, rtol=1e-3, atol=0)


@pytest.mark.parametrize("first", range(0, 60, 10))
def test_hard_problems_are_solved(backend, first):
    for problem in map(hard_problem, range(first, first + 10)):
        solution = problem.solve(solver=ta.ADMM(backend=backend))
        assert solution.converged and problem.objective(solution.codes) <= 1.001 * problem.optimum


@pytest.mark.parametrize("seed", [1352, 1745, 2506, 2800, 2825])
def test_nearly_hidden_or_nearly_equal_atoms_are_solved_or_called_imprecise(backend, seed):
    problem = hard_problem(seed)
    solution = problem.solve(solver=ta.ADMM(backend=backend, on_failure="ignore"))
    solved = solution.converged and problem.objective(solution.codes) <= 1.001 * problem.optimum
    assert solved or (solution.status == ta.Status.IMPRECISE and seed != 2506)


def test_without_the_finish_hard_problems_are_solved_or_called_unsolved():
    solved = 0
    # The later seeds pass the residuals' test while far from the optimum.
    for problem in map(hard_problem, [*range(20), 100011, 100157, 100167, 100271, 100409, 100665]):
        solution = problem.solve(solver=ta.ADMM(on_failure="ignore"), exact=False)
        assert not solution.converged or problem.objective(solution.codes) <= 1.001 * problem.optimum
        solved += int(solution.converged)
    assert solved >= 10


def test_an_optimum_that_float32_cannot_hold_is_called_so(backend):
    time = torch.linspace(-1, 1, 40)
    dictionary = torch.stack([torch.ones(40), 1 + 1e-5 * time])
    signal = (dictionary[1].double() - 1) * 1.2345e5 + 1e-4 * randn(40)
    layer = layer_of(dictionary, 1e-15, solver=ta.ADMM(backend=backend))
    with pytest.warns(ta.ConvergenceWarning, match="float32 cannot hold.*Pass float64"):
        assert layer.solve(signal.float()).status == ta.Status.IMPRECISE
    assert layer.double().solve(signal).converged


def test_joint_mode_stops_where_the_paper_does_and_owns_up():
    dictionary, signal = (
        torch.tensor([[1000.0, 1001, 1000], [1000, 1000, 1001]]),
        torch.tensor([2000.0, 2002, 2000]),
    )
    paper = layer_of(dictionary, 0.01, solver=ta.ADMM(per_sample=False, verify=False)).solve(signal)
    with pytest.warns(ta.ConvergenceWarning, match="joint residuals"):
        honest = layer_of(dictionary, 0.01, solver=ta.ADMM(per_sample=False), exact=False).solve(signal)
    assert honest.status == ta.Status.UNCONFIRMED and honest.objective > 1.001 * 0.02
    finished = layer_of(dictionary, 0.01, solver=ta.ADMM(per_sample=False)).solve(signal)
    assert abs(paper.n_iter - honest.n_iter) <= 2  # The honest one iterates in float64 here.
    assert paper.n_iter == finished.n_iter and finished.objective < 1.001 * 0.02


@pytest.mark.parametrize("lmbda", [1e-6, 0.02, 0.5])
@pytest.mark.parametrize("copies", [1, 3])
def test_bpdn_is_exact_by_default_with_repeated_atoms_and_full_supports(backend, lmbda, copies):
    layer = layer_of(atoms(30, 12).repeat(copies, 1), lmbda, freeze=False, solver=ta.ADMM(backend=backend))
    signal = randn(40, 12)
    codes = layer(signal)
    codes.square().sum().backward()  # A singular support would warn.
    assert optimality_violation(layer, signal, codes.detach()) < 1e-7
    assert codes.bool().sum(1).max() <= 12 and (lmbda > 1e-3 or codes.bool().sum(1).min() == 12)


def test_bpdns_default_gradients_pass_gradcheck(backend):
    layer = layer_of(atoms(24, 10), 0.1, solver=ta.ADMM(backend=backend))
    inputs = [value.requires_grad_() for value in (randn(3, 10), atoms(24, 10))]
    assert gradcheck(
        lambda signal, weight: functional_call(layer, {"weight": weight}, signal), inputs, fast_mode=True
    )


@pytest.mark.parametrize("l2", [0, 0.1])
def test_the_compiled_finish_is_the_same_without_a_gram_matrix(monkeypatch, l2):
    layer, signal = layer_of(atoms(70, 20), 0.05, l2=l2, solver=ta.ADMM(backend="numba")), randn(9, 20)
    expected = layer(signal)
    monkeypatch.setattr(active_set, "ATOMS_PER_SAMPLE", 0)
    assert relative_error(layer(signal), expected) < 1e-10


@pytest.mark.parametrize(
    "options",
    [{}, {"learn_lmbda": True}, {"exact": False}, {"gradient": "unrolled"},
     {"solver": ta.Unrolled(60, learn=True)},
     {"solver": ta.ADMM(rtol=0, max_iter=60)}, {"solver": ta.ADMM(rtol=0, max_iter=60, backend="numba")}],
)  # fmt: skip
def test_an_infinite_lmbda_has_finite_gradients(options):
    layer, signal = layer_a(torch.tensor([1, 1, INF]), freeze=False, **options), torch.tensor(SIGNAL_A)
    solution = layer.solve(signal.requires_grad_())
    (solution.codes.sum() + solution.objective).backward()
    torch.testing.assert_close(solution.codes, torch.tensor([2.0, 0, 0]), atol=5e-3, rtol=0)
    assert all(value.grad.isfinite().all() for value in (signal, *layer.parameters()))


def crop(side=48):
    filters, images = standard_problems.conv_pair()
    return filters[:32], images[:1, :, 64 : 64 + side, 96 : 96 + side]


@pytest.mark.parametrize("huge", [5.0, 1e6, INF])
def test_a_switched_off_filter_costs_nothing(backend, huge):
    (filters, image), solver = crop(), ta.ADMM(backend=backend)
    without = layer_of(filters[1:], 0.1, solver=solver).solve(image)
    solution = layer_of(filters, torch.tensor([huge] + [0.1] * 31).view(-1, 1, 1), solver=solver).solve(image)
    assert solution.n_iter <= 1.5 * without.n_iter and not solution.codes[:, 0].any()
    torch.testing.assert_close(solution.objective, without.objective, rtol=2e-4, atol=0)


@pytest.mark.parametrize("free", [False, True])
@pytest.mark.slow
def test_a_raw_photograph_from_0_to_255(free):
    filters, image = (
        crop()[0][:8],
        255 * standard_problems.photograph("camera", shrink=2)[None, :, 64:96, 96:128],
    )
    lmbda = torch.full((9, 1, 1), 5.0)
    lmbda[8] *= not free
    dictionary = torch.cat([filters, torch.ones(1, 1, 8, 8) / 8])
    solution = layer_of(dictionary, lmbda, exact=False, solver=ta.ADMM(backend="numba")).solve(image)
    exact = layer_of(dictionary.double(), lmbda, exact=True, solver=ta.ADMM(backend="numba")).solve(
        image.double()
    )
    assert solution.converged and solution.objective <= 1.001 * exact.objective


@pytest.mark.parametrize("gradient", ["implicit", "unrolled"])
@pytest.mark.slow
def test_rescaled_atoms_keep_their_gradients_and_warm_starts(backend, gradient):
    dictionary = atoms(3, 2, 3) * torch.tensor([0.01, 1, 30.0], dtype=torch.float64).view(-1, 1, 1)
    solver = ta.ADMM(ta.FixedPenalty(), rho=0.5, rtol=1e-11, max_iter=5000, backend=backend)
    layer = layer_of(dictionary, 0.003, l2=0.3, gradient=gradient, solver=solver, exact=False)
    signal, mask = randn(2, 2, 6), torch.rand(2, 6) > 0.2
    lmbda = torch.tensor([0.003, 0.3, 9], dtype=torch.float64)[:, None]
    inputs = [value.clone().requires_grad_() for value in (signal, dictionary, lmbda)]
    assert gradcheck(
        lambda s, w, lmbda: functional_call(layer, {"weight": w}, (s, lmbda, mask)), inputs, fast_mode=True
    )
    solved = layer.solve(signal, lmbda, mask)
    layer.solver = ta.ADMM(rtol=0, max_iter=2, backend=backend)
    assert relative_error(layer.solve(signal, lmbda, mask, solved.state).codes, solved.codes) < 1e-6
