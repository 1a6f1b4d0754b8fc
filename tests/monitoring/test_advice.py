"""Ways for a solve to go badly. Each test does what the report's first finding says, and that must help."""

import re
import warnings
from dataclasses import replace

import pytest
import torch
from helpers import atoms, layer_of, randn

import torchadmm as ta
from torchadmm.cli import common
from torchadmm.cli.dashboard import in_flags
from torchadmm.images.samples import photograph

JUMPY = ta.ResidualBalancing(mu=1.01, tau=30, xi=1, settle=False)


def dense(lmbda=0.5, dtype=torch.float64, options=None, **settings):
    solver = ta.ADMM(on_failure="ignore", **settings)
    return layer_of(atoms(60, 30, dtype=dtype), lmbda, solver=solver, **options or {}), randn(
        4, 30, dtype=dtype
    )


def picture(lmbda=0.05, **settings):
    layer = ta.CBPDN.from_dictionary(
        ta.default_dictionary(), lmbda, solver=ta.ADMM(on_failure="ignore", **settings)
    )
    return layer, ta.highpass(photograph("camera", shrink=16))[None]


def with_nan():
    layer, signal = dense()
    return layer, signal.index_fill(1, torch.tensor([3]), torch.nan)


def cancelling():
    first = atoms(1, 6).float()
    pair = torch.cat([first, first + 1e-5 * atoms(1, 6, seed=2).float()])
    return layer_of(pair, 1e-11, solver=ta.ADMM(on_failure="ignore")), (pair[1:] - first) * 1e5 + 0.3 * first


def unmet_bound():
    layer = layer_of(atoms(3, 30), 1.0, loss=ta.NoiseBound(0.2), solver=ta.ADMM(on_failure="ignore"))
    return layer, randn(2, 30)


def unrolled():
    layer, signal = dense()
    layer.solver = ta.Unrolled(2)
    return layer, signal


CASES = {
    "rho too large": (lambda: picture(penalty=ta.FixedPenalty(), rho=300), "far too large.*FixedPenalty"),
    "rho too small": (lambda: picture(penalty=ta.FixedPenalty(), rho=1e-3, max_iter=200), "far too small"),
    "rho too large for BPDN": (lambda: dense(penalty=ta.FixedPenalty(), rho=1e4), "far too large"),
    "a policy that creeps": (
        lambda: dense(penalty=ta.ResidualBalancing(tau=1.001, settle=False), rho=1e-4),
        "far too small",
    ),
    "a policy that overshoots": (lambda: picture(penalty=JUMPY, max_iter=200), "oscillating"),
    "few iterations": (lambda: picture(max_iter=8), "ran out"),
    "rtol past float32": (lambda: dense(0.5, torch.float32, {"exact": False}, rtol=1e-9), "rounding error"),
    "lmbda too large": (lambda: picture(50.0), "are zero"),
    "lmbda too small": (lambda: dense(1e-3), "dense"),
    "NaN": (with_nan, "non-finite"),
    "codes that cancel": (cancelling, "float32 cannot hold"),
    "a bound that cannot be met": (unmet_bound, "NoiseBound"),
}


def follow(advice, layer, signal):
    """Change the layer as the words say. Returns the arguments of the next solve."""
    solver = layer.solver
    if "leaving out penalty= and rho=" in advice:
        layer.solver = replace(solver, penalty=ta.ADMM().penalty, rho=None)
    elif found := re.search(r"Try max_iter=(\d+)", advice):
        layer.solver = replace(solver, max_iter=int(found[1]))
    elif "loosen rtol" in advice:
        layer.solver = replace(solver, rtol=1e-4)
    elif "0.1 * layer.lmbda_max(signal)" in advice:
        return signal, 0.1 * layer.lmbda_max(signal)
    elif "mask NaN" in advice:
        return signal, None, signal.isfinite()
    elif "Pass float64" in advice:
        return (signal.to(layer.double().weight.dtype),)
    elif "Raise sigma" in advice:
        layer.loss = ta.NoiseBound(signal.square().mean(1).sqrt().max().item() * 0.999)
    return (signal,)


@pytest.mark.parametrize("name", CASES)
def test_the_first_advice_helps(name):
    make, finding = CASES[name]
    layer, signal = make()
    report = layer.solve(signal).report()
    advice = report.splitlines()[1]
    assert re.search(finding, advice) and report.isascii()
    better = layer.solve(*follow(advice, layer, signal))
    assert better.converged.all() and not re.search(finding, better.report())


@pytest.mark.parametrize("make", [unrolled, lambda: dense(rtol=0, max_iter=5), dense, picture])
def test_where_nothing_is_wrong_there_is_no_advice(make):
    layer, signal = make()
    assert "\n- " not in layer.solve(signal).report()


@pytest.mark.parametrize(
    "name", [name for name in CASES if name not in ("NaN", "a bound that cannot be met")]
)
def test_the_commands_give_the_same_advice_in_flags(name):
    layer, signal = CASES[name][0]()
    advice = in_flags(layer.solve(signal).report().splitlines()[1])
    assert " --" in advice and not re.search(r"=|\bta\.|layer\.|l2|float64", advice)


def test_the_warning_names_a_bad_rho_and_the_rho_that_it_suggests_helps():
    layer, signal = picture(penalty=ta.FixedPenalty(), rho=300)
    layer.solver = replace(layer.solver, on_failure="warn")
    with pytest.warns(ta.ConvergenceWarning, match="far too large") as caught:
        assert "max_iter" not in layer.solve(signal).report()
    layer.solver = replace(layer.solver, rho=float(re.search(r"try rho=(.*)\.$", str(caught[0].message))[1]))
    assert layer.solve(signal).converged.all()


def test_an_integer_in_the_place_of_conv2ds_stride():
    for arguments in ((2,), (2, 1), (1, 1)):
        with pytest.raises(TypeError, match="stride="):
            ta.CBPDN(64, 128, 3, *arguments)
    with warnings.catch_warnings(action="error"):
        ta.CBPDN(1, 8, 3, 2.0), ta.CBPDN(1, 8, 3, lmbda=2), ta.CBPDN.from_dictionary(atoms(2, 1, 3), 2)


def test_mistakes_name_their_remedy():
    with pytest.raises(TypeError, match=re.escape("solver=ADMM(max_iter=10)")):
        ta.BPDN(50, 200, max_iter=10)
    for shape in ((2, 1, 100), (1, 1, 100), (1, 100)):
        with pytest.raises(ValueError, match=re.escape("kernel_size=(16,)")):
            ta.CBPDN(1, 4, 16)(torch.ones(shape))


def test_the_tensorboard_command_runs_where_the_program_is_missing(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("sys.executable", str(tmp_path / "python"))
    common.print_tensorboard_command(tmp_path)
    assert f"{tmp_path}/python -m tensorboard.main --logdir" in capsys.readouterr().out
