"""Problems that lie where one method hands over to another. Work is counted, and never timed."""

import _thread
import subprocess
import sys
import threading
from concurrent.futures import wait

import pytest
import torch
from constrained_problems import batch_problem, nnls_problem, simplex_problem
from hard_problems import hard_problem
from helpers import atoms, layer_of, randn, record, relative_error
from rerouting import wrap_methods

import torchadmm as ta
from torchadmm.kernels.numba import threads
from torchadmm.methods.active_set.numba import launch as active_set
from torchadmm.model import operators

TORCH = ta.ADMM(backend="torch")


def unit(*shape):
    return atoms(*shape, dtype=torch.float32)


def noise(*shape, seed=0):
    return randn(*shape, seed=seed, dtype=torch.float32)


def uniform(*shape, seed=0):
    return torch.rand(shape, generator=torch.Generator().manual_seed(seed))


def methods(solution):
    return [stage.method for stage in solution.route]


def gradient(dictionary, signal, lmbda, **options):
    layer = layer_of(dictionary, lmbda, **options)
    codes = layer(signal := signal.clone().requires_grad_())
    return torch.autograd.grad(codes, signal, randn(*codes.shape, seed=5).to(codes.dtype))[0].double()


@pytest.fixture
def attempts(monkeypatch):
    """Each method that was tried, with the share of its budget that it spent, and its result."""
    seen = []

    def watched(method):
        def solve(request):
            work = request.budget.work
            result = method.solve(request)
            spent = 0 if method.family == "admm" else 1 - request.budget.work / work
            seen.append((method.family, spent, result))
            return result

        return method._replace(solve=solve)

    wrap_methods(monkeypatch, watched)
    return seen


def test_each_sample_may_use_its_own_few_of_many_atoms(backend):
    dictionary, signal, solver = unit(8000, 64), noise(6, 64), ta.ADMM(backend=backend)
    own = uniform(6, 8000).argsort(1)[:, :40]
    lmbda = torch.full((6, 8000), torch.inf).scatter_(1, own, 0.1)
    found = layer_of(dictionary, 1.0, solver=solver)(signal, lmbda)
    for codes, index, values in zip(found, own, signal, strict=True):
        expected = layer_of(dictionary[index], 0.1)(values)
        torch.testing.assert_close(codes, torch.zeros(8000).index_copy(0, index, expected), atol=1e-4, rtol=0)


def test_a_hook_does_not_spoil_a_huge_support(backend):
    layer, signal = layer_of(unit(2501, 107), 1e-3, l2=1.0, solver=ta.ADMM(backend=backend)), noise(3, 107)
    unwatched, _ = layer.solve(signal), record(layer)
    watched = layer.solve(signal)
    assert watched.converged.all() and (watched.duality_gap <= 1e-3 * watched.objective).all()
    torch.testing.assert_close(watched.objective, unwatched.objective, rtol=1e-3, atol=0)


@pytest.mark.parametrize("filters", [32, 33])
def test_the_gradient_of_a_long_trace(filters, attempts):
    dictionary, signal = unit(filters, 1, 16), noise(1, 1, 5000)
    found = gradient(dictionary, signal, 1.0)
    assert [name for name, *_ in attempts] == ["descent"]
    assert relative_error(found, gradient(dictionary.double(), signal.double(), 1.0, exact=True)) < 1e-3


def simplex_violation(dictionary, signal, codes, l2):
    """On the support all pulls are equal, and elsewhere none is larger."""
    dictionary, signal, codes = dictionary.double(), signal.double(), codes.double()
    codes, centred = codes / codes.sum(1, keepdim=True), dictionary - dictionary.mean(0)
    pull = (signal - codes @ dictionary) @ centred.T - l2 * codes
    return float((pull.amax(1) - pull.masked_fill(codes == 0, torch.inf).amin(1)).max())


def test_a_wide_support_on_the_simplex_has_the_optimums_gradient(backend):
    dictionary, signal, options = uniform(1000, 50), uniform(2, 50, seed=1), {"regularizer": ta.Simplex()}
    codes = layer_of(dictionary.double(), 0.0, l2=10.0, exact=True, **options)(signal.double())
    assert simplex_violation(dictionary, signal, codes, 10.0) < 1e-9
    slope, expected = randn(*codes.shape, seed=5), []
    for own, upstream in zip(codes != 0, slope, strict=True):
        used, count = dictionary[own].double(), int(own.sum())
        system = torch.ones(count + 1, count + 1, dtype=torch.float64)
        system[:-1, :-1], system[-1, -1] = used @ used.T + 10 * torch.eye(count), 0
        expected.append(torch.linalg.solve(system, torch.cat([upstream[own], upstream[:1] * 0]))[:-1] @ used)
    found = gradient(dictionary, signal, 0.0, l2=10.0, solver=ta.ADMM(backend=backend), **options)
    assert relative_error(found, torch.stack(expected)) < 1e-3


