"""Convert every convolution of a pretrained ResNet-18, and fine-tune it on digits beside the original."""

import timm
import torch
import torch.nn.functional as F
from common import parse_arguments
from digits import accuracy, split_digits, train
from torch import Tensor, nn

import torchadmm as ta

# These filters are about 10 long, so a smaller rate hardly turns them.
RATE = 1e-2


def sparse_layers(model: nn.Module) -> list[ta.CBPDN]:
    return [module for module in model.modules() if isinstance(module, ta.CBPDN)]


@torch.no_grad()
def set_lmbdas(model: nn.Module, images: Tensor, share: float) -> None:
    """In one pass, so that each layer sees what the earlier ones now give."""

    def set_lmbda(layer: ta.CBPDN, inputs: tuple[Tensor]) -> None:
        count = round(share * layer.solve(inputs[0][0]).codes.numel())
        layer.lmbda = layer.lmbda_for(inputs[0], count).median()

    hooks = [layer.register_forward_pre_hook(set_lmbda) for layer in sparse_layers(model)]
    model.train()(images)
    for hook in hooks:
        hook.remove()


@torch.no_grad()
def nonzero_share(model: nn.Module, images: Tensor) -> float:
    """Of all layers' codes. These layers have no bias, so their outputs have the codes' zeros."""
    outputs = []
    hooks = [
        layer.register_forward_hook(lambda _, __, output: outputs.append(output.flatten() != 0))
        for layer in sparse_layers(model)
    ]
    model(images)
    for hook in hooks:
        hook.remove()
    return float(torch.cat(outputs).float().mean())


def main() -> None:
    arguments = parse_arguments(__doc__)
    quick = arguments.quick
    parts = split_digits(100, 20) if quick else split_digits(2000, 1000)
    training, testing = ((F.interpolate(images, 64, mode="bilinear"), labels) for images, labels in parts)
    plain = timm.create_model("resnet18.a1_in1k", pretrained=True, num_classes=10, in_chans=1).eval()

    same = ta.sparsify(plain, lmbda=1e-9, solver=ta.Unrolled(steps=1))
    with torch.no_grad():
        difference = (same(testing[0][:20]) - plain(testing[0][:20])).abs().max()
    print(f"With one step and λ near zero, the logits differ by at most {difference:.1e}")

    models = {
        "ResNet-18": plain,
        "With 20 sparse coding layers, at λ = 0.01": ta.sparsify(plain, lmbda=0.01),
        "With λ set for a quarter of the codes": (quarter := ta.sparsify(plain)),
    }
    set_lmbdas(quarter, training[0][:16], 0.25)
    for name, model in models.items():
        torch.manual_seed(arguments.seed)
        train(model, training, 1 if quick else 2, RATE)
        share = "" if model is plain else f", with {nonzero_share(model, testing[0][:100]):.0%} non-zero"
        print(f"{name}: {accuracy(model, testing):.1f}% after fine-tuning{share}", flush=True)


if __name__ == "__main__":
    main()
