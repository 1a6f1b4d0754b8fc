"""Solves whose results a release has fixed. Run this file to record those that have no file yet."""

from pathlib import Path

import numpy as np
import torch
from helpers import atoms, layer_of, randn
from torch import nn

import torchadmm as ta

FORMATS = Path(__file__).parent / "formats"
SOLVES = {
    "lasso": ((20, 10), (10,), {}),
    "tall, uneven atoms": ((6, 15), (15,), {"uneven": True, "l2": 0.1}),
    "masked lasso": ((20, 10), (10,), {"masked": True, "nonnegative": True}),
    "grey": ((6, 1, 4, 4), (1, 10, 9), {"uneven": True, "l2": 0.2}),
    "colour, stride": ((8, 3, 3, 3), (3, 9, 8), {"stride": 2, "padding_mode": "zeros", "masked": True}),
    "wide": ((24, 24, 3, 3), (24, 4, 4), {"padding_mode": "zeros"}),
    "1-D, paper's rule": ((4, 2, 5), (2, 30), {"penalty": ta.ResidualBalancing(xi="paper", settle=False)}),
}


def fixed_count_solve(name, gradient, backend):
    """The codes, and the gradients of the signal, the dictionary and λ."""
    shape, size, options = SOLVES[name]
    options, dictionary, signal = dict(options), atoms(*shape), randn(2, *size)
    per_atom = (-1,) + (1,) * (len(shape) - 1)
    lmbda = torch.tensor(0.8, dtype=torch.float64)
    if options.pop("uneven", False):
        dictionary = dictionary * torch.logspace(-1, 1, len(dictionary), dtype=torch.float64).view(per_atom)
        lmbda = lmbda * torch.logspace(1, -1, len(dictionary), dtype=torch.float64).view(per_atom[:-1])
    mask = randn(2, *size, seed=5) > -0.7 if options.pop("masked", False) else None
    penalty = options.pop("penalty", ta.ResidualBalancing())
    solver = ta.ADMM(penalty, max_iter=23, rtol=0, backend=backend, on_failure="ignore")
    layer = layer_of(dictionary, 1.0, freeze=False, gradient=gradient, solver=solver, **options)
    inputs = (signal.requires_grad_(), layer.weight, lmbda.requires_grad_())
    codes = layer(signal, lmbda, mask)
    return [codes.detach(), *torch.autograd.grad(codes, inputs, randn(*codes.shape, seed=7))]


def model_input():
    return randn(2, 1, 8, 8, dtype=torch.float32)


def record():
    if not (FORMATS / "fixed_counts.npz").exists():
        arrays = {
            f"{name}/{gradient}/{i}": value.numpy()
            for name in SOLVES
            for gradient in ("implicit", "unrolled")
            for i, value in enumerate(fixed_count_solve(name, gradient, "torch"))
        }
        np.savez_compressed(FORMATS / "fixed_counts.npz", **arrays)
    if not (FORMATS / "model_v1.pt").exists():
        torch.manual_seed(0)
        few = {"max_iter": 12, "rtol": 0}
        model = nn.Sequential(
            ta.CBPDN(1, 4, 3, 0.3, learn_lmbda=True, gradient="unrolled", solver=ta.ADMM(**few)),
            ta.CBPDN(4, 3, 3, 0.1, 2, "zeros", l2=0.1, solver=ta.ADMM(ta.SpectralRadius(), **few)),
            nn.Flatten(),
            ta.BPDN(48, 9, torch.full((9,), 0.02), solver=ta.ADMM(ta.FixedPenalty(), rho=0.5, **few)),
            ta.BPDN(9, 12, 0.01, exact=True),
            ta.BPDN(12, 5, 0.01, solver=ta.ADMM(rtol=1e-5)),
        )
        with torch.no_grad():
            stored = {"output": model(model_input()), "state": model[0].solve(model_input()).state}
        torch.save({"model": model, **stored}, FORMATS / "model_v1.pt")


if __name__ == "__main__":
    record()
