"""What goes wrong in a user's own policy or problem is named."""

import math

import matplotlib.pyplot as plt
import pytest
import torch
from helpers import atoms, layer_of, randn

import torchadmm as ta


class NNLS(ta.Problem):
    def __init__(self, matrix, targets, lmbda=0.0):
        self.gram, self.right = matrix.T @ matrix, targets @ matrix - lmbda

    def initial_z(self):
        return torch.zeros_like(self.right)

    def update_x(self, target, rho):
        return torch.linalg.solve(
            self.gram + rho[..., None] * torch.eye(len(self.gram)), self.right + rho * target
        )

    def update_z(self, target, rho):
        return (-target).clamp(min=0)


@pytest.mark.parametrize("samplewise", [False, True])
@pytest.mark.parametrize("settings", [{}, {"rtol": 0, "max_iter": 5}])
def test_a_policy_that_returns_nan_is_named(settings, samplewise):
    class Careless(ta.PenaltyPolicy):
        def policy_traits(self):
            return ta.PolicyTraits(samplewise=samplewise)

        def update(self, progress):
            return progress.rho * math.nan

    with pytest.raises(ValueError, match=r"Careless\.update returned rho = nan"):
        layer_of(atoms(12, 8), 0.1, solver=ta.ADMM(Careless(), **settings))(randn(2, 8))


@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6])
def test_an_optimum_of_zeros_takes_a_few_iterations(scale):
    matrix, targets = randn(30, 10).abs(), scale * randn(4, 30, seed=1).abs()
    targets[1:] *= -1
    solution = NNLS(matrix, targets).solve()
    assert solution.converged.all() and solution.z[0].any() and not solution.z[1:].any()
    assert solution.n_iter[1:].max() <= 25 and solution.rho.max() < 1e8


def test_codes_that_are_still_zero_are_not_taken_for_such_an_optimum():
    class Lasso(NNLS):
        def update_z(self, target, rho):
            return (-target - 1 / rho).clamp(min=0)

    solver = ta.ADMM(ta.FixedPenalty(), rho=1e-6, rtol=0.05, max_iter=200, on_failure="ignore")
    solution = Lasso(randn(30, 10), randn(4, 30, seed=1)).solve(solver)
    assert not solution.z.any() and not solution.converged.any()


def test_a_problem_that_stalls_gets_advice_that_applies():
    class Noisy(NNLS):
        def update_x(self, target, rho):
            return super().update_x(target, rho) + 0.1 * torch.randn_like(target)

    report = Noisy(randn(30, 10), randn(4, 30)).solve(ta.ADMM(on_failure="ignore", max_iter=200)).report()
    assert "update_x and update_z" in report and "lmbda" not in report


def test_a_problem_runs_under_compile_and_is_refused_under_vmap():
    matrix, targets = randn(30, 10), randn(4, 30, seed=1)

    def codes(lmbda):
        return NNLS(matrix, targets, lmbda).solve().z

    lmbdas = torch.tensor([0.1, 1.0]).double()
    torch.testing.assert_close(torch.compile(codes, backend="eager")(lmbdas[0]), codes(lmbdas[0]))
    with pytest.raises(ValueError, match=r"Problem\.solve cannot be mapped by vmap"):
        torch.vmap(codes)(lmbdas)


def test_each_policy_on_one_plot_has_its_label():
    axes, names = plt.subplots(1, 2)[1], [f"mu = {mu}" for mu in range(2, 9)]
    for mu, name in enumerate(names, start=2):
        history = ta.History()
        NNLS(randn(30, 10), randn(4, 30)).solve(ta.ADMM(ta.ResidualBalancing(mu=mu)), hooks=[history])
        figure = history.plot(axes=axes, label=name)
    assert [text.get_text() for text in axes[0].get_legend().get_texts()] == names
    assert len({line.get_color() for line in axes[0].lines}) == len(names)
    plt.close(figure)
