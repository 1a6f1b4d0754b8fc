"""The Triton kernels run the torch path's iterates."""

from dataclasses import replace

import pytest
import torch
from helpers import randn, record, relative_error
from triton_cases import DEVICE, as_on_a_gpu, launches, random_case, seeds

import torchadmm as ta
from torchadmm.admm.steps.factorised.triton.balancing import FusedBalancing
from torchadmm.progress import Suggestion


def assert_same(found, expected, tolerance=1e-4):
    assert found.backend == "triton" and expected.backend == "torch"
    assert (found.codes - expected.codes).norm() <= tolerance * expected.codes.norm()
    assert torch.equal(found.n_iter, expected.n_iter) and torch.equal(found.status, expected.status)
    for name in ("primal_residual", "dual_residual"):
        torch.testing.assert_close(getattr(found, name), getattr(expected, name), rtol=0.01, atol=1e-5)
    assert_same_rho(found, expected)


def assert_same_rho(found, expected):
    """Once a residual is near float32's rounding error, that error steers ρ, on either back end."""
    moving = expected.primal_residual.minimum(expected.dual_residual) > 2e-5
    torch.testing.assert_close(found.rho[moving], expected.rho[moving], rtol=0.01, atol=0)


def compare(case, count=12, **settings):
    """From a cold start, and then from each other's state under another λ."""
    fixed = {"rtol": 0, "max_iter": count} | settings
    found, expected = (case.solve(backend, **fixed) for backend in ("triton", "torch"))
    assert_same(found, expected)
    moved, fixed = case._replace(lmbda=0.7 * case.lmbda), fixed | {"max_iter": 3}
    states = expected.state, replace(found.state, rho=expected.rho)
    assert_same(moved.solve("triton", states[0], **fixed), moved.solve("torch", states[1], **fixed))


@pytest.mark.parametrize("seed", seeds(4, 32))
def test_random_shapes_and_options(seed):
    compare(random_case(seed))


@pytest.mark.parametrize("seed", seeds(2, 8))
def test_with_a_gpus_tiles_in_reverse_order_and_among_nans(seed):
    with as_on_a_gpu():
        compare(random_case(100 + seed), count=2)


KINDS = {
    "tiles": ({"shape": (35, 1, 5, 5), "size": (9, 9)}, {"update_signal", "update_tiles"}),
    "sixteen channels": ({"shape": (3, 16, 3), "size": (70,)}, {"update_channels", "update_tiles"}),
    "long filters": ({"shape": (3, 1, 600), "size": (701,)}, {"update_signal", "update_codes"}),
    "many channels": ({"shape": (5, 18, 3), "size": (31,)}, {"update_signal", "update_codes"}),
    "wide": ({"shape": (8, 400, 3, 3), "size": (12, 11), "padding": 1}, {"shrink_and_relax"}),
    "small matrix": ({"shape": (100, 90)}, {"solve_rows"}),
    "large matrix": ({"shape": (1100, 140)}, {"update_signal", "update_codes"}),
}


@pytest.mark.parametrize("seed", seeds(1, 3))
@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_problem_takes_its_kernels(kind, seed):
    given, expected = KINDS[kind]
    case = random_case(seed, **given)
    with as_on_a_gpu():
        compare(case, count=1)  # The first use tries the kernels, which is not counted.
        with launches() as names:
            compare(case, count=2)
    assert expected <= set(names) <= expected | {"update_codes"}


@pytest.mark.parametrize("seed", seeds(1, 5))
def test_deterministic_mode_makes_no_atomic_sum(seed, monkeypatch):
    monkeypatch.setenv("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
    case = random_case(seed, shape=(6, 2, 3, 3), size=(7, 8), padding_mode="zeros")
    torch.use_deterministic_algorithms(True)
    try:
        with launches() as names:
            compare(case)
            layer = case.layer("triton", {"freeze": False, "exact": False}, rtol=0.03)
            layer(case.signal).sum().backward()
    finally:
        torch.use_deterministic_algorithms(False)
    assert set(names) == {"update_signal", "update_codes", "balance", "update_search"}


class Doubling(ta.PenaltyPolicy):
    period = 4

    def update(self, progress):
        return torch.where(progress.primal > progress.dual, 2.0, 0.5) * progress.rho


@pytest.mark.parametrize("axes", [0, 1])
@pytest.mark.parametrize(
    "settings",
    [
        {"penalty": Doubling()},
        {"penalty": ta.SpectralRadius(), "relaxation": 1},
        {"penalty": ta.ResidualBalancing(mu=2, settle=False), "per_sample": False},
        {"rho": 300.0},
    ],
    ids=["own", "spectral", "joint", "start"],
)
@pytest.mark.slow
def test_any_policy(axes, settings):
    compare(random_case(5, axes), **settings)


@pytest.mark.parametrize("axes", [0, 2])
def test_a_hook_sees_every_iteration_and_its_objective(axes):
    case, curves = random_case(3, axes), []
    for backend in ("triton", "torch"):
        layer, objectives = case.layer(backend, rtol=0, max_iter=11), []
        seen = record(layer)
        layer.register_iteration_hook(lambda p, kept=objectives: kept.append(p.evaluate()["objective"]))
        layer(case.signal, case.lmbda, case.mask)
        norms = [(p.rho, p.primal, p.dual, p.primal_scale, p.dual_scale, p.y_step, p.z_step) for p in seen]
        curves.append(torch.stack([*map(torch.cat, zip(*norms, strict=True)), torch.cat(objectives)]))
    torch.testing.assert_close(*curves, rtol=2e-3, atol=1e-5)


def test_a_small_matrix_is_one_launch_with_the_loops_rho():
    case = random_case(0, shape=(40, 20), l2=0.0)._replace(lmbda=torch.tensor(0.05, device=DEVICE), mask=None)
    case = case._replace(signal=(randn(19, 20) * torch.logspace(-1, 1, 19)[:, None]).float().to(DEVICE))
    for settings in ({"rtol": 0, "max_iter": 45}, {"verify": False}):
        with launches() as names:
            found = case.solve("triton", **settings)
        expected = case.solve("torch", check_every=10, **settings)
        assert names == ["solve_rows"] and torch.equal(found.n_iter, expected.n_iter)
        assert relative_error(found.codes, expected.codes) < 1e-4
        assert_same_rho(found, expected)
    assert len(found.n_iter.unique()) > 2


def test_the_fused_policy_gives_the_default_policys_rho():
    def positive(seed, spread):
        return (spread * randn(500, seed=seed)).exp().float().to(DEVICE)

    suggestion = Suggestion(*(positive(seed, 1) for seed in range(4)), 1.3 * (positive(4, 1) > 0.5))
    memories, rho = ({}, {}), positive(5, 2)
    for update in range(8):
        primal, dual, *scales = (positive(10 * update + row + 6, 2) for row in range(4))
        primal[:20], dual[10:30], scales[0][40:50], scales[1][45:55] = 0, 0, 0, 0
        norms = 0.003 * primal, 0.003 * dual, *scales, rho, rho
        progress = ta.Progress(
            10 * update + 10, rho, *norms, rho > 0, suggestion, 1e-3 * (update % 3), (0, 0)
        )
        policies = FusedBalancing(), ta.ResidualBalancing()
        found, rho = (p.update(replace(progress, memory=m)) for p, m in zip(policies, memories, strict=True))
        torch.testing.assert_close(found, rho, rtol=1e-5, atol=0)
    assert len(memories[0]["limit"].unique()) > 3
