"""Stopping, status, policies and hooks."""

import dataclasses

import pytest
import torch
from helpers import atoms, layer_of, randn, record

import torchadmm as ta
from torchadmm.admm.interface import Norms, Setup
from torchadmm.admm.loop import Loop
from torchadmm.progress import Suggestion

PROBLEMS = [((20, 10), (10,)), ((6, 1, 4, 4), (1, 14, 11))]


class Decaying:
    """Residuals that shrink by a given rate per iteration, with no numerics behind them."""

    def __init__(self, rates):
        self.rates, self.count, self.work = torch.tensor(rates), 0, 0

    def advance(self, rho, steps):
        self.count += steps
        self.work += steps * len(rho)
        residual, one = self.rates**self.count, torch.ones_like(rho)
        return Norms(residual, residual, one, one, one, one, one)

    def keep(self, positions):
        self.rates = self.rates[positions]

    def solve(self, **settings):
        one = torch.ones_like(self.rates)
        setup = Setup(
            Suggestion(one, one, one, one, 0 * one), torch.full(one.shape, ta.Status.MAX_ITER), 100, 100
        )
        return Loop(self, setup, ta.ADMM(**settings)).run()


def test_finished_samples_stop_costing_work():
    iteration = Decaying([0.5, 0.05, 1.0, torch.nan])
    outcome = iteration.solve(max_iter=50)
    assert outcome.n_iter.tolist() == [10, 3, 50, 1] and iteration.work == 64
    assert outcome.status.tolist() == [0, 0, ta.Status.MAX_ITER, ta.Status.NON_FINITE]


@pytest.mark.parametrize(
    ("settings", "expected"),
    [({"per_sample": False}, [10, 10]), ({"rtol": 0, "atol": 1e-3}, [7, 2]), ({"check_every": 4}, [12, 4]),
     ({"rtol": 0, "max_iter": 17}, [17, 17])],
)  # fmt: skip
def test_when_samples_stop(settings, expected):
    assert Decaying([0.5, 0.05]).solve(**settings).n_iter.tolist() == expected


def test_failure_warns_raises_or_is_ignored():
    def solve(**settings):
        return layer_of(atoms(20, 10), 0.1, solver=ta.ADMM(max_iter=3, **settings)).solve(randn(2, 10))

    with pytest.warns(ta.ConvergenceWarning, match="2 of 2 samples.*residual is 0.*Raise max_iter") as caught:
        solve()
    assert caught[0].filename == __file__
    with pytest.raises(ta.ConvergenceError, match="2 of 2 samples"):
        solve(on_failure="raise")
    assert not solve(on_failure="ignore").converged.any()
    assert not solve(rtol=0).converged.any()


@pytest.mark.parametrize(("shape", "size"), PROBLEMS)
def test_a_users_policy_sees_every_sample_and_is_obeyed(backend, shape, size):
    class Rising(ta.PenaltyPolicy):
        def update(self, progress):
            return progress.rho * torch.tensor([1.01, 1.0, 1.002], dtype=torch.float64)

    layer = layer_of(atoms(*shape), 0.3, solver=ta.ADMM(Rising(), rho=1.0, backend=backend, rtol=1e-2))
    solution = layer.solve(randn(3, *size))
    expected = torch.tensor([1.01, 1.0, 1.002], dtype=torch.float64) ** (solution.n_iter - 1)
    torch.testing.assert_close(solution.rho, expected)


@pytest.mark.parametrize(
    ("answer", "message"), [(None, "None"), (torch.ones(5), "shape"), (-1.0, "positive")]
)
def test_a_policys_bad_answer_is_named(answer, message):
    class Broken(ta.PenaltyPolicy):
        def update(self, progress):
            return answer

    with pytest.raises((TypeError, ValueError), match=f"Broken.update.*{message}"):
        layer_of(atoms(20, 10), 0.1, solver=ta.ADMM(Broken()))(randn(2, 10))


@pytest.mark.parametrize(("shape", "size"), PROBLEMS)
def test_hooks_see_every_iteration_and_change_nothing(backend, shape, size):
    layer, signal = (
        layer_of(atoms(*shape).float(), 0.3, solver=ta.ADMM(backend=backend), exact=False),
        randn(4, *size).float(),
    )
    expected = layer.solve(signal)
    handle = layer.register_iteration_hook(lambda progress: (progress.rho.zero_(), progress.evaluate()))
    seen = record(layer)
    assert torch.equal(layer(signal), expected.codes)
    assert [progress.iteration for progress in seen] == list(range(1, expected.n_iter.max() + 1))
    assert torch.equal(sum(progress.active.long() for progress in seen), expected.n_iter)
    assert torch.equal(seen[-1].rho, expected.rho)
    with pytest.raises(dataclasses.FrozenInstanceError):
        seen[0].iteration = 0
    handle.remove()
    assert len(layer._iteration_hooks) == 1


def test_settling_stops_samples_that_the_papers_rule_cycles_on():
    dictionary, signal = atoms(32, 8), randn(2000, 8)

    def failures(settle):
        penalty = ta.ResidualBalancing(period=1, xi=1.0, settle=settle)
        solver = ta.ADMM(penalty, relaxation=1.0, max_iter=3000, on_failure="ignore")
        return int((~layer_of(dictionary, 0.5, solver=solver).solve(signal).converged).sum())

    assert failures(settle=True) == 0 < failures(settle=False)


def test_a_users_policy_can_have_the_traits_of_the_built_in_ones():
    sizes = []

    class Samplewise(ta.PenaltyPolicy):
        def policy_traits(self):
            return ta.PolicyTraits(samplewise=True)

        def update(self, progress):
            sizes.append(len(progress.rho))
            return progress.rho

    class NotFixed(ta.FixedPenalty):
        def update(self, progress):
            return 2 * progress.rho

    Decaying([0.5, 0.05]).solve(penalty=Samplewise())
    assert sizes == [2] * 2 + [1] * 7
    assert Decaying([0.5, 0.05]).solve(penalty=NotFixed()).rho.tolist() == [2**9, 2**2]
