"""TensorBoard logs, read back, and `History`."""

import math
import re
import time

import numpy as np
import pytest
import torch
from events import read_events
from helpers import SIGNAL_A, atoms, layer_a, layer_of, randn, record
from PIL import ImageColor
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn
from torch.utils.tensorboard import SummaryWriter

import torchadmm as ta
from torchadmm.admm import loop
from torchadmm.monitoring import cards, curves, event_log
from torchadmm.monitoring.atom_grid import dictionary_picture

THREE = ta.ADMM(max_iter=3, rtol=0)


def test_curves_are_the_logarithms_of_the_progress(tmp_path, backend):
    layer = layer_of(atoms(12, 8), 0.2, exact=False, solver=ta.ADMM(backend=backend))
    signal, history = randn(5, 8), ta.History(samples=[1], objective=True)
    plain, seen = layer(signal), record(layer)
    layer.register_iteration_hook(history)
    layer.register_iteration_hook(ta.TensorBoardHook(tmp_path, "net", samples=[1], objective=True))
    solution = layer.solve(signal)
    torch.testing.assert_close(solution.codes, plain, rtol=0, atol=1e-12)

    scalars, images = read_events(tmp_path)
    for name, field in (("primal", "primal_residual"), ("dual", "dual_residual"), ("rho", "rho")):
        for part, reduce in (("min", np.min), ("median", np.median), ("max", np.max)):
            expected = [reduce(getattr(p, field)[p.active].numpy()) for p in seen]
            np.testing.assert_allclose(history.curves[0][f"{name}/{part}"], expected)
            logged = list(scalars[f"net/log10/{name}/{part}"].values())
            positive = np.array(expected) > 0
            np.testing.assert_allclose(
                10 ** np.array(logged)[positive], np.array(expected)[positive], rtol=1e-5
            )
    assert list(scalars["net/log10/primal/tolerance"].values()) == pytest.approx([-3] * len(seen))
    last = int(solution.n_iter[1])
    assert len(scalars["net/log10/dual/sample_1"]) == last
    assert 10 ** scalars["net/log10/objective/sample_1"][last] == pytest.approx(solution.objective[1].item())
    assert 10 ** scalars["net/log10/duality_gap/sample_1"][last] == pytest.approx(
        solution.duality_gap[1].item(), rel=1e-3
    )
    assert scalars["net/per_call/iterations"][1] == pytest.approx(solution.n_iter.float().mean().item())
    assert scalars["net/per_call/share_nonzero"][1] == pytest.approx((plain != 0).float().mean().item())
    assert (scalars["net/per_call/share_converged"][1], scalars["net/per_call/lambda"][1]) == pytest.approx(
        (1, 0.2)
    )
    glance = [f"00/at_a_glance/net/{card}" for card in ("1 outcome", "2 rho", "3 advice")]
    assert images == {tag: [1] for tag in ["00/0 overview", *glance, "net/per_call/dictionary"]}
    assert list(scalars["net/samples_running"].values()) == [int(p.active.sum()) for p in seen]
    np.testing.assert_allclose(
        history.curves[0]["dual/batch"], [np.median(p.dual_residual.numpy()) for p in seen]
    )
    assert [len(axis.lines) for axis in history.plot().axes] == [6, 2, 2, 2]


def test_the_layout_puts_both_residuals_on_one_chart(tmp_path):
    layer = layer_a()
    with ta.watch(layer, tmp_path):
        layer(torch.tensor(SIGNAL_A))
    _, (pattern,) = event_log.event_log(tmp_path).layout["BPDN"]["Primal, dual and tolerance (log10)"]
    scalars = read_events(tmp_path)[0]
    for run, curve in (("primal", "primal/median"), ("dual", "dual/median"), ("tolerance", "dual/tolerance")):
        ((tag, points),) = read_events(tmp_path / run)[0].items()
        assert re.match(pattern, tag)
        assert points == scalars[f"BPDN/log10/{curve}"]
    assert b"custom_scalars__config__" in next(tmp_path.glob("*tfevents*")).read_bytes()