def test_exact_on_the_simplex_with_a_large_offset(backend):
    dictionary, signal = uniform(500, 200) + 100, uniform(2, 200, seed=1) + 100
    options = {"regularizer": ta.Simplex(), "l2": 1.0, "exact": True, "solver": ta.ADMM(backend=backend)}
    assert simplex_violation(dictionary, signal, layer_of(dictionary, 0.0, **options)(signal), 1.0) < 1e-5


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_least_squares_of_a_zero_signal(backend, dtype):
    dictionary = torch.tensor([[1.0], [0.0], [-2.0]], dtype=dtype)
    layer = layer_of(dictionary, 0.0, nonnegative=True, solver=ta.ADMM(backend=backend))
    solution = layer.solve(torch.zeros(2, 1, dtype=dtype))
    assert solution.converged.all() and not solution.codes.any()


@pytest.mark.parametrize(("shape", "size"), [((8, 128, 16), (1, 128, 1000)), ((6, 24, 96), (2, 24, 3000))])
def test_traces_with_many_channels_are_not_factorised(shape, size, monkeypatch):
    monkeypatch.delattr(torch.linalg, "eigh")
    solution = layer_of(unit(*shape), 2.0, padding=0).solve(noise(*size))
    assert methods(solution) == ["descent"] and solution.converged.all()


@pytest.mark.parametrize(("lmbda", "method"), [(0.1, "admm"), (3.0, "descent")])
def test_a_wide_layer_descends_only_where_its_codes_are_sparse(lmbda, method):
    solution = layer_of(unit(64, 64, 3, 3), lmbda, padding=1).solve(noise(1, 64, 12, 12))
    assert methods(solution) == [method] and solution.converged.all()


def test_a_filter_as_long_as_its_signal_stays_off_the_kernels():
    solution = layer_of(unit(2, 1, 16384), 2.0).solve(noise(1, 1, 16384))
    assert [stage.method for stage in solution.skipped] == ["descent"] and solution.converged.all()
    assert [(stage.method, stage.backend) for stage in solution.route] == [("admm", "torch")]


@pytest.mark.slow
def test_a_long_decay_under_a_noise_bound_is_factorised():
    decay = (-torch.arange(300.0) / 50).exp().view(1, 1, -1)
    layer = layer_of(decay, 1.0, padding=299, loss=ta.NoiseBound(0.1))
    signal = layer.reconstruct((uniform(1, 1, 6299) < 0.01).float(), (6000,)) + 0.1 * noise(1, 1, 6000)
    found, layer.solver = layer.solve(signal), TORCH
    assert found.converged.all() and found.n_iter <= 1.2 * layer.solve(signal).n_iter


@pytest.mark.parametrize(
    ("shape", "size", "options"),
    [
        ((1, 3, 20, 20), (10, 3, 78, 31), {}),
        ((64, 1, 8, 8), (1, 1, 48, 48), {"l2": 1.0}),
        ((1000, 500), (8, 500), {"solver": TORCH}),
        ((4200, 5), (9, 5), {"solver": TORCH, "nonnegative": True}),
    ],
)
def test_no_method_goes_far_past_its_budget(shape, size, options, attempts):
    layer, signal = layer_of(unit(*shape), 1.0, **options), noise(*size).requires_grad_()
    lmbda = 0.0 if "nonnegative" in options else 0.02 * layer.lmbda_max(signal).detach().mean()
    solution = layer.solve(signal, lmbda)
    if "l2" in options:
        solution.codes.sum().backward()
    assert solution.converged.all() and max(share for _, share, _ in attempts) < 1.5


def test_loose_settings_bound_the_search_for_the_optimum(attempts):
    solver = ta.ADMM(rtol=0.03, max_iter=50, backend="torch")
    gradient(unit(16, 1, 5, 5), noise(2, 1, 40, 40), 1.0, solver=solver)
    assert sum(attempt.route[0].iterations for *_, attempt in attempts[1:] if attempt) <= 50


