"""Layers inside models as people build them, beside the modules that they replace."""

import copy
import warnings
from functools import partial

import pytest
import torch
import torch.nn.functional as F
from helpers import atoms, randn, relative_error
from torch import nn
from torch.utils.checkpoint import CheckpointPolicy, checkpoint, create_selective_checkpoint_contexts
from torch.utils.data import DataLoader, TensorDataset

import torchadmm as ta

ONE_STEP = {"lmbda": 0.0, "solver": ta.Unrolled(1)}
learn = partial(ta.learn_dictionary, steps=12, batch_size=16, progress=False)


class Tied(nn.Module):
    def __init__(self):
        super().__init__()
        self.encoder = nn.Conv2d(2, 5, 3, padding=1)

    def forward(self, x):
        return F.conv_transpose2d(self.encoder(x).relu(), self.encoder.weight, padding=1)


def test_a_parent_that_reads_the_weight_gets_the_originals():
    model, x = Tied(), torch.randn(2, 2, 8, 8)
    assert relative_error(ta.sparsify(model, **ONE_STEP)(x), model(x)) < 1e-5


def test_fusing_a_batch_norm():
    conv, norm, x = nn.Conv2d(2, 5, 3).eval(), nn.BatchNorm2d(5), torch.randn(4, 2, 8, 8)
    norm(3 * conv(x) + 1)
    norm.weight.data = torch.tensor([0.5, -2.0, 1.0, 3.0, -0.1])
    fused = nn.utils.fuse_conv_bn_eval(ta.CBPDN.from_conv(conv, **ONE_STEP), norm.eval())
    assert relative_error(fused(x), norm(conv(x))) < 1e-5


@pytest.mark.parametrize("padded", [False, True])
def test_a_transformers_fast_path_does_not_skip_the_layer(padded):
    block = nn.TransformerEncoderLayer(8, 2, 16, dropout=0, batch_first=True)
    block.linear1 = ta.BPDN.from_linear(block.linear1, 0.3)
    model, x = nn.TransformerEncoder(block, 1).eval(), torch.randn(2, 5, 8)
    hidden = torch.arange(5) >= torch.tensor([[5], [3 if padded else 5]])
    expected = model(x, src_key_padding_mask=hidden if padded else None)
    with torch.no_grad():
        found = model(x, src_key_padding_mask=hidden if padded else None)
    assert relative_error(found[~hidden], expected[~hidden]) < 1e-5
    with pytest.raises(TypeError, match="out_proj"):
        ta.BPDN.from_linear(block.self_attn.out_proj)


def test_a_convolution_of_zeros_learns():
    conv, x = nn.Conv2d(2, 3, 3, bias=False), torch.randn(8, 2, 8, 8)
    target = conv(x).detach()
    nn.init.zeros_(conv.weight)
    layer = ta.CBPDN.from_conv(conv, 0.001)
    assert not layer(x).any()
    optimiser = torch.optim.Adam(layer.parameters(), 0.02)
    for _ in range(60):
        optimiser.zero_grad()
        F.mse_loss(layer(x), target).backward()
        optimiser.step()
    assert relative_error(layer(x), target) < 0.3


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize(
    "wrap",
    [nn.utils.weight_norm, nn.utils.parametrizations.weight_norm, nn.utils.parametrizations.spectral_norm],
)
def test_what_was_trainable_stays_so(wrap):
    model, x = (
        nn.Sequential(wrap(nn.Conv2d(2, 3, 3)), wrap(nn.Conv2d(3, 3, 1))).eval(),
        torch.randn(1, 2, 6, 6),
    )
    with torch.no_grad():
        sparse = ta.sparsify(model, only="0", **ONE_STEP)
    assert all(p.requires_grad for p in sparse.parameters()) and relative_error(sparse(x), model(x)) < 1e-5


def test_shared_parameters_stay_shared():
    model = nn.Sequential(*(nn.Conv2d(3, 3, 3, padding=1) for _ in range(3)))
    model[1].weight = model[2].weight = model[0].weight
    sparse = ta.sparsify(model, only=["0", "1"])
    assert sparse[0].weight is sparse[1].weight is sparse[2].weight is not model[0].weight


