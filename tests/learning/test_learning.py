"""Dictionary learning, from Python and from the command line."""

import copy
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from events import read_events
from helpers import atoms
from pictures import pixels, run, save
from PIL import Image

import torchadmm as ta
from torchadmm.cli import learn as learn_command
from torchadmm.learning import statistics
from torchadmm.learning.optimiser import Learning


def planted(shape, count, size=()):
    """Atoms, and sparse mixtures of them."""
    truth = atoms(*shape, dtype=torch.float32)
    codes = torch.randn(count, len(truth), *size)
    codes *= torch.rand_like(codes) < (0.005 if size else 0.1)
    return truth, (ta.CBPDN if size else ta.BPDN).from_dictionary(truth, 1.0).reconstruct(codes)


def test_bpdn_recovers_planted_atoms():
    truth, signals = planted((20, 16), 4000)
    layer = ta.BPDN(16, 20, 0.1)
    ta.learn_dictionary(layer, signals, steps=150, batch_size=256, progress=False)
    assert (truth @ layer.dictionary.T).abs().amax(1).min() > 0.99


@pytest.mark.slow
def test_cbpdn_recovers_planted_filters_from_a_dataset():
    truth, signals = planted((2, 1, 7), 16, (256,))
    layer = ta.CBPDN(1, 3, (11,), 0.1)
    ta.learn_dictionary(layer, torch.utils.data.TensorDataset(signals), steps=80, crop=256, progress=False)
    assert F.conv1d(truth, layer.dictionary, padding=10).abs().amax((1, 2)).min() > 0.98


def mostly_quiet(share, noise, seed):
    """24 atoms, and 40,000 rows of noise, of which a share also hold three atoms."""
    torch.manual_seed(seed)
    truth = F.normalize(torch.randn(24, 32))
    codes = torch.zeros(40_000, 24).scatter_(1, torch.randint(24, (40_000, 3)), torch.randn(40_000, 3))
    codes *= torch.rand(40_000, 1) < share
    return truth, codes @ truth + noise * torch.randn(40_000, 32)


def atoms_found(truth, layer):
    return int(((truth @ layer.dictionary.T).abs().amax(1) > 0.95).sum())


@pytest.mark.parametrize(
    ("share", "noise", "lmbda"),
    [
        (0.01, 0.005, 0.4),
        (0.05, 0.005, 0.4),
        (0.3, 0.005, 0.4),
        (1, 0.005, 0.4),
        (0.05, 1e-20, 0.1),
        (0.05, 0, 0.1),
    ],
)
@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (1, 2))])
def test_all_atoms_are_found_whatever_share_of_the_samples_holds_signal(share, noise, lmbda, seed):
    truth, signals = mostly_quiet(share, noise, seed)
    layer = ta.BPDN(32, 24, lmbda)
    ta.learn_dictionary(layer, signals, seed=seed, progress=False)
    assert atoms_found(truth, layer) == 24


@pytest.mark.parametrize("length", [1e3, 1e30])
def test_a_few_huge_rows_among_quiet_ones_do_not_take_the_atoms(length):
    truth, signals = mostly_quiet(0.05, 0.001, seed=0)
    signals[::2000] = length * F.normalize(torch.randn(20, 32))
    layer = ta.BPDN(32, 32, 0.1)
    ta.learn_dictionary(layer, signals, steps=150, progress=False)
    assert atoms_found(truth, layer) == 24


@pytest.mark.parametrize("events", [150, pytest.param(20, marks=pytest.mark.slow)])
def test_rare_events_in_a_trace_are_found(events):
    truth = F.normalize(torch.randn(2, 1, 16) * torch.hann_window(18)[1:-1], dim=2)
    codes = torch.zeros(2, 100_000)
    codes[torch.arange(events) % 2, torch.randint(100_000, (events,))] = 2.0
    trace = F.conv_transpose1d(codes[None], truth)
    layer = ta.CBPDN(1, 4, (20,), 0.3)
    ta.learn_dictionary(layer, trace + 0.001 * torch.randn_like(trace), steps=100, progress=False)
    assert F.conv1d(truth, layer.dictionary, padding=19).abs().amax((1, 2)).min() > 0.97


