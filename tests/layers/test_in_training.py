"""What a user meets who takes the defaults, and the tools round a training run."""

import io
import warnings
from pathlib import Path

import accelerate
import pytest
import timm
import torch
from helpers import randn
from torch import nn
from torchvision.models import resnet18
from torchvision.models.feature_extraction import create_feature_extractor

import torchadmm as ta

FORMATS = Path(__file__).parents[1] / "formats"
FEW = ta.Unrolled(2, "auto")


def plain_model():
    return nn.Sequential(nn.Conv2d(1, 8, 5), nn.ReLU(), nn.Conv2d(8, 4, 3))


def pictures(count=2, channels=1):
    return randn(count, channels, 12, 12).float()


def reloaded(model):
    torch.save(model, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=False)


@pytest.mark.slow
def test_every_layer_of_a_pretrained_network_is_alive_with_the_defaults():
    from skimage import data

    model = ta.sparsify(timm.create_model("resnet18.a1_in1k", pretrained=True), lmbda=0.1).eval()
    photograph = torch.from_numpy(data.astronaut()[:256:2, 128:384:2]).movedim(2, 0)[None] / 64 - 2
    shares = []
    for layer in (module for module in model.modules() if isinstance(module, ta.CBPDN)):
        layer.register_forward_hook(lambda _, __, codes: shares.append(codes.count_nonzero() / codes.numel()))
    with warnings.catch_warnings(action="error"), torch.no_grad():
        model(photograph)
    assert len(shares) == 20 and min(shares) > 0.01


@pytest.mark.parametrize("version", [2, 3])
def test_a_default_solver_takes_the_rule_that_was_saved(version):
    old, new = ta.sparsify(plain_model(), solver=ta.Unrolled(2, None)), ta.sparsify(plain_model())
    state, model = old.state_dict(), reloaded(ta.sparsify(plain_model()))
    if version == 2:
        state |= {name: torch.tensor([2, 1]) for name in state if name.endswith("_extra_state")}
    model.load_state_dict(state)
    assert new[0].solver == FEW and torch.equal(model(pictures()), old(pictures()))

    again = ta.sparsify(plain_model())
    again.load_state_dict(model.state_dict())
    assert torch.equal(again(pictures()), old(pictures()))
    again.load_state_dict(new.state_dict())
    assert torch.equal(again(pictures()), new(pictures()))

    chosen, assigned = ta.sparsify(plain_model(), solver=FEW), ta.sparsify(plain_model())
    assigned[0].solver = FEW
    for model in (chosen, assigned):
        model.load_state_dict(state)
        assert model[0].solver == FEW


def test_a_state_dict_of_version_3():
    stored = torch.load(FORMATS / "state_dict_v3.pt", weights_only=True)
    model = ta.sparsify(plain_model())
    model.load_state_dict(stored["weights"])
    assert [model[0].solver.rho, model[2].solver.rho] == ["auto", None]
    torch.testing.assert_close(model(pictures()), stored["output"])


def test_a_bare_unrolled_nears_the_optimum_on_filters_that_overlap():
    filters, signal = ta.default_dictionary(), ta.highpass(pictures(channels=1))
    solvers = ta.Unrolled(8), ta.Unrolled(8, "auto"), ta.Unrolled(8, None), ta.ADMM()
    bare, auto, stored, best = (
        ta.CBPDN.from_dictionary(filters, 0.3, solver=solver).solve(signal).objective for solver in solvers
    )
    assert torch.equal(bare, auto) and (bare - best < 0.7 * (stored - best)).all()


