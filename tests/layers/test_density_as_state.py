"""The λ that follows a density behaves like PyTorch's own state."""

import copy
import io
import sys
from functools import partial
from pathlib import Path

import accelerate
import pytest
import torch
from events import read_events
from helpers import randn
from pretend_gpu import pretend
from torch import nn
from torch.utils.checkpoint import CheckpointPolicy, checkpoint, create_selective_checkpoint_contexts

import torchadmm as ta

FORMATS = Path(__file__).parents[1] / "formats"
FEW = ta.Unrolled(2)


def converted(**options):
    return ta.sparsify(nn.Sequential(nn.Conv2d(2, 4, 3, padding=1)), **options)


def network(solver=FEW):
    torch.manual_seed(0)
    return nn.Sequential(converted(density=0.3), ta.CBPDN(4, 2, 3, solver=solver, density=0.2))


def batch(seed, count=4):
    return randn(count, 2, 8, 8, seed=seed).float() + seed % 3


def trained(model, calls=3):
    for seed in range(calls):
        model(batch(seed))
    return model


def assert_trains_alike(model, call, twin, seeds=(0, 1, 1)):
    """Two steps, each of which calls the model several times before its backward pass."""
    for _ in range(2):
        found = []
        for function, owner in ((call, model), (twin, twin)):
            owner.zero_grad()
            signals = [batch(seed).requires_grad_() for seed in seeds]
            sum(function(signal).square().sum() for signal in signals).backward()
            found.append([[tensor.grad for tensor in (*signals, *owner.parameters())], owner.state_dict()])
        torch.testing.assert_close(*found, rtol=1e-3, atol=1e-3)


def test_a_state_dict_or_a_whole_model_resumes_training():
    model = trained(network())
    model[1].density = 0.1
    torch.save(model, file := io.BytesIO())
    whole, loaded = torch.load(io.BytesIO(file.getvalue()), weights_only=False), network()
    loaded.load_state_dict(model.state_dict())
    assert loaded[1].density == whole[1].density == 0.1
    for seed in range(2):
        expected = model(batch(seed))
        assert torch.equal(loaded(batch(seed)), expected) and torch.equal(whole(batch(seed)), expected)


def test_a_stored_model_of_version_5():
    stored = torch.load(FORMATS / "density_v5.pt", weights_only=False)
    loaded = network().eval()
    loaded.load_state_dict(stored["weights"])
    for model in (loaded, stored["model"]):
        torch.testing.assert_close(model(batch(0)), stored["output"])


def test_a_layer_left_to_the_defaults_takes_a_checkpoints_kind_of_lmbda():
    fixed, following, model = converted(lmbda=0.3), trained(converted(density=0.2)), converted()
    for source in (fixed, following, fixed):
        model.load_state_dict(source.state_dict())
        assert torch.equal(trained(model)(batch(0)), trained(source)(batch(0)))
    following.load_state_dict(fixed.state_dict())
    assert following[0].density == 0.2 and torch.equal(following[0].weight, fixed[0].weight)


@pytest.mark.parametrize("options", [{"lmbda": 0.3}, {"density": 0.2}])
def test_accelerate_loads_either_kind(options, tmp_path):
    source = trained(converted(**options)).eval()
    torch.save(source.state_dict(), tmp_path / "weights.pt")
    with accelerate.init_empty_weights():
        model = converted().eval()
    accelerate.load_checkpoint_and_dispatch(model, str(tmp_path / "weights.pt"), device_map={"": "cpu"})
    assert torch.equal(model(batch(0)), source(batch(0))) and model[0].density == source[0].density


def keeping_convolutions(context, operation, *arguments, **options):
    is_kept = operation is torch.ops.aten.convolution.default
    return CheckpointPolicy.MUST_SAVE if is_kept else CheckpointPolicy.PREFER_RECOMPUTE


SELECTIVE = partial(create_selective_checkpoint_contexts, keeping_convolutions)
CHECKPOINTS = {
    "plain": {"use_reentrant": False},
    "reentrant": {"use_reentrant": True},
    "selective": {"use_reentrant": False, "context_fn": SELECTIVE},
}


@pytest.mark.parametrize("solver", [FEW, ta.ADMM()], ids=["unrolled", "converged"])
@pytest.mark.parametrize("kind", CHECKPOINTS)
def test_checkpointing_gives_the_same_gradients_and_state(kind, solver):
    model, twin = (nn.Sequential(*[network(solver)] * 2) for _ in range(2))  # Each layer runs twice.
    assert_trains_alike(model, partial(checkpoint, model, **CHECKPOINTS[kind]), twin)