def test_two_solves_give_six_points_in_one_file_and_a_later_process_goes_on(tmp_path):
    layer = layer_a(solver=THREE)

    def solve():
        with ta.watch(layer, tmp_path):
            layer(torch.tensor(SIGNAL_A))
        return sorted(read_events(tmp_path)[0]["BPDN/log10/primal/median"])

    solve()
    assert solve() == [1, 2, 3, 4, 5, 6]
    assert len(list(tmp_path.glob("*tfevents*"))) == 1
    event_log._by_folder.clear()
    assert solve() == list(range(1, 10))


@pytest.mark.parametrize("value", [math.nan, 0.0, 1e28])
def test_logging_goes_on_after_odd_values(tmp_path, value):
    layer = layer_a(solver=ta.ADMM(on_failure="ignore"))
    with ta.watch(layer, tmp_path, objective=True):
        layer(torch.full((2, 3), value))
        layer(torch.empty(0, 3))
        layer(torch.tensor(SIGNAL_A))
    scalars = read_events(tmp_path)[0]
    assert scalars["BPDN/per_call/share_converged"][2] == 1
    assert all(math.isfinite(v) for points in scalars.values() for v in points.values())


def test_watch_names_each_layer_keeps_long_runs_small_and_lets_go(tmp_path):
    model = nn.Sequential(
        ta.CBPDN(1, 2, 3, solver=THREE, gradient="unrolled"),
        nn.Flatten(),
        nn.Sequential(ta.BPDN(32, 4, solver=THREE)),
    )
    with SummaryWriter(tmp_path) as writer:
        with ta.watch(model, writer, every=5):
            for _ in range(11):
                model(torch.randn(2, 1, 4, 4)).sum().backward()
                torch.optim.SGD(model.parameters(), 0.1).step()
        model(torch.randn(2, 1, 4, 4))
    scalars, images = read_events(tmp_path)
    for name in ("0", "2.0"):
        assert len(scalars[f"{name}/per_call/iterations"]) == 11
        assert len(scalars[f"{name}/log10/rho/median"]) == 9
        assert images[f"{name}/per_call/dictionary"] == [1, 6, 11]


def test_other_ranks_write_nothing(tmp_path, monkeypatch):
    monkeypatch.setenv("RANK", "1")
    with ta.watch(layer := layer_a(), tmp_path / "logs"):
        layer(torch.tensor(SIGNAL_A))
    assert not (tmp_path / "logs").exists()


def test_reducing_in_parts_gives_the_same_curves(monkeypatch):
    layer, history = layer_of(atoms(12, 8), 0.2), ta.History()
    layer.register_iteration_hook(history)
    layer(randn(5, 8))
    monkeypatch.setattr(curves, "WAITING_LIMIT", 12)
    monkeypatch.setattr(loop, "STACK_LIMIT", 12)
    layer(randn(5, 8))
    history.takes_stacks = False
    layer(randn(5, 8))
    for other in history.curves[1:]:
        np.testing.assert_equal(other, history.curves[0])


@pytest.mark.parametrize("shape", [(5, 10), (5, 2, 7), (5, 3, 4, 4), (5, 8, 3, 3), (1, 1, 2, 3, 4)])
def test_any_dictionary_has_a_picture(shape):
    picture = dictionary_picture(atoms(*shape))
    assert len(picture) == (3 if shape[1] == 3 else 1)
    assert 0 <= picture.min() < 0.5 < picture.max() <= 1


def test_a_model_with_nothing_to_watch_is_refused(tmp_path):
    with pytest.raises(ValueError, match="no BPDN or CBPDN"), ta.watch(nn.Linear(2, 2), tmp_path):
        pass


