"""The solver `Unrolled`."""

import copy

import pytest
import torch
from events import read_events
from helpers import CODES_A, SIGNAL_A, atoms, layer_a, layer_of, matrix_of, randn, record, relative_error
from torch.autograd import gradcheck, gradgradcheck
from torch.func import functional_call

import torchadmm as ta
from torchadmm.model.norm import gram_norm

PROBLEMS = pytest.mark.parametrize(("shape", "size"), [((7, 5), (5,)), ((3, 2, 3, 2), (2, 4, 5))])


def test_the_closed_form():
    torch.testing.assert_close(layer_a(solver=ta.Unrolled(60))(torch.tensor(SIGNAL_A)), torch.tensor(CODES_A))


@PROBLEMS
@pytest.mark.parametrize("options", [{}, {"nonnegative": True}, {"l2": 0.3}])
def test_many_steps_reach_admms_optimum_whatever_the_atoms_units(shape, size, options):
    lengths = torch.logspace(-2, 2, shape[0], dtype=torch.float64).view(-1, *[1] * (len(shape) - 1))
    dictionary, signal, mask = atoms(*shape) * lengths, randn(3, *size), torch.rand(3, *size) > 0.2
    lmbda = 0.3 * lengths[:, 0]
    expected = layer_of(dictionary, lmbda, exact=True, **options).solve(signal, mask=mask)
    solution = layer_of(dictionary, lmbda, solver=ta.Unrolled(600), **options).solve(signal, mask=mask)
    torch.testing.assert_close(solution.objective, expected.objective)
    assert (
        (solution.n_iter == 600).all() and not solution.converged.any() and solution.duality_gap.max() < 1e-4
    )


def awkward_filters():
    time = torch.arange(9.0)
    wave = torch.cos(0.9 * time[:, None] + 1.3 * time) * torch.hann_window(9, False)
    yield wave[None, None], 1
    yield torch.ones(8, 3, 5, 5) + 0.1 * randn(8, 3, 5, 5), 2
    yield torch.tensor([[1.0, -1], [-1, 1]])[None, None], 1
    for seed, shape in enumerate([(4, 1, 7, 7), (40, 26, 3, 3), (50, 2, 1, 1), (2, 9, 3, 3), (16, 3, 4, 4)]):
        yield atoms(*shape, seed=seed), 1 + seed % 2


@pytest.mark.parametrize(("filters", "stride"), list(awkward_filters()))
def test_the_norm_estimate_is_near_the_true_norm(filters, stride):
    layer = layer_of(filters.double(), 0.1, stride=stride)
    side = {1: 24, 2: 10, 3: 16}.get(filters.shape[1], 6)
    true = torch.linalg.matrix_norm(matrix_of(layer, (filters.shape[1], side, side)), 2) ** 2
    assert 0.9 < gram_norm(layer.dictionary, layer._geometry) / true < 1.25


@PROBLEMS
@pytest.mark.parametrize("options", [{}, {"nonnegative": True, "unit_norm": True}, {"l2": 0.3}])
def test_first_second_and_forward_derivatives(shape, size, options):
    layer = layer_of(atoms(*shape), 0.2, solver=ta.Unrolled(3, learn=True), **options)
    names, mask = [name for name, _ in layer.named_parameters()], torch.rand(2, *size) > 0.2

    def codes(signal, lmbda, *parameters):
        return functional_call(layer, dict(zip(names, parameters, strict=True)), (signal, lmbda, mask))

    values = (randn(2, *size), torch.tensor(0.2, dtype=torch.float64), *layer.parameters())
    inputs = [value.detach().clone().requires_grad_() for value in values]
    assert codes(*inputs).any()
    assert gradcheck(codes, inputs, fast_mode=True, check_forward_ad=True)
    assert gradgradcheck(codes, inputs, fast_mode=True)


@PROBLEMS
def test_learned_steps_train_and_live_in_the_state_dict(shape, size):
    layer, signal = layer_of(atoms(*shape), 0.3, solver=ta.Unrolled(2, learn=True)), randn(64, *size)
    untrained = layer_of(atoms(*shape), 0.3, solver=ta.Unrolled(2))
    torch.testing.assert_close(layer(signal), untrained(signal))
    blank, optimiser = copy.deepcopy(layer), torch.optim.Adam(layer.learned_steps.parameters(), 0.05)
    for _ in range(40):
        optimiser.zero_grad()
        layer.solve(signal).objective.mean().backward()
        optimiser.step()
    assert layer.solve(signal).objective.mean() < 0.99 * untrained.solve(signal).objective.mean()
    blank.load_state_dict(layer.state_dict())
    assert torch.equal(blank(signal), layer(signal))
    layer.solver = ta.Unrolled(3, learn=True)
    assert torch.equal(layer.learned_steps.log_rho[:2], blank.learned_steps.log_rho) and layer(signal).any()


def test_hooks_and_tensorboard_see_each_step_and_change_nothing(tmp_path):
    layer, signal = ta.CBPDN(2, 5, 3, padding=1, solver=ta.Unrolled(30)), torch.randn(3, 2, 8, 8)
    expected, seen, history = layer(signal), record(layer), ta.History(objective=True)
    layer.register_iteration_hook(history)
    with ta.watch(layer, tmp_path):
        assert torch.equal(layer(signal), expected)
    assert [progress.iteration for progress in seen] == list(range(1, 31))
    assert (seen[-1].dual_residual < 0.1 * seen[1].dual_residual).all()
    assert history.curves[0]["objective/median"][-1] == pytest.approx(
        layer.solve(signal).objective.median().item()
    )
    assert len(read_events(tmp_path)[0]["CBPDN/log10/primal/median"]) == 30


def test_a_non_finite_sample_is_called_so_and_spares_the_others():
    layer, signal = ta.CBPDN(1, 3, 3, solver=ta.Unrolled(3)), torch.randn(2, 1, 6, 6)
    expected = layer(signal)
    signal[0, 0, 0, 0] = torch.nan
    solution = layer.solve(signal)
    assert solution.status.tolist() == [ta.Status.NON_FINITE, ta.Status.MAX_ITER]
    assert torch.equal(solution.codes[1], expected[1])


@PROBLEMS
def test_bfloat16_autocast(shape, size):
    layer, signal = (
        layer_of(atoms(*shape).float(), 0.2, freeze=False, solver=ta.Unrolled(3, learn=True)),
        torch.randn(9, *size),
    )
    with torch.autocast("cpu", torch.bfloat16):
        codes = layer(signal)
        assert layer.solve(signal).objective.isfinite().all()
    codes.float().square().sum().backward()
    assert codes.dtype == torch.bfloat16 and relative_error(codes.float(), layer(signal)) < 0.03
    assert all(parameter.grad.isfinite().all() for parameter in layer.parameters())


def test_an_edit_through_data_is_seen():
    layer, signal = layer_of(atoms(6, 2, 3, 3), 0.2, solver=ta.Unrolled(5)), randn(2, 2, 7, 7)
    layer(signal)
    layer.weight.data[:] = layer.weight[0] + 0.1 * layer.weight
    assert torch.equal(layer(signal), layer_of(layer.weight, 0.2, solver=layer.solver)(signal))


@pytest.mark.parametrize(
    ("call", "message"),
    [(lambda: ta.Unrolled(0), "steps is 0"), (lambda: ta.Unrolled(2, rho=-1), "rho is -1"),
     (lambda: ta.BPDN(3, 3, exact=True, solver=ta.Unrolled(2)), "not Unrolled")],
)  # fmt: skip
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
