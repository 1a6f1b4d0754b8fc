"""What training code does with a layer: a few steps on real filters, computed dictionaries, schedules."""

import pytest
import standard_problems
import torch
import torch.nn.functional as F
from helpers import atoms, layer_of, randn
from pretend_gpu import pretend
from torch import nn
from torch.autograd import gradcheck

import torchadmm as ta


def photograph():
    return standard_problems.conv_pair()[1][:1, :, 64:112, 96:144]


def fista(filters, signal, lmbda, steps):
    layer = layer_of(filters, lmbda)
    spectra = torch.fft.fft2(filters[:, 0], signal.shape[2:])
    step, t = 1 / spectra.abs().square().sum(0).max().item(), 1.0
    ahead = codes = torch.zeros(1, len(filters), *signal.shape[2:])
    for _ in range(steps):
        slope = torch.func.grad(lambda x: (layer.reconstruct(x) - signal).square().sum() / 2)(ahead)
        last, codes = codes, F.softshrink(ahead - step * slope, step * lmbda)
        last_t, t = t, (1 + (1 + 4 * t * t) ** 0.5) / 2
        ahead = codes + (last_t - 1) / t * (codes - last)
    return (layer.reconstruct(codes) - signal).square().sum() / 2 + lmbda * codes.abs().sum()


@pytest.mark.parametrize("steps", [2, 4, 8])
@pytest.mark.parametrize("share", [0.02, 0.1])
def test_auto_is_ahead_of_fista_on_the_shipped_filters(steps, share):
    filters, signal = ta.default_dictionary(), photograph()
    layer = layer_of(filters, 1.0, solver=ta.Unrolled(steps, "auto"))
    layer.lmbda = lmbda = share * layer.lmbda_max(signal).item()
    assert layer.solve(signal).objective < fista(filters, signal, lmbda, steps)


@pytest.mark.parametrize(
    "terms",
    [
        {},
        {"regularizer": ta.GroupL1(2)},
        {"loss": ta.HuberLoss(0.5)},
        {"loss": ta.AbsoluteLoss()},
        {"background": 2.0},
    ],
    ids=str,
)
def test_auto_reaches_the_optimum_of_every_term(terms):
    layer, signal = layer_of(atoms(4, 1, 3), 0.4, **terms), randn(2, 1, 30)
    expected, layer.solver = layer.solve(signal).objective, ta.Unrolled(600, "auto", learn=True)
    torch.testing.assert_close(layer.solve(signal).objective, expected, rtol=5e-3, atol=0)


def test_auto_converts_compiles_exports_and_costs_no_more():
    conv, signal, counts = nn.Conv2d(4, 6, 3, padding=1), torch.randn(2, 4, 8, 8), []
    one_step = ta.CBPDN.from_conv(conv, 1e-9, solver=ta.Unrolled(1, "auto"))
    torch.testing.assert_close(one_step(signal), conv(signal), rtol=1e-4, atol=1e-5)
    layer = ta.CBPDN.from_conv(conv, solver=ta.Unrolled(2, "auto"))
    for other in (
        torch.compile(layer, fullgraph=True, backend="aot_eager"),
        torch.export.export(layer, (signal,)).module(),
    ):
        torch.testing.assert_close(other(signal), layer(signal))
    with pretend() as gpu:
        layer, signal = layer.to(gpu.device), signal.to(gpu.device)
        for rho in (None, "auto"):
            layer.solver = ta.Unrolled(2, rho)
            layer(signal), gpu.reset(), layer(signal)
            counts.append((gpu.ops.total(), gpu.waits.total()))
    assert counts[1][0] <= counts[0][0] and counts[0][1] == counts[1][1] == 0


def test_the_report_blames_zeros_on_the_steps_and_not_on_lmbda():
    layer, signal = layer_of(ta.default_dictionary(), 0.05, solver=ta.Unrolled(2)), photograph()
    assert layer(signal).any()
    layer.solver = ta.Unrolled(2, 1.0)
    report = layer.solve(signal).report()
    assert not layer(signal).any() and "steps or rho" in report and "smaller lmbda" not in report


