"""Terms that are not symmetric, written as the manual says: a loss sees the fit minus the signal."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from helpers import atoms, layer_of, matrix_of, randn
from torch.autograd import gradcheck

import torchadmm as ta


class Quantile(ta.Loss):
    def __init__(self, q):
        self.q = q

    def prox(self, v, step, weights):
        return v - v.clamp(-self.q * step * weights, (1 - self.q) * step * weights)

    def value(self, r, weights):
        return (weights * torch.maximum((1 - self.q) * r, -self.q * r)).flatten(1).sum(1)

    def judged(self, r):
        return cp.sum(cp.maximum((1 - self.q) * r, -self.q * r))


class Expectile(Quantile):
    def prox(self, v, step, weights):
        return v / (1 + step * weights * torch.where(v > 0, 1 - self.q, self.q))

    def value(self, r, weights):
        return (weights * torch.where(r > 0, 1 - self.q, self.q) * r.square()).flatten(1).sum(1) / 2

    def judged(self, r):
        return ((1 - self.q) * cp.sum_squares(cp.pos(r)) + self.q * cp.sum_squares(cp.neg(r))) / 2


class Tilted(Expectile):
    """Its least value lies below zero."""

    def prox(self, v, step, weights):
        return (v - step * weights * self.q) / (1 + step * weights)

    def value(self, r, weights):
        return (weights * (r.square() / 2 + self.q * r - 1)).flatten(1).sum(1)

    def judged(self, r):
        return cp.sum_squares(r) / 2 + cp.sum(self.q * r - 1)


class DearerBelowZero(ta.Regularizer):
    def prox(self, v, threshold):
        return v - v.clamp(-3 * threshold, threshold)

    def value(self, x, lmbda):
        return (lmbda * torch.maximum(x, -3 * x)).flatten(1).sum(1)


@pytest.mark.parametrize("q", [0.1, 0.9])
@pytest.mark.parametrize("lmbda", [0.0, 1e-6])
def test_a_quantile_of_0_to_100(q, lmbda):
    solution = layer_of(torch.ones(1, 101), lmbda, loss=Quantile(q)).solve(torch.arange(101.0))
    assert solution.converged and solution.codes.item() == pytest.approx(100 * q, abs=1)


@pytest.mark.parametrize(
    "seed", [*range(6), *(pytest.param(n, marks=pytest.mark.slow) for n in range(6, 48))]
)
def test_lopsided_terms_reach_cvxpys_optimum(seed):
    random = np.random.default_rng(seed)
    shape, size = [((8, 20), (20,)), ((3, 1, 4), (1, 24))][seed % 2]
    loss = (Quantile, Expectile, Tilted)[seed % 3](float(random.uniform(0.05, 0.95)))
    is_lopsided, lmbda = random.random() < 0.5, float(10 ** random.uniform(-1.5, -0.5))
    regularizer = DearerBelowZero() if is_lopsided else ta.L1()
    layer = layer_of(atoms(*shape, seed=seed).float(), lmbda, loss=loss, regularizer=regularizer)
    layer.solver = ta.ADMM(max_iter=3000)  # One seed's kink is not settled after the default's 1000.
    signal = randn(1, *size, seed=seed).float().exp()

    matrix = matrix_of(layer, size).double().numpy()
    x = cp.Variable(len(matrix))
    price = cp.sum(cp.maximum(x, -3 * x)) if is_lopsided else cp.norm1(x)
    objective = loss.judged(x @ matrix - signal.flatten().numpy()) + lmbda * price
    optimum = cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL)
    solution = layer.solve(signal)
    x.value = solution.codes.flatten().numpy()
    assert solution.converged and objective.value - optimum <= 1e-3 * abs(optimum)
    assert solution.objective.item() == pytest.approx(objective.value, rel=1e-4)
    largest = layer.lmbda_max(signal)
    assert not layer(signal, 1.01 * largest).any() and layer(signal, 0.7 * largest).any()


def test_unrolled_steps_and_gradients_agree_on_the_sign():
    dictionary, signal = atoms(3, 12), randn(2, 12, seed=2).requires_grad_()
    layer = layer_of(dictionary, 0.05, loss=Expectile(0.8), solver=ta.ADMM(rtol=1e-10))
    steps = layer_of(dictionary, 0.05, loss=Expectile(0.8), solver=ta.Unrolled(300))
    torch.testing.assert_close(steps(signal), layer(signal), atol=1e-5, rtol=0)
    assert gradcheck(layer, signal, eps=1e-4, atol=1e-4, fast_mode=True)


@pytest.mark.parametrize("name", ["regularizer", "loss"])
def test_a_terms_own_tensor_gets_its_gradient_or_is_refused(name):
    factor = torch.tensor(0.3, dtype=torch.float64, requires_grad=True)

    class Scaled(ta.Regularizer):
        def prox(self, v, threshold):
            return ta.L1().prox(v, factor * threshold)

        def value(self, x, lmbda):
            return ta.L1().value(x, factor * lmbda)

    term, signal = {name: Scaled() if name == "regularizer" else Expectile(factor)}, randn(2, 12)
    layer_of(atoms(5, 12), 0.1, solver=ta.Unrolled(3), **term)(signal).sum().backward()
    assert factor.grad != 0
    layer = layer_of(atoms(5, 12), 0.1, **term)
    with pytest.raises(ValueError, match="Unrolled"):
        layer(signal)
    with torch.no_grad():
        assert layer(signal).any()
