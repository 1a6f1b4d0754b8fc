"""The torchvision transform."""

import pytest
import torch
from pictures import pixels
from PIL import Image
from torchvision import tv_tensors
from torchvision.transforms import v2

import torchadmm as ta


@pytest.mark.parametrize("colour", [False, True])
def test_every_form_of_a_picture_gives_the_layers_codes(colour):
    picture = Image.fromarray(pixels(16, 20, colour))
    image = v2.functional.to_image(picture)
    layer = ta.CBPDN.from_dictionary(ta.default_dictionary(len(image)), 0.1)
    expected = layer(ta.highpass(image.as_subclass(torch.Tensor) / 255))
    assert expected.any()
    for form in (picture, image, image / 255):
        torch.testing.assert_close(ta.transforms.SparseCode(lmbda=0.1)(form), expected, atol=2e-3, rtol=0)


def test_the_rest_of_a_sample_passes_through():
    layer, mask = ta.CBPDN(1, 4, 3), tv_tensors.Mask(torch.ones(8, 8))
    sample = {"image": torch.rand(1, 8, 8), "mask": mask, "label": torch.tensor(3)}
    result = v2.Compose([ta.transforms.SparseCode(layer, highpass=False)])(sample)
    assert result["mask"] is mask and result["label"] == 3
    assert result["image"].equal(layer(sample["image"])) and not result["image"].requires_grad
