"""Losses that see the signal, and bounds on the codes: their answers, gradients and refusals."""

import copy
import math
from dataclasses import dataclass

import pytest
import torch
from helpers import atoms, layer_a, layer_of, randn, relative_error
from pretend_gpu import pretend
from seen_problems import likelihood_problem
from some_terms import GRADIENT_SOLVERS, check_gradients
from term_problems import TermProblem

import torchadmm as ta

LOSSES = [ta.PoissonLoss(), ta.LogisticLoss(), ta.QuantileLoss(0.8)]
TIGHT = ta.ADMM(rtol=1e-6, max_iter=20_000)


@dataclass(frozen=True)
class RelativeError(ta.Likelihood):
    """`½(fit/signal − 1)²`, which is the squared loss under the weights 1/signal²."""

    signal_range = (1e-3, math.inf)

    def prox(self, v, signal, step, weights):
        strength = step * weights / signal.square()
        return (v + strength * signal) / (1 + strength)

    def value(self, fit, signal, weights):
        return (weights * (fit / signal - 1).square()).flatten(1).sum(1) / 2


def signal_for(loss, *shape, seed=0):
    """Counts with zeros among them, labels, or any values."""
    values = randn(*shape, seed=seed)
    if isinstance(loss, ta.PoissonLoss):
        return (3 * values.abs()).floor()
    return (values > 0).double() if isinstance(loss, ta.LogisticLoss) else values


@pytest.mark.parametrize("loss", LOSSES, ids=repr)
@pytest.mark.parametrize("solver", [ta.ADMM(), ta.Unrolled(600)], ids=["ADMM", "Unrolled"])
@pytest.mark.parametrize("kind", ["dense", "convolutional"])
def test_each_against_cvxpy(loss, solver, kind):
    if kind == "dense":
        dictionary, shape, options = atoms(9, 14).abs(), (14,), {}
    else:
        options = {"background": 3.0, "padding_mode": "zeros", "regularizer": ta.Box(-0.3, 0.8)}
        dictionary, shape = atoms(3, 1, 4), (1, 15)
    weights = randn(*shape, seed=2).abs().round()
    problem = TermProblem(dictionary, signal_for(loss, *shape), 0.2, weights, options | {"loss": loss})
    value, overshoot = problem.judge(problem.solve(solver=solver))
    assert value == pytest.approx(problem.optimum, rel=1e-3 if isinstance(solver, ta.ADMM) else 1e-2)
    assert overshoot <= 1e-2


@pytest.mark.slow
def test_random_problems_are_solved_or_called_unsolved():
    solved = 0
    for problem in map(likelihood_problem, range(18)):
        solution = problem.solve(solver=ta.ADMM(on_failure="ignore"))
        value, overshoot = problem.judge(solution)
        assert not solution.converged or (value <= 1.001 * problem.optimum and overshoot <= 1.01e-3)
        solved += int(solution.converged)
    assert solved >= 16


@pytest.mark.parametrize(
    ("options", "signal", "expected"),
    [
        ({"loss": ta.PoissonLoss()}, [5, 0, 1e4], [4, 0, 8e3]),
        ({"loss": ta.LogisticLoss()}, [1, 0.5, 0], [math.log(3), 0, -math.log(3)]),
        ({"loss": ta.QuantileLoss(0.9)}, [3, -0.5, 2], [3, 0, 2]),
        ({"loss": ta.QuantileLoss(0.1)}, [3, -0.5, 2], [0, -0.5, 0]),
        ({"regularizer": ta.Box(-0.1, 2)}, [3, -0.5, 2], [2, -0.1, 1.75]),
        ({"regularizer": ta.Box([0, 0.5, 0], torch.tensor([9, 9, 1]))}, [3, -0.5, 2], [2.75, 0.5, 1]),
    ],
    ids=repr,
)
def test_closed_forms(options, signal, expected):
    layer = layer_a(0.25, torch.float64, solver=ta.ADMM(rtol=1e-10, max_iter=20_000), **options)
    codes = layer(torch.tensor(signal).double())
    torch.testing.assert_close(codes, torch.tensor(expected).double(), atol=1e-3, rtol=1e-4)


