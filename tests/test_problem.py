"""Problems of the user's own, and the paper's scaling laws."""

import cvxpy as cp
import numpy as np
import pytest
import torch
import torch.nn.functional as F
from helpers import atoms, layer_of, randn, record
from tv_l1 import TVL1

import torchadmm as ta

PAPER = ta.ResidualBalancing(xi=1, period=2, settle=False)
CLASSIC = ta.ResidualBalancing(mu=10, tau=2, xi=1, normalize=False, settle=False)


class Scaled(ta.Problem):
    """`α/2‖γx − s‖² + α‖δz‖₁` subject to `βγKx − βδz = βc`. All the factors are one in the plain problem."""

    def __init__(self, seed, alpha=1.0, beta=1.0, gamma=1.0, delta=1.0, samples=slice(None)):
        self.factors, self.seed = (alpha, beta, gamma, delta), seed
        self.k, self.s = randn(7, 5, seed=seed), 3 * randn(3, 5, seed=seed + 1)[samples]
        self.c = beta * randn(3, 7, seed=seed + 2)[samples]
        self.matrix, self.z_factor = beta * gamma * self.k, beta * delta

    def initial_z(self):
        return torch.zeros_like(self.c)

    def A(self, x):
        return x @ self.matrix.T

    def At(self, y):
        return y @ self.matrix

    def B(self, z):
        return -self.z_factor * z

    def update_x(self, target, rho):
        alpha, _, gamma, _ = self.factors
        system = alpha * gamma**2 * torch.eye(5, dtype=rho.dtype) + rho[..., None] * (
            self.matrix.T @ self.matrix
        )
        return torch.linalg.solve(system, (alpha * gamma * self.s + rho * self.At(target))[..., None])[..., 0]

    def update_z(self, target, rho):
        centre, bound = -target / self.z_factor, self.factors[0] * self.factors[3] / (rho * self.z_factor**2)
        return centre - centre.clamp(-bound, bound)


class WithGradient(Scaled):
    def gradient_f(self, x):
        alpha, _, gamma, _ = self.factors
        return alpha * gamma * (gamma * x - self.s)


class Selecting(Scaled):
    def select(self, samples):
        return Selecting(self.seed, samples=samples)


def trace(problem, penalty=PAPER, rho=1.0, steps=20):
    seen = []
    return problem.solve(ta.ADMM(penalty, rho, steps, rtol=0), hooks=[seen.append]), seen


def column(seen, name):
    return torch.stack([getattr(progress, name) for progress in seen])


@pytest.mark.parametrize("penalty", [ta.ResidualBalancing(), ta.FixedPenalty(), ta.SpectralRadius(), CLASSIC])
@pytest.mark.parametrize("per_sample", [True, False])
def test_a_general_problem_agrees_with_cvxpy(penalty, per_sample):
    problem, x = Scaled(0), cp.Variable((3, 5))
    misfit = x @ problem.k.numpy().T - problem.c.numpy()
    cp.Problem(cp.Minimize(cp.sum_squares(x - problem.s.numpy()) / 2 + cp.sum(cp.abs(misfit)))).solve(
        cp.CLARABEL
    )
    solution = problem.solve(ta.ADMM(penalty, rtol=1e-7, max_iter=3000, per_sample=per_sample))
    np.testing.assert_allclose(solution.x, x.value, atol=1e-4)


def test_dropping_finished_samples_and_a_warm_start_keep_the_answer():
    plain, selecting = Scaled(3).solve(), Selecting(3).solve()
    assert len(set(plain.n_iter.tolist())) > 1
    assert torch.equal(plain.n_iter, selecting.n_iter)
    torch.testing.assert_close(plain.x, selecting.x)
    assert Scaled(3).solve(init=Scaled(3).solve(ta.ADMM(rtol=1e-7))).n_iter.tolist() == [1, 1, 1]


def test_both_dual_scales_of_the_paper():
    for kind in (Scaled, WithGradient):
        solution, seen = trace(problem := kind(0), steps=3)
        scale = problem.At(solution.y).norm(dim=1)
        if kind is WithGradient:
            assert (problem.gradient_f(solution.x).norm(dim=1) > scale).any()
            scale = scale.maximum(problem.gradient_f(solution.x).norm(dim=1))
        torch.testing.assert_close(seen[-1].dual_scale, scale)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", [Scaled, WithGradient])
