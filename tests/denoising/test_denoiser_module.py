"""The shipped denoiser as a module, alone and inside DeepInverse's solvers."""

import pytest
import torch
from helpers import randn

import torchadmm as ta
from torchadmm.images.samples import photograph


def psnr(found, clean):
    return -10 * (found - clean).square().mean().log10().item()


@pytest.mark.parametrize("channels", [1, 3])
def test_it_gives_what_denoise_gives_at_any_size(channels):
    clean = photograph("astronaut", colour=channels == 3, shrink=4)[None, :, :75, :61]
    noisy = clean + 0.1 * torch.randn(clean.shape)
    denoiser = ta.Denoiser(channels)
    assert psnr(denoiser(noisy, 0.1), ta.denoise(noisy, 0.1)) > 80 and psnr(denoiser(noisy, 0.1), clean) > 26
    assert denoiser(noisy[0, :, :1, :3], 0.1).shape == (channels, 1, 3)
    assert psnr(denoiser(clean, 0.0), clean) > psnr(denoiser(clean, 0.05), clean) + 3


def test_gradients_reach_the_pictures_and_sigma_and_the_weights_once_thawed():
    denoiser = ta.Denoiser().double()
    pictures, sigma = (0.5 + 0.1 * randn(2, 1, 9, 10)).requires_grad_(), torch.tensor([0.05, 0.1]).double()
    assert torch.autograd.gradcheck(denoiser, (pictures, sigma.requires_grad_()), fast_mode=True, eps=1e-8)
    assert not any(parameter.requires_grad for parameter in denoiser.parameters())
    denoiser.requires_grad_()(pictures, 0.05).square().sum().backward()
    assert denoiser.cascade.noise.weight.grad.any() and not ta.Denoiser().cascade.noise.weight.requires_grad


@pytest.mark.slow
def test_in_deepinverses_solvers():
    import deepinv

    clean = photograph("camera", shrink=8)[None]
    physics = deepinv.physics.Inpainting(
        clean.shape[1:], 0.6, noise_model=deepinv.physics.GaussianNoise(0.03)
    )
    measured, terms = (
        physics(clean),
        {"data_fidelity": deepinv.optim.L2(), "prior": deepinv.optim.PnP(ta.Denoiser())},
    )
    settings = {"params_algo": {"stepsize": 1.0, "g_param": 0.15}, "max_iter": 30}
    solver = deepinv.optim.optim_builder("PGD", **terms, **settings)
    assert psnr(solver(measured, physics), clean) > psnr(measured, clean) + 8
    settings |= {"max_iter": 3, "trainable_params": ["stepsize", "g_param"]}
    unfolded = deepinv.unfolded.unfolded_builder("HQS", **terms, **settings)
    (unfolded(measured, physics) - clean).square().mean().backward()
    trained = [parameter for parameter in unfolded.parameters() if parameter.requires_grad]
    assert len(trained) == 2 and all(parameter.grad.any() for parameter in trained)