def test_ctrl_c_stops_the_kernel_inside_one_sample(monkeypatch):
    finish, certified, waiting = active_set.solve_samples, [], threading.Event()
    monkeypatch.setattr(threads, "wait", lambda jobs, timeout: (waiting.set(), wait(jobs, timeout)))

    def interrupted(*arguments):
        if len(arguments[4]):
            assert waiting.wait(60)
            _thread.interrupt_main()
            while not arguments[2].stop[0]:
                pass
        left = finish(*arguments)
        certified.extend(arguments[-1].certified)
        return left

    monkeypatch.setattr(active_set, "solve_samples", interrupted)
    monkeypatch.setattr(active_set, "WORK_PER_CALL", 1)
    with pytest.raises(KeyboardInterrupt):
        layer_of(unit(40, 20), 0.1)(noise(1, 20))
    assert certified == [0]


@pytest.mark.parametrize("family", [simplex_problem, nnls_problem, batch_problem])
def test_constraints_and_a_lmbda_for_each_sample(family, backend):
    for problem in map(family, range(1, 9)):
        solution = problem.solve(solver=ta.ADMM(backend=backend, on_failure="ignore"))
        assert (solution.status != ta.Status.MAX_ITER).all()
        assert not solution.converged.all() or problem.excess(solution.codes) <= 1e-3


@pytest.mark.parametrize("seed", range(200, 220))
@pytest.mark.slow
def test_a_hook_a_warm_start_or_exact_never_does_worse(seed, backend):
    problem, solver = hard_problem(seed), ta.ADMM(backend=backend, on_failure="ignore")
    layer = layer_of(problem.dictionary, problem.lmbda, solver=solver, **problem.options)
    usual = layer.solve(problem.signal, mask=problem.mask)
    other = layer.solve(problem.signal.flip(-1), 3 * problem.lmbda, problem.mask).state
    changed = [layer.solve(problem.signal, mask=problem.mask, init=init) for init in (other, usual.state)]
    changed.append(problem.solve(solver=solver, exact=True))
    record(layer)
    changed.append(layer.solve(problem.signal, mask=problem.mask))
    for solution in changed:
        assert solution.converged or not usual.converged
        assert problem.objective(solution.codes) <= 1.001 * problem.objective(usual.codes)


def test_a_norm_that_is_estimated_too_low_does_not_make_dense_codes_diverge(monkeypatch):
    filters, signal = atoms(6, 64, 3, 3), randn(3, 64, 8, 8)
    signal[0] *= 0.02  # It ends first.
    optimum = layer_of(filters, 0.02, padding=1, exact=True).solve(signal).objective
    probe, operator = (
        signal[1:2],
        layer_of(filters, 0.02, padding=1)._problem_for(signal, None, None, None).operator,
    )
    for _ in range(300):
        probe = operator.synthesize(operator.analyze(probe / probe.norm()))
    monkeypatch.setattr(operators, "gram_norm", lambda *_: 0.87 * probe.norm())
    solution = layer_of(filters, 0.02, padding=1, exact=False).solve(signal)
    assert solution.state.direct and solution.converged.all()
    assert (solution.objective <= optimum * 1.001).all()


@pytest.mark.parametrize("nonnegative", [False, True])
def test_a_support_wider_than_the_signal_is_solved_exactly_in_torch(nonnegative):
    dictionary, signal, mask = atoms(120, 6), randn(40, 6), randn(40, 6, seed=2) > -1
    layer = layer_of(dictionary, 0.01, l2=0.5, nonnegative=nonnegative, solver=TORCH, exact=True)
    solution = layer.solve(signal, mask=mask)
    codes = solution.codes
    assert solution.route[-1].method == "active-set" and codes.count_nonzero(1).amax() > 30
    pull = (mask * (signal - codes @ dictionary)) @ dictionary.T
    shrunk = (pull - 0.01).relu() if nonnegative else pull - pull.clamp(-0.01, 0.01)
    torch.testing.assert_close(0.5 * codes, shrunk, rtol=0, atol=1e-10)


SAME_BITS = """
import torch, torchadmm as ta

def small():
    found = []
    for seed in range(6):
        torch.manual_seed(seed)
        layer, size = (ta.BPDN(8, 20), (3, 8)) if seed % 2 else (ta.CBPDN(1, 6, 3), (1, 1, 9, 9))
        signal = torch.randn(size)
        layer.exact = False if seed > 3 else None
        codes = layer(signal)
        found += [codes, *torch.autograd.grad(codes.sum(), layer.weight)]
    return found

before = small()
ta.BPDN(64, 400, 1.0)(torch.randn(2000, 64)).sum().backward()
ta.CBPDN(1, 32, 8, 2.0)(torch.randn(1, 1, 128, 128)).sum().backward()
assert all(map(torch.equal, before, small()))
"""


@pytest.mark.slow
def test_the_same_bits_whatever_ran_before():
    subprocess.run([sys.executable, "-c", SAME_BITS], check=True)