@pytest.mark.parametrize("error", [KeyboardInterrupt, RuntimeError])
@pytest.mark.parametrize("solver", [ta.ADMM(max_iter=50, rtol=0), ta.Unrolled(50)], ids=["admm", "unrolled"])
@pytest.mark.parametrize("objective", [False, True])
def test_points_are_on_disk_during_a_solve_and_after_its_failure(
    tmp_path, monkeypatch, error, solver, objective
):
    layer, clock, on_disk = layer_a(solver=solver), [1e9], {}
    monkeypatch.setattr(time, "time", lambda: clock[0])

    def slow(progress):
        clock[0] += 0.2
        on_disk[progress.iteration] = len(read_events(tmp_path)[0].get("BPDN/log10/rho/median", ()))
        if progress.iteration == 14:
            raise error

    with ta.watch(layer, tmp_path, objective=objective), pytest.raises(error):
        layer.register_iteration_hook(slow)
        layer(torch.tensor(SIGNAL_A))
    assert max(iteration - count for iteration, count in on_disk.items()) <= 5
    points = EventAccumulator(str(tmp_path / "dual")).Reload().Scalars("BPDN/convergence")
    assert [point.wall_time - 1e9 for point in points] == pytest.approx(0.2 * np.arange(14), abs=1e-4)


def test_the_text_tab_has_the_report(tmp_path):
    with ta.watch(layer := layer_a(), tmp_path):
        layer(torch.tensor(SIGNAL_A), 100.0)
    (event,) = EventAccumulator(str(tmp_path)).Reload().Tensors("BPDN/report/text_summary")
    assert b"All codes are zero" in event.tensor_proto.string_val[0]


@pytest.mark.parametrize("solver", [ta.Unrolled(3), THREE], ids=["unrolled", "count"])
def test_a_fixed_count_has_no_tolerance_and_no_verdict(tmp_path, solver):
    with ta.watch(layer := layer_a(solver=solver), tmp_path):
        layer(torch.tensor(SIGNAL_A))
    scalars = read_events(tmp_path)[0]
    assert "BPDN/log10/primal/median" in scalars and not (tmp_path / "tolerance").exists()
    assert not [tag for tag in scalars if "tolerance" in tag or "converged" in tag]


@pytest.mark.parametrize(
    ("max_iter", "shown", "absent"), [(1000, cards.GOOD, cards.BAD), (4, cards.BAD, cards.GOOD)]
)
def test_the_first_card_shows_the_verdict_in_its_colour(max_iter, shown, absent):
    layer = layer_of(atoms(12, 8), 0.2, solver=ta.ADMM(max_iter=max_iter, on_failure="ignore"))
    layer.register_iteration_hook(history := ta.History())
    solution = layer.solve(randn(5, 8))
    card = cards.solve_cards("BPDN", history.curves[0], solution)["1 outcome"]
    assert [(card == ImageColor.getrgb(colour)).all(2).any() for colour in (shown, absent)] == [True, False]


def test_calls_that_log_no_curves_take_the_unwatched_route_and_still_count(tmp_path):
    layer, signal = layer_of(atoms(40, 20), 1.0, solver=ta.ADMM(backend="numba")), randn(3, 20)
    with ta.watch(layer, tmp_path, every=2):
        routes = [layer.solve(signal).route for _ in range(4)]
    assert routes[0] == routes[2] != routes[1] == routes[3] == layer.solve(signal).route
    scalars = read_events(tmp_path)[0]
    assert sorted(scalars["BPDN/per_call/share_converged"]) == [1, 2, 3, 4]
    assert sorted(scalars["BPDN/per_call/iterations"]) == [1, 3]
    trends = event_log.event_log(tmp_path).layers["BPDN"]
    assert (trends.calls, trends.figures["final_penalty"].count) == (4, 2)


def test_a_url_is_refused(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ValueError, match="is a URL"):
        ta.TensorBoardHook("s3://bucket/logs")
    assert not list(tmp_path.iterdir())
