"""Coordinate descent, the other finishes of a large convolution, and their budgets."""

import clarabel
import numpy as np
import pytest
import scipy.sparse as sparse
import standard_problems
import torch
import torch.nn.functional as F
from helpers import atoms, layer_of, randn
from large_problems import LargeProblem

import torchadmm as ta
from torchadmm.linalg.numba.layout.tiling import Tiling
from torchadmm.methods.descent.numba import descent
from torchadmm.model.coding_problem import CodingProblem

KERNELS = ta.ADMM(backend="numba")


def methods(solution):
    return [stage.method for stage in solution.route]


@pytest.mark.parametrize("seed", range(8))
def test_the_descent_is_within_rtol_of_an_independent_lower_bound(seed):
    ndim, stride = 1 + seed % 2, 1 + (seed % 4 == 3)
    signal = randn(1 + seed % 3, *([900], [37, 30])[ndim - 1], seed=seed).float()
    mask = randn(*signal.shape, seed=9) > -0.5 if seed > 4 else None
    options = {
        "padding_mode": ["circular", "zeros"][seed // 2 % 2],
        "stride": stride,
        "nonnegative": seed == 2,
    }
    lmbda = torch.linspace(0.5, 1, 7).view(-1, *[1] * ndim)
    problem = LargeProblem(
        "", atoms(7, len(signal), *[4 + seed % 2] * ndim).float(), signal, lmbda, mask, options
    )
    solution = problem.solve(solver=KERNELS)
    assert methods(solution) == ["descent"] and solution.converged
    assert problem.objective(solution.codes) <= problem.optimum * (1 + 1e-3)
    assert problem.objective(problem.solve(solver=KERNELS, exact=True).codes) <= problem.optimum * (1 + 1e-6)


def test_a_place_that_needs_many_codes_has_them_after_a_few_scans():
    signal = 1 + torch.rand(1, 48, 64)
    problem = layer_of(torch.eye(48).view(48, 48, 1), 0.01)._problem_for(signal, None, None, None)
    kernels, sample, per_place = descent.Descent(problem, torch.zeros_like(signal)), np.arange(1), []
    for _ in range(7):
        kernels.descend(sample, np.zeros((1, 1)))
        per_place.append(kernels.listed_counts(sample).item() / 64)
    assert per_place == [1, 2, 4, 8, 16, 32, 48]


def test_the_codes_depend_neither_on_the_threads_nor_on_the_batch():
    filters, images = standard_problems.conv_pair()
    layer, signal, found = layer_of(filters, 0.03, solver=KERNELS), images[..., :90, :100], []
    before = torch.get_num_threads()
    try:
        for threads in (1, 2, 5):
            torch.set_num_threads(threads)
            found.append(layer(signal))
    finally:
        torch.set_num_threads(before)
    found += [torch.cat([layer(image[None]) for image in signal])]
    assert all(torch.equal(codes, found[0]) for codes in found)


@pytest.mark.parametrize("seed", range(40))
def test_tiles_of_one_colour_share_no_value(seed):
    random = np.random.default_rng(seed)
    ndim = 1 + seed % 3
    kernel = random.integers(1, (90, 12, 5)[ndim - 1], ndim)
    grid = tuple(kernel + random.integers(0, (5000, 120, 14)[ndim - 1], ndim) // (1 + 9 * (seed % 2)))
    tiling = Tiling(
        CodingProblem(torch.ones(1, 1, *grid), torch.ones(2, 1, *kernel), torch.ones(1)), apart=True
    )
    assert sorted(np.concatenate(tiling.colours)) == list(range(tiling.n_tiles))
    for colour in tiling.colours:
        uses = np.zeros(tiling.grid, int)
        for origin in tiling.tiles.origins[colour]:
            np.add.at(
                uses,
                np.ix_(
                    *(
                        (o + np.arange(w)) % n
                        for o, w, n in zip(origin, tiling.window, tiling.grid, strict=True)
                    )
                ),
                1,
            )
        assert uses.max() == 1


def test_a_descent_with_no_room_hands_back_to_admm(monkeypatch):
    layer, signal = (
        layer_of(atoms(12, 1, 4, 4).float(), 0.02, solver=KERNELS),
        randn(1, 1, 32, 32).float(),
    )
    best = layer.solve(signal)
    monkeypatch.setattr(descent, "CODES_PER_VALUE", 0.2)
    solution = layer.solve(signal)
    assert methods(best) == ["descent"] and methods(solution) == ["descent", "admm"]
    assert solution.converged and solution.objective <= best.objective * 1.001


def test_non_finite_and_zero_samples_pass_the_descent_by():
    layer, signal = (
        layer_of(atoms(8, 8, 20).float(), 0.5, padding=0, solver=KERNELS),
        randn(3, 8, 400).float(),
    )
    signal[0, 0, 5], signal[1] = torch.nan, 0
    with pytest.warns(ta.ConvergenceWarning, match="1 of 3 samples are non-finite"):
        solution = layer.solve(signal)
    assert methods(solution) == ["descent"] and solution.converged.tolist() == [False, True, True]
    assert solution.codes[0].isnan().all() and not solution.codes[1].any()
    torch.testing.assert_close(solution.codes[2], layer(signal[2]))
    assert layer.solve(signal[1:], init=layer.solve(signal[1:]).state).route[0].iterations <= 12


def trace(kind, length=4000):
    """Filters, a signal, λ, and whether the codes are non-negative."""
    generator, time = torch.Generator().manual_seed(0), torch.linspace(-4, 4, 21)
    waves = F.normalize(
        torch.stack([(1 - (time / a) ** 2) * (-((time / a) ** 2) / 2).exp() for a in (0.6, 0.9, 1.3)])
    )
    filters = {
        "baseline": (-torch.arange(30.0) / 8).exp()[None],
        "units": waves * torch.tensor([[100], [1], [0.01]]),
    }.get(kind, waves)[:, None]
    spikes = (torch.rand(1, len(filters), length, generator=generator) < 0.005).float()
    spikes[0, 0, length // 2] = 3000 if kind == "event" else 1
    signal = (
        layer_of(filters, 1.0).reconstruct(spikes)
        + 0.02 * torch.randn(length, generator=generator)
        + 100 * (kind == "baseline")
    )
    return (
        filters,
        signal,
        float(layer_of(filters, 1.0).lmbda_max(signal)) * (1e-4 if kind == "baseline" else 1e-5),
        kind == "baseline",
    )


def banded_optimum(filters, signal, lmbda, nonnegative):
    """Clarabel's, over the residual and the positive and negative parts of the codes."""
    n, taps, values = signal.shape[-1], filters.shape[-1], signal.double().flatten().numpy()
    columns = np.arange(n).repeat(taps)
    rows = (columns + np.tile(np.arange(taps), n) - (taps - 1) // 2) % n
    matrix = sparse.hstack([sparse.csc_matrix((np.tile(f[0].double(), n), (rows, columns))) for f in filters])
    matrix = matrix if nonnegative else sparse.hstack([matrix, -matrix])
    m, settings = matrix.shape[1], clarabel.DefaultSettings()
    settings.verbose = False
    constraints = sparse.bmat([[sparse.identity(n), matrix], [None, -sparse.identity(m)]], "csc")
    cost = sparse.diags(np.r_[np.ones(n), np.zeros(m)]).tocsc(), np.r_[np.zeros(n), np.full(m, lmbda)]
    cones = [clarabel.ZeroConeT(n), clarabel.NonnegativeConeT(m)]
    return (
        clarabel.DefaultSolver(*cost, constraints, np.r_[values, np.zeros(m)], cones, settings)
        .solve()
        .obj_val
    )


@pytest.mark.parametrize("kind", ["baseline", "units", "event"])
@pytest.mark.slow
def test_long_traces_converge_as_short_ones_do(kind, backend):
    filters, signal, lmbda, nonnegative = trace(kind)
    optimum = banded_optimum(filters, signal, lmbda, nonnegative)
    for exact, tolerance in ((None, 1e-3), (True, 1e-5)):
        layer = layer_of(
            filters, lmbda, nonnegative=nonnegative, exact=exact, solver=ta.ADMM(backend=backend)
        )
        solution = layer.solve(signal)
        assert solution.converged and float(solution.objective) == pytest.approx(optimum, rel=tolerance)


@pytest.mark.parametrize("exact", [None, True])
def test_a_huge_support_under_l2_is_not_factorised(exact, backend, monkeypatch):
    sides, factorise = [], torch.linalg.cholesky_ex
    monkeypatch.setattr(
        torch.linalg, "cholesky_ex", lambda gram: sides.append(len(gram[0])) or factorise(gram)
    )
    layer = ta.BPDN(16, 4500, 1e-4, l2=1.0, exact=exact, solver=ta.ADMM(backend=backend), dtype=torch.float64)
    solution = layer.solve(randn(2, 16))
    assert solution.converged.all()
    assert "active-set" not in methods(solution) or max(sides) <= 16
    assert (solution.duality_gap <= solution.objective * (1e-10 if exact else 1e-3)).all()


def test_a_long_signal_with_few_codes_forms_its_matrix_from_the_codes(monkeypatch):
    layer, signal = ta.CBPDN(3, 4, 32, stride=32, padding=0, exact=True), torch.randn(1, 3, 96, 96)
    monkeypatch.delattr(torch, "eye")
    expected = F.conv2d(signal, layer.dictionary, stride=32).flatten(2).transpose(1, 2)[0]
    gram, codes = layer.dictionary.flatten(1) @ layer.dictionary.flatten(1).T, layer(signal).flatten(2)[0].T
    assert ((expected - codes @ gram - 0.1 * codes.sign()).abs() < torch.where(codes != 0, 1e-4, 0.1)).all()
