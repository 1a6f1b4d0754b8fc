import pytest
import standard_problems
import torch
from helpers import SIGNAL_A, atoms, layer_a, layer_of, optimality_violation, randn, relative_error
from torch.autograd import gradcheck
from torch.func import functional_call

import torchadmm as ta
from torchadmm.model import slices

MODES = ["implicit", "unrolled"]
MATRIX, CONV = ((7, 5), (5,)), ((2, 2, 3, 2), (2, 4, 5))
OPTIONS = [{}, {"nonnegative": True}, {"l2": 0.3}, {"mask": True}, {"unit_norm": True}, {"lmbda": "atom"},
           {"lmbda": "sample"}, {"lmbda": "code"}]  # fmt: skip
CASES = [(*problem, options) for problem in (MATRIX, CONV) for options in OPTIONS] + [
    ((3, 5), (5,), {}),
    (*CONV, {"padding_mode": "zeros", "lmbda": "code"}),
    (*CONV, {"stride": 2}),
    ((3, 1, 4), (1, 9), {"stride": 2, "padding_mode": "zeros", "mask": True}),
    ((2, 1, 2, 2, 2), (1, 3, 2, 3), {}),
]


@pytest.mark.parametrize(("shape", "size", "options"), CASES, ids=str)
@pytest.mark.parametrize("gradient", MODES)
def test_gradcheck(backend, gradient, shape, size, options):
    options = dict(options)
    masked, varying = options.pop("mask", False), options.pop("lmbda", None)
    solver = ta.ADMM(rtol=1e-12, max_iter=20000, backend=backend)
    if gradient == "unrolled":
        solver = ta.ADMM(Zigzag(), rho=0.7, rtol=0, max_iter=6, backend=backend)
    layer = layer_of(atoms(*shape), 0.4, gradient=gradient, solver=solver, **options)
    signal = randn(2, *size)
    codes_shape = layer(signal).shape
    ones = (1,) * (len(codes_shape) - 2)
    lmbda_shape = {None: (), "atom": (shape[0], *ones), "sample": (2, 1, *ones), "code": codes_shape}[varying]
    lmbda = 0.4 + 0.2 * torch.rand(lmbda_shape, dtype=torch.float64)
    mask = torch.rand(signal.shape) > 0.2 if masked else None

    def codes(signal, dictionary, lmbda):
        return functional_call(layer, {"weight": dictionary}, (signal, lmbda, mask))

    inputs = [values.requires_grad_() for values in (signal, atoms(*shape), lmbda)]
    assert codes(*inputs).any()
    assert gradcheck(codes, inputs, fast_mode=True)


class Zigzag(ta.PenaltyPolicy):
    """Changes ρ without looking at the data, so that finite differences see the same sequence."""

    def update(self, progress):
        return progress.rho * (1.6 if progress.iteration % 2 else 0.8)


@pytest.mark.parametrize(("shape", "size"), [MATRIX, CONV])
def test_unrolled_follows_early_stops_warm_starts_and_blocks(monkeypatch, backend, shape, size):
    monkeypatch.setattr(slices, "CPU_BLOCK_SIZE", 4)
    solver = ta.ADMM(ta.FixedPenalty(), rho=0.7, rtol=0.01, backend=backend, check_every=1)
    layer, signal = layer_of(atoms(*shape), 0.4, gradient="unrolled", solver=solver), randn(4, *size)
    init = layer.solve(signal.flip(0)).state
    assert len(layer.solve(signal, init=init).n_iter.unique()) > 1

    def codes(signal, dictionary):
        del layer.weight
        layer.weight = dictionary
        return layer.solve(signal, init=init).codes

    assert gradcheck(codes, (signal.requires_grad_(), atoms(*shape).requires_grad_()), fast_mode=True)


@pytest.mark.parametrize("copies", [1, 4])
@pytest.mark.parametrize("gradient", MODES)
def test_the_closed_form_gradients(backend_and_device, gradient, copies):
    backend, device = backend_and_device
    layer = layer_a(freeze=False, gradient=gradient, solver=ta.ADMM(rtol=1e-6, backend=backend)).to(device)
    signal = torch.tensor([SIGNAL_A] * copies, device=device, requires_grad=True)
    lmbda = torch.tensor(1.0, device=device, requires_grad=True)
    layer(signal, lmbda).sum().backward()
    dictionary = copies * torch.tensor([[-1, -0.5, -1], [0, 0, 0], [0, -0.5, 0]])
    expected = (torch.tensor([[1.0, 0, 1]] * copies), torch.tensor(-2.0 * copies), dictionary)
    torch.testing.assert_close(
        (signal.grad, lmbda.grad, layer.dictionary.grad), expected, atol=1e-3, rtol=0, check_device=False
    )


@pytest.mark.parametrize(("shape", "size"), [MATRIX, CONV])
@pytest.mark.parametrize("exact", [False, True])
def test_a_learned_lmbda_passes_gradcheck(shape, size, exact):
    solver = ta.ADMM() if exact else ta.ADMM(rtol=1e-12, max_iter=20000)
    layer, signal = (
        layer_of(atoms(*shape), 0.4, learn_lmbda=True, exact=exact, solver=solver),
        randn(2, *size),
    )
    assert gradcheck(
        lambda log, weight: functional_call(layer, {"log_lmbda": log, "weight": weight}, signal),
        (layer.log_lmbda, atoms(*shape).requires_grad_()),
        fast_mode=True,
    )


