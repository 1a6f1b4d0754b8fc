"""Fill in a photograph of which half the pixels are missing, with a masked CBPDN."""

import torch
from common import parse_arguments, photograph, psnr, save_pictures
from skimage.restoration import inpaint_biharmonic
from torch import Tensor

import torchadmm as ta


def smooth_part(image: Tensor, observed: Tensor) -> Tensor:
    """A local mean of the observed pixels."""
    known, weights = image * observed, observed.float()
    return (known - ta.highpass(known)) / (weights - ta.highpass(weights))


def main() -> None:
    arguments = parse_arguments(__doc__)
    layer = ta.CBPDN.from_dictionary(ta.default_dictionary(channels=1), 0.01, padding_mode="zeros")
    rows = []
    for name in ("camera", "astronaut"):
        clean = photograph(name, shrink=8 if arguments.quick else 2)
        observed = torch.rand_like(clean) < 0.5
        damaged = clean * observed
        smooth = smooth_part(damaged, observed)
        filled = smooth + layer.reconstruct(layer(damaged - smooth, mask=observed))
        results = {
            "half missing": damaged,
            "local mean": torch.where(observed, damaged, smooth),
            "biharmonic": torch.from_numpy(inpaint_biharmonic(damaged[0].numpy(), ~observed[0].numpy()))[
                None
            ],
            "CBPDN": torch.where(observed, damaged, filled),
        }
        titled = {f"{method} {psnr(image, clean):.2f} dB": image for method, image in results.items()}
        print(f"{name}: {', '.join(titled)}")
        rows.append(titled)
    save_pictures(arguments.out / "inpainting.png", rows)


if __name__ == "__main__":
    main()