@pytest.mark.parametrize("form", ["general", "graph"])
def test_the_scaling_laws_of_a_general_problem(seed, kind, form):
    alpha, beta, gamma, delta = (10 ** randn(4, seed=seed)).tolist()
    beta, delta = (beta, gamma) if form == "general" else (1 / delta, delta)
    plain, before = trace(kind(seed))
    scaled, after = trace(kind(seed, alpha, beta, gamma, delta), rho=alpha / beta**2)
    assert len(column(before, "rho").unique()) > 3
    laws = {
        "primal_residual": 1,
        "dual_residual": 1,
        "rho": alpha / beta**2,
        "primal": beta,
        "dual": alpha * gamma,
    }
    for name, factor in laws.items():
        torch.testing.assert_close(column(after, name) / factor, column(before, name))
    torch.testing.assert_close(
        (scaled.x * gamma, scaled.z * delta, scaled.y * beta / alpha), (plain.x, plain.z, plain.y)
    )


@pytest.mark.parametrize("penalty", [PAPER, ta.ResidualBalancing(), ta.SpectralRadius()])
@pytest.mark.parametrize("with_atoms", [False, True])
@pytest.mark.parametrize(("shape", "size"), [((12, 8), (3, 8)), ((4, 1, 3, 3), (2, 1, 8, 8))])
def test_the_scaling_laws_of_sparse_coding(backend, penalty, with_atoms, shape, size):
    def run(delta, penalty):
        gain = delta if with_atoms else 1.0
        layer = layer_of(
            gain * atoms(*shape), 0.3 * delta * gain, solver=ta.ADMM(penalty, gain**2, 25, 0, backend=backend)
        )
        seen = record(layer)
        layer(delta * randn(*size))
        return seen

    before, after = run(1.0, penalty), run(37.0, penalty)
    rho, primal, dual = (37.0**2, 1, 37.0**2) if with_atoms else (1, 37.0, 37.0)
    for name, factor in {
        "primal_residual": 1,
        "dual_residual": 1,
        "rho": rho,
        "primal": primal,
        "dual": dual,
    }.items():
        torch.testing.assert_close(column(after, name) / factor, column(before, name), rtol=1e-6, atol=1e-9)
    classic_follows = torch.allclose(
        column(run(37.0, CLASSIC), "rho") / rho, column(run(1.0, CLASSIC), "rho")
    )
    assert classic_follows != with_atoms


def test_the_spectral_radius_rule_is_its_formula():
    (four, _), (five, _), (_, seen) = (trace(Scaled(1), ta.SpectralRadius(), steps=n) for n in (4, 5, 6))
    torch.testing.assert_close(seen[-1].rho, (five.y - four.y).norm(dim=1) / (five.z - four.z).norm(dim=1))


def blocks():
    clean = F.interpolate(torch.rand(2, 1, 3, 3, dtype=torch.float64), size=9)
    return torch.where(torch.rand_like(clean) < 0.1, 1.0, clean)


def test_tv_l1_stops_at_the_optimum():
    images = blocks()
    solution = TVL1(images, 0.6).solve(ta.ADMM(rtol=1e-5, max_iter=5000))
    assert solution.converged.all()
    step = np.roll(np.eye(9), 1, axis=1) - np.eye(9)
    for image, found in zip(images[:, 0].numpy(), solution.x[:, 0].numpy(), strict=True):
        x = cp.Variable((9, 9))
        gradient = cp.vstack([cp.vec(step @ x, "C"), cp.vec(x @ step.T, "C")])
        objective = cp.sum(cp.abs(x - image)) + 0.6 * cp.sum(cp.norm(gradient, 2, axis=0))
        optimum = cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL)
        x.value = found
        assert objective.value == pytest.approx(optimum, rel=1e-4)


@pytest.mark.parametrize("penalty", [ta.ResidualBalancing(), ta.FixedPenalty()])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_vanishing_dual_scale_is_named(penalty, dtype):
    class Unscaled(TVL1):
        dual_scale = ta.Problem.dual_scale

    with pytest.warns(ta.ConvergenceWarning, match="Aᵀy vanishes"):
        solution = Unscaled(blocks().to(dtype), 0.6).solve(ta.ADMM(penalty, max_iter=300))
    assert not solution.converged.any()
    with pytest.warns(ta.ConvergenceWarning, match="Raise max_iter"):
        Scaled(0).solve(ta.ADMM(penalty, max_iter=3))


def test_a_wrong_shape_names_the_method():
    class Wrong(Scaled):
        def update_z(self, target, rho):
            return target[0]

    with pytest.raises(ValueError, match=r"update_z returned shape \(7,\)"):
        Wrong(0).solve()
