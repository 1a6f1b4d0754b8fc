"""The layers as citizens of PyTorch."""

import copy
import io
import sys
from pathlib import Path

import pytest
import torch
from helpers import SIGNAL_A, atoms, layer_a, layer_of, randn, record, relative_error
from torch import nn
from torch.utils.checkpoint import checkpoint

import torchadmm as ta

LAYERS = pytest.mark.parametrize(
    ("make", "size"),
    [(lambda **options: ta.BPDN(6, 9, 0.5, **options), (4, 6)),
     (lambda **options: ta.CBPDN(3, 4, 3, 0.5, **options), (2, 3, 8, 7))],
    ids=["BPDN", "CBPDN"],
)  # fmt: skip


def gradients(model, signal, call=None):
    return torch.autograd.grad((call or model)(signal).square().sum(), list(model.parameters()))


@pytest.mark.parametrize("size", [(8, 8), (9, 7), (5, 12)])
@pytest.mark.parametrize(("kernel", "stride"), [(3, 1), (3, 2), (5, 3), (1, 2)])
@pytest.mark.parametrize("mode", ["zeros", "circular"])
def test_shapes_are_those_of_conv2d(size, kernel, stride, mode):
    ours = ta.CBPDN(2, 3, kernel, 0.5, stride, mode)
    theirs = nn.Conv2d(2, 3, kernel, stride, kernel // 2, padding_mode=mode)
    for signal in (torch.randn(2, 2, *size), torch.randn(2, *size)):
        assert ours(signal).shape == theirs(signal).shape


@LAYERS
@pytest.mark.parametrize("optimiser", [torch.optim.SGD, torch.optim.AdamW])
def test_training_keeps_atoms_at_unit_norm_and_lmbda_positive(make, size, optimiser):
    layer, signal = make(learn_lmbda=True, l2=0.1), torch.randn(size)
    before, stepper = layer.dictionary.detach(), optimiser(layer.parameters(), lr=0.3)
    for _ in range(3):
        stepper.zero_grad()
        layer.solve(signal).objective.mean().backward()
        stepper.step()
    torch.testing.assert_close(layer.dictionary.flatten(1).norm(dim=1), torch.ones(len(before)))
    assert 0 < layer.lmbda < 0.5 and not torch.allclose(layer.dictionary, before)
    fresh = layer_of(layer.dictionary.detach(), layer.lmbda.detach(), l2=0.1)
    with torch.no_grad():
        assert torch.equal(layer(signal), fresh(signal))


@LAYERS
def test_copies_give_the_same_codes(make, size):
    layer, signal = make(learn_lmbda=True), torch.randn(size)
    expected, seen = layer(signal), record(layer)
    file = io.BytesIO()
    torch.save(layer.state_dict(), file)
    loaded = make(learn_lmbda=True)
    loaded(signal)
    loaded.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert torch.equal(loaded(signal), expected) and torch.equal(copy.deepcopy(layer)(signal), expected)
    assert not seen and not any(value.is_complex() for value in layer.state_dict().values())


def test_a_state_dict_keeps_atoms_that_were_given():
    given, blank = layer_of(3 * atoms(9, 6).float(), 0.5), ta.BPDN(6, 9)
    blank.load_state_dict(given.state_dict())
    assert torch.equal(blank.dictionary, given.dictionary) and blank.lmbda == 0.5


def test_a_state_dict_of_version_two():
    model = nn.ModuleList(
        [ta.BPDN(2, 2, torch.ones(2)), ta.BPDN.from_linear(nn.Linear(2, 2), learn_lmbda=True)]
    )
    model.load_state_dict(
        torch.load(Path(__file__).parents[1] / "formats" / "state_dict_v2.pt", weights_only=True)
    )
    assert model[0].lmbda.tolist() == [0.5, torch.inf]
    model[1].solver = ta.Unrolled(1, model[1].solver.rho)
    torch.testing.assert_close(
        model[1](torch.tensor([1.0, 2.0])), torch.tensor([2.0344, 7.7126]), atol=1e-4, rtol=0
    )


def test_state_dict_versions():
    stored = torch.load(Path(__file__).parents[1] / "formats" / "state_dict_v1.pt", weights_only=True)
    model = nn.ModuleList([ta.BPDN(3, 3), ta.CBPDN(1, 2, 3, learn_lmbda=True)])
    model.load_state_dict(stored)
    assert torch.equal(model[0].dictionary, 2 * torch.eye(3)) and model[0].lmbda == 0.5
    torch.testing.assert_close(
        (model[1].dictionary, model[1].lmbda), (torch.ones(2, 1, 3, 3) / 3, torch.tensor(0.25))
    )
    stored["0._extra_state"][0] = 99
    with pytest.raises(ValueError, match="version 99"):
        model.load_state_dict(stored)


@LAYERS
def test_dtype_and_device_moves(make, size):
    layer, signal = make(), torch.randn(size)
    single = layer(signal)
    double = layer.double()(signal.double())
    assert double.dtype == torch.float64 and relative_error(single.double(), double) < 1e-2
    assert layer.bfloat16()(signal.bfloat16()).dtype == torch.bfloat16
    late = make(device="meta", dtype=torch.float64).to_empty(device="cpu")
    late.reset_parameters()
    assert late.lmbda == 0.5 and late(signal.double()).any()


def test_repr_shows_what_is_not_default():
    assert repr(ta.BPDN(3, 4, l2=0.5)) == "BPDN(in_features=3, n_atoms=4, lmbda=0.1, l2=0.5)"
    assert "kernel_size=(5,), stride=(2,)" in repr(ta.CBPDN(1, 2, (5,), stride=2))


@LAYERS
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_without_gradients(backend, make, size, mode):
    layer, signal = make(solver=ta.ADMM(backend=backend)), torch.randn(size)
    with mode():
        solution = layer.solve(signal)
    assert not solution.codes.requires_grad and not solution.objective.requires_grad
    assert solution.duality_gap.isfinite().all()
    torch.testing.assert_close(solution.objective, layer.solve(signal).objective, rtol=1e-3, atol=0)


@pytest.mark.parametrize("gradient", ["implicit", "unrolled"])
def test_autocast_solves_in_float32(backend, gradient):
    model = nn.Sequential(
        nn.Conv2d(3, 4, 3), ta.CBPDN(4, 5, 3, gradient=gradient, solver=ta.ADMM(backend=backend))
    )
    signal = torch.randn(2, 3, 12, 10)
    with torch.autocast("cpu", torch.bfloat16):
        features, codes = model[0](signal), model(signal)
        assert all(gradient.isfinite().all() for gradient in gradients(model, signal))
    assert codes.dtype == torch.float32 and torch.equal(codes, model[1](features.float()))


@LAYERS
@pytest.mark.parametrize("reentrant", [False, True])
def test_checkpointing_and_in_place_successors(make, size, reentrant):
    model, signal = nn.Sequential(make(), nn.ReLU(inplace=True)), torch.randn(size, requires_grad=True)
    checkpoint(model, signal, use_reentrant=reentrant).square().sum().backward()
    torch.testing.assert_close(model[0].weight.grad, gradients(model, signal)[0])


def test_compile_matches_eager_also_at_another_size(backend):
    model = nn.Sequential(nn.Conv2d(3, 4, 3), ta.CBPDN(4, 5, 3, solver=ta.ADMM(backend=backend)), nn.Tanh())
    compiled = torch.compile(model, backend="aot_eager")
    for signal in (torch.randn(2, 3, 12, 10), torch.randn(3, 3, 9, 14)):
        torch.testing.assert_close(compiled(signal), model(signal))
        torch.testing.assert_close(gradients(model, signal, compiled), gradients(model, signal))


@LAYERS
@pytest.mark.parametrize("gradient", ["implicit", "unrolled"])
def test_func_grad(backend, gradient, make, size):
    layer, signal = make(gradient=gradient, solver=ta.ADMM(backend=backend)), torch.randn(size)
    mask = torch.rand(size) > 0.1

    def loss(weight):
        return torch.func.functional_call(layer, {"weight": weight}, (signal, None, mask)).square().sum()

    expected = gradients(layer, signal, lambda signal: layer(signal, mask=mask))[0]
    torch.testing.assert_close(torch.func.grad(loss)(layer.weight), expected)


@pytest.mark.parametrize("gradient", ["implicit", "unrolled"])
def test_func_jacrev_and_the_gradient_of_the_objective(backend, gradient):
    layer, signal = (
        layer_a(gradient=gradient, solver=ta.ADMM(rtol=1e-6, backend=backend)),
        torch.tensor(SIGNAL_A),
    )
    torch.testing.assert_close(
        torch.func.jacrev(layer)(signal), torch.diag(torch.tensor([1.0, 0, 1])), atol=1e-4, rtol=0
    )
    slope = torch.func.grad(lambda signal: layer.solve(signal).objective)(signal)
    torch.testing.assert_close(slope, torch.tensor([1, -0.5, 1]), atol=1e-4, rtol=0)


def seeded_model():
    torch.manual_seed(3)
    return nn.Sequential(nn.Conv2d(1, 2, 3), ta.CBPDN(2, 3, 3, learn_lmbda=True), ta.BPDN(6, 4)).double()


def one_rank(rank, folder):
    torch.distributed.init_process_group("gloo", f"file://{folder}/rendezvous", rank=rank, world_size=2)
    model = nn.parallel.DistributedDataParallel(seeded_model())
    for _ in range(2):
        model.zero_grad()
        model(randn(4, 1, 8, 8).chunk(2)[rank]).square().sum().backward()
    torch.save([parameter.grad for parameter in model.parameters()], folder / f"rank{rank}.pt")
    torch.distributed.destroy_process_group()


@pytest.mark.skipif(sys.platform == "win32", reason="needs gloo's file rendezvous")
@pytest.mark.slow
def test_two_ranks_give_the_gradients_of_one(tmp_path):
    torch.multiprocessing.spawn(one_rank, (tmp_path,), nprocs=2)
    expected = [gradient / 2 for gradient in gradients(seeded_model(), randn(4, 1, 8, 8))]
    for rank in range(2):
        torch.testing.assert_close(torch.load(tmp_path / f"rank{rank}.pt"), expected)