@pytest.mark.parametrize("kind", ["plain", "reentrant"])
def test_a_checkpoint_tells_apart_calls_whose_signals_are_alike(kind):
    class ThreeViews(nn.Sequential):
        def forward(self, signal):
            return sum(i * self[0](view) for i, view in enumerate([signal, -signal, signal], 1))

    model, twin = (ThreeViews(network()) for _ in range(2))
    assert_trains_alike(model, partial(checkpoint, model, **CHECKPOINTS[kind]), twin)


def test_too_many_checkpointed_calls_before_a_backward_pass_are_refused():
    layer = ta.BPDN(4, 4, solver=ta.Unrolled(1), density=0.5)
    losses = [checkpoint(layer, torch.randn(3, 4), use_reentrant=False).sum() for _ in range(257)]
    losses[1].backward()
    with pytest.raises(RuntimeError, match="256 checkpointed calls"):
        losses[0].backward()


def compiled(function, backend="aot_eager"):
    torch.compiler.reset()
    return torch.compile(function, backend=backend, fullgraph=True)


@pytest.mark.slow
@pytest.mark.parametrize(("solver", "backend"), [(FEW, "aot_eager"), (ta.ADMM(), "inductor")])
def test_a_compiled_model_trains_alike_and_follows_a_schedule(solver, backend):
    model, twin = network(solver), network(solver)
    call = compiled(model, backend)
    assert_trains_alike(model, call, twin)
    model[1].density = twin[1].density = 0.1
    with torch.compiler.set_stance("fail_on_recompile"):
        assert_trains_alike(model, call, twin)


@pytest.mark.slow
@pytest.mark.parametrize("outermost", ["compile", "checkpoint"])
def test_compiling_goes_with_checkpointing(outermost):
    model, twin = trained(network(), 1), trained(network(), 1)
    inner = model if outermost == "compile" else compiled(model)

    def call(signal):
        return checkpoint(inner, signal, use_reentrant=False)

    if outermost == "compile":  # As with batch norm, each call needs its backward pass before the next.
        assert_trains_alike(model, compiled(call), twin, seeds=[0])
    else:
        assert_trains_alike(model, call, twin)


@pytest.mark.parametrize("training", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_an_exported_model_gives_the_same_codes(training):
    model = trained(network()).train(training)
    exported = torch.export.export(copy.deepcopy(model), (batch(0),)).module()
    for seed in range(3):
        torch.testing.assert_close(exported(batch(seed)), model(batch(seed)))


def test_training_makes_no_wait_on_a_gpu():
    with pretend() as gpu:
        model, signal = network().to(gpu.device), batch(0).to(gpu.device)
        gpu.waits.clear()
        for call in (model, model, partial(checkpoint, model, use_reentrant=False)):
            call(signal).sum().backward()
        assert not gpu.waits
        assert model[1].density_calls == 3


def one_rank(rank, folder):
    torch.distributed.init_process_group("gloo", f"file://{folder}/meeting", rank=rank, world_size=2)
    model = nn.parallel.DistributedDataParallel(trained(network(), 1))
    for step in range(4):
        model(batch(2 * step + rank)).sum().backward()
    model(batch(0, count=4 * rank)).sum().backward()
    torch.save(model.module.state_dict(), folder / f"rank{rank}.pt")
    if rank == 0:  # A model of one rank's own waits for no other.
        trained(network())
    torch.distributed.destroy_process_group()


@pytest.mark.skipif(sys.platform == "win32", reason="needs gloo's file rendezvous")
@pytest.mark.slow
def test_ranks_agree_with_each_other_and_with_one_process(tmp_path):
    torch.multiprocessing.spawn(one_rank, (tmp_path,), nprocs=2)
    first, second = (torch.load(tmp_path / f"rank{rank}.pt") for rank in range(2))
    torch.testing.assert_close(first, second, rtol=0, atol=0)
    alone = trained(network(), 1)
    for step in range(4):
        alone(torch.cat([batch(2 * step), batch(2 * step + 1)]))
    alone(batch(0))
    torch.testing.assert_close(first, alone.state_dict(), rtol=0.1, atol=0)


def test_tensorboard_has_the_share_asked_beside_the_share_got(tmp_path):
    layer = ta.CBPDN(2, 4, 3, solver=FEW, density=0.25)
    with ta.watch(layer, tmp_path):
        trained(layer)
    scalars = read_events(tmp_path)[0]
    asked, got = (list(scalars[f"CBPDN/per_call/share_{name}"].values()) for name in ("asked", "nonzero"))
    assert asked == [0.25] * 3 and got[0] == pytest.approx(0.25, rel=0.1)
