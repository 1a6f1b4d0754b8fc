"""Convert every convolution of a pretrained ResNet-18, and fine-tune it on digits beside the original."""

import timm
import torch
import torch.nn.functional as F
from common import parse_arguments
from digits import accuracy, split_digits, train

import torchadmm as ta

# These filters are about 10 long, so a smaller rate hardly turns them.
RATE = 1e-2


def main() -> None:
    arguments = parse_arguments(__doc__)
    quick = arguments.quick
    parts = split_digits(100, 20) if quick else split_digits(2000, 1000)
    training, testing = ((F.interpolate(images, 64, mode="bilinear"), labels) for images, labels in parts)
    plain = timm.create_model("resnet18.a1_in1k", pretrained=True, num_classes=10, in_chans=1).eval()

    same = ta.sparsify(plain, lmbda=1e-9, solver=ta.Unrolled(steps=1, rho="auto"))
    with torch.no_grad():
        difference = (same(testing[0][:20]) - plain(testing[0][:20])).abs().max()
    print(f"With one step and λ near zero, the logits differ by at most {difference:.1e}")

    sparse = ta.sparsify(plain, lmbda=0.01, solver=ta.Unrolled(steps=2, rho="auto"))
    for name, model in (("ResNet-18", plain), ("ResNet-18 with 20 sparse coding layers", sparse)):
        torch.manual_seed(arguments.seed)
        train(model, training, 1 if quick else 2, RATE)
        print(f"{name}: {accuracy(model, testing):.1f}% after fine-tuning", flush=True)


if __name__ == "__main__":
    main()
