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
    layer = ta.CBPDN.from_dictionary(ta.default_dictionary(3), 0.1)
    expected = layer(ta.highpass(image.as_subclass(torch.Tensor).expand(3, -1, -1) / 255))
    assert expected.any()
    for form in (picture, image, image / 255):
        torch.testing.assert_close(ta.transforms.SparseCode(lmbda=0.1)(form), expected, atol=2e-3, rtol=0)


def test_a_grey_picture_has_the_codes_of_the_same_in_rgb():
    grey = Image.fromarray(pixels(16, 20))
    codes = ta.transforms.SparseCode()(grey)
    assert codes.any() and codes.equal(ta.transforms.SparseCode()(grey.convert("RGB")))


def test_a_stored_transform_with_both_shipped_dictionaries_keeps_its_codes():
    layers = [ta.CBPDN.from_dictionary(ta.default_dictionary(channels), 0.05) for channels in (1, 3)]
    transform = ta.transforms.SparseCode(highpass=False)
    transform.load_state_dict(torch.nn.ModuleList(layers).state_dict(prefix="layers."))
    for layer in layers:
        image = torch.rand(layer.in_channels, 12, 12) / 10
        assert transform(image).equal(layer(image))


def test_the_rest_of_a_sample_passes_through():
    layer, mask = ta.CBPDN(1, 4, 3), tv_tensors.Mask(torch.ones(8, 8))
    sample = {"image": torch.rand(1, 8, 8), "mask": mask, "label": torch.tensor(3)}
    result = v2.Compose([ta.transforms.SparseCode(layer, highpass=False)])(sample)
    assert result["mask"] is mask and result["label"] == 3
    with torch.no_grad():
        assert result["image"].equal(layer(sample["image"])) and not result["image"].requires_grad
