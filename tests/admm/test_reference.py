"""Every factorised step runs the iterates of the paper's algorithm, and a policy can see them."""

from itertools import islice

import pytest
import torch
from helpers import atoms, layer_of, optimality_violation, randn, relative_error
from triton_cases import DEVICE

import torchadmm as ta
from torchadmm.admm import reference
from torchadmm.solve import steps

LMBDA, RHO, COUNT = 0.3, 2.0, 9


class Spy(ta.ResidualBalancing):
    """The paper's rule, which keeps what it is shown."""

    def policy_traits(self):
        return ta.PolicyTraits(iterates=True)

    def update(self, progress):
        seen.append((*progress.iterates(), progress.rho, progress.primal_residual, progress.dual_residual))
        return super().update(progress)


seen = []


def paper(dictionary, signal):
    if dictionary.ndim == 2:
        least_squares, shifts = reference.bpdn(dictionary.T, signal), ()
    else:  # A layer's codes lie at their filters' centres.
        least_squares, shifts = (
            reference.cbpdn(dictionary, signal),
            [(k - 1) // 2 for k in dictionary.shape[2:]],
        )
    z = signal.new_zeros(len(dictionary), *signal.shape[1:])
    for it in reference.admm(least_squares, z, LMBDA, RHO):
        x, z, u = (v.roll(shifts, tuple(range(1, v.ndim))) if shifts else v for v in it[:3])
        yield it._replace(x=x, z=z, u=u)


MATRIX, PICTURE = ((12, 8), (8,)), ((4, 2, 3, 4), (2, 7, 6))
CASES = {
    "factorised.step:FactorisedStep": [
        MATRIX,
        PICTURE,
        ((3, 1, 5), (1, 20)),
        ((3, 1, 2, 2, 3), (1, 4, 3, 5)),
    ],
    "factorised.numba.matrix:MatrixStep": [MATRIX],
    "working_set.numba.step:LassoSetStep": [PICTURE],
    "factorised.triton.matrix:SmallMatrix": [MATRIX],
    "factorised.triton.matrix:LargeMatrix": [((140, 130), (130,))],
    "factorised.triton.convolution:Tiled": [PICTURE],
    "factorised.triton.convolution:Transformed": [((4, 17, 3), (17, 11))],
}
ROWS = {row.step: row for row in steps.STEPS}


def test_no_factorised_step_is_left_out():
    assert {*CASES, "working_set.numba.step:TermsSetStep"} == {
        step for step in ROWS if "linearised" not in step
    }


@pytest.mark.parametrize(
    ("step", "shapes"), [(step, shapes) for step in CASES for shapes in CASES[step]], ids=str
)
def test_each_step_runs_the_papers_iterates(step, shapes, monkeypatch):
    backend, dictionary, signal = ROWS[step].backend, atoms(*shapes[0]), randn(2, *shapes[1])
    where = (DEVICE, torch.float32) if backend == "triton" else ("cpu",)
    if backend == "triton":
        pytest.importorskip("triton")
        monkeypatch.setenv("TRITON_INTERPRET", str(int(DEVICE == "cpu")))
    policy = Spy(xi=1, period=1, settle=False)
    solver = ta.ADMM(policy, RHO, COUNT + 1, rtol=0, backend=backend)
    seen.clear()
    (stage,) = (
        layer_of(dictionary.to(*where), LMBDA, solver=solver, exact=False).solve(signal.to(*where)).route
    )
    assert (stage.backend, stage.algorithm) == (backend, ROWS[step].name) and len(seen) == COUNT
    tolerance = 1e-3 if backend == "triton" else 1e-8
    for sample in range(2):
        for found, it in zip(seen, paper(dictionary, signal[sample]), strict=False):
            expected = it.x, it.z, it.rho * it.u, *torch.tensor(it[3:], dtype=torch.float64)
            for ours, theirs in zip(found, expected, strict=True):
                assert relative_error(ours[sample].cpu(), theirs) < tolerance


@pytest.mark.parametrize(("shape", "size"), [MATRIX, PICTURE])
def test_so_do_other_terms(shape, size):
    """Its residuals have other scales, so it is given the paper's penalties."""
    dictionary, signal = atoms(*shape), randn(*size)
    expected = list(islice(paper(dictionary, signal), COUNT + 1))

    class Given(Spy):
        def update(self, progress):
            super().update(progress)
            return expected[progress.iteration].rho

    class OwnL1(ta.L1):
        pass

    seen.clear()
    solver = ta.ADMM(Given(period=1, settle=False), RHO, COUNT + 1, rtol=0, backend="torch")
    layer_of(dictionary, LMBDA, solver=solver, regularizer=OwnL1())(signal)
    assert len(seen) == COUNT and len({it.rho for it in expected}) > 2
    for found, it in zip(seen, expected, strict=False):
        assert max(map(relative_error, (v[0] for v in found[:3]), (it.x, it.z, it.rho * it.u))) < 1e-8


@pytest.mark.parametrize(("shape", "size"), [MATRIX, PICTURE])
def test_the_reference_reaches_the_optimum(shape, size):
    dictionary, signal = atoms(*shape), randn(*size)
    codes = next(it.z for it in paper(dictionary, signal) if max(it.primal, it.dual) < 1e-9)
    assert optimality_violation(layer_of(dictionary, LMBDA), signal[None], codes[None]) < 1e-6


@pytest.mark.parametrize(
    ("shape", "size", "options"),
    [
        (*MATRIX, {}),
        (*PICTURE, {"stride": 2, "padding": 1}),
        (*PICTURE, {"loss": ta.HuberLoss(0.5), "padding": 1}),
        ((6, 200, 3), (200, 9), {"padding": 1}),
    ],
)
@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_iterates_are_in_the_users_shapes_and_units(shape, size, options, backend):
    """Near the optimum x is z, and y is λ times the sign of each non-zero code."""
    lengths = torch.logspace(-1, 1, shape[0], dtype=torch.float64).view(-1, *[1] * (len(shape) - 1))
    solver = ta.ADMM(Spy(period=1), rtol=1e-8, max_iter=20_000, backend=backend)
    seen.clear()
    codes = layer_of(lengths * atoms(*shape), LMBDA, solver=solver, exact=False, **options)(randn(3, *size))
    x, z, y = seen[-1][:3]
    assert relative_error(z, codes) < 1e-5 and relative_error(x, codes) < 1e-5
    torch.testing.assert_close(y[codes != 0], LMBDA * codes[codes != 0].sign(), rtol=1e-4, atol=0)


def test_iterates_need_their_trait():
    class Forgetful(ta.PenaltyPolicy):
        def update(self, progress):
            return progress.iterates()[0].sum(1)

    with pytest.raises(RuntimeError, match=r"PolicyTraits\(iterates=True\)"):
        ta.BPDN(4, 8, solver=ta.ADMM(Forgetful()))(torch.ones(4))


def test_a_samplewise_policy_sees_the_running_samples_iterates():
    class Running(ta.FixedPenalty):
        def policy_traits(self):
            return ta.PolicyTraits(samplewise=True, iterates=True)

        def update(self, progress):
            seen.append((len(progress.rho), *map(len, progress.iterates())))
            return progress.rho

    seen.clear()
    signal = randn(3, 8) * torch.tensor([[0.5], [3], [30]])
    layer_of(atoms(12, 8), LMBDA, solver=ta.ADMM(Running()), exact=False)(signal)
    assert len(set(seen)) > 1 and all(len(set(sizes)) == 1 for sizes in seen)