@pytest.mark.parametrize(("shape", "size"), [MATRIX, CONV])
def test_the_objective_is_differentiable_with_no_linear_solve(monkeypatch, shape, size):
    monkeypatch.delattr("torchadmm.gradients.function.support_gradients")
    layer = layer_of(atoms(*shape), 0.4, l2=0.1, solver=ta.ADMM(rtol=1e-11, max_iter=20000))
    mask = torch.rand(2, *size) > 0.2

    def optimum(signal, dictionary, lmbda):
        del layer.weight
        layer.weight = dictionary
        return layer.solve(signal, lmbda, mask).objective

    inputs = (randn(2, *size), atoms(*shape), torch.tensor(0.4, dtype=torch.float64))
    assert gradcheck(optimum, [values.requires_grad_() for values in inputs], fast_mode=True)


@pytest.mark.parametrize("gradient", MODES)
@pytest.mark.parametrize("output", ["codes", "objective"])
def test_a_second_derivative_is_refused(gradient, output):
    signal = torch.tensor(SIGNAL_A, requires_grad=True)
    value = getattr(layer_a(gradient=gradient).solve(signal), output).sum()
    (first,) = torch.autograd.grad(value, signal, create_graph=True)
    with pytest.raises(RuntimeError, match="first derivatives only"):
        first.sum().backward()


@pytest.mark.parametrize(("shape", "size"), [MATRIX, CONV])
def test_a_singular_support_gives_finite_gradients_and_says_so(backend, shape, size):
    dictionary = atoms(*shape).float().repeat_interleave(2, 0)
    layer = layer_of(dictionary, 0.3, freeze=False, exact=False, solver=ta.ADMM(backend=backend))
    codes = layer(randn(3, *size).float())
    with pytest.warns(ta.ConvergenceWarning, match="backward solve.*singular"):
        codes[:, ::2].sum().backward()
    assert layer.weight.grad.abs().max() < 1e6


def test_the_backward_solve_has_its_own_limits(backend):
    solver = ta.ADMM(backend=backend, on_failure="raise")
    layer = layer_of(
        atoms(4, 1, 3, 3), 0.5, freeze=False, backward_max_iter=2, backward_rtol=1e-6, solver=solver
    )
    with pytest.raises(ta.ConvergenceError, match="backward_rtol=1e-06"):
        layer(randn(1, 9, 9)).sum().backward()


@pytest.mark.parametrize(("shape", "size"), [MATRIX, CONV])
@pytest.mark.parametrize("gradient", MODES)
def test_a_non_finite_sample_adds_nothing_to_gradients(backend, gradient, shape, size):
    solver = ta.ADMM(backend=backend, on_failure="ignore")
    layer, signal = (
        layer_of(atoms(*shape), 0.4, freeze=False, gradient=gradient, solver=solver),
        randn(3, *size),
    )
    signal[1] = torch.nan
    together, alone = layer.solve(signal), layer.solve(signal[::2])
    torch.testing.assert_close(
        torch.autograd.grad(together.codes[::2].sum() + together.objective[::2].sum(), layer.weight),
        torch.autograd.grad(alone.codes.sum() + alone.objective.sum(), layer.weight),
    )


@pytest.mark.parametrize(("shape", "size"), [((40, 15), (15,)), ((6, 2, 3, 3), (2, 9, 8))])
def test_the_exact_finish_meets_the_optimality_conditions(backend, shape, size):
    layer, signal = (
        layer_of(atoms(*shape), 0.3, exact=True, solver=ta.ADMM(rtol=3e-2, backend=backend)),
        randn(5, *size),
    )
    solution = layer.solve(signal)
    assert optimality_violation(layer, signal, solution.codes) < 1e-8
    assert solution.converged.all() and solution.duality_gap.max() < 1e-7


@pytest.mark.parametrize(
    "options", [{"nonnegative": True}, {"l2": 0.2, "stride": 2}, {"padding_mode": "zeros"}]
)
def test_the_exact_finish_handles_every_variant(options):
    signal, mask = randn(2, 2, 7, 8), torch.rand(7, 8) > 0.3
    exact = layer_of(atoms(5, 2, 3, 3), 0.3, exact=True, **options)
    tight = layer_of(
        atoms(5, 2, 3, 3), 0.3, exact=False, solver=ta.ADMM(rtol=1e-10, max_iter=50000), **options
    )
    solution = exact.solve(signal, mask=mask)
    assert relative_error(solution.codes, tight(signal, mask=mask)) < 1e-6
    assert tight.solve(signal, mask=mask, init=solution.state).n_iter.max() < 100


@pytest.mark.parametrize("lmbda", [0.1, 0.01])
def test_exact_gradients_on_a_photograph_are_within_one_percent(lmbda):
    filters, images = standard_problems.conv_pair()
    crop = images[:1, :, 64:112, 96:144]

    def gradient(dtype, **options):
        layer = layer_of(filters.to(dtype), lmbda, freeze=False, **options)
        codes = layer(crop.to(dtype))
        return torch.autograd.grad((codes * randn(*codes.shape, dtype=dtype)).sum(), layer.weight)[0].double()

    tight = ta.ADMM(rtol=1e-9, max_iter=200000, backend="numba")
    reference = gradient(torch.float64, solver=tight, backward_max_iter=50000)
    assert relative_error(gradient(torch.float32, exact=True), reference) < 0.01
