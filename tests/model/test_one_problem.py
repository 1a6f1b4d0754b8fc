"""The form in which a problem is given, and where its solve starts, change nothing but the time."""

import cvxpy as cp
import pytest
import torch
from helpers import atoms, layer_of, randn, relative_error
from term_problems import TermProblem
from torch.utils.checkpoint import checkpoint

import torchadmm as ta

TIME = torch.linspace(0, 1, 60)
BASES = {
    "monomials": (10 * TIME) ** torch.arange(8.0)[:, None],
    "decays": (-torch.logspace(-1, 1.7, 20)[:, None] * TIME).exp(),
    "offset": randn(30, 60).float() + 1000,
}


class OwnL1(ta.Regularizer):
    def prox(self, v, threshold):
        return v.sign() * (v.abs() - threshold).relu()

    def value(self, x, lmbda):
        return (lmbda * x.abs()).flatten(1).sum(1)


class BoxedL1(OwnL1):
    def prox(self, v, threshold):
        return super().prox(v, threshold).clamp(-200, 200)


class Centring(OwnL1):
    def prox(self, v, threshold):
        return super().prox(v, threshold) - 0.5


def assert_optimal(problem, solution):
    assert solution.converged.all()
    assert problem.judge(solution)[0] <= problem.optimum * (1 + 1e-3)


@pytest.mark.parametrize("basis", BASES)
@pytest.mark.parametrize("form", ["weights", "mask", "own class", "even weights"])
def test_the_lasso_in_another_form_gets_its_guards(basis, form, backend):
    dictionary, solver = BASES[basis], ta.ADMM(backend=backend)
    signal = (3 * TIME).sin() + 0.01 * randn(3, 60).float()
    plain = layer_of(dictionary, 0.01, solver=solver).solve(signal)
    factor = 4.0 if form == "even weights" else 1.0
    options = {"regularizer": OwnL1()} if form == "own class" else {}
    given = (
        {"mask": torch.ones(60).bool()}
        if form == "mask"
        else {}
        if options
        else {"weights": torch.full((60,), factor)}
    )
    other = layer_of(dictionary, 0.01 * factor, solver=solver, **options).solve(signal, **given)
    assert other.converged.all() and other.route[-1].method == "active-set"
    torch.testing.assert_close(other.objective, factor * plain.objective, rtol=1e-4, atol=0)


def test_weights_of_ones_give_a_convolution_the_same_codes_and_get_their_gradient(backend):
    layer, signal = (
        layer_of(atoms(4, 1, 3, 3), 0.3, padding=1, solver=ta.ADMM(backend=backend)),
        randn(2, 1, 9, 9),
    )
    weights = torch.ones_like(signal, requires_grad=True)
    assert torch.equal(layer(signal, weights=weights.detach()), layer(signal))
    layer.exact = True
    assert torch.autograd.gradcheck(lambda w: layer(signal, weights=w), weights, fast_mode=True)


def test_a_class_that_is_only_like_l1_keeps_its_own_prox():
    assert layer_of(torch.eye(2), 1.0, regularizer=BoxedL1())(torch.tensor([900.0, 3.0]))[0] == 200


@pytest.mark.parametrize("solver", [ta.ADMM(), ta.Unrolled(2)], ids=["admm", "unrolled"])
def test_nonnegative_refuses_a_prox_that_would_undo_it(solver):
    with pytest.raises(ValueError, match=r"Centring\.prox returns negative codes"):
        ta.BPDN(4, 6, regularizer=Centring(), nonnegative=True, solver=solver)(torch.randn(2, 4))


def test_a_background_does_not_pass_to_a_layer_without_one():
    filters, signal = atoms(16, 16, 3, 3), randn(1, 16, 8, 8) + 5
    layer = layer_of(filters, 0.5, regularizer=ta.GroupL1(2))
    state = layer_of(filters, 0.5, regularizer=ta.GroupL1(2), background=5.0).solve(signal).state
    warm = layer.solve(signal, init=state)
    assert warm.converged.all()
    torch.testing.assert_close(warm.objective, layer.solve(signal).objective, rtol=1e-3, atol=0)


def test_the_filling_of_a_mask_is_not_taken_for_a_background():
    dictionary, signal = atoms(8, 12), randn(2, 12)
    state = layer_of(dictionary, 0.1).solve(signal, mask=randn(2, 12, seed=3) > -0.5).state
    layer = layer_of(dictionary, 0.1, regularizer=ta.Firm(30.0), solver=ta.Unrolled(600))
    assert relative_error(layer.solve(signal, init=state).codes, layer(signal)) < 1e-3


@pytest.mark.parametrize("loss", [ta.HuberLoss(0.05), ta.AbsoluteLoss()], ids=repr)
@pytest.mark.parametrize("outlier", [30.0, 65535.0, -1e20])
def test_the_size_of_an_outlier_changes_nothing(loss, outlier):
    dictionary, codes = randn(20, 100).float() / 10, torch.zeros(20)
    codes[:5] = torch.tensor([3.0, -2, 4, 1, -3])
    signal = (codes @ dictionary + 0.02 * randn(100, seed=1).float()).index_fill(0, torch.tensor(7), outlier)
    solution = layer_of(dictionary, 0.01, loss=loss).solve(signal)
    assert (solution.codes - codes).abs().max() < 0.1
    assert_optimal(TermProblem(dictionary, signal.clamp(-5, 5), 0.01, None, {"loss": loss}), solution)