@pytest.mark.parametrize("q", [0.1, 0.5, 0.75])
def test_a_share_of_the_signal_lies_below_the_fit(q):
    signal = randn(1001).exp()
    level = layer_of(torch.ones(1, 1001).double(), 0.0, loss=ta.QuantileLoss(q))(signal)
    assert (signal < level).double().mean().item() == pytest.approx(q, abs=0.02)


def test_a_rough_fit_below_zero_earns_no_negative_divergence():
    layer = ta.CBPDN(1, 4, 3, 0.05, loss=ta.PoissonLoss(), background=1.0, solver=ta.Unrolled(3))
    assert (layer.solve(torch.poisson(2 * torch.rand(4, 1, 16, 16))).objective > 0).all()


def test_labels_are_learned_from():
    labels = (torch.randn(300, 2) @ torch.randn(2, 12) > 0).float()
    layer = ta.BPDN(12, 4, 0.1, loss=ta.LogisticLoss())
    objectives = ta.learn_dictionary(layer, labels, steps=20, batch_size=128, progress=False)
    assert objectives[-1] < 0.8 * objectives[0]


@pytest.mark.parametrize("loss", LOSSES, ids=repr)
@pytest.mark.slow
def test_the_pretend_gpu_gives_the_hosts_codes_and_marks_a_value_outside_the_range(loss):
    solver = ta.ADMM(rtol=1e-6, max_iter=20_000, backend="torch", on_failure="ignore")
    layer = layer_of(atoms(4, 10).abs(), 0.1, loss=loss, regularizer=ta.Box(0, [1, 2, 3, 4]), solver=solver)
    signal = signal_for(loss, 3, 10)
    expected = layer(signal)
    signal[0, 0] = -1
    with pretend() as gpu:
        codes = layer.to(gpu.device)(signal.to(gpu.device)).cpu()
    assert relative_error(codes[1:], expected[1:]) < 1e-3
    assert codes[0].isnan().all() == (loss.signal_range[0] == 0)


def test_a_likelihood_of_ones_own_gives_the_weighted_lasso():
    signal = (randn(3, 8).abs() + 0.5).requires_grad_()
    own = layer_of(atoms(12, 8), 0.2, loss=RelativeError(), solver=TIGHT)(signal)
    lasso = layer_of(atoms(12, 8), 0.2)(signal, weights=signal**-2)
    assert relative_error(own, lasso) < 1e-3
    assert relative_error(*(torch.autograd.grad(x.square().sum(), signal)[0] for x in (own, lasso))) < 1e-2


@pytest.mark.parametrize("loss", LOSSES, ids=repr)
def test_a_batch_gives_what_its_samples_do_and_a_mask_hides_anything(loss):
    layer = layer_of(atoms(6, 12).abs(), 0.1, loss=loss, solver=TIGHT, l2=0.05)
    signal, mask = signal_for(loss, 4, 12), randn(4, 12, seed=3) > -0.7
    if isinstance(loss, ta.PoissonLoss):
        signal *= torch.tensor([[1], [1000], [0], [30]])
    together = layer.solve(signal.masked_fill(~mask, -7.0), mask=mask)
    for sample, seen, objective in zip(signal, mask, together.objective, strict=True):
        alone = layer_of(layer.dictionary[:, seen], 0.1, loss=loss, solver=TIGHT, l2=0.05).solve(sample[seen])
        assert objective.item() == pytest.approx(alone.objective.item(), rel=1e-4, abs=1e-6)


@pytest.mark.parametrize("loss", LOSSES[1:], ids=repr)
def test_lmbda_max_is_where_the_codes_vanish(loss):
    layer, signal = layer_of(atoms(6, 12), 0.1, loss=loss, solver=TIGHT), signal_for(loss, 3, 12)
    largest = layer.lmbda_max(signal)
    assert not layer(signal, 1.02 * largest).any() and layer(signal, 0.9 * largest).any(1).all()


