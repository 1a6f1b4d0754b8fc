"""What accelerators and unusual tensors need, as far as a CPU can show it."""

import signal as signals
import threading

import pytest
import torch
from helpers import atoms, layer_of, randn, relative_error
from torch.utils._python_dispatch import TorchDispatchMode

import torchadmm as ta
from torchadmm.core import devices, ranks
from torchadmm.gradients import function
from torchadmm.kernels.numba.threads import run_tasks
from torchadmm.linalg import compiled_system
from torchadmm.model import operators

PROBLEMS = pytest.mark.parametrize(("shape", "size"), [((20, 10), (10,)), ((6, 3, 3, 3), (3, 9, 10))])


def test_eigh_gets_batches_that_cusolver_takes(monkeypatch):
    layer = layer_of(atoms(4, 3, 3, 3), 2.0, solver=ta.ADMM(max_iter=2, rtol=0, backend="torch"))
    signal, eigh, batches = randn(3, 256, 256), torch.linalg.eigh, []
    monkeypatch.setattr(
        torch.linalg, "eigh", lambda matrices: batches.append(len(matrices)) or eigh(matrices)
    )
    codes = layer(signal)
    assert sum(batches) == 33024 and max(batches) < 32000
    monkeypatch.setattr(operators, "EIGH_BATCH", 40000)
    assert relative_error(codes, layer_of(layer.weight, 2.0, solver=layer.solver)(signal)) < 1e-12


def rounds_products():
    if hasattr(torch.backends.cudnn, "conv"):
        return (
            torch.backends.cuda.matmul.fp32_precision == "tf32",
            torch.backends.cudnn.conv.fp32_precision == "tf32",
        )
    return torch.backends.cuda.matmul.allow_tf32, torch.backends.cudnn.allow_tf32


def test_tf32_is_off_in_both_passes_and_restored_even_after_an_error(monkeypatch):
    layer, seen, gradients = ta.CBPDN(1, 2, 3, 0.5), set(), function.support_gradients
    layer.register_iteration_hook(lambda progress: seen.add(("forward", rounds_products())))
    monkeypatch.setattr(
        function, "support_gradients", lambda *a: seen.add(("backward", rounds_products())) or gradients(*a)
    )
    torch.set_float32_matmul_precision("high")
    try:
        layer(torch.randn(1, 8, 8)).sum().backward()
        layer.register_iteration_hook(lambda progress: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            layer(torch.randn(1, 8, 8))
        assert rounds_products() == (True, True) and torch.backends.cudnn.allow_tf32
        assert torch.get_float32_matmul_precision() == "high"
    finally:
        torch.set_float32_matmul_precision("highest")
    assert seen == {("forward", (False, False)), ("backward", (False, False))}


class LikeMPS(TorchDispatchMode):
    """Refuses float64 and factorisations on the meta device, which stands for Apple's."""

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        source = args[0] if args else None
        if "_to_copy" in str(operation) and source.is_meta and str(kwargs.get("device")) == "cpu":
            return torch.randn(source.shape, dtype=kwargs.get("dtype") or source.dtype)
        result = operation(*args, **(kwargs or {}))
        for value in result if isinstance(result, tuple) else (result,):
            if isinstance(value, torch.Tensor) and value.is_meta:
                assert value.dtype not in (torch.float64, torch.complex128), operation
                assert not any(name in str(operation) for name in ("_eigh", "_qr", "cholesky", "pinv"))
        return result


@PROBLEMS
def test_a_device_without_float64_or_factorisations(monkeypatch, shape, size):
    monkeypatch.setattr(devices, "has_float64", lambda device: device.type != "meta")
    solver = ta.ADMM(rtol=0, max_iter=3)
    layer = layer_of(atoms(*shape).float().to("meta"), 0.3, freeze=False, gradient="unrolled", solver=solver)
    with LikeMPS():
        solution = layer.solve(torch.empty(2, *size, device="meta"), torch.tensor(0.3, dtype=torch.float64))
        solution.codes.sum().backward()
        assert solution.duality_gap.dtype == layer.weight.grad.dtype == torch.float32


class Tagged(torch.Tensor):
    pass


@PROBLEMS
def test_an_ordinary_subclass_keeps_the_kernels_and_its_class(shape, size):
    layer = layer_of(atoms(*shape), 0.5, freeze=False, solver=ta.ADMM(backend="numba"))
    codes, expected = layer(randn(2, *size).as_subclass(Tagged)), layer(randn(2, *size))
    assert type(codes) is Tagged and torch.equal(codes, expected)
    assert torch.equal(*(torch.autograd.grad(c.sum(), layer.weight)[0] for c in (codes, expected)))


def test_an_unrolled_gradient_keeps_little_for_each_iteration():
    def saved_values(count):
        sizes, solver = [], ta.ADMM(max_iter=count, rtol=0)
        with torch.autograd.graph.saved_tensors_hooks(lambda t: sizes.append(t.numel()) or t, lambda t: t):
            ta.CBPDN(1, 4, 3, gradient="unrolled", solver=solver)(torch.randn(1, 9, 9))
        return sum(sizes)

    assert 0 < saved_values(45) - saved_values(5) <= 40


def test_ctrl_c_stops_every_thread_at_its_next_pause():
    rounds, interrupted = [], threading.Event()

    def endless(task):
        if threading.current_thread() is threading.main_thread():
            interrupted.set()
            signals.raise_signal(signals.SIGINT)
        interrupted.wait()
        for _ in range(10**7):
            rounds.append(task)
            yield

    with pytest.raises(KeyboardInterrupt):
        run_tasks(endless, range(8), 2)
    assert len(rounds) < 10**7


def test_pauses_in_the_backward_solve_change_no_gradient(monkeypatch):
    layer = layer_of(atoms(6, 1, 4, 4), 0.5, freeze=False, solver=ta.ADMM(backend="numba"))
    expected = torch.autograd.grad(layer(randn(2, 1, 16, 16)).sum(), layer.weight)
    monkeypatch.setattr(compiled_system, "WORK_PER_CALL", 1)
    assert torch.equal(*torch.autograd.grad(layer(randn(2, 1, 16, 16)).sum(), layer.weight), *expected)


def test_skip_init_and_the_meta_device():
    assert torch.nn.utils.skip_init(ta.BPDN, 3, 4, torch.ones(4)).weight.shape == (4, 3)
    assert torch.nn.utils.skip_init(ta.CBPDN, 1, 4, 3).weight.device.type == "cpu"
    with torch.device("meta"):
        layer = ta.BPDN(3, 4, torch.ones(4))
        assert layer(torch.ones(5, 3)).shape == (5, 4)
    with pytest.raises(ValueError, match="lmbda was made on the meta device"):
        layer.to_empty(device="cpu").reset_parameters()
    layer.load_state_dict(ta.BPDN(3, 4, torch.full((4,), 0.5)).state_dict())
    assert (layer.lmbda == 0.5).all()


@pytest.mark.parametrize(
    ("message", "kind"),
    [("Connection closed by peer", ranks.RankLost), ("Invalid scalar type", RuntimeError)],
)
def test_only_a_lost_connection_is_called_a_lost_rank(monkeypatch, message, kind):
    def fail(values):
        raise RuntimeError(message)

    monkeypatch.setattr(ranks, "world_size", lambda: 2)
    monkeypatch.setattr(torch.distributed, "get_backend", lambda: "gloo")
    monkeypatch.setattr(torch.distributed, "all_reduce", fail)
    with pytest.raises(RuntimeError) as caught:
        ranks.sum_over_ranks(torch.ones(1))
    assert caught.type is kind
