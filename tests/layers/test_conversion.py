"""`from_conv`, `from_linear` and `sparsify`."""

import pytest
import torch
from convolutions import random_convolution
from helpers import relative_error
from torch import nn

import torchadmm as ta

ONE_STEP = {"lmbda": 1e-12, "solver": ta.Unrolled(1)}


@pytest.mark.filterwarnings("ignore:Using padding='same'")
@pytest.mark.parametrize("seed", range(16))
def test_one_step_gives_what_the_convolution_gave(seed):
    conv, signal = random_convolution(seed)
    conv.bias = nn.Parameter(torch.randn(conv.out_channels, dtype=torch.float64))
    torch.testing.assert_close(ta.CBPDN.from_conv(conv, **ONE_STEP)(signal), conv(signal))


def test_filters_of_any_length_carry_over_and_train():
    conv, signal = nn.Conv2d(3, 5, 3, bias=False), torch.randn(2, 3, 8, 8)
    conv.weight.data *= torch.tensor([0, 1e-25, 1e-15, 1, 16]).view(-1, 1, 1, 1)
    torch.testing.assert_close(
        ta.CBPDN.from_conv(conv, **ONE_STEP)(signal).double(),
        conv.double()(signal.double()),
        rtol=1e-2,
        atol=0,
    )
    layer = ta.CBPDN.from_conv(conv.float())
    layer(signal).square().sum().backward()
    assert layer.solver == ta.Unrolled(2, "auto") and all(p.grad.isfinite().all() for p in layer.parameters())


@pytest.mark.parametrize("solver", [ta.Unrolled(4), ta.ADMM()])
def test_more_steps_keep_the_size_of_the_output(solver):
    conv, signal = nn.Conv2d(4, 8, 3, padding=1), torch.randn(2, 4, 12, 12)
    assert 0.6 < ta.CBPDN.from_conv(conv, 0.01, solver=solver)(signal).norm() / conv(signal).norm() < 1.3


def test_one_step_gives_what_the_linear_layer_gave():
    linear, signal = nn.Linear(6, 9).eval().requires_grad_(False), torch.randn(2, 3, 6)
    layer = ta.BPDN.from_linear(linear, **ONE_STEP)
    torch.testing.assert_close(layer(signal), linear(signal))
    assert not layer.training and not any(parameter.requires_grad for parameter in layer.parameters())


def test_a_pretrained_resnet_keeps_its_logits():
    timm = pytest.importorskip("timm")
    try:
        model = timm.create_model("resnet18.a1_in1k", pretrained=True).eval()
    except OSError as error:
        pytest.skip(f"the weights cannot be downloaded: {error}")
    converted, images = ta.sparsify(model, 1e-9, solver=ta.Unrolled(1)), torch.randn(2, 3, 96, 96)
    assert not any(isinstance(module, nn.Conv2d) for module in converted.modules())
    assert relative_error(converted(images), model(images)) < 1e-5


def small_model():
    shared = nn.Conv2d(2, 2, 1)
    return nn.Sequential(nn.Conv2d(1, 2, 3), nn.Sequential(shared, nn.ReLU(), shared), nn.Conv2d(2, 3, 3))


@pytest.mark.parametrize(
    ("only", "expected"),
    [(None, ["0", "1.0", "2"]), ("0", ["0"]), (["1", "2"], ["1.0", "2"]), ("*.0", ["1.0"]),
     (lambda name, conv: conv.kernel_size == (3, 3), ["0", "2"]), (lambda name: name == "2", ["2"])],
)  # fmt: skip
def test_only_picks_and_the_model_is_left_alone(only, expected):
    model, signal = small_model(), torch.randn(1, 9, 9)
    converted = ta.sparsify(model, only=only, **ONE_STEP)
    assert [name for name, module in converted.named_modules() if isinstance(module, ta.CBPDN)] == expected
    assert converted[1][0] is converted[1][2] and isinstance(model[0], nn.Conv2d)
    torch.testing.assert_close(converted(signal), model(signal))
    again = ta.sparsify(small_model(), only=only, **ONE_STEP)
    again.load_state_dict(converted.state_dict())
    assert torch.equal(again(signal), converted(signal))


class Scaled(nn.Conv2d):
    def forward(self, signal):
        return 2 * super().forward(signal)


@pytest.mark.parametrize(
    ("make", "cause"),
    [(lambda: nn.Conv2d(1, 1, 3, padding_mode="reflect"), "reflect"),
     (lambda: nn.ConvTranspose2d(1, 1, 3), "Transpose"),
     (lambda: nn.LazyConv2d(1, 3), "no weights yet"), (lambda: Scaled(1, 1, 3), "forward pass of its own"),
     (lambda: nn.utils.spectral_norm(nn.Conv2d(1, 1, 3)), "hooks")],
)  # fmt: skip
def test_what_cannot_be_converted_is_refused_by_name(make, cause):
    with pytest.raises((TypeError, ValueError), match=f"cannot convert block.1: .*{cause}"):
        ta.sparsify(nn.ModuleDict({"block": nn.Sequential(nn.Conv2d(1, 1, 1), make())}))


def test_a_name_that_picks_nothing_is_refused():
    with pytest.raises(ValueError, match="'conv9', which picks no convolution"):
        ta.sparsify(small_model(), only="conv9")
