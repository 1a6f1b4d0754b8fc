"""Terms that several tests try, and a check of their gradients."""

from dataclasses import dataclass

import pytest
import torch
from helpers import randn

import torchadmm as ta

REGULARIZERS = [ta.L1(), ta.GroupL1(2), ta.L1Ball(3.0)]
LOSSES = [ta.SquaredLoss(), ta.AbsoluteLoss(), ta.HuberLoss(0.3), ta.NoiseBound(0.4)]
PAIRS = [(r, loss) for r in REGULARIZERS for loss in LOSSES if r.uses_lmbda or loss.uses_lmbda]
GRADIENT_SOLVERS = {
    "implicit": {"solver": ta.ADMM(rtol=1e-10, max_iter=20_000, verify=False)},
    "unrolled": {"solver": ta.ADMM(ta.FixedPenalty(), rho=1.0, rtol=0, max_iter=12), "gradient": "unrolled"},
    "steps": {"solver": ta.Unrolled(6)},
}


@dataclass(frozen=True)
class Boxed(ta.Regularizer):
    def prox(self, v, threshold):
        return (v.sign() * (v.abs() - threshold).relu()).clamp(-1, 1)

    def value(self, x, lmbda):
        return (lmbda * x).abs().flatten(1).sum(1)


def complex_randn(*shape, seed=0):
    return torch.complex(randn(*shape, seed=seed), randn(*shape, seed=seed + 100))


def check_gradients(layer, signal, outputs, operator=None):
    """Compare with finite differences, along a random direction of each input."""
    inputs = [signal, layer.weight.detach().clone(), torch.tensor(0.35).double()]
    if operator is None:
        inputs.append(randn(*signal.shape, seed=5).abs() + 0.3)
    del layer.weight

    def value(signal, dictionary, lmbda, weights=None):
        layer.weight = dictionary
        results = outputs(layer.solve(signal, lmbda, weights=weights, operator=operator))
        return sum(
            (result * randn(*result.shape or (1,), seed=7) * (1 + 0.5j)).real.sum() for result in results
        )

    gradients = torch.autograd.grad(
        value(*(t.requires_grad_() for t in inputs)), inputs, materialize_grads=True
    )
    for i, (tensor, gradient) in enumerate(zip(inputs, gradients, strict=True)):
        step = 1e-5 * torch.randn_like(tensor)
        with torch.no_grad():
            ahead, behind = (value(*inputs[:i], tensor + move, *inputs[i + 1 :]) for move in (step, -step))
        expected = (ahead - behind).item() / 2
        assert (gradient.conj() * step).real.sum().item() == pytest.approx(expected, rel=2e-3, abs=2e-8), i
    assert gradients[0].any() and gradients[1].any()
