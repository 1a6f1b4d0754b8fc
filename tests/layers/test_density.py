"""λ follows a chosen share of non-zero codes."""

import copy

import pytest
import torch
from helpers import randn
from sklearn.linear_model import Lasso
from torch import nn

import torchadmm as ta

FEW = ta.Unrolled(2)


def share(codes):
    return codes.count_nonzero().item() / codes.numel()


def near(density, within=0.2):
    return pytest.approx(density, rel=within)


def rows(count=64):
    return torch.randn(count, 24)


def pictures(count=4):
    return torch.randn(count, 8, 10, 10).relu()


LAYERS = {
    "converged": lambda **own: (ta.BPDN(24, 32, **own), rows),
    "a fixed count": lambda **own: (ta.BPDN(24, 32, solver=ta.ADMM(max_iter=5, rtol=0), **own), rows),
    "unrolled": lambda **own: (ta.BPDN(24, 32, solver=FEW, **own), rows),
    "long atoms": lambda **own: (ta.BPDN.from_dictionary(1e3 * rows(32), **own), rows),
    "non-negative": lambda **own: (ta.BPDN(24, 32, nonnegative=True, **own), rows),
    "groups": lambda **own: (ta.BPDN(24, 32, solver=FEW, regularizer=ta.GroupL1(2), **own), rows),
    "absolute loss": lambda **own: (ta.BPDN(24, 32, solver=FEW, loss=ta.AbsoluteLoss(), **own), rows),
    "complex": lambda **own: (ta.BPDN(24, 32, solver=FEW, **own), lambda: rows() + 1j * rows()),
    "convolution": lambda **own: (ta.CBPDN(8, 8, 3, **own), pictures),
    "strided": lambda **own: (ta.CBPDN(8, 16, 3, stride=2, padding=1, solver=FEW, **own), pictures),
    "background": lambda **own: (ta.CBPDN(8, 8, 3, solver=FEW, background=5.0, **own), pictures),
}


@pytest.mark.parametrize("name", LAYERS)
def test_a_new_layer_is_near_its_density_from_the_first_call_in_any_units(name):
    layer, draw = LAYERS[name](density=0.2)
    for unit in (1e4, 1e4, 1e-4, 1.0):
        assert share(layer(unit * draw())) == near(0.2)


@pytest.mark.parametrize("density", [0.01, 0.1, 0.5, 0.9])
def test_lmbda_follows_data_that_change(density):
    layer = ta.BPDN(24, 32, solver=FEW, density=density)
    layer(rows() ** 5)
    for _ in range(100):
        layer(rows() + 2)
    assert share(layer.eval()(rows(2000) + 2)) == near(density, 0.1)


def test_batches_of_one_row_average_out():
    layer = ta.BPDN(24, 32, solver=FEW, density=0.1)
    for _ in range(200):
        layer(rows(1))
    assert share(layer.eval()(rows(2000))) == near(0.1)


def test_the_codes_are_the_lassos_at_lmbda_times_the_root_mean_square():
    layer = ta.BPDN(24, 32, density=0.2, exact=True, dtype=torch.float64)
    signal = randn(5, 24, seed=5) * torch.logspace(-1, 1, 5)[:, None]
    layer(signal)
    layer.eval().requires_grad_(False)
    for row, codes in zip(signal, layer(signal), strict=True):
        lmbda = (layer.lmbda * row.square().mean().sqrt()).item()
        peer = Lasso(lmbda / 24, fit_intercept=False, tol=1e-12).fit(layer.dictionary.T, row)
        torch.testing.assert_close(codes, torch.from_numpy(peer.coef_), atol=1e-6, rtol=0)
    torch.testing.assert_close(layer.sparse_codes(signal).to_dense(), layer(signal))


@pytest.mark.parametrize("options", [{"solver": FEW}, {"exact": True}])
def test_gradients_match_finite_differences(options):
    layer = ta.BPDN(6, 8, density=0.3, dtype=torch.float64, **options).eval()
    signal, atoms = randn(3, 6).requires_grad_(), randn(8, 6, seed=1).requires_grad_()
    assert torch.autograd.gradcheck(lambda s, d: layer(s, dictionary=d), (signal, atoms), atol=1e-4)


def test_the_density_holds_while_a_loss_pulls_the_codes_up():
    model = nn.Sequential(nn.Linear(24, 24), ta.BPDN(24, 32, solver=FEW, density=0.1))
    optimiser = torch.optim.Adam(model.parameters(), 1e-2)
    for _ in range(100):
        optimiser.zero_grad()
        (model(rows()).abs() - 3).square().mean().backward()
        optimiser.step()
    assert share(model.eval()(rows(1000))) == near(0.1)