def test_lmbda_for_gives_a_few_steps_more_codes_than_the_signal_has_values():
    layer, signal = ta.CBPDN(1, 16, 3, padding=1, solver=FEW), pictures()
    shares = layer(signal, layer.lmbda_for(signal, 16 * 144 // 4)).bool().float().mean((1, 2, 3))
    assert ((shares > 0.23) & (shares <= 0.25)).all()


def test_a_lmbda_that_would_lose_its_gradient_is_refused():
    layer, source = ta.BPDN(4, 6), nn.Parameter(torch.tensor(0.3))
    learner = ta.BPDN(4, 6, learn_lmbda=True)
    for target, value in ((layer, source), (layer, source.exp()), (learner, source.exp())):
        with pytest.raises(ValueError, match="learn_lmbda=True"):
            target.lmbda = value
    with pytest.raises(ValueError, match="learn_lmbda=True"):
        ta.BPDN(4, 6, source)
    learner.lmbda = source
    learner.lmbda = learner.lmbda / 2
    layer.lmbda = 0.1 * layer.lmbda_max(torch.ones(4))
    assert learner.lmbda.item() == pytest.approx(0.15) and layer.lmbda != 0.1


@pytest.mark.filterwarnings("ignore::torchadmm.ConvergenceWarning")
@pytest.mark.parametrize("solver", [ta.ADMM(), FEW], ids=["converged", "unrolled"])
@pytest.mark.parametrize("kind", ["lmbda_max", "lmbda_for"])
def test_a_lmbda_from_a_broken_sample_spoils_that_sample_alone(kind, solver):
    layer, signal = ta.CBPDN(1, 4, 3, solver=solver), pictures(3)

    def codes(values):
        return layer(
            values, 0.1 * layer.lmbda_max(values) if kind == "lmbda_max" else layer.lmbda_for(values, 20)
        )

    expected = codes(signal[::2])
    signal[1, 0, 3, 3] = torch.nan
    found = codes(signal)
    found[::2].sum().backward()
    assert found[1].isnan().all() and layer.weight.grad.isfinite().all()
    torch.testing.assert_close(found[::2], expected, atol=0.02, rtol=0)
    with pytest.raises(ValueError, match="lmbda holds nan"):
        layer(signal, torch.tensor([torch.nan, 1, 1]).view(3, 1, 1, 1))


def test_the_denoiser_with_a_broken_picture_under_vmap_and_in_half_precision():
    denoiser, noisy = ta.Denoiser(), 0.5 + 0.1 * pictures(3)
    expected = denoiser(noisy, 0.1)
    torch.testing.assert_close(torch.vmap(denoiser)(noisy, torch.full((3,), 0.1)), expected)
    torch.testing.assert_close(torch.vmap(denoiser, (0, None))(noisy, 0.1), expected)
    for dtype in (torch.float16, torch.bfloat16):
        torch.testing.assert_close(ta.Denoiser().to(dtype)(noisy.to(dtype), 0.0), noisy.to(dtype))
    noisy[1, 0, 3, 3] = torch.nan
    found = denoiser(noisy, 0.1)
    assert found[1].isnan().all()
    torch.testing.assert_close(found[::2], expected[::2])


def mixed_model(**options):
    off = torch.tensor([0.1, torch.inf, 0.1], device="cpu").view(3, 1, 1)
    return nn.Sequential(
        ta.sparsify(plain_model(), **options),
        ta.CBPDN(4, 3, 3, 0.01, learn_lmbda=True, solver=ta.Unrolled(2, "auto", learn=True)),
        ta.CBPDN(3, 3, 1, off / 100, unit_norm=not options),
    )


@pytest.mark.parametrize("include_buffers", [False, True])
@pytest.mark.parametrize(
    "device_map", [{"": "cpu"}, {"0": "cpu", "1": "disk", "2": "disk"}], ids=["cpu", "disk"]
)
@pytest.mark.parametrize("lmbda", [0.1, None])
def test_accelerate_loads_into_empty_weights(device_map, include_buffers, lmbda, tmp_path):
    saved = mixed_model(lmbda=lmbda, solver=ta.Unrolled(2, None)).eval()
    saved[2].weight.data *= 2
    accelerate.Accelerator().save_model(saved, tmp_path / "model")
    with accelerate.init_empty_weights(include_buffers):
        model = mixed_model().eval()
    model = accelerate.load_checkpoint_and_dispatch(
        model,
        str(tmp_path / "model"),
        device_map,
        offload_folder=tmp_path / "offloaded",
        offload_buffers=True,
    )
    assert saved(pictures()).any()
    torch.testing.assert_close(model(pictures()), saved(pictures()))
    assert model.state_dict().keys() == saved.state_dict().keys()


def test_fx_keeps_a_layer_whole():
    model = nn.Sequential(ta.sparsify(plain_model()), nn.Flatten(), ta.BPDN(144, 5, 0.001)).eval()
    assert torch.equal(torch.fx.symbolic_trace(model)(pictures()), model(pictures()))
    with pytest.raises(TypeError, match="leaf_modules"):
        torch.fx.symbolic_trace(model[2])


@pytest.mark.parametrize(
    "make", [resnet18, lambda: timm.create_model("resnet10t")], ids=["torchvision", "timm"]
)
def test_the_feature_extractor_reaches_a_layer_by_its_name(make):
    model, seen = ta.sparsify(make(), only="layer1").eval(), []
    extractor = create_feature_extractor(model, {"layer1.0.conv2": "codes"})
    model.layer1[0].conv2.register_forward_hook(lambda _, __, codes: seen.append(codes.clone()))
    model(pictures(channels=3))
    assert torch.equal(extractor(pictures(channels=3))["codes"], seen[0])


def test_fx_runs_hooks_and_a_subclasses_forward_once():
    class Doubled(ta.CBPDN):
        def forward(self, signal):
            return 2 * super().forward(signal + 1)

    model = nn.Sequential(Doubled(1, 4, 3, solver=FEW), ta.CBPDN(4, 3, 3, solver=FEW))
    model[1].register_forward_pre_hook(lambda _, inputs: 3 * inputs[0])
    model[1].register_forward_hook(lambda _, __, codes: codes + 1)
    assert torch.equal(torch.fx.symbolic_trace(model)(pictures()), model(pictures()))


class Rectifier(ta.Regularizer):
    def prox(self, v, threshold):
        return (v - threshold).relu()


@pytest.mark.parametrize("steps", [1, 3])
@pytest.mark.parametrize("options", [{}, {"nonnegative": True}, {"regularizer": Rectifier()}])
def test_the_next_layer_may_work_in_place(options, steps):
    layer = ta.CBPDN(1, 4, 3, solver=ta.Unrolled(steps), **options)
    expected = torch.autograd.grad((layer(pictures()) - 0.1).relu().sum(), layer.weight)
    found = torch.autograd.grad(layer(pictures()).add_(-0.1).relu_().sum(), layer.weight)
    assert expected[0].any() and torch.equal(*found, *expected)


def test_a_dictionary_that_would_lose_its_gradient_is_refused():
    atoms = nn.Parameter(torch.randn(6, 4))
    for given in (atoms, 2 * atoms):
        with pytest.raises(ValueError, match="detach"):
            ta.BPDN.from_dictionary(given, freeze=False)
    layer = ta.BPDN.from_dictionary(atoms)
    layer.weight = atoms
    layer(torch.randn(3, 4)).sum().backward()
    assert atoms.grad.any()
