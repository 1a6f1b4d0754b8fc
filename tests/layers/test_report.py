"""`solution.report()` names what is wrong, and nothing else."""

import re

import pytest
import torch
from helpers import atoms, layer_of, randn

import torchadmm as ta
from torchadmm.images.samples import photograph

WORDS = (
    "stalled",
    "oscillating",
    "are zero",
    "dense",
    "ran out",
    "fixed",
    "non-finite",
    "far too small",
)


class Seesaw(ta.PenaltyPolicy):
    period = 2

    def update(self, progress):
        return torch.full_like(progress.rho, 10.0 if progress.iteration % 4 else 0.1)


def found(solution):
    return {word for word in WORDS if word in solution.report()}


def quiet(**settings):
    return ta.ADMM(on_failure="ignore", **settings)


def test_a_good_solve_gets_a_summary_and_its_route():
    layer = ta.CBPDN.from_dictionary(ta.default_dictionary(), 0.05)
    solution = layer.solve(ta.highpass(photograph("astronaut", shrink=8)))
    summary, route = solution.report().splitlines()
    assert summary == "1 of 1 samples converged, in the descent method."
    assert route.startswith("Route: descent on numba")
    layer.exact = False
    solution = layer.solve(ta.highpass(photograph("astronaut", shrink=8)))
    assert solution.report().startswith(f"1 of 1 samples converged, in {solution.n_iter} iterations.")


@pytest.mark.parametrize(
    ("solver", "expected"),
    [
        (quiet(penalty=ta.FixedPenalty(), rho=1e-6, max_iter=100), {"far too small"}),
        (quiet(penalty=Seesaw(), max_iter=14), {"oscillating"}),
        (quiet(max_iter=12), {"ran out"}),
        (ta.ADMM(rtol=0, max_iter=12), {"fixed"}),
        (ta.Unrolled(12), {"fixed"}),
    ],
)
def test_trouble_with_convergence(solver, expected):
    solution = layer_of(atoms(60, 30), 0.8, solver=solver).solve(randn(40, 30))
    assert found(solution) - {"dense", "are zero"} == expected
    assert "40 of 40 samples converged" not in solution.report()


@pytest.mark.parametrize("shape", [(12, 8), (6, 1, 3, 3)])
def test_zero_codes_come_with_the_lambda_that_gives_some(shape):
    dictionary = atoms(*shape) * torch.logspace(-2, 2, shape[0]).view(-1, *[1] * (len(shape) - 1))
    layer, signal = layer_of(dictionary, 1e4), randn(3, 8) if len(shape) == 2 else randn(3, 1, 9, 9)
    solution = layer.solve(signal)
    assert found(solution) == {"are zero"}
    limit = float(re.search(r"below ([\d.e+]*\d)", solution.report())[1])
    assert limit == pytest.approx(layer.lmbda_max(signal).min().item(), rel=0.01)


def test_dense_codes_and_nan_are_found_but_one_batch_shows_no_dead_atom():
    dictionary, signal = atoms(40, 20), randn(5, 10, 20)
    assert found(layer_of(dictionary, 1e-3).solve(signal)) == {"dense"}
    dictionary[[3, 7]], signal[0, 0, 0] = 0, torch.nan
    solution = layer_of(dictionary, 0.4, solver=quiet()).solve(signal)
    assert found(solution) == {"non-finite"} and "dead" not in solution.report()
    assert layer_of(dictionary, 0.4).solve(signal[:0]).report() == "There were no samples."