@pytest.mark.parametrize("loss", LOSSES, ids=repr)
@pytest.mark.parametrize("kind", GRADIENT_SOLVERS)
@pytest.mark.parametrize("options", [{}, {"background": 2.0, "regularizer": ta.Box(-0.4, 3)}], ids=str)
@pytest.mark.slow
def test_gradients_against_finite_differences(loss, kind, options):
    dictionary, shape = (atoms(2, 1, 3), (2, 1, 9)) if options else (atoms(4, 10).abs(), (2, 10))
    signal = signal_for(loss, *shape) * 0.9 + 0.05  # A small move stays within the range.
    layer = layer_of(dictionary, 1.0, loss=loss, l2=0.05, **options, **GRADIENT_SOLVERS[kind])
    check_gradients(layer, signal, lambda solution: [solution.codes])


@pytest.mark.parametrize("loss", LOSSES, ids=repr)
@pytest.mark.parametrize("solver", [TIGHT, ta.Unrolled(3)], ids=["ADMM", "Unrolled"])
@pytest.mark.slow
def test_tools(loss, solver):
    layer = layer_of(atoms(4, 10).abs(), 0.1, loss=loss, regularizer=ta.Box(0, [1, 2, 3, 4]), solver=solver)
    signal = signal_for(loss, 2, 10)
    expected = layer(signal)
    exported = torch.export.export(layer, (signal_for(loss, 2, 10, seed=1),)).module()
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    for tool in (compiled, exported, torch.vmap(layer), copy.deepcopy(layer)):
        assert relative_error(tool(signal), expected) < 1e-4


@pytest.mark.parametrize(
    ("loss", "value", "message"),
    [
        (ta.PoissonLoss(), -2, "-2, but PoissonLoss takes counts of at least 0"),
        (ta.LogisticLoss(), -1, "-1, but LogisticLoss takes labels from 0 to 1"),
        (ta.LogisticLoss(), 1.5, "1.5, but LogisticLoss takes labels"),
        (RelativeError(), 0, "0, but RelativeError takes values of at least 0.001"),
    ],
)
@pytest.mark.parametrize("solver", [ta.ADMM(), ta.Unrolled(2)], ids=["ADMM", "Unrolled"])
def test_values_outside_the_range_are_named(loss, value, message, solver):
    with pytest.raises(ValueError, match=message):
        layer_a(loss=loss, solver=solver)(torch.tensor([1.0, value, 1.0]))


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: ta.QuantileLoss(1.0), "q"),
        (lambda: ta.Box(1, 0), "holds no codes"),
        (lambda: ta.Box([0, 0], [1, 1, 1]), "holds no codes"),
        (lambda: ta.Box(0, torch.ones(3, requires_grad=True)), "upper needs a gradient"),
        (lambda: layer_a(regularizer=ta.Box(0, [1, 2])), "each of the 3 atoms"),
        (lambda: layer_a(regularizer=ta.Box(-2, -1), nonnegative=True), "below zero"),
        (lambda: layer_a(dtype=torch.complex64, regularizer=ta.Box(0, 1)), "no sign"),
        (lambda: layer_a(dtype=torch.complex64, loss=ta.PoissonLoss()), "real values"),
        (lambda: layer_a(loss=ta.PoissonLoss()).lmbda_max(torch.ones(3)), "no largest lmbda"),
        (lambda: ta.learn_dictionary(layer_a(loss=ta.PoissonLoss()), torch.ones(9, 3)), "fit positive"),
        (lambda: layer_a(regularizer=ta.Box(1, 2)).lmbda_for(torch.ones(3), 2), "none does"),
    ],
)
def test_what_has_no_meaning_is_refused(attempt, message):
    with pytest.raises(ValueError, match=message):
        attempt()
