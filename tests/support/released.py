"""Solves whose results a release has fixed. Run this file to record those that have no file yet."""

from itertools import product
from pathlib import Path

import numpy as np
import torch
from helpers import atoms, layer_of, randn
from torch import nn

import torchadmm as ta

FORMATS = Path(__file__).parents[1] / "formats"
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


TERMS = {
    "lasso": {},
    "elastic, non-negative": {"l2": 0.2, "nonnegative": True},
    "masked": {"masked": True},
    "weights": {"weighted": True},
    "groups": {"regularizer": ta.GroupL1(2), "l2": 0.1, "masked": True},
    "ball": {"regularizer": ta.L1Ball(2.0)},
    "firm": {"regularizer": ta.Firm(4.0)},
    "absolute": {"loss": ta.AbsoluteLoss()},
    "huber": {"loss": ta.HuberLoss(0.5), "weighted": True},
    "noise bound": {"loss": ta.NoiseBound(0.7)},
    "background": {"background": 3.0},
    "complex": {"complex": True},
}
LAYERS = {
    "dense": ((8, 6), (6,), {}),
    "narrow": ((4, 1, 3, 3), (1, 5, 4), {}),
    "wide": ((4, 10, 3), (10, 5), {"padding": 2, "padding_mode": "circular", "stride": 2}),
}
SOLVERS = {
    "steps": {"solver": ta.Unrolled(3)},
    "learned steps": {"solver": ta.Unrolled(3, learn=True), "unit_norm": True},
    "implicit": {
        "solver": ta.ADMM(max_iter=23, rtol=0, on_failure="ignore", backend="torch"),
        "backward_max_iter": 300,
    },
    "unrolled": {
        "solver": ta.ADMM(max_iter=23, rtol=0, on_failure="ignore", backend="torch"),
        "gradient": "unrolled",
    },
}
TERM_SOLVES = [case for case in product(TERMS, LAYERS, SOLVERS) if case[:2] != ("background", "dense")]


def term_solve(term, kind, solver):
    """The codes, those of a warm start from them, and every gradient."""
    (shape, size, placing), options = LAYERS[kind], TERMS[term] | SOLVERS[solver]
    lengths = torch.logspace(-0.4, 0.4, shape[0], dtype=torch.float64).view(-1, *[1] * len(size))
    dictionary, signal = atoms(*shape) * lengths, randn(2, *size)
    if options.pop("complex", False):
        dictionary, signal = dictionary + 1j * atoms(*shape, seed=2), signal + 1j * randn(2, *size, seed=3)
    mask = randn(2, *size, seed=5) > -0.7 if options.pop("masked", False) else None
    weights = randn(2, *size, seed=6).abs().requires_grad_() if options.pop("weighted", False) else None
    layer = layer_of(dictionary, 1.0, freeze=False, **placing, **options)
    for parameter in list(layer.parameters())[1:]:
        parameter.data = 0.2 * randn(*parameter.shape, seed=8)
    lmbda = torch.tensor(0.3, dtype=torch.float64, requires_grad=True)
    solution = layer.solve(signal.requires_grad_(), lmbda, mask, weights=weights)
    inputs = [signal, lmbda, *layer.parameters(), *([] if weights is None else [weights])]
    upstream = randn(*solution.codes.shape, seed=7).to(solution.codes.dtype)
    gradients = torch.autograd.grad(solution.codes, inputs, upstream, materialize_grads=True)
    gradients = [gradient.detach() for gradient in gradients]
    warm = layer.solve(signal, lmbda, mask, solution.state, weights)
    return [solution.codes.detach(), warm.codes.detach(), *gradients]


def converted_model():
    torch.manual_seed(0)
    plain = nn.Sequential(nn.Conv2d(1, 4, 3, padding=1), nn.ReLU(), nn.Conv2d(4, 4, 3, 2, groups=2))
    model = ta.sparsify(plain, 0.05, solver=ta.Unrolled(2, learn=True), learn_lmbda=True)
    model.append(ta.CBPDN(4, 4, 2, 0.01, regularizer=ta.GroupL1(2), solver=ta.ADMM(max_iter=9, rtol=0)))
    model.extend([nn.Flatten(), ta.BPDN.from_linear(nn.Linear(36, 6), 0.01), ta.BPDN(6, 8, 0.001)])
    return model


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
    if not (FORMATS / "fixed_terms.npz").exists():
        arrays = {"/".join(case): joined(term_solve(*case)).numpy() for case in TERM_SOLVES}
        np.savez_compressed(FORMATS / "fixed_terms.npz", **arrays)
    if not (FORMATS / "converted_v1.pt").exists():
        model = converted_model()
        output = model(model_input())
        output.square().sum().backward()
        stored = {"output": output.detach(), "gradient": model[0].weight.grad, "weights": model.state_dict()}
        torch.save({"model": model, **stored}, FORMATS / "converted_v1.pt")
        program = torch.export.export(model, (model_input(),))
        for node in program.graph.nodes:  # They name the files of whoever records.
            node.meta.pop("stack_trace", None)
        torch.export.save(program, FORMATS / "graph_v1.pt2")


def joined(tensors):
    """As one real vector, with each tensor over its largest value, which follows it."""
    parts = [
        torch.view_as_real(t.resolve_conj()).flatten() if t.is_complex() else t.flatten() for t in tensors
    ]
    sizes = [part.abs().max()[None] + 1e-3 for part in parts]
    return torch.cat([torch.cat([part / size, size.log()]) for part, size in zip(parts, sizes, strict=True)])


if __name__ == "__main__":
    record()
