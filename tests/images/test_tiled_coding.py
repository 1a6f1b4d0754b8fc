"""Pictures coded in tiles, against one solve of the whole."""

import pytest
import torch
import torch.nn.functional as F
from helpers import atoms

import torchadmm as ta
from torchadmm.images import windowed
from torchadmm.images.samples import photograph
from torchadmm.images.synthesis import synthesize
from torchadmm.images.windowed import code_picture


def objective(result, pixels, lmbda):
    return float(
        (result.reconstruction - pixels).square().sum() / 2 + lmbda * result.codes.values().abs().sum()
    )


@pytest.mark.parametrize("size", [(1, 1), (3, 40), (70, 53)])
@pytest.mark.parametrize(
    ("channels", "filters"), [(1, (4, 1, 5, 4)), (3, (4, 1, 3, 3)), (3, (6, 3, 2, 5)), (1, (6, 3, 4, 4))]
)
def test_the_codes_give_the_reconstruction_by_a_plain_convolution(monkeypatch, size, channels, filters):
    monkeypatch.setattr(windowed, "WINDOW_CODES", filters[0] * 50**2)
    dictionary, pixels = atoms(*filters, dtype=torch.float32), torch.rand(channels, *size)
    result = code_picture(ta.CBPDN.from_dictionary(dictionary, 0.1, solver=ta.ADMM(rtol=0.02)), pixels)
    detail = F.conv_transpose2d(
        result.codes.to_dense(), dictionary, padding=[k - 1 for k in filters[2:]]
    ).flatten(0, 1)
    expected = result.smooth + (detail if len(detail) == channels else detail.mean(0))
    torch.testing.assert_close(result.reconstruction, expected)
    torch.testing.assert_close(synthesize(result.codes, dictionary, result.smooth), expected)


def test_tiles_leave_no_seams(monkeypatch):
    layer = ta.CBPDN.from_dictionary(ta.default_dictionary(), 0.05, solver=ta.ADMM(backend="numba"))
    pixels = photograph("astronaut", shrink=2)[:, :160, 40:200]
    whole = code_picture(layer, pixels)
    monkeypatch.setattr(windowed, "WINDOW_CODES", 64 * 80**2)
    tiled = code_picture(layer, pixels)
    assert tiled.converged
    assert objective(tiled, pixels, 0.05) == pytest.approx(objective(whole, pixels, 0.05), rel=0.01)
    errors = [(result.reconstruction - pixels).square() for result in (tiled, whole)]
    for axis in (1, 2):
        assert (errors[0].mean(axis) / errors[1].mean(axis)).max() < 1.15


def test_opposite_edges_do_not_meet():
    pixels = torch.full((1, 48, 64), 0.5)
    pixels[:, :, :6] = torch.rand(48, 6)
    result = code_picture(ta.CBPDN.from_dictionary(ta.default_dictionary(), 0.05), pixels)
    assert 0 < result.codes.indices()[3].max() < 32
    assert (result.reconstruction - pixels)[..., -8:].abs().max() < 1e-3