def test_a_large_reading_that_an_atom_explains_is_no_outlier():
    signal = randn(50).index_fill(0, torch.tensor(3), 1e5)
    solution = layer_of(torch.eye(50).double(), 0.2, loss=ta.HuberLoss(0.5)).solve(signal)
    assert solution.converged and solution.codes[3] == pytest.approx(1e5 - 0.2, rel=1e-4)


def test_a_nearly_perfect_fit_is_held_to_its_own_objective():
    dictionary = atoms(30, 20)
    problem = TermProblem(dictionary, 10 * randn(3) @ dictionary[:3], 1e-7, None, {"loss": ta.HuberLoss(1.0)})
    solution = problem.solve()
    best = layer_of(dictionary, 1e-7).solve(problem.signal).objective  # Small residuals make it the lasso.
    assert solution.converged and best < 1e-5 and solution.objective < best * (1 + 1e-3)


def test_a_short_unused_atom_does_not_spoil_a_firm_fit():
    dictionary = atoms(31, 60) * torch.tensor([1.0] * 30 + [0.01])[:, None]
    signal = 3 * randn(4, 5) @ dictionary[:5] + 0.01 * randn(4, 60, seed=2)
    both = [layer_of(d, 0.1, regularizer=ta.Firm(3.0)).solve(signal) for d in (dictionary, dictionary[:30])]
    torch.testing.assert_close(both[0].objective, both[1].objective, rtol=2e-3, atol=0)


@pytest.mark.parametrize("size", [2, 4])
@pytest.mark.parametrize("lmbda", [0.1, 100.0])
def test_groups_of_raw_powers_converge(size, lmbda):
    features = 100 * torch.rand(3, 1, 200, dtype=torch.float64)
    dictionary = (features ** torch.arange(1.0, 5.0)[:, None]).flatten(0, 1)
    signal = 0.5 * dictionary[0] - 0.004 * dictionary[1] + 0.1 * randn(200)
    lengths, x = dictionary.norm(dim=1), cp.Variable(12)
    price = cp.sum(cp.norm(cp.reshape(x / lengths.numpy(), (-1, size), "C"), axis=1))
    optimum = cp.Problem(
        cp.Minimize(
            cp.sum_squares(x @ (dictionary / lengths[:, None]).numpy() - signal.numpy()) / 2 + lmbda * price
        )
    ).solve("CLARABEL")
    solution = layer_of(dictionary, lmbda, regularizer=ta.GroupL1(size)).solve(signal)
    assert solution.converged and solution.objective == pytest.approx(optimum, rel=1e-3)


@pytest.mark.parametrize("shape", [(24, 16), (6, 1, 4, 4)], ids=["dense", "convolution"])
@pytest.mark.parametrize("options", [{"exact": False}, {}, {"regularizer": ta.GroupL1(2)}], ids=repr)
@pytest.mark.parametrize("spread", [0.0, 1.0])
def test_units_do_not_change_the_iterations(shape, options, spread):
    dictionary = atoms(*shape) * (spread * randn(shape[0], *[1] * (len(shape) - 1))).exp()
    signal = randn(3, *shape[1:2], *[14] * (len(shape) - 2), seed=4)
    solver = ta.ADMM(backend="torch")
    counts = [
        layer_of(k * dictionary, 0.3 * k * k, solver=solver, **options).solve(k * signal).n_iter
        for k in (1, 1000)
    ]
    assert torch.equal(*counts)


@pytest.mark.parametrize("options", [{}, {"regularizer": ta.GroupL1(2)}], ids=repr)
def test_a_nan_sample_adds_nothing_to_the_gradients_of_unrolled(options):
    layer, signal = (
        ta.CBPDN(1, 4, 3, learn_lmbda=True, solver=ta.Unrolled(3), **options),
        torch.randn(3, 1, 6, 6),
    )
    clean = torch.autograd.grad(layer(signal[1:]).square().sum(), list(layer.parameters()))
    signal[0, 0, 2, 2] = torch.nan
    codes = layer(signal)
    assert codes[0].isnan().all() and layer.solve(signal).status[0] == ta.Status.NON_FINITE
    torch.testing.assert_close(torch.autograd.grad(codes[1:].square().sum(), list(layer.parameters())), clean)


@pytest.mark.parametrize("gradient", ["implicit", "unrolled"])
@pytest.mark.parametrize(
    "options",
    [
        {"regularizer": ta.GroupL1(2)},
        {"background": 3.0, "loss": ta.HuberLoss(1.0)},
        {"dtype": torch.complex64},
    ],
    ids=repr,
)
@pytest.mark.slow
def test_saved_tensor_hooks_do_not_change_a_gradient(options, gradient):
    layer, signal = ta.CBPDN(1, 4, 3, 0.8, gradient=gradient, **options), torch.randn(2, 1, 6, 6)

    def gradient_of(forward):
        return torch.autograd.grad(forward(signal).abs().square().sum(), layer.weight)

    plain = gradient_of(layer)
    torch.testing.assert_close(gradient_of(lambda x: checkpoint(layer, x, use_reentrant=False)), plain)
    with torch.autograd.graph.save_on_cpu():
        torch.testing.assert_close(gradient_of(layer), plain)
