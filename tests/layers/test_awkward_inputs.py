import numpy as np
import pytest
import torch
from helpers import CODES_A, SIGNAL_A, atoms, layer_a, layer_of, randn, relative_error

import torchadmm as ta

PROBLEMS = [((20, 10), (10,)), ((6, 1, 4, 4), (1, 14, 11)), ((6, 3, 3, 3), (3, 9, 10))]


@pytest.mark.parametrize("batch", [1, 3, 4, 5])
@pytest.mark.parametrize(("shape", "size"), PROBLEMS)
def test_each_sample_is_solved_as_if_alone(backend_and_device, batch, shape, size):
    backend, device = backend_and_device
    layer = layer_of(atoms(*shape), 0.3, solver=ta.ADMM(backend=backend, max_iter=50000)).to(device)
    signal = randn(batch, *size).to(device)
    signal[batch // 2] *= 1000
    together = layer.solve(signal)
    for i, sample in enumerate(signal):
        alone = layer.solve(sample)
        assert together.n_iter[i] == alone.n_iter
        assert relative_error(together.codes[i], alone.codes) < 1e-6


@pytest.mark.parametrize("bad", [torch.nan, torch.inf, 1e38])
@pytest.mark.parametrize("per_sample", [True, False])
def test_a_non_finite_sample_spares_its_neighbours(backend, bad, per_sample):
    signal = torch.tensor([SIGNAL_A] * 3)
    signal[1, 0] = bad
    with pytest.warns(ta.ConvergenceWarning, match="1 of 3 samples are non-finite"):
        solution = layer_a(solver=ta.ADMM(rtol=1e-5, backend=backend, per_sample=per_sample)).solve(signal)
    assert solution.status.tolist() == [ta.Status.CONVERGED, ta.Status.NON_FINITE, ta.Status.CONVERGED]
    assert solution.codes[1].isnan().all() and solution.objective[1].isnan()
    torch.testing.assert_close(solution.codes[::2], torch.tensor([CODES_A] * 2), atol=1e-3, rtol=0)
    torch.testing.assert_close(solution.objective[::2], torch.tensor([4.125] * 2))


@pytest.mark.parametrize("bad", [torch.nan, 1e30])
def test_a_non_finite_image_spares_its_neighbours(backend, bad):
    layer = layer_of(atoms(6, 1, 3, 3).float(), 0.3, solver=ta.ADMM(backend=backend))
    signal = randn(3, 1, 9, 9).float()
    expected = layer(signal)
    signal[1, 0, 2, 2] = bad
    with pytest.warns(
        ta.ConvergenceWarning, match="1 of 3 samples (are non-finite|have an optimum that float32)"
    ):
        codes = layer(signal)
    assert codes[1].isnan().all() == (bad != bad)
    torch.testing.assert_close(codes[::2], expected[::2], atol=1e-4, rtol=0)


@pytest.mark.parametrize("gradient", ["implicit", "unrolled"])
@pytest.mark.parametrize(("signal", "lmbda"), [([0.0, 0, 0], 1.0), (SIGNAL_A, 4.0)])
def test_zero_codes_take_no_iterations(backend, gradient, signal, lmbda):
    layer = layer_a(lmbda, freeze=False, gradient=gradient, solver=ta.ADMM(backend=backend))
    solution = layer.solve(torch.tensor(signal))
    solution.codes.sum().backward()
    assert not solution.codes.any() and solution.converged and solution.n_iter == 0
    assert solution.rho.isfinite() and solution.duality_gap == 0 and not layer.weight.grad.any()


@pytest.mark.parametrize(("shape", "size"), PROBLEMS)
@pytest.mark.parametrize("unit_norm", [False, True])
def test_a_zero_atom_gets_zero_codes(backend, shape, size, unit_norm):
    dictionary = atoms(*shape)
    dictionary[2] = 0
    layer = layer_of(dictionary, 0.5, freeze=False, unit_norm=unit_norm, solver=ta.ADMM(backend=backend))
    codes = layer(randn(2, *size))
    codes.sum().backward()
    assert codes.any() and not codes[:, 2].any() and layer.weight.grad.isfinite().all()


@pytest.mark.parametrize(("shape", "size"), PROBLEMS)
@pytest.mark.parametrize("first", ["torch", "numba"])
def test_a_warm_start_at_the_solution_stops_at_once(first, backend, shape, size):
    signal, dictionary = randn(3, *size), atoms(*shape)
    mask = torch.rand(signal.shape) > 0.2
    tight = ta.ADMM(rtol=1e-6, max_iter=20000, backend=first)
    cold = layer_of(dictionary, 0.3, solver=tight).solve(signal, mask=mask)
    warm = layer_of(dictionary, 0.3, solver=ta.ADMM(backend=backend)).solve(
        signal, mask=mask, init=cold.state
    )
    assert (
        warm.route[0].iterations == (6 if warm.route[0].method == "descent" else 1)
        and warm.rho.isfinite().all()
    )
    assert relative_error(warm.codes, cold.codes) < 1e-5


@pytest.mark.parametrize(("shape", "size"), PROBLEMS)
@pytest.mark.parametrize(("signal_unit", "atom_unit"), [(1e-6, 1), (1e6, 1), (1, 1e-3), (1, 1e3), (255, 37)])
def test_the_default_does_not_depend_on_units(backend, shape, size, signal_unit, atom_unit):
    dictionary, signal, solver = atoms(*shape).float(), randn(4, *size).float(), ta.ADMM(backend=backend)
    plain = layer_of(dictionary, 0.3, solver=solver).solve(signal)
    scaled = layer_of(atom_unit * dictionary, 0.3 * signal_unit * atom_unit, solver=solver).solve(
        signal_unit * signal
    )
    assert ((scaled.n_iter - plain.n_iter).abs() <= 0.1 * plain.n_iter).all()
    assert scaled.route[0].iterations == pytest.approx(plain.route[0].iterations, rel=0.1)
    assert relative_error(scaled.codes * atom_unit / signal_unit, plain.codes) < 1e-3


@pytest.mark.parametrize("rho", [1e-4, 1.0, 1e4])
@pytest.mark.parametrize("exact", [None, False])
def test_any_starting_rho_gives_the_same_codes(backend, rho, exact):
    codes = layer_a(exact=exact, solver=ta.ADMM(rho=rho, rtol=1e-5, backend=backend))(torch.tensor(SIGNAL_A))
    torch.testing.assert_close(codes, torch.tensor(CODES_A), atol=1e-3, rtol=0)


def test_equal_atoms_past_the_precision_have_an_honest_status(backend):
    dictionary, signal = atoms(12, 8).float(), randn(16, 8).float()
    optimum = layer_of(dictionary.double(), 0.2, exact=True).solve(signal.double()).objective
    layer = layer_of(
        dictionary[[0, *range(12)]],
        0.2,
        freeze=False,
        exact=False,
        solver=ta.ADMM(rtol=1e-10, backend=backend),
    )
    with pytest.warns(ta.ConvergenceWarning, match="float64"):
        solution = layer.solve(signal)
    solution.codes.sum().backward()
    assert solution.codes.dtype == torch.float32 and layer.weight.grad.isfinite().all()
    torch.testing.assert_close(solution.objective.double(), optimum, rtol=1e-5, atol=0)
    assert (
        torch.maximum(solution.primal_residual, solution.dual_residual)[solution.converged] <= 1e-10
    ).all()


def test_residuals_lost_to_rounding_are_not_called_converged(backend):
    with pytest.warns(ta.ConvergenceWarning):
        assert (
            not layer_a(1e-25, exact=False, solver=ta.ADMM(backend=backend))
            .solve(1e-25 * torch.tensor(SIGNAL_A))
            .converged
        )
    wrong = layer_a().solve(2 * torch.tensor(SIGNAL_A))
    frozen = layer_a(solver=ta.ADMM(ta.FixedPenalty(), rho=1e9, backend=backend))
    with pytest.warns(ta.ConvergenceWarning):
        assert not frozen.solve(torch.tensor(SIGNAL_A), init=wrong.state).converged


def test_strided_inputs_equal_their_copies_and_are_not_modified(backend):
    layer = layer_of(atoms(5, 3, 3, 3).transpose(2, 3), 0.3, solver=ta.ADMM(backend=backend))
    whole = randn(2, 3, 16, 8)
    for signal in (whole.transpose(2, 3), whole[:, :, ::2], whole.to(memory_format=torch.channels_last)):
        assert torch.equal(layer(signal), layer(signal.contiguous()))
    matrix = layer_of(atoms(8, 16).T, 0.3, solver=ta.ADMM(backend=backend))
    assert torch.equal(matrix(whole[0, 0, :8].T), matrix(whole[0, 0, :8].T.contiguous()))
    assert matrix(whole).shape == (2, 3, 16, 16)
    assert torch.equal(whole, randn(2, 3, 16, 8))


@pytest.mark.parametrize(("shape", "size"), PROBLEMS)
@pytest.mark.parametrize("gradient", ["implicit", "unrolled"])
def test_an_empty_batch(shape, size, gradient):
    layer = layer_of(atoms(*shape), 0.3, freeze=False, gradient=gradient)
    solution = layer.solve(randn(0, *size))
    (layer.reconstruct(solution.codes).sum() + solution.objective.sum()).backward()
    assert solution.codes.shape == (0, shape[0], *size[1:])
    assert solution.n_iter.shape == solution.duality_gap.shape == (0,)
    assert torch.equal(layer.weight.grad, torch.zeros_like(layer.weight))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: layer_a()(torch.ones(3, dtype=torch.uint8)), r"signal is torch.uint8.*float\(\) / 255"),
        (lambda: layer_a()(torch.ones(3, dtype=torch.complex128)), "signal is torch.complex128.*complex64"),
        (lambda: layer_a()(np.ones(3)), "signal is a numpy.ndarray.*as_tensor"),
        (lambda: layer_a()(torch.ones(3).double()), "signal is torch.float64 but the dictionary"),
        (lambda: layer_a()(torch.ones(3, device="meta")), "signal is on meta"),
        (lambda: ta.BPDN(8, 4)(torch.ones(4)), r"signal has shape \(4,\).*dictionary.T"),
        (lambda: ta.CBPDN(3, 4, 3)(torch.ones(2, 1, 8, 8)), r"signal has shape.*\(batch, 3, height, width\)"),
        (lambda: ta.CBPDN(1, 4, 9)(torch.ones(1, 8, 8)), "smaller than the filters' kernel_size"),
        (lambda: ta.CBPDN(1, 4, 3)(torch.ones(1, 8, 8), torch.ones(4)), r"lmbda has shape.*\(4, 1, 1\)"),
        (lambda: ta.CBPDN(1, 4, (3, 3, 3, 3)), "kernel_size is"),
        (lambda: ta.CBPDN(1, 4, 3, padding_mode="reflect"), "padding_mode is 'reflect'"),
        (lambda: ta.CBPDN(1, 4, 3, stride=2).reconstruct(torch.ones(4, 3, 3), 4), "size is"),
        (lambda: ta.CBPDN.from_dictionary(torch.eye(3), 1.0), "dictionary has shape"),
        (lambda: ta.BPDN.from_dictionary(torch.eye(3) / 0, 1.0), "dictionary holds NaN"),
        (
            lambda: ta.BPDN(3, 3, nonegative=True),
            "BPDN has no option 'nonegative'; did you mean 'nonnegative'",
        ),
        (lambda: ta.BPDN(3, 3, exact=True, gradient="unrolled"), "gradient='implicit'"),
        (lambda: layer_a(-1.0), "lmbda is -1.0; pass"),
        (lambda: layer_a(0.0), "least squares"),
        (lambda: layer_a()(torch.ones(3), torch.tensor([1, -2.0, 1])), "lmbda holds -2"),
        (lambda: layer_a()(torch.ones(3), torch.zeros(3)), "least squares"),
        (lambda: layer_a()(torch.ones(3), mask=torch.ones(3)), "mask is torch.float32; pass a boolean"),
        (lambda: layer_a().solve(torch.ones(3), init=torch.ones(3)), "init is a Tensor"),
        (
            lambda: layer_a().solve(torch.ones(3), init=layer_a().solve(torch.ones(2, 3)).state),
            "init comes from",
        ),
        (lambda: ta.ADMM(relaxation=2), "relaxation is 2"),
        (lambda: ta.ADMM(max_iter=0), "max_iter is 0"),
        (lambda: ta.ADMM(penalty=1.0), "rho="),
        (lambda: ta.ADMM(backend="cuda"), "backend is 'cuda'"),
        (lambda: ta.ResidualBalancing(mu=0.5), "mu is 0.5"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
