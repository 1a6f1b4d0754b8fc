"""Solutions against independent solvers, the optimality conditions and the paper."""

import cvxpy
import numpy as np
import pytest
import standard_problems
import torch
from helpers import atoms, correlate, layer_of, matrix_of, optimality_violation, randn, record
from sklearn.linear_model import Lasso
from sporco.admm import bpdn, cbpdn
from sporco.signal import tikhonov_filter

import torchadmm as ta

RULES = {
    "classic": {"mu": 10.0, "tau": 2.0, "xi": 1.0, "period": 1, "normalize": False},
    "standard-adaptive": {"mu": 2.0, "xi": 1.0, "period": 3, "normalize": False},
    "normalised-fixed": {"mu": 2.0, "tau": 1.2, "xi": 3.0, "period": 2},
    "best": {"mu": 1.2, "xi": 1.0, "period": 10},
    "fitted": {"mu": 1.2, "xi": "paper", "period": 1},
}


def run_sporco(dictionary, signal, lmbda, rule, relaxation):
    auto = {
        "Enabled": True,
        "Period": rule["period"],
        "AutoScaling": "tau" not in rule,
        "Scaling": rule.get("tau", 100.0),
        "RsdlRatio": rule["mu"],
        "RsdlTarget": None if rule["xi"] == "paper" else rule["xi"],
        "StdResiduals": not rule.get("normalize", True),
    }
    settings = {"MaxMainIter": 30, "RelStopTol": 0.0, "rho": 7.0, "RelaxParam": relaxation, "AutoRho": auto}
    if dictionary.ndim == 2:
        peer = bpdn.BPDN(dictionary.T.numpy(), signal.T.numpy(), lmbda, bpdn.BPDN.Options(settings))
        return torch.from_numpy(peer.solve().T), peer.getitstat()
    filters, images = dictionary.permute(2, 3, 1, 0).numpy(), signal.permute(2, 3, 1, 0).numpy()
    if filters.shape[2] == 1:
        filters, images = filters[:, :, 0], images[:, :, 0]
    peer = cbpdn.ConvBPDN(filters, images, lmbda, cbpdn.ConvBPDN.Options(settings), dimK=1)
    codes = torch.from_numpy(peer.solve()[:, :, 0]).permute(2, 3, 0, 1)
    # SPORCO's filters start at their codes; ours are centred on them.
    return codes.roll([(k - 1) // 2 for k in dictionary.shape[2:]], (2, 3)), peer.getitstat()


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize(
    ("shape", "size", "relaxation"),
    [((24, 12), (12,), 1.0), ((6, 1, 4, 5), (1, 16, 13), 1.8), ((6, 3, 3, 3), (3, 9, 10), 1.8)],
)
def test_iterates_follow_sporco(backend, rule, shape, size, relaxation):
    dictionary, signal, settings = atoms(*shape), randn(2, *size), RULES[rule]
    penalty = ta.ResidualBalancing(**settings, settle=False)
    solver = ta.ADMM(
        penalty, rho=7.0, max_iter=30, rtol=0, relaxation=relaxation, per_sample=False, backend=backend
    )
    layer = layer_of(dictionary, 0.2, solver=solver)
    seen = record(layer)
    codes = layer(signal)

    expected, statistics = run_sporco(dictionary, signal, 0.2, settings, relaxation)
    torch.testing.assert_close(codes, expected, rtol=0, atol=1e-9)
    names = ("primal_residual", "dual_residual") if penalty.normalize else ("primal", "dual")
    for name, curve in zip(
        ("rho", *names), (statistics.Rho, statistics.PrimalRsdl, statistics.DualRsdl), strict=True
    ):
        np.testing.assert_allclose([getattr(step, name)[0] for step in seen], curve, rtol=1e-7, atol=1e-10)


@pytest.mark.parametrize("shape", [(40, 15), (8, 15)])
@pytest.mark.parametrize("exact", [None, False])
def test_bpdn_agrees_with_scikit_learn(backend_and_device, shape, exact):
    backend, device = backend_and_device
    dictionary, signal = atoms(*shape), randn(6, 15)
    layer = layer_of(
        dictionary.to(device), 0.3, exact=exact, solver=ta.ADMM(rtol=1e-9, max_iter=20000, backend=backend)
    )
    peer = Lasso(0.3 / 15, fit_intercept=False, tol=1e-14, max_iter=100000).fit(dictionary.T, signal.T)
    np.testing.assert_allclose(layer(signal.to(device)).cpu(), peer.coef_, atol=1e-6)


@pytest.mark.parametrize(
    ("shape", "size"),
    [((5, 2, 6), (2, 31)), ((5, 1, 4, 3), (1, 7, 9)), ((5, 3, 2, 3), (3, 9, 8)), ((3, 1, 3, 1), (1, 5, 1)),
     ((4, 2, 2, 3, 2), (2, 4, 5, 6)), ((3, 7, 2, 2), (7, 4, 5))],
)  # fmt: skip
def test_cbpdn_meets_the_optimality_conditions(backend_and_device, shape, size):
    backend, device = backend_and_device
    layer = layer_of(atoms(*shape), 0.4, solver=ta.ADMM(rtol=1e-8, max_iter=20000, backend=backend))
    signal = randn(2, *size)
    solution = layer.to(device).solve(signal.to(device))
    codes = solution.codes.cpu()
    assert codes.shape == (2, shape[0], *size[1:])
    assert optimality_violation(layer.cpu(), signal, codes) < 1e-5
    misfit = codes.flatten(1) @ matrix_of(layer, size) - signal.flatten(1)
    direct = misfit.square().sum(1) / 2 + 0.4 * codes.flatten(1).abs().sum(1)
    torch.testing.assert_close(solution.objective.cpu(), direct)


VARIANTS = {
    "plain": {},
    "nonnegative": {"nonnegative": True},
    "elastic": {"l2": 0.3},
    "mask": {"mask": True},
    "per-atom": {"lmbda": "atom"},
    "per-sample": {"lmbda": "sample"},
    "per-code": {"lmbda": "code"},
    "all": {"nonnegative": True, "l2": 0.3, "mask": True, "lmbda": "code"},
}
GEOMETRIES = {
    "matrix": ((12, 7), (7,), {}),
    "circular": ((3, 2, 3, 2), (2, 5, 4), {}),
    "zeros": ((3, 1, 4, 3), (1, 5, 4), {"padding_mode": "zeros"}),
    "stride": ((5, 1, 3, 4), (1, 6, 4), {"stride": 2}),
    "uneven-stride": ((5, 1, 3, 3), (1, 7, 6), {"stride": (3, 2)}),
    "zeros-stride": ((5, 2, 5), (2, 9), {"stride": 2, "padding_mode": "zeros"}),
    "large-filter": ((3, 1, 5, 5), (1, 2, 3), {"padding_mode": "zeros"}),
}


@pytest.mark.parametrize("geometry", GEOMETRIES)
@pytest.mark.parametrize("variant", VARIANTS)
def test_variants_agree_with_cvxpy(geometry, variant):
    shape, size, options = GEOMETRIES[geometry]
    settings = dict(VARIANTS[variant])
    masked, varying = settings.pop("mask", False), settings.pop("lmbda", None)
    layer, signal = layer_of(atoms(*shape), 0.2, **options, **settings), randn(2, *size)
    codes_shape = correlate(layer, signal).shape
    ones = (1,) * (len(codes_shape) - 2)
    lmbda_shape = {None: (), "atom": (shape[0], *ones), "sample": (2, 1, *ones), "code": codes_shape}[varying]
    lmbda = 0.1 + 0.3 * torch.rand(lmbda_shape, dtype=torch.float64)
    mask = torch.rand(signal.shape) > 0.3 if masked else torch.ones_like(signal, dtype=torch.bool)

    x = cvxpy.Variable((2, codes_shape[1:].numel()), nonneg=layer.nonnegative)
    misfit = cvxpy.multiply(
        mask.flatten(1).numpy(), x @ matrix_of(layer, size).numpy() - signal.flatten(1).numpy()
    )
    weighted = cvxpy.multiply(lmbda.expand(codes_shape).flatten(1).numpy(), cvxpy.abs(x))
    cost = cvxpy.sum_squares(misfit) / 2 + cvxpy.sum(weighted) + layer.l2 / 2 * cvxpy.sum_squares(x)
    optimum = cvxpy.Problem(cvxpy.Minimize(cost)).solve("CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11)

    arguments = (signal.masked_fill(~mask, torch.nan), lmbda, mask if masked else None)
    for backend, layer.exact in (("torch", False), ("numba", False), ("auto", None)):
        layer.solver = ta.ADMM(rtol=1e-7, max_iter=20000, backend=backend)
        solution = layer.solve(*arguments)
        np.testing.assert_allclose(solution.codes.flatten(1), x.value, atol=2e-4)
        assert float(solution.objective.sum()) == pytest.approx(optimum, rel=1e-7)
        assert float(solution.duality_gap.sum()) < 1e-4 * optimum
        layer.solver = ta.ADMM(rtol=0, max_iter=7, backend=backend)
        early = layer.solve(*arguments)
        assert 0 < early.objective.sum() - optimum <= early.duality_gap.sum()


@pytest.mark.parametrize("geometry", GEOMETRIES)
def test_reconstruct_is_the_adjoint_of_the_convolution(geometry):
    shape, size, options = GEOMETRIES[geometry]
    layer, signal = layer_of(atoms(*shape), 0.2, **options), randn(2, *size)
    codes = torch.randn_like(correlate(layer, signal))
    rebuilt = layer.reconstruct(codes, size[1:]) if len(size) > 1 else layer.reconstruct(codes)
    torch.testing.assert_close(rebuilt.flatten(1), codes.flatten(1) @ matrix_of(layer, size))


@pytest.mark.parametrize("geometry", GEOMETRIES)
@pytest.mark.parametrize("nonnegative", [False, True])
def test_lmbda_max_is_where_the_codes_vanish(backend, geometry, nonnegative):
    shape, size, options = GEOMETRIES[geometry]
    solver = ta.ADMM(backend=backend, max_iter=5000)
    layer, signal = (
        layer_of(atoms(*shape), 1.0, nonnegative=nonnegative, solver=solver, **options),
        randn(3, *size),
    )
    above = layer.solve(signal, 1.0001 * layer.lmbda_max(signal))
    assert not above.codes.any() and not above.n_iter.any()
    assert layer(signal, 0.95 * layer.lmbda_max(signal)).flatten(1).any(1).all()


@pytest.mark.parametrize("normalize", [True, False])
def test_the_papers_first_experiment(normalize):
    """Normalised residuals stop within 160 iterations; standard ones have not stopped at 1000."""
    dictionary, signal = (values.double() for values in standard_problems.random_problem(signals=1))
    penalty = ta.ResidualBalancing(mu=10, tau=2, xi=1, period=10, normalize=normalize, settle=False)
    solver = ta.ADMM(penalty, rho=2001, rtol=1e-4, relaxation=1, per_sample=False, on_failure="ignore")
    solution = layer_of(dictionary, 40.0, solver=solver).solve(signal)
    assert solution.converged.item() == normalize
    assert solution.n_iter <= 160 if normalize else solution.n_iter == 1000


@pytest.mark.parametrize(
    ("workload", "lmbda"), [("patches", 0.01), ("patches", 0.1), ("random_problem", 40.0)]
)
@pytest.mark.slow
@pytest.mark.parametrize("exact", [None, False])
def test_the_default_converges_on_every_sample(workload, lmbda, exact):
    dictionary, signal = getattr(standard_problems, workload)()
    assert layer_of(dictionary, lmbda, exact=exact).solve(signal).converged.all()


def test_highpass_agrees_with_sporco():
    image = randn(21, 34)
    np.testing.assert_allclose(ta.highpass(image), tikhonov_filter(image.numpy(), 5.0, 16)[1], atol=1e-12)


@pytest.mark.parametrize("size", [(13,), (3, 4, 5)])
def test_highpass_filters_along_the_last_axes_alone(size):
    signals, count = randn(2, 3, *size), int(np.prod(size))
    basis = torch.eye(count, dtype=torch.float64).view(count, *size)
    slopes = torch.cat([(basis.roll(1, axis + 1) - basis).flatten(1) for axis in range(len(size))], dim=1)
    smooth = signals.flatten(2) @ torch.linalg.inv(torch.eye(count) + 5 * slopes @ slopes.T)
    torch.testing.assert_close(
        ta.highpass(signals, padding=0, ndim=len(size)), signals - smooth.view_as(signals)
    )
    assert ta.highpass(signals.bfloat16(), ndim=len(size)).dtype == torch.bfloat16