@pytest.mark.slow
def test_bright_rods_on_a_dark_picture_are_found():
    truth = torch.zeros(3, 1, 7, 7)
    truth[0, 0, 3] = 1
    truth[1, 0, :, 3] = 1
    truth[2, 0] = torch.eye(7)
    codes = torch.zeros(3, 1024, 1024)
    codes[torch.arange(18) % 3, *torch.randint(1024, (2, 18))] = 1.0
    picture = F.conv_transpose2d(codes[None], truth)
    layer = ta.CBPDN(1, 8, 9, 0.1)
    ta.learn_dictionary(layer, picture + 1e-4 * torch.randn_like(picture), steps=150, crop=32, progress=False)
    assert F.conv2d(truth / 7**0.5, layer.dictionary, padding=8).abs().amax((1, 2, 3)).min() > 0.95


@pytest.mark.parametrize(
    ("make", "signals"),
    [
        (lambda: ta.BPDN(6, 8, 1.01), torch.eye(6)),
        (lambda: ta.BPDN(6, 8, torch.inf), torch.eye(6)),
        (lambda: ta.BPDN(6, 8), torch.zeros(9, 6)),
        (lambda: ta.CBPDN(1, 2, (3,), 1.01, learn_lmbda=True), torch.eye(6)[:, None]),
    ],
)
def test_without_any_code_the_layer_stays_as_it_was(make, signals, tmp_path):
    layer = make()
    before = copy.deepcopy(layer.state_dict())
    with pytest.raises(ValueError, match="lmbda is too large"):
        ta.learn_dictionary(layer, signals, batch_size=4, checkpoint=tmp_path / "saved", progress=False)
    np.testing.assert_equal(*({k: np.asarray(v) for k, v in d.items()} for d in (layer.state_dict(), before)))
    assert not list(tmp_path.iterdir())


def test_a_lmbda_that_leaves_a_few_codes_is_not_refused():
    layer = ta.BPDN(6, 8, 0.95)
    ta.learn_dictionary(layer, torch.eye(6), steps=30, batch_size=4, learning_rate=0.1, progress=False)
    assert layer(torch.eye(6)).any()


def learned(steps=45, **options):
    signals = torch.randn(50, 6, generator=torch.Generator().manual_seed(0))
    layer = ta.BPDN(6, 8, 0.3, solver=ta.ADMM(rtol=1e-5))
    ta.learn_dictionary(
        layer,
        signals,
        steps=steps,
        batch_size=8,
        solver=ta.ADMM(max_iter=5, rtol=0, backend="torch"),
        progress=False,
        **options,
    )
    assert layer.solver.rtol == 1e-5
    return layer.dictionary


def test_the_seed_decides_and_a_checkpoint_resumes(tmp_path, monkeypatch):
    whole, descend, taken = learned(), Learning.descend, []
    assert not torch.allclose(whole, learned(seed=1))

    def interrupted(*arguments):
        taken.append(None)
        if len(taken) == 30:
            raise KeyboardInterrupt
        descend(*arguments)

    monkeypatch.setattr(Learning, "descend", interrupted)
    with pytest.raises(KeyboardInterrupt):
        learned(checkpoint=tmp_path / "checkpoint")
    assert torch.equal(learned(checkpoint=tmp_path / "checkpoint"), whole)
    assert len(taken) == 30 + 25
    with pytest.raises(ValueError, match="other seed; delete it"):
        learned(checkpoint=tmp_path / "checkpoint", seed=1)


def test_a_version_1_checkpoint_resumes(tmp_path):
    checkpoint = shutil.copy(Path(__file__).parents[1] / "formats" / "checkpoint_v1.npz", tmp_path)
    saved = dict(np.load(checkpoint))
    np.testing.assert_allclose(
        learned(steps=5, checkpoint=checkpoint).detach(), saved["dictionary"], atol=1e-6
    )
    learned(steps=7, checkpoint=checkpoint)
    assert np.load(checkpoint)["objectives"][:-2].tolist() == saved["objectives"].tolist()


def test_dead_atoms_are_replaced(tmp_path):
    signals = F.pad(torch.randn(200, 3), (0, 3))
    layer = ta.BPDN.from_dictionary(torch.eye(6), 0.1)
    ta.learn_dictionary(
        layer, signals, steps=40, batch_size=32, from_signals=False, log_dir=tmp_path, progress=False
    )
    assert read_events(tmp_path)[0]["learn/steps/atoms_replaced"][20] == 3
    assert layer.dictionary[:, 3:].abs().max() < 0.2


