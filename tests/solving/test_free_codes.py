"""Codes with no price: non-negative least squares, λ = 0 under other terms, and exact fits."""

import cvxpy as cp
import pytest
import scipy.optimize
import torch
from helpers import atoms, layer_of, matrix_of, randn

import torchadmm as ta

KINDS = {
    "gaussian": lambda A: A,
    "unlike units": lambda A: A * torch.logspace(-3, 3, A.shape[-1]),
    "low rank": lambda A: torch.cat([A[:, :-1], A[:, :1]], 1),
    "repeated": lambda A: torch.cat([A, A[..., :2], -A[..., :1]], 2),
}


@pytest.mark.filterwarnings("ignore:.*float32 cannot hold")
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("shape", [(2, 5), (3, 10), (6, 12), (8, 16), (20, 40)])
@pytest.mark.parametrize("kind", KINDS)
def test_nnls_has_scipys_residuals_on_wide_signed_matrices(kind, shape, dtype):
    count = 2000 if kind == "gaussian" else 400
    A, b = (
        KINDS[kind](randn(count, *shape, seed=shape[0])).to(dtype),
        randn(count, shape[0], seed=1).to(dtype),
    )
    x, A, b = ta.nnls(A, b).double(), A.double(), b.double()
    expected = [
        torch.from_numpy(scipy.optimize.nnls(*pair)[0]) for pair in zip(A.numpy(), b.numpy(), strict=True)
    ]
    found, best = (((A @ codes[..., None])[..., 0] - b).norm(dim=1) for codes in (x, torch.stack(expected)))
    # SciPy's own codes may be vast where rounding lets dependent atoms cancel.
    is_sound = (torch.stack(expected) * A.norm(dim=1)).amax(1) < 1e8
    assert (x >= 0).all() and (x * A.norm(dim=1)).max() < 1e8 and is_sound.float().mean() > 0.5
    assert ((found - best) / b.norm(dim=1))[is_sound].max() < (1e-3 if dtype == torch.float32 else 1e-8)


def test_nnls_under_torchs_transforms():
    A, b = randn(3, 7, 4).requires_grad_(), randn(3, 7, seed=1)
    x = ta.nnls(A, b)
    (gradient,) = torch.autograd.grad(x.sum(), A)
    assert gradient.any()
    torch.testing.assert_close(torch.vmap(ta.nnls)(A, b), x)
    torch.testing.assert_close(torch.vmap(ta.nnls, (None, 0))(A[0], b), ta.nnls(A[0], b))
    torch.testing.assert_close(torch.func.grad(lambda A: ta.nnls(A, b).sum())(A), gradient)
    torch.testing.assert_close(torch.func.jacrev(ta.nnls)(A[0], b[0]).sum(0), gradient[0])
    compiled = torch.compile(ta.nnls, fullgraph=True, backend="aot_eager")(A, b)
    torch.testing.assert_close((compiled, *torch.autograd.grad(compiled.sum(), A)), (x, gradient))


class Box(ta.Regularizer):
    def prox(self, v, threshold):
        return v.clamp(-0.3, 0.6)

    def value(self, x, lmbda):
        return x.new_zeros(len(x))


FREE = {
    "absolute, non-negative": ({"loss": ta.AbsoluteLoss(), "nonnegative": True}, cp.norm1, (0, 1e9)),
    "absolute": ({"loss": ta.AbsoluteLoss()}, cp.norm1, (-1e9, 1e9)),
    "huber": ({"loss": ta.HuberLoss(0.3)}, lambda r: cp.sum(cp.huber(r, 0.3)), (-1e9, 1e9)),
    "a box of one's own": ({"regularizer": Box()}, cp.sum_squares, (-0.3, 0.6)),
}


@pytest.mark.parametrize("shapes", [((20, 200), (200,)), ((2, 3, 5), (3, 30))], ids=["matrix", "convolution"])
@pytest.mark.parametrize("name", FREE)
def test_no_lmbda_under_other_terms_reaches_cvxpys_optimum(name, shapes):
    options, loss, (low, high) = FREE[name]
    layer, signal = (
        layer_of(atoms(*shapes[0]).float(), 0.0, **options),
        3 * randn(1, *shapes[1], seed=3).float(),
    )
    matrix = matrix_of(layer, shapes[1]).double().numpy()
    x = cp.Variable(len(matrix))
    objective = loss(x @ matrix - signal.flatten().numpy())
    optimum = cp.Problem(cp.Minimize(objective), [x >= low] * (low > -1) + [x <= high] * (high < 1)).solve()
    solution = layer.solve(signal)
    x.value = solution.codes.flatten().numpy()
    assert solution.converged and objective.value <= 1.001 * optimum
    assert low - 1e-6 <= x.value.min() and x.value.max() <= high + 1e-6


def test_a_free_intercept_under_absolute_loss_is_the_median():
    signal = randn(1, 101).exp()
    dictionary = torch.cat([torch.ones(1, 101, dtype=torch.float64), atoms(3, 101)])
    codes = layer_of(dictionary, torch.tensor([0, 50.0, 50, 50]), loss=ta.AbsoluteLoss())(
        signal.requires_grad_()
    )
    (gradient,) = torch.autograd.grad(codes[0, 0], signal)
    torch.testing.assert_close(gradient, (signal == signal.median()).double())


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("sigma", [0, torch.tensor([0.0, 0.0, 0.0, 0.2])], ids=["all", "some"])
def test_a_noise_bound_of_zero_is_basis_pursuit(sigma, dtype):
    dictionary = atoms(40, 12)
    signal = randn(4, 12) * torch.tensor([[1e-3], [1e3], [0.0], [1.0]])
    solution = layer_of(dictionary.to(dtype), 1.0, loss=ta.NoiseBound(sigma)).solve(signal.to(dtype))
    assert solution.converged.all() and not solution.codes[2].any()
    for codes, values in zip(solution.codes[:2].double(), signal, strict=False):
        both = torch.cat([dictionary, -dictionary]).T
        least = scipy.optimize.linprog([1] * 80, A_eq=both.numpy(), b_eq=(values / values.norm()).numpy()).fun
        assert codes.abs().sum() / values.norm() == pytest.approx(least, rel=1e-3)
        assert (codes @ dictionary - values).norm() < (
            2e-4 if dtype == torch.float32 else 1e-8
        ) * values.norm()


@pytest.mark.parametrize("options", [{}, {"nonnegative": True}, {"l2": 0.1}, {"regularizer": ta.GroupL1(4)}])
def test_a_bound_just_under_the_best_fit_is_infeasible_with_no_iteration(options):
    dictionary, signal = atoms(20, 60), randn(6, 60)
    if options.get("nonnegative"):
        best = torch.tensor([scipy.optimize.nnls(dictionary.T, values)[1] for values in signal])
    else:
        best = torch.linalg.lstsq(dictionary.T, signal.T, driver="gelsd").residuals.sqrt()
    sigma = best / 60**0.5 * torch.tensor([0.1, 0.9, 0.995, 1.005, 1.02, 2])
    layer = layer_of(dictionary, 1.0, loss=ta.NoiseBound(sigma), **options)
    with pytest.warns(ta.ConvergenceWarning, match="3 of 6"):
        solution = layer.solve(signal)
    assert solution.status.tolist() == [ta.Status.INFEASIBLE] * 3 + [ta.Status.CONVERGED] * 3
    assert not solution.n_iter[:3].any()
