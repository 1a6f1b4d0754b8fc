"""The models that `tests/formats/` holds, as the programs that saved them built them."""

from pathlib import Path

import torch
from helpers import randn
from torch import nn

import torchadmm as ta

FORMATS = Path(__file__).parents[1] / "formats"


def unrolled_model(**rho):
    learned = ta.Unrolled(4, learn=True, **rho)
    return nn.Sequential(
        ta.CBPDN(1, 8, 3, 0.05, padding=1, solver=ta.Unrolled(3, **rho)),
        ta.CBPDN(8, 4, 3, 0.01, stride=2, regularizer=ta.GroupL1(2), solver=learned),
        nn.Flatten(),
        ta.BPDN(64, 12, 0.01, solver=ta.Unrolled(2, **rho)),
    )


def converted_model():
    torch.manual_seed(0)
    plain = nn.Sequential(nn.Conv2d(1, 4, 3, padding=1), nn.ReLU(), nn.Conv2d(4, 4, 3, 2, groups=2))
    model = ta.sparsify(plain, 0.05, solver=ta.Unrolled(2, learn=True), learn_lmbda=True)
    model.append(ta.CBPDN(4, 4, 2, 0.01, regularizer=ta.GroupL1(2), solver=ta.ADMM(max_iter=9, rtol=0)))
    model.extend([nn.Flatten(), ta.BPDN.from_linear(nn.Linear(36, 6), 0.01), ta.BPDN(6, 8, 0.001)])
    return model


def model_input():
    return randn(2, 1, 8, 8, dtype=torch.float32)