@pytest.mark.parametrize("frozen", [False, True])
@pytest.mark.parametrize("saved", ["convolution", "all"])
@pytest.mark.parametrize("solver", [ta.Unrolled(3), ta.ADMM()], ids=["unrolled", "admm"])
def test_selective_checkpointing(solver, saved, frozen):
    def policy(context, operation, *arguments, **keywords):
        keeps = saved == "all" or saved in str(operation)
        return CheckpointPolicy.MUST_SAVE if keeps else CheckpointPolicy.PREFER_RECOMPUTE

    layer = ta.CBPDN(2, 4, 3, 0.3, padding=1, solver=solver).requires_grad_(not frozen)
    x, contexts = (
        torch.randn(2, 2, 6, 6, requires_grad=True),
        partial(create_selective_checkpoint_contexts, policy),
    )
    (found,) = torch.autograd.grad(
        checkpoint(layer, x, use_reentrant=False, context_fn=contexts).square().sum(), x
    )
    assert relative_error(found, *torch.autograd.grad(layer(x).square().sum(), x)) < 1e-5


def test_selective_checkpointing_of_a_frozen_layers_first_call_and_second():
    layer, x = ta.BPDN(6, 9, 0.3).requires_grad_(False), torch.randn(3, 6, requires_grad=True)
    layer.unit_norm = False
    contexts = partial(create_selective_checkpoint_contexts, lambda *_, **__: CheckpointPolicy.MUST_SAVE)
    found = [
        torch.autograd.grad(checkpoint(layer, x, use_reentrant=False, context_fn=contexts).sum(), x)[0]
        for _ in range(2)
    ]
    (expected,) = torch.autograd.grad(layer(x).sum(), x)
    assert max(relative_error(gradient, expected) for gradient in found) < 1e-5


@pytest.mark.parametrize(("kernel", "padding"), [(3, 1), (1, 0), (7, 3)])
def test_a_strided_layer_exports_with_any_height_and_width(kernel, padding):
    layer = ta.CBPDN.from_conv(nn.Conv2d(2, 4, kernel, 2, padding))
    sizes = {2: torch.export.Dim("height", min=8, max=512), 3: torch.export.Dim("width", min=8, max=512)}
    graph = torch.export.export(layer, (torch.randn(2, 2, 12, 16),), dynamic_shapes=(sizes,)).module()
    for size in ((12, 16), (9, 20), (31, 11)):
        assert relative_error(graph(x := torch.randn(2, 2, *size)), layer(x)) < 1e-5


def test_fully_shard_with_a_learned_lmbda(tmp_path):
    from torch.distributed.device_mesh import init_device_mesh
    from torch.distributed.fsdp import fully_shard

    layer, x = ta.BPDN(4, 6, 0.2, learn_lmbda=True), torch.randn(3, 4)
    torch.distributed.init_process_group("gloo", f"file://{tmp_path}/store", world_size=1, rank=0)
    try:
        sharded = fully_shard(copy.deepcopy(layer), mesh=init_device_mesh("cpu", (1,)))
        for each in (layer, sharded):
            each(x).square().sum().backward()
        assert torch.allclose(sharded.log_lmbda.grad.full_tensor(), layer.log_lmbda.grad)
    finally:
        torch.distributed.destroy_process_group()


@pytest.mark.parametrize("learned", [False, True])
def test_an_average_of_models_keeps_an_infinite_lmbda(learned):
    layer = ta.BPDN(3, 3, torch.tensor([0.1, torch.inf, 0.2]), learn_lmbda=learned)
    rule = torch.optim.swa_utils.get_ema_multi_avg_fn(0.9)
    average = torch.optim.swa_utils.AveragedModel(layer, multi_avg_fn=rule, use_buffers=True)
    for _ in range(3):
        average.update_parameters(layer)
    assert torch.allclose(average.module.lmbda, layer.lmbda) and average.module.lmbda[1] == torch.inf


def test_learning_is_the_same_at_any_scale():
    signals, learned = (randn(64, 10).relu() @ atoms(10, 8)).float(), []
    for scale in (1.0, 2.0**-43):
        learn(layer := ta.BPDN(8, 10, 0.2 * scale), scale * signals)
        learned.append(layer.dictionary)
    assert relative_error(*learned) < 0.02


def test_a_short_signal_may_stand_anywhere():
    signals = [randn(1, 40, seed=seed).float() for seed in range(8)]
    short = signals[0][:, :6]
    first, last = (learn(ta.CBPDN(1, 2, (4,)), given) for given in ([short, *signals], [*signals, short]))
    assert sum(first) == pytest.approx(sum(last), rel=0.15)


def test_learning_from_a_loader():
    signals = randn(64, 8).float()
    loader = DataLoader(TensorDataset(signals, torch.zeros(64)), 8, shuffle=True)
    with warnings.catch_warnings(action="error"):
        assert learn(ta.BPDN(8, 10), loader) == pytest.approx(learn(ta.BPDN(8, 10), signals))
