"""The public interface on the pretend GPU, beside the CPU's results."""

import copy
import warnings
from unittest.mock import patch

import numpy as np
import pytest
import torch
from helpers import atoms, layer_of, randn, relative_error
from PIL import Image
from pretend_gpu import pretend

import torchadmm as ta
from torchadmm.cli import check, main
from torchadmm.model.geometry import CONVOLVE

IMPATIENT = ta.ADMM(rtol=1e-13, max_iter=100)
TORCH = ta.ADMM(backend="torch")
SHAPES = {"dense": ((12, 8), (8,)), "conv": ((4, 2, 3, 3), (2, 7, 8))}
TERMS = {
    "lasso": {},
    "elastic": {"l2": 0.1, "nonnegative": True},
    "groups": {"regularizer": ta.GroupL1(2)},
    "ball": {"regularizer": ta.L1Ball(1.5)},
    "firm": {"regularizer": ta.Firm(30.0)},
    "huber": {"loss": ta.HuberLoss(0.8)},
    "absolute": {"loss": ta.AbsoluteLoss(), "l2": 0.5},
    "bound": {"loss": ta.NoiseBound(0.6)},
}
SOLVERS = {
    "default": {"solver": TORCH},
    "count": {"solver": ta.ADMM(rtol=0, max_iter=6, backend="torch"), "gradient": "unrolled"},
    "unrolled": {"solver": ta.Unrolled(3, learn=True)},
}


def passes(layer, signal, device="cpu", backward=True, **given):
    """The codes, and the gradients of the signal and of every parameter that has one."""
    layer, signal = copy.deepcopy(layer).to(device), signal.detach().to(device).requires_grad_(backward)
    codes = layer(signal, **{name: value.to(device) for name, value in given.items()})
    assert codes.device.type == torch.device(device).type
    if backward:
        (codes - 0.5).abs().square().sum().backward()
    found = [codes, signal.grad, *(parameter.grad for parameter in layer.parameters())]
    return [tensor.detach().cpu() for tensor in found if tensor is not None]


def assert_agrees(layer, signal, tolerance=0.02, gpu=None, **given):
    expected = passes(layer, signal, **given)
    with pretend(**gpu or {}) as device:
        found = passes(layer, signal, device.device, **given)
    for ours, theirs in zip(found, expected, strict=True):
        assert (ours - theirs).norm() <= tolerance * theirs.norm() + 1e-6


def problem(kind, dtype=torch.float32, lmbda=0.4, **options):
    shape, size = SHAPES[kind]
    layer = layer_of(atoms(*shape, dtype=dtype), lmbda, freeze=False, **options)
    return layer, randn(2, *size, dtype=dtype)


@pytest.mark.parametrize("solver", ["count", "unrolled", pytest.param("default", marks=pytest.mark.slow)])
@pytest.mark.parametrize("term", TERMS)
def test_every_term_and_solver(term, solver):
    kind = "dense" if solver == "default" and term not in ("lasso", "groups") else "conv"
    assert_agrees(*problem(kind, **TERMS[term], **SOLVERS[solver]))


@pytest.mark.parametrize("kind", SHAPES)
@pytest.mark.parametrize("given", ["mask", "weights", "lmbda"])
@pytest.mark.slow
def test_masks_weights_and_a_tensor_lmbda(kind, given):
    layer, signal = problem(kind, solver=TORCH, learn_lmbda=given != "lmbda")
    noise = randn(*signal.shape, seed=3).float()
    value = {"mask": noise > -0.7, "weights": 0.5 + noise.abs(), "lmbda": torch.tensor(0.3)}[given]
    assert_agrees(layer, signal, **{given: value})


@pytest.mark.parametrize(
    "options",
    [{"stride": 2}, {"padding": 1}, {"background": 3.0, "exact": False}, {"dilation": 2, "padding": "same"}],
    ids=str,
)
@pytest.mark.slow
def test_geometries_and_a_background(options):
    assert_agrees(*problem("conv", solver=TORCH, **options))


@pytest.mark.slow
def test_complex_values():
    assert_agrees(layer_of(atoms(12, 8) + 1j * atoms(12, 8, seed=2), 0.5, freeze=False), randn(2, 8) + 0j)


@pytest.mark.parametrize(
    ("finish", "dictionary", "size", "options"),
    [
        ("active-set", (12, 8), (8,), {"exact": True}),
        ("newton", (4, 1, 3, 3), (1, 64, 64), {"exact": True}),
        (
            "newton",
            (4, 1, 3),
            (1, 20),
            {"loss": ta.AbsoluteLoss(), "solver": ta.ADMM(rtol=1e-9, max_iter=100)},
        ),
    ],
)
@pytest.mark.slow
def test_every_finish_that_an_accelerator_runs(finish, dictionary, size, options):
    layer, signal = layer_of(atoms(*dictionary), 0.8, **options), randn(1, *size)
    with warnings.catch_warnings(action="ignore"):
        expected = layer(signal)
        with pretend() as gpu:
            solution = layer.to(gpu.device).solve(signal.to(gpu.device))
            assert finish in [stage.method for stage in solution.route] and "Route" in solution.report()
            assert relative_error(solution.codes.cpu(), expected) < 1e-8


