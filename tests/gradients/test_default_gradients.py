"""With default settings, gradients are those of the optimum."""

import pytest
import standard_problems
import torch
import torch.nn.functional as F
from helpers import atoms, layer_of, randn, record, relative_error
from rerouting import switch_off

import torchadmm as ta
from torchadmm.methods.newton import vertex

CASES = {
    "colour": ((10, 3, 3, 3), (3, 14, 14), {}),
    "mask": ((10, 1, 4, 4), (1, 22, 20), {"mask": True}),
    "weights": ((10, 1, 4, 4), (1, 22, 20), {"weights": True, "padding": 2}),
    "stride": ((16, 2, 4, 4), (2, 21, 24), {"stride": 2, "padding": 1}),
    "l2, non-negative": ((10, 1, 4, 4), (1, 22, 20), {"l2": 0.01, "nonnegative": True}),
    "wide": ((24, 24, 3, 3), (24, 7, 7), {"padding": 1}),
    "trace": ((6, 1, 9), (1, 500), {}),
    "volume": ((6, 1, 3, 3, 3), (1, 8, 8, 8), {}),
    "small": ((6, 1, 3, 3), (1, 8, 8), {}),
}


def gradients(dictionary, signal, lmbda, mask=None, weights=None, **options):
    layer, signal = (
        layer_of(dictionary, lmbda, freeze=False, learn_lmbda=True, **options),
        signal.clone().requires_grad_(),
    )
    weights = None if weights is None else weights.to(signal.dtype).requires_grad_()
    codes = layer(signal, mask=mask, weights=weights)
    inputs = [signal, layer.weight, layer.log_lmbda, *([] if weights is None else [weights])]
    outputs = codes, layer.reconstruct(codes, signal.shape[2:])
    losses = [(out * randn(*out.shape, seed=7).to(out.dtype)).sum() for out in outputs]
    return [g.double() for loss in losses for g in torch.autograd.grad(loss, inputs, retain_graph=True)]


def assert_near(found, truth, share):
    assert max(map(relative_error, found, truth)) < share


@pytest.mark.parametrize("name", CASES)
def test_the_lasso_is_within_half_a_percent(name, backend):
    shape, size, options = CASES[name]
    options, dictionary, signal = dict(options), atoms(*shape).float(), randn(2, *size).float()
    if "mask" in options:
        options["mask"] = randn(2, *size, seed=3) > -0.5
    if "weights" in options:
        options["weights"] = randn(2, *size, seed=3).abs().float()
    truth = gradients(dictionary.double(), signal.double(), 0.3, exact=True, **options)
    solver = ta.ADMM(backend="auto" if name == "wide" else backend)
    assert_near(gradients(dictionary, signal, 0.3, solver=solver, **options), truth, 0.005)


def test_a_photograph_needs_the_settling_and_its_reference_agrees_with_finite_differences(backend):
    filters, images = standard_problems.conv_pair()
    filters, signal, solver = filters[::2], images[:1, :, 64:96, 96:128], ta.ADMM(backend=backend)
    truth = gradients(filters.double(), signal.double(), 0.03, exact=True)
    assert_near(gradients(filters, signal, 0.03, solver=solver), truth, 0.01)
    assert relative_error(gradients(filters, signal, 0.03, solver=solver, exact=False)[1], truth[1]) > 0.05
    way = 1e-7 * F.normalize(randn(*filters.shape).flatten(1)).view_as(filters)
    ahead, behind = (layer_of(filters + s * way, 0.03, exact=True)(signal.double()) for s in (1, -1))
    change = ((ahead - behind) * randn(*ahead.shape, seed=7)).sum() / 2
    assert change.item() == pytest.approx((truth[1] * way).sum().item(), rel=1e-3)


@pytest.mark.parametrize(
    "options", [{"regularizer": ta.GroupL1(2)}, {"loss": ta.HuberLoss(0.5)}, {"background": 5.0}], ids=repr
)
@pytest.mark.slow
def test_other_terms_are_within_five_percent(options, backend):
    dictionary, signal = atoms(8, 1, 4, 4).float(), randn(1, 1, 16, 16).float()
    tight = ta.ADMM(rtol=1e-10, max_iter=50_000)
    truth = gradients(dictionary.double(), signal.double(), 0.2, solver=tight, **options)
    assert_near(gradients(dictionary, signal, 0.2, solver=ta.ADMM(backend=backend), **options), truth, 0.05)


def test_absolute_loss_says_when_its_gradient_is_out_of_reach(monkeypatch):
    monkeypatch.setattr(vertex, "LARGEST_SUPPORT", 3)
    signal = randn(1, 1, 40).requires_grad_()
    codes = layer_of(atoms(3, 1, 4), 0.5, loss=ta.AbsoluteLoss())(signal)
    with pytest.raises(RuntimeError, match="HuberLoss"):
        codes.sum().backward()
    assert signal.grad is None


def test_a_support_that_is_not_settled_gets_a_warning(monkeypatch):
    switch_off(monkeypatch, "descent", "active-set", "newton")
    layer = ta.CBPDN(1, 4, 3, 0.5)
    with pytest.warns(ta.ConvergenceWarning, match="2 of 2 samples .* gradient"):
        layer(torch.randn(2, 1, 8, 8))


HEADS = {"squared": torch.square, "rectified": lambda codes: (codes - 0.02).relu()}


def head_gradient(layer, signal, head, call=None):
    codes = (layer if call is None else call)(signal)
    loss = (head(codes) * randn(*codes.shape, seed=7).to(codes.dtype)).sum()
    return torch.autograd.grad(loss, layer.weight)[0].double()


@pytest.fixture(scope="module")
def photograph():
    filters, images = standard_problems.conv_pair()
    return filters[::2], images[:1, :, 64:96, 96:128]


@pytest.mark.parametrize("head", HEADS.values(), ids=list(HEADS))
@pytest.mark.parametrize("way", ["plain", "hook", "torch", "vmap", "graph"])
def test_a_head_that_reads_the_codes_gets_the_optimums_gradient(photograph, head, way):
    filters, signal = photograph
    reference = layer_of(filters.double(), 0.03, freeze=False, exact=True)
    solver = ta.ADMM(backend="torch" if way == "torch" else "auto")
    layer = layer_of(filters, 0.03, freeze=False, solver=solver)
    call = None
    if way == "hook":
        record(layer)
    if way == "vmap":
        call = torch.vmap(layer)
    if way == "graph":
        call = torch.compile(layer, backend="aot_eager", fullgraph=True)
    found = head_gradient(layer, signal, head, call)
    assert relative_error(found, head_gradient(reference, signal.double(), head)) < 0.005


def test_a_hook_hardly_moves_a_photographs_codes():
    filters, images = standard_problems.conv_pair()
    layer = layer_of(filters, 0.05)
    signal = images[:1, :, 64:160, 64:160]
    unwatched = layer.solve(signal)
    curve = record(layer)
    watched = layer.solve(signal)
    assert len(curve) == watched.n_iter > 10
    assert relative_error(watched.codes, unwatched.codes) < 0.025


def test_repeated_filters_keep_their_gradients_finite(backend):
    solver = ta.ADMM(backend=backend, on_failure="ignore")
    found = gradients(
        atoms(4, 1, 4, 4).float().repeat(2, 1, 1, 1), randn(1, 1, 22, 20).float(), 0.5, solver=solver
    )
    assert all(gradient.isfinite().all() and gradient.any() for gradient in found)