SOLVERS = {
    "default": {"exact": True},
    "unrolled gradient": {
        "solver": ta.ADMM(ta.FixedPenalty(), rho=1.0, rtol=0, max_iter=5),
        "gradient": "unrolled",
    },
    "steps": {"solver": ta.Unrolled(3, "auto")},
}


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(("shape", "size"), [((7, 5), (5,)), ((3, 2, 3), (2, 8))])
def test_a_dictionary_for_one_call(shape, size, solver):
    kind = ta.BPDN if len(shape) == 2 else ta.CBPDN
    layer = kind.from_dictionary(atoms(*shape, seed=5), 0.3, unit_norm=True, **SOLVERS[solver])
    given, signal = 1.7 * atoms(*shape), randn(2, *size)
    plain = layer_of(given, 0.3, **SOLVERS[solver])
    codes = layer(signal, dictionary=given)
    torch.testing.assert_close(codes, plain(signal))
    torch.testing.assert_close(layer.solve(signal, dictionary=given).codes, codes)
    torch.testing.assert_close(layer.reconstruct(codes, dictionary=given), plain.reconstruct(codes))
    torch.testing.assert_close(layer.lmbda_max(signal, dictionary=given), plain.lmbda_max(signal))
    torch.testing.assert_close(layer.lmbda_for(signal, 3, dictionary=given), plain.lmbda_for(signal, 3))
    assert gradcheck(lambda d: layer(signal, dictionary=d), given.clone().requires_grad_(), fast_mode=True)

    each = torch.stack([given, atoms(*shape, seed=6)]).requires_grad_()
    mapped = torch.vmap(lambda s, d: layer(s, dictionary=d))(signal, each)
    looped = torch.stack([layer(s, dictionary=d) for s, d in zip(signal, each, strict=True)])
    torch.testing.assert_close(mapped, looped)
    torch.testing.assert_close(*(torch.autograd.grad(out.square().sum(), each) for out in (mapped, looped)))


def test_a_reconstruction_by_other_filters_gives_the_solves_dictionary_nothing_of_its_own():
    layer, signal = layer_of(atoms(4, 1, 3, 3), 0.3, freeze=False), randn(1, 1, 9, 9)
    given, slope = atoms(4, 1, 3, 3, seed=4).requires_grad_(), randn(1, 1, 9, 9, seed=2)
    codes = layer(signal, dictionary=given)
    found, expected = (
        torch.autograd.grad(layer.reconstruct(x), given, slope, retain_graph=True)
        for x in (codes, codes.clone())
    )
    torch.testing.assert_close(found, expected)


def test_a_wrong_dictionary_is_named():
    with pytest.raises(ValueError, match=r"dictionary has shape \(4, 8\); pass that of the layer's own"):
        ta.BPDN(4, 8)(torch.randn(4), dictionary=torch.randn(4, 8))


@pytest.mark.parametrize("learned", [False, True])
def test_lmbda_can_be_set(learned):
    layer, signal = layer_of(torch.eye(3), torch.ones(3), learn_lmbda=learned), torch.tensor([3.0, -0.5, 2.0])
    before = list(layer.state_dict(keep_vars=True).values())[:2]
    layer.lmbda = 0.25
    torch.testing.assert_close(layer(signal), torch.tensor([2.75, -0.25, 1.75]))
    layer.lmbda *= 2
    torch.testing.assert_close(layer(signal), torch.tensor([2.5, 0.0, 1.5]))
    layer.lmbda = nn.Parameter(torch.tensor([torch.inf, 0.1, 1.0]), requires_grad=learned)
    torch.testing.assert_close(layer(signal), torch.tensor([0.0, -0.4, 1.0]))
    assert all(
        old is new for old, new in zip(before, layer.state_dict(keep_vars=True).values(), strict=False)
    )
    with pytest.raises(ValueError, match="lmbda"):
        layer.lmbda = -1.0


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_a_layer_in_half_precision_learns(dtype):
    layer = ta.BPDN(8, 12, 0.3, dtype=dtype)
    objectives = ta.learn_dictionary(layer, torch.randn(300, 8).to(dtype) + 1, steps=20, progress=False)
    assert layer.weight.dtype == dtype and objectives[-1] < objectives[0]


@pytest.mark.slow
def test_a_few_very_long_rows_do_not_drown_the_others():
    truth = atoms(64, 32).float()
    signals = (torch.randn(20_000, 64) * (torch.rand(20_000, 64) < 0.05)) @ truth
    signals[::500] = 1000 * F.normalize(torch.ones(32) + 0.01 * torch.randn(40, 32))
    layer = ta.BPDN(32, 64, 0.2)
    ta.learn_dictionary(layer, signals, progress=False)
    assert ((truth @ layer.dictionary.T).abs().amax(1) > 0.95).sum() >= 52


def test_highpass_filters_both_parts_of_complex_values():
    real, imaginary = randn(2, 9, 8)
    torch.testing.assert_close(
        ta.highpass(real + 1j * imaginary), ta.highpass(real) + 1j * ta.highpass(imaginary)
    )
