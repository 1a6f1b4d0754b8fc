"""The back ends give the same iterates, and each keeps its promises."""

import itertools
import random
import subprocess
import sys

import pytest
import torch
from helpers import atoms, layer_of, randn, record, relative_error
from torch._subclasses import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchadmm as ta
from torchadmm.admm.steps.working_set.numba import conv_state
from torchadmm.admm.steps.working_set.numba.step import LassoSetStep
from torchadmm.model import slices
from torchadmm.solve import steps

NORMS = ("rho", "primal", "dual", "primal_scale", "dual_scale", "y_step", "z_step")


def random_case(seed):
    choose = random.Random(seed)
    ndim, n_atoms, batch = choose.randint(0, 3), choose.choice([1, 5, 17, 40]), choose.randint(1, 4)
    options = {"nonnegative": choose.random() < 0.3, "l2": choose.choice([0, 0, 0.2]), "exact": False}
    if ndim:
        kernel = [choose.randint(1, (0, 13, 9, 3)[ndim]) for _ in range(ndim)]
        channels = choose.choice([1, 1, 2, 3, 5])
        shape = (n_atoms, channels, *kernel)
        size = (channels, *(k + choose.randint(1, (0, 3000, 50, 9)[ndim]) for k in kernel))
        options |= {"stride": choose.choice([1, 1, 2]), "padding_mode": choose.choice(["circular", "zeros"])}
    else:
        size, batch = (choose.randint(2, 90),), batch * 11
        shape = (n_atoms, *size)
    layer, signal = layer_of(atoms(*shape, seed=seed), 1.0, **options), randn(batch, *size, seed=seed + 1)
    mask = torch.rand(signal.shape) > 0.3 if choose.random() < 0.3 else None
    lmbda = layer.lmbda_max(signal, mask) * choose.choice([0.02, 0.2, 0.6]) + 1e-3
    if choose.random() < 0.3:
        lmbda = lmbda * (0.5 + torch.rand(layer(signal, 1e3).shape))
    return layer, (signal, lmbda, mask)


@pytest.mark.parametrize("seed", range(40))
def test_back_ends_run_the_same_iterations(seed):
    layer, arguments = random_case(seed)
    seen, codes = record(layer), []
    for backend in ("torch", "numba"):
        layer.solver = ta.ADMM(ta.ResidualBalancing(period=3), rtol=0, max_iter=12, backend=backend)
        codes.append(layer(*arguments))
    torch.testing.assert_close(codes[1], codes[0], rtol=0, atol=1e-8)
    meaningful = True
    for plain, compiled in zip(seen[:12], seen[12:], strict=True):
        for name in NORMS:
            ours, theirs = (getattr(progress, name) * meaningful for progress in (compiled, plain))
            torch.testing.assert_close(ours, theirs, rtol=1e-5, atol=1e-6)
        # Once a sample is solved to rounding error, that error steers its ρ.
        meaningful = meaningful & (plain.primal_residual + plain.dual_residual > 1e-10)


