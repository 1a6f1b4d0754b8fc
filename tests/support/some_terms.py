"""Terms that several tests try."""

from dataclasses import dataclass

import torch
from helpers import randn

import torchadmm as ta

REGULARIZERS = [ta.L1(), ta.GroupL1(2), ta.L1Ball(3.0)]
LOSSES = [ta.SquaredLoss(), ta.AbsoluteLoss(), ta.HuberLoss(0.3), ta.NoiseBound(0.4)]
PAIRS = [(r, loss) for r in REGULARIZERS for loss in LOSSES if r.uses_lmbda or loss.uses_lmbda]


@dataclass(frozen=True)
class Boxed(ta.Regularizer):
    def prox(self, v, threshold):
        return (v.sign() * (v.abs() - threshold).relu()).clamp(-1, 1)

    def value(self, x, lmbda):
        return (lmbda * x).abs().flatten(1).sum(1)


def complex_randn(*shape, seed=0):
    return torch.complex(randn(*shape, seed=seed), randn(*shape, seed=seed + 100))