@pytest.mark.parametrize("kind", SHAPES)
@pytest.mark.parametrize("term", ["lasso", "huber"])
@pytest.mark.slow
def test_a_device_without_float64_or_factorisations(kind, term):
    assert_agrees(*problem(kind, solver=TORCH, **TERMS[term]), tolerance=0.05, gpu={"mps": True})


@pytest.mark.parametrize("kind", SHAPES)
def test_tf32_changes_no_solve_and_stays_inherited(kind):
    layer, signal = problem(kind, solver=TORCH, **({"padding": 0} if kind == "conv" else {}))
    torch.backends.cuda.matmul.fp32_precision = "none"  # Inherited, as in a new process.
    with pretend() as gpu:
        expected = passes(layer, signal, gpu.device)
    with torch.backends.flags(fp32_precision="tf32"), pretend(tf32=True) as gpu:
        rounded = signal.flatten(1).to(gpu.device)
        assert not torch.allclose((rounded @ rounded.T).cpu(), signal.flatten(1) @ signal.flatten(1).T)
        assert all(map(torch.equal, passes(layer, signal, gpu.device), expected))
    with torch.backends.flags(fp32_precision="ieee"):
        assert torch.backends.cuda.matmul.fp32_precision == "ieee"


def test_the_older_tf32_flag_can_be_read_during_a_solve():
    layer, signal = problem("dense")
    seen = set()
    layer.register_iteration_hook(lambda _: seen.add(torch.backends.cudnn.allow_tf32))
    with torch.autocast("cpu"):  # A plain solve on a CPU has no need to touch the flag.
        layer(signal)
    assert seen == {False} and torch.backends.cudnn.allow_tf32


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize("solver", [TORCH, ta.Unrolled(2)], ids=["admm", "unrolled"])
def test_cudas_autocast_with_groups(dtype, solver):
    layer, signal = (
        layer_of(atoms(4, 1, 3, 3).float(), 0.3, groups=2, solver=solver),
        randn(2, 2, 7, 7).float(),
    )
    expected = layer(signal)
    with pretend(cuda=True) as gpu, torch.autocast("cuda", dtype), torch.no_grad():
        assert relative_error(layer.to(gpu.device)(signal.to(gpu.device)).cpu().float(), expected) < 0.03


@pytest.mark.parametrize("options", [{}, {"loss": ta.HuberLoss(0.8)}], ids=["lasso", "huber"])
def test_deterministic_mode(options):
    uneven = atoms(12, 8) * torch.logspace(-1, 1, 12)[:, None]
    torch.use_deterministic_algorithms(True)
    try:
        assert_agrees(layer_of(uneven, torch.linspace(0.3, 0.6, 12).double(), **options), randn(2, 8))
    finally:
        torch.use_deterministic_algorithms(False)


def test_a_negative_lmbda_that_was_not_checked_ends_as_non_finite():
    for solver in (TORCH, ta.Unrolled(2)):
        layer, signal = problem("dense", solver=solver)
        with pretend() as gpu, warnings.catch_warnings(action="ignore"):
            lmbda = torch.tensor([[0.3], [-0.3]]).to(gpu.device)
            solution = layer.to(gpu.device).solve(signal.to(gpu.device), lmbda)
            assert (solution.status == ta.Status.NON_FINITE).tolist() == [False, True]
            assert solution.codes.isnan().all(1).tolist() == [False, True]


def test_eigenvectors_that_are_not_orthonormal_are_found_again(monkeypatch):
    layer, signal = problem("conv", solver=TORCH)
    eigh, expected = torch.linalg.eigh, layer(signal)

    def faulty(matrices):
        values, vectors = eigh(matrices)
        return values, vectors if matrices.device.type == "cpu" else 1.3 * vectors

    monkeypatch.setattr(torch.linalg, "eigh", faulty)
    with pretend() as gpu:
        assert relative_error(layer.to(gpu.device)(signal.to(gpu.device)).cpu(), expected) < 0.01


@pytest.mark.parametrize("kind", SHAPES)
def test_learning_and_monitoring(kind, tmp_path):
    layer, signals = problem(kind)[0], randn(16, *SHAPES[kind][1]).float()
    settings = {"steps": 3, "batch_size": 4, "progress": False}
    expected = ta.learn_dictionary(copy.deepcopy(layer), signals, **settings)
    with pretend() as gpu:
        layer, history = layer.to(gpu.device), ta.History()
        found = ta.learn_dictionary(
            layer, signals, log_dir=tmp_path, checkpoint=tmp_path / "c.npz", **settings
        )
        with ta.watch(layer, tmp_path), layer.register_iteration_hook(history):
            layer(signals[:2].to(gpu.device))
    assert found == pytest.approx(expected, rel=0.03) and len(history.summaries) == 1