@pytest.mark.parametrize("seed", range(200, 230))
@pytest.mark.slow
def test_back_ends_give_the_same_unrolled_gradients(seed):
    layer, (signal, lmbda, mask) = random_case(seed)
    layer.gradient, results = "unrolled", []
    inputs = [value.requires_grad_() for value in (signal, lmbda, layer.weight)]
    for backend in ("torch", "numba"):
        layer.solver = ta.ADMM(
            ta.ResidualBalancing(period=2), rtol=0.05, max_iter=9, backend=backend, on_failure="ignore"
        )
        codes = layer(signal, lmbda, mask)
        results.append(torch.autograd.grad(codes, inputs, randn(*codes.shape)))
    torch.testing.assert_close(*results, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("copies", [1, 2])
def test_back_ends_give_the_same_implicit_gradients_also_for_repeated_filters(copies):
    layer, results = layer_of(atoms(6, 2, 4, 4).repeat(copies, 1, 1, 1), 0.8, freeze=False, exact=False), []
    signal = randn(2, 2, 20, 150).requires_grad_()
    for backend in ("torch", "numba"):
        layer.solver = ta.ADMM(rtol=0, max_iter=60, backend=backend)
        results.append(torch.autograd.grad(layer(signal).square().sum(), (signal, layer.weight)))
    torch.testing.assert_close(*results, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("seed", range(100, 116))
@pytest.mark.slow
def test_back_ends_stop_alike_in_float32(seed):
    layer, (signal, lmbda, mask) = random_case(seed)
    solutions = []
    for verify, backend in itertools.product((False, True), ("torch", "numba")):
        layer.float().solver = ta.ADMM(backend=backend, max_iter=5000, verify=verify)
        solutions.append(layer.solve(signal.float(), lmbda, mask))
    for plain, compiled in (solutions[:2], solutions[2:]):
        torch.testing.assert_close(compiled.objective, plain.objective, rtol=1e-4, atol=0)
    plain, compiled = solutions[:2]
    assert abs(compiled.n_iter.sum() - plain.n_iter.sum()) <= 0.03 * plain.n_iter.sum() + 1


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("terms", [{}, {"loss": ta.HuberLoss(0.5)}], ids=["lasso", "huber"])
def test_auto_changes_over_for_dense_codes_and_changes_no_result(monkeypatch, masked, terms):
    allocate = LassoSetStep._allocate

    def dropping_nothing(self, problem, accuracy, group):
        allocate(self, problem, 0.0, group)

    monkeypatch.setattr(LassoSetStep, "_allocate", dropping_nothing)
    signal, mask = randn(3, 2, 12, 12), torch.rand(12, 12) > 0.2 if masked else None
    signal[0] *= 1e-3  # It stops before the change.
    layer = layer_of(atoms(6, 2, 4, 4), 0.1, solver=ta.ADMM(backend="numba"), exact=False, **terms)
    expected = layer.solve(signal, mask=mask)
    layer.solver = ta.ADMM()
    monkeypatch.setattr(steps, "DENSE_CALLS", 0)
    monkeypatch.setattr(steps, "DENSE_PER_CODE", 1e3)
    assert layer.solve(signal, mask=mask).backend == "numba"
    monkeypatch.setattr(steps, "DENSE_PER_CODE", 3.0)
    solution = layer.solve(signal, mask=mask)
    assert solution.backend == "torch"
    assert torch.equal(solution.n_iter, expected.n_iter)
    assert relative_error(solution.codes, expected.codes) < 1e-9


@pytest.mark.parametrize(
    ("module", "limit"), [(conv_state, "ARENA_PER_POSITION"), (slices, "CPU_BLOCK_SIZE")]
)
def test_memory_management_changes_no_result(monkeypatch, module, limit):
    solver = ta.ADMM(backend="torch" if module is slices else "numba")
    layer, signal = layer_of(atoms(8, 1, 4, 4), 0.5, solver=solver), randn(3, 1, 20, 20)
    expected = layer(signal)
    monkeypatch.setattr(module, limit, 900 if module is slices else 0)
    assert relative_error(layer(signal), expected) < 1e-10


@pytest.mark.parametrize(("shape", "size"), [((8, 1, 5, 5), (1, 1, 201, 190)), ((50, 30), (3000, 30))])
def test_thread_count_changes_no_result_and_is_left_alone(shape, size):
    layer = layer_of(atoms(*shape).float(), 0.8, solver=ta.ADMM(backend="numba"))
    before, codes = torch.get_num_threads(), []
    try:
        for threads in (1, 3):
            torch.set_num_threads(threads)
            codes.append(layer(randn(*size).float()))
            assert torch.get_num_threads() == threads
    finally:
        torch.set_num_threads(before)
    assert relative_error(*codes) < 1e-5


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_numba_works_in_forked_workers():
    layer = layer_of(atoms(8, 1, 4, 4).float(), 0.8, solver=ta.ADMM(backend="numba"))
    signals = randn(4, 1, 70, 70).float()
    expected = layer(signals)
    loader = torch.utils.data.DataLoader(
        signals, 2, num_workers=2, collate_fn=lambda batch: layer(torch.stack(batch)),
        multiprocessing_context="fork", timeout=60,
    )  # fmt: skip
    assert relative_error(torch.cat(list(loader)), expected) < 1e-5


@pytest.mark.slow
def test_the_torch_back_end_does_not_load_numba():
    program = (
        "import sys, torch, torchadmm as ta; solver = ta.ADMM(backend='torch');"
        "ta.CBPDN(1, 4, 3, 1.0, solver=solver)(torch.randn(1, 16, 16)).sum().backward();"
        "ta.BPDN(8, 16, solver=solver)(torch.randn(3, 8)).sum().backward(); print('numba' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "False"


class DevicesSeen(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.devices = set()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        self.devices |= {leaf.device.type for leaf in tree_leaves(result) if isinstance(leaf, torch.Tensor)}
        return result


LAYERS = [
    (lambda **options: ta.BPDN(6, 9, **options), (4, 6)),
    (lambda **options: ta.BPDN(9, 6, l2=0.1, nonnegative=True, **options), (4, 9)),
    (lambda **options: ta.CBPDN(1, 4, 3, **options), (2, 1, 8, 8)),
    (lambda **options: ta.CBPDN(3, 6, 3, stride=2, padding_mode="zeros", **options), (2, 3, 9, 8)),
]


@pytest.mark.parametrize(("make", "size"), LAYERS)
@pytest.mark.parametrize("per_sample", [True, False])
def test_torch_stays_on_its_device_and_never_reads_a_value(make, size, per_sample):
    """Meta tensors have no values, so any wait on the host would raise."""
    solver = ta.ADMM(ta.ResidualBalancing(period=1), rtol=0, max_iter=3, per_sample=per_sample)
    layer, signal = make(device="meta", solver=solver), torch.empty(size, device="meta")
    mask = torch.empty(size, dtype=torch.bool, device="meta")
    with DevicesSeen() as mode:
        first = layer.solve(signal, mask=mask)
        second = layer.solve(signal, layer.lmbda_max(signal) / 2, mask, first.state)
        assert second.objective.shape == second.duality_gap.shape == size[:1]
    assert mode.devices == {"meta"}


@pytest.mark.parametrize(("make", "size"), LAYERS)
def test_torch_runs_on_fake_tensors(make, size):
    with FakeTensorMode():
        layer = make(solver=ta.ADMM(rtol=0, max_iter=3))
        assert layer(torch.empty(size)).shape[:2] == (size[0], len(layer.weight))


def test_numba_refuses_other_devices():
    with pytest.raises(ValueError, match="runs on CPUs"):
        ta.BPDN(3, 3, device="meta", solver=ta.ADMM(backend="numba"))(torch.empty(3, device="meta"))