@pytest.mark.parametrize(
    ("signals", "message"),
    [
        (torch.full((4, 6), torch.inf), r"signals\[\d\] holds infinity"),
        (torch.full((4, 6), torch.nan), "blank"),
        (torch.ones(4, 5), r"shape \(6\)"),
        ([], "empty"),
    ],
)
def test_bad_signals_are_named(signals, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ta.learn_dictionary(ta.BPDN(6, 8), signals, progress=False)


@pytest.mark.parametrize("colour", [False, True])
@pytest.mark.slow
def test_the_command_learns_what_encode_can_use(tmp_path, colour):
    save(tmp_path / "in" / "a.png", pixels(80, 90, colour))
    save(tmp_path / "in" / "small.png", pixels(colour=True))
    out = tmp_path / "filters.npz"
    assert (
        run(
            "learn",
            tmp_path / "in",
            "--out",
            out,
            "--filters",
            4,
            "--size",
            5,
            "--steps",
            4,
            "--logdir",
            tmp_path / "logs",
        )
        == 0
    )
    assert ta.load_dictionary(out).shape == (4, 3 if colour else 1, 5, 5)
    with Image.open(f"{out}.png") as picture:
        assert picture.mode == ("RGB" if colour else "L")
    assert not list(tmp_path.glob("*.checkpoint"))
    assert len(read_events(tmp_path / "logs")[0]["learn/steps/objective"]) == 4
    assert run("encode", tmp_path / "in", "--out", tmp_path / "codes", "--dictionary", out) == 0


@pytest.mark.slow
def test_the_command_holds_a_bounded_pool_and_names_bad_files(tmp_path, monkeypatch, capsys):
    for i in range(12):
        save(tmp_path / "in" / f"{i}.png", pixels(100, 100, seed=i))
    (tmp_path / "in" / "empty.png").touch()
    pools = []
    monkeypatch.setattr(
        learn_command, "learn_dictionary", lambda layer, pieces, **options: pools.append(pieces) or [0.0]
    )
    assert run("learn", tmp_path / "in", "--out", tmp_path / "d.npz") == 1
    assert "empty.png: it is empty" in capsys.readouterr().err
    monkeypatch.setattr(learn_command, "POOL_PIXELS", 20_000)
    run("learn", tmp_path / "in", "--out", tmp_path / "d.npz")
    assert [sum(piece.numel() for piece in pool) <= 20_000 for pool in pools] == [False, True]


def test_the_command_says_why_it_learns_grey_filters(tmp_path, capsys):
    save(tmp_path / "in" / "grey.png")
    save(tmp_path / "in" / "colour.png", pixels(colour=True))
    assert run("learn", tmp_path / "in", "--out", tmp_path / "d.npz", "--filters", 2, "--steps", 1) == 0
    assert "because 1 of the 2 pictures is grey. Pass --channels 3" in capsys.readouterr().out


def test_the_command_keeps_its_output_if_lmbda_leaves_no_code(tmp_path, capsys):
    save(tmp_path / "in" / "a.png")
    out = tmp_path / "out" / "d.npz"
    options = ["learn", tmp_path / "in", "--out", out, "--filters", 2, "--steps", 1, "--batch-size", 1]
    assert run(*options) == 0
    before = {path: path.read_bytes() for path in out.parent.iterdir()}
    assert run(*options, "--lmbda", 100) == 1
    assert "--lmbda 100 leaves every code zero" in capsys.readouterr().err
    assert {path: path.read_bytes() for path in out.parent.iterdir()} == before


def test_a_parametrised_layer_is_refused_by_name():
    layer = torch.nn.utils.parametrizations.weight_norm(ta.BPDN(6, 8))
    with pytest.raises(TypeError, match="parametrisation"):
        ta.learn_dictionary(layer, torch.randn(9, 6))


@pytest.mark.parametrize("options", [{}, {"l2": 0.2}, {"nonnegative": True}])
def test_the_active_set_gives_autograds_statistics(options):
    lmbda = torch.tensor([torch.inf, 0.0, *[0.5] * 10])
    coder = ta.BPDN.from_dictionary(torch.randn(12, 8).double(), lmbda, exact=True, **options)
    batch = torch.randn(50, 8).double()
    found = statistics.by_exact_codes(coder, batch)
    torch.testing.assert_close(found, statistics.by_autograd(coder, batch))


def test_the_active_set_is_for_small_supports():
    trial = torch.randn(256, 64)
    assert statistics.quickest_way(ta.BPDN(64, 128, 2.0), trial) is statistics.by_exact_codes
    assert statistics.quickest_way(ta.BPDN(64, 128, 0.01), trial) is statistics.by_autograd
