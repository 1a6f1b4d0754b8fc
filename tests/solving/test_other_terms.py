"""Newton's finish for other terms: against CVXPY, and its gradients against finite differences."""

import pytest
import torch
from helpers import atoms, layer_of, randn
from term_problems import TermProblem

import torchadmm as ta

SHAPES = {"matrix": ((60, 20), (20,)), "trace": ((4, 2, 5), (2, 40)), "picture": ((4, 1, 3, 3), (1, 8, 7))}
CONVEX = {
    "absolute": {"loss": ta.AbsoluteLoss()},
    "absolute, l2": {"loss": ta.AbsoluteLoss(), "l2": 0.1},
    "absolute, nonnegative": {"loss": ta.AbsoluteLoss(), "nonnegative": True},
    "Huber": {"loss": ta.HuberLoss(0.8)},
    "groups": {"regularizer": ta.GroupL1(2)},
}
# ADMM alone does not get there.
IMPATIENT = ta.ADMM(rtol=1e-9, max_iter=100)


def assert_newton_finds_the_optimum(shape, options):
    dictionary, signal = atoms(*SHAPES[shape][0]), randn(*SHAPES[shape][1])
    weights = randn(*signal.shape, seed=3).abs().clamp(0.2, 2) * (randn(*signal.shape, seed=4) > -1)
    problem = TermProblem(dictionary, signal, 0.4, weights, options)
    solution = problem.solve(solver=IMPATIENT)
    assert solution.converged.all() and solution.route[-1].method == "newton"
    assert problem.judge(solution)[0] == pytest.approx(problem.optimum, rel=1e-7)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("terms", CONVEX)
def test_newton_finds_the_optimum_where_admm_stalls(shape, terms):
    assert_newton_finds_the_optimum(shape, CONVEX[terms])


@pytest.mark.parametrize("options", [{"background": 3.0}, {"loss": ta.AbsoluteLoss(), "stride": 2}], ids=str)
def test_newton_takes_a_background_and_a_stride(options):
    assert_newton_finds_the_optimum("picture", options | {"padding_mode": "zeros"})


@pytest.mark.parametrize(
    "shape", ["matrix", *(pytest.param(s, marks=pytest.mark.slow) for s in ("trace", "picture"))]
)
@pytest.mark.parametrize("terms", [*CONVEX, "Firm"])
def test_default_gradients_are_the_optimums(shape, terms):
    """In float32 with default settings, along a random direction of each input."""
    options = CONVEX.get(terms, {"regularizer": ta.Firm(12.0), "l2": 0.1})
    signal = randn(2, *SHAPES[shape][1])
    weights = randn(*signal.shape, seed=3).abs() + 0.3
    inputs = [signal, atoms(*SHAPES[shape][0]), torch.tensor(0.7).double(), weights]

    def value(signal, dictionary, lmbda, weights, **solver):
        layer = layer_of(dictionary.detach(), 1.0, **options, **solver)
        del layer.weight
        layer.weight = dictionary
        codes = layer.solve(signal, lmbda, weights=weights).codes
        return (codes * randn(*codes.shape, seed=7)).sum()

    rounded = [tensor.float().requires_grad_() for tensor in inputs]
    gradients = torch.autograd.grad(value(*rounded), rounded, materialize_grads=True)
    for i, (tensor, gradient) in enumerate(zip(inputs, gradients, strict=True)):
        step = 1e-5 * torch.randn_like(tensor)
        ahead, behind = (
            value(*inputs[:i], tensor + move, *inputs[i + 1 :], solver=ta.ADMM(rtol=1e-9, max_iter=200))
            for move in (step, -step)
        )
        expected = (ahead - behind).item() / 2
        assert (gradient * step).sum().item() == pytest.approx(expected, rel=0.02, abs=1e-7), i
    assert gradients[0].any() and gradients[1].any()
