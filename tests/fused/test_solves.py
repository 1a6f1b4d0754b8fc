"""Whole solves and their gradients on the Triton kernels, and what takes the torch path instead."""

import pytest
import torch
from helpers import atoms, layer_of, randn, relative_error
from triton_cases import DEVICE, launches, random_case, seeds

import torchadmm as ta

TRITON = ta.ADMM(backend="triton")


def optimum_of(case):
    return case.to("cpu", torch.float64).solve("torch", options={"exact": True}, max_iter=5000)


@pytest.mark.parametrize("seed", seeds(1, 8))
def test_the_objective_is_within_rtol(seed):
    case = random_case(200 + seed)
    found, best = case.solve("triton"), optimum_of(case).objective
    assert found.backend == "triton" and found.converged.all()
    assert (found.objective.cpu() <= best * 1.001).all() and (found.objective.cpu() >= best * 0.99999).all()


def gradients(case, backend, **options):
    signal, lmbda = (values.clone().requires_grad_() for values in (case.signal, case.lmbda))
    layer = case.layer(backend, {"freeze": False} | options)
    codes = layer(signal, lmbda, case.mask)
    slope = randn(*codes.shape, seed=7).to(codes)
    return [g.cpu().double() for g in torch.autograd.grad(codes, (signal, layer.weight, lmbda), slope)]


@pytest.mark.parametrize("seed", seeds(1, 4))
def test_gradients_are_as_near_the_optimums_as_the_torch_paths(seed):
    case = random_case(304 + seed)
    expected = gradients(case.to("cpu", torch.float64), "torch", exact=True)
    pairs = zip(gradients(case, "triton"), gradients(case, "torch"), expected, strict=True)
    for found, plain, best in pairs:
        assert relative_error(found, best) <= max(relative_error(plain, best), 1e-3)


@pytest.mark.slow
def test_the_backward_pass_of_a_picture_runs_on_the_kernels():
    case = random_case(0, shape=(8, 1, 5, 5), size=(40, 40), stride=1, padding_mode="circular", l2=0.0)
    case = case._replace(signal=case.signal[:1], lmbda=torch.tensor(1.5, device=DEVICE), mask=None)
    expected = gradients(case.to("cpu", torch.float64), "torch", exact=True)
    layer = case.layer("triton", {"freeze": False})
    codes = layer(case.signal, case.lmbda)
    with launches() as names:
        codes.backward(randn(*codes.shape, seed=7).to(codes))
    assert set(names) == {"synthesize_listed", "analyze_listed", "update_search"}
    assert relative_error(layer.weight.grad.cpu(), expected[1]) < 1e-3


@pytest.mark.parametrize("shape", [(24, 12), pytest.param((5, 1, 4), marks=pytest.mark.slow)])
def test_a_bad_sample_and_a_blank_one_leave_the_others_alone(shape):
    size = (12,) if len(shape) == 2 else (1, 30)
    layer = layer_of(
        atoms(*shape).float().to(DEVICE), 0.5, solver=ta.ADMM(backend="triton", on_failure="ignore")
    )
    signal = randn(5, *size).float().to(DEVICE)
    expected = layer(signal[2:])
    signal[0, ..., 3], signal[1] = torch.nan, 0.0
    solution = layer.solve(signal)
    assert solution.status.tolist() == [ta.Status.NON_FINITE] + 4 * [ta.Status.CONVERGED]
    assert solution.codes[0].isnan().all() and not solution.codes[1].any()
    assert relative_error(solution.codes[2:], expected) < 1e-3


@pytest.mark.parametrize(
    ("dtype", "options", "given", "reason"),
    [
        (torch.float64, {}, {}, "float32 alone"),
        (torch.float32, {"loss": ta.HuberLoss(1.0)}, {}, "the real lasso alone"),
        (torch.float32, {}, {"weights": torch.linspace(1, 2, 8)}, "no weights but a mask"),
    ],
)
def test_the_route_says_why_a_solve_is_on_torch(dtype, options, given, reason):
    layer = layer_of(atoms(12, 8).to(DEVICE, dtype), 0.5, solver=TRITON, **options)
    solution = layer.solve(randn(2, 8).to(DEVICE, dtype), **{k: v.to(DEVICE) for k, v in given.items()})
    assert solution.backend == "torch" and solution.converged.all() and reason in solution.route[0].reason


def test_shapes_can_be_found_without_values():
    layer = ta.CBPDN(1, 4, 3, solver=TRITON, device="meta")
    assert layer(torch.empty(2, 1, 8, 8, device="meta")).shape == (2, 4, 8, 8)


def test_a_cpu_needs_the_interpreter(monkeypatch):
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    with pytest.raises(ValueError, match=r"backend is 'triton', which runs on CUDA.*TRITON_INTERPRET=1"):
        ta.BPDN(4, 8, solver=TRITON)(torch.ones(4))


def test_auto_leaves_a_cpu_to_numba_in_the_interpreter_too():
    assert ta.BPDN(4, 8).solve(torch.ones(4)).backend == "numba"