@pytest.mark.parametrize("dead", [0, 6])
def test_a_converted_layer_tightens_and_uses_its_atoms_evenly(dead):
    conv = nn.Conv2d(8, 16, 3, bias=False).requires_grad_(False)
    conv.weight[:dead] = 0
    layer = ta.CBPDN.from_conv(conv, density=0.25)
    shares = [share(layer(100 * pictures())) for _ in range(100)]
    assert shares[5] > 0.5 and shares[-1] == near(0.25)
    codes = layer.eval()(pictures(50))
    assert share(codes) == near(0.25, 0.1)
    assert [share(atom) for atom in codes.unbind(1)[dead:]] == [near(4 / (16 - dead), 0.3)] * (16 - dead)


def test_a_converted_layer_that_converges_stays_within_the_lassos_limit():
    layer = ta.BPDN.from_linear(
        nn.Linear(24, 96, bias=False), density=0.1, solver=ta.ADMM(on_failure="raise")
    )
    shares = [share(layer(rows())) for _ in range(70)]
    assert max(shares) < 0.24 and shares[-1] == near(0.1)


def test_a_density_can_be_assigned():
    layer = ta.BPDN(24, 32, 0.3, solver=FEW)
    fixed = layer(signal := rows(500))
    for density in (0.5, 0.1):
        layer.density = density
        shares = [share(layer(signal)) for _ in range(8)]
        assert shares[0] == near(density, 0.4) and shares[-1] == near(density, 0.05)
        assert f"density={density}" in repr(layer)
    layer.density = None
    assert torch.equal(layer(signal), fixed)


def test_a_density_out_of_the_datas_reach_is_soon_forgotten():
    layer = ta.CBPDN(8, 8, 3, solver=FEW, density=0.5)
    for _ in range(100):
        assert layer(pictures() * (torch.arange(10) == 0)[:, None] * (torch.arange(10) == 0)).isfinite().all()
    for _ in range(50):
        codes = layer(pictures())
    assert share(codes) == near(0.5)


@pytest.mark.parametrize("calls_before", [0, 2])
def test_evaluation_and_useless_batches_leave_no_trace(calls_before):
    layer = ta.BPDN(24, 32, solver=FEW, density=0.2)
    for _ in range(calls_before):
        layer(rows())
    twin = copy.deepcopy(layer)
    layer.eval()(rows() + 5)
    for useless in (0 * rows(), torch.nan * rows(), torch.inf * rows(), rows(0)):
        layer.train()(useless)
    torch.testing.assert_close(layer.state_dict(), twin.state_dict(), rtol=0, atol=0)
    signal = rows().requires_grad_()
    codes = layer(torch.cat([signal, 0 * rows(40), torch.nan * rows(3)]))[:64]
    torch.testing.assert_close(codes, twin(signal))
    torch.testing.assert_close(layer.state_dict(), twin.state_dict())
    codes.sum().backward()
    assert layer.weight.grad.isfinite().all() and signal.grad.isfinite().all()


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"lmbda": 0.1}, "lmbda and density"),
        ({"learn_lmbda": True}, "density.*learn_lmbda"),
        ({"solver": ta.OMP(3)}, "density.*OMP"),
        ({"loss": ta.NoiseBound(0.1)}, "density.*NoiseBound"),
        ({"density": 0.8}, "density is 0.8.*0.75"),
        ({"density": 25}, "density is 25"),
        ({"density": 0}, "density is 0"),
    ],
)
def test_what_a_density_cannot_go_with_is_refused(options, named):
    with pytest.raises(ValueError, match=named):
        ta.BPDN(24, 32, **{"density": 0.2} | options)


def test_later_uses_that_a_density_rules_out_are_refused():
    layer = ta.BPDN(24, 32, density=0.7)
    with pytest.raises(ValueError, match="lmbda and density"):
        layer(rows(), 0.1)
    with pytest.raises(ValueError, match="density = None"):
        layer.lmbda = 0.1
    with pytest.raises(ValueError, match="has a density"):
        ta.learn_dictionary(layer, rows())
    with pytest.raises(RuntimeError, match=r"density.*eval"):
        torch.vmap(layer)(rows())
    layer.solver = ta.OMP(3)
    with pytest.raises(ValueError, match=r"density.*OMP"):
        layer(rows())


def test_sparsify_aims_at_a_half_unless_lmbda_is_chosen():
    plain = nn.Sequential(nn.Conv2d(8, 16, 3))
    options = [{}, {"density": 0.1}, {"lmbda": 0.1}, {"learn_lmbda": True}, {"solver": ta.ADMM()}]
    assert [ta.sparsify(plain, **own)[0].density for own in options] == [0.5, 0.1, None, None, 0.25]
    expected = ta.sparsify(plain, 0.3)(signal := pictures())
    layer = ta.sparsify(plain)[0]
    assert torch.equal(layer(signal, 0.3), expected)
    layer.lmbda = 0.3
    assert torch.equal(layer(signal), expected)