def test_denoising():
    noisy = 0.5 + 0.1 * randn(1, 24, 24).float()
    with pretend() as gpu:
        found = ta.denoise(noisy.to(gpu.device)).cpu()
    assert relative_error(found, ta.denoise(noisy)) < 1e-4


@pytest.mark.slow
def test_the_commands_and_a_default_device(tmp_path):
    pixels = np.random.default_rng(0).normal(128, 9, (24, 24)).astype(np.uint8)
    Image.fromarray(pixels).save(picture := tmp_path / "a.png")
    main(["encode", str(picture), "--out", str(tmp_path / "cpu"), "--psnr", "30"])
    with pretend() as gpu:
        there = ["--device", str(gpu.device)]
        assert not main(["encode", str(picture), "--out", str(tmp_path / "gpu"), *there])
        assert not main(["denoise", str(picture), "--out", str(tmp_path / "clean"), *there])
        assert not main(["learn", str(picture), "--out", str(tmp_path / "d.npz"), "--steps", "2", *there])
        with torch.device(gpu.device):
            coded = [ta.load_codes(tmp_path / name / "a.png.npz") for name in ("cpu", "gpu")]
            layer = ta.CBPDN(1, 2, 3)
            with ta.watch(layer, tmp_path / "logs"):
                assert layer.solve(torch.ones(1, 6, 6)).converged.item()
    assert relative_error(coded[0].reconstruct(), coded[1].reconstruct()) < 0.1


def test_a_frozen_unrolled_layer_is_lean():
    layer = ta.CBPDN.from_conv(torch.nn.Conv2d(8, 8, 3, padding=1)).requires_grad_(False)
    with pretend() as gpu:
        layer, signal = layer.to(gpu.device), torch.randn(2, 8, 8, 8).to(gpu.device)
        expected = layer(signal).cpu()
        gpu.reset()
        layer(signal)
        assert gpu.ops["convolution"] == 3 and gpu.ops.total() <= 40 and gpu.waits.total() <= 1
        gpu.reset()
        with patch("torch.cuda.is_current_stream_capturing", return_value=True):
            captured = layer(signal)
        assert gpu.waits.total() == 0 and torch.equal(captured.cpu(), expected)


@pytest.mark.parametrize(("channels", "most"), [(1, 18), (3, 20)])
def test_an_iteration_is_lean(channels, most):
    counts = []
    with pretend() as gpu:
        filters, signal = (
            t.float().to(gpu.device) for t in (atoms(16, channels, 5, 5), randn(2, channels, 16, 16))
        )
        for max_iter in (20, 80):
            layer = layer_of(filters, 0.01, solver=ta.ADMM(rtol=1e-9, max_iter=max_iter, on_failure="ignore"))
            gpu.reset()
            layer(signal)
            counts.append(gpu.ops.total())
    assert 10 < (counts[1] - counts[0]) / 60 <= most


def test_the_operators_that_wait_stay_out_of_cuda_graphs():
    assert torch.Tag.cudagraph_unsafe in torch.ops.torchadmm.solve.default.tags


@pytest.mark.slow
def test_check_passes_on_a_sound_device(capsys):
    with pretend() as gpu:
        assert main(["check", "--device", str(gpu.device)]) == 0
    on_device, on_kernels = capsys.readouterr().out.split("The CPU's kernels")
    assert "All 14 checks" in on_kernels
    assert all(method in on_device for method in ("admm", "active-set", ", newton", "omp"))
    assert all(method in on_kernels for method in ("admm", "active-set", "descent"))


def test_check_fails_on_a_faulty_device(capsys, monkeypatch):
    conv2d, (first, *_, last) = torch.nn.functional.conv2d, check._cases()
    monkeypatch.setattr(check, "_cases", lambda: [first, last])
    monkeypatch.setattr(check, "_kernel_cases", list)
    monkeypatch.setitem(CONVOLVE, 2, lambda x, *a: conv2d(x, *a) * (1.1 - 0.1 * x.is_cpu))
    with pretend() as gpu:
        assert main(["check", "--device", str(gpu.device)]) == 1
    printed = capsys.readouterr().out
    assert printed.count("MISMATCH") == 1 and "1 of 2" in printed and torch.__version__ in printed


def test_check_names_a_missing_device(capsys):
    assert main(["check", "--device", "cuda:99"]) == 1
    assert "--device cuda:99 cannot be used" in capsys.readouterr().err
