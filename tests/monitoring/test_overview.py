"""A whole run at a glance."""

import html

import pytest
import torch
from events import read_events
from helpers import SIGNAL_A, atoms, layer_a, layer_of, randn
from pictures import run, save
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn
from torch.utils.tensorboard import SummaryWriter

import torchadmm as ta
from torchadmm.monitoring import canvas, event_log, overview, trends


def texts(folder, tag):
    events = EventAccumulator(str(folder), {"tensors": 0}).Reload().Tensors(f"{tag}/text_summary")
    return [html.unescape(event.tensor_proto.string_val[0].decode()) for event in events]


@pytest.fixture
def drawn(monkeypatch):
    """Every text that is put on a card."""
    words, draw = [], canvas.Canvas.text

    def noting(self, x, y, text, *options, **named):
        words.append(text)
        draw(self, x, y, text, *options, **named)

    monkeypatch.setattr(canvas.Canvas, "text", noting)
    return words


def test_the_overview_has_the_worst_layer_first_and_how_lambda_moved(tmp_path, drawn):
    failing = ta.ADMM(max_iter=2, on_failure="ignore")
    layers = {"few": ta.BPDN(8, 8, solver=ta.Unrolled(2, "auto")), "good": ta.BPDN(8, 8, 0.03)}
    model = nn.Sequential()
    for name, layer in (layers | {"bad": ta.BPDN(8, 8, 0.01, solver=failing)}).items():
        model.add_module(name, layer)
    with ta.watch(model, tmp_path), torch.no_grad():
        for lmbda in torch.linspace(0.03, 0.01, 15):
            model.good.lmbda = lmbda
            model(torch.randn(4, 8))
        drawn.clear()
    assert [word for word in drawn if word in ("few", "good", "bad")] == ["bad", "good", "few"]
    assert "15 calls" in drawn[0] and {"×0.33", "fixed", "has advice"} <= set(drawn)
    images = read_events(tmp_path)[1]
    assert min(images) == "00/0 overview" and images["00/0 overview"][-1] == 15
    assert [tag for tag in images if "advice" in tag and "good" not in tag] == ["00/at_a_glance/bad/3 advice"]


def test_every_layer_of_a_deep_model_has_a_row(tmp_path, drawn):
    model = nn.Sequential(*(ta.BPDN(4, 4, 1e-3, solver=ta.Unrolled(1, 1.0)) for _ in range(14)))
    with ta.watch(model, tmp_path):
        model(torch.randn(2, 4))
    drawn.clear()
    assert len(overview.overview_cards(event_log.event_log(tmp_path).layers)) == 3
    assert drawn.count("fixed") == 14


def test_a_long_trend_stays_small_and_keeps_its_ends():
    trend = trends.Trend()
    for value in range(10_000):
        trend.add(value)
    assert len(trend.points) <= trends.MOST_POINTS and trend.points[-1] > 9800
    assert (trend.points[0], trend.latest, trend.mean) == (0, 9999, 4999.5)


@pytest.mark.parametrize("unit_norm", [False, True])
def test_an_atom_is_dead_only_after_much_data(unit_norm, tmp_path):
    layer = ta.BPDN.from_dictionary(torch.eye(4), 0.8, freeze=False, unit_norm=unit_norm)
    with ta.watch(layer, tmp_path, every=10):
        for call in range(31):
            layer(torch.randn(400, 4) * torch.tensor([1, 1, call == 25, 0]))
    reports = texts(tmp_path, "BPDN/report")
    assert ["dead" in report for report in reports] == [False, False, True, True]
    assert "1 of 4 atoms are dead: 3." in reports[-1] and ("norm=True" in reports[-1]) != unit_norm


@pytest.mark.parametrize(("options", "says"), [({}, True), ({"exact": False}, False)])
def test_a_card_says_where_watching_makes_admm_run(options, says, tmp_path, drawn):
    with ta.watch(layer := layer_of(atoms(12, 8), 0.2, **options), tmp_path):
        layer(randn(3, 8))
    assert ("ADMM ran first" in " ".join(drawn)) == says


def test_the_cards_font_has_greek_and_accents():
    assert len({bytes(canvas._font(12).getmask(letter)) for letter in "λρé\U000f0000"}) == 4


def test_a_new_writer_on_an_old_folder_goes_on_from_its_steps(tmp_path):
    layer = layer_a()
    for _ in range(2):
        with SummaryWriter(tmp_path) as writer, ta.watch(layer, writer):
            layer(torch.tensor(SIGNAL_A))
    assert sorted(read_events(tmp_path)[0]["BPDN/per_call/iterations"]) == [1, 2]


def test_a_tensorboardx_writer_gets_the_same_logs(tmp_path):
    kinds = {"ours": SummaryWriter, "x": pytest.importorskip("tensorboardX").SummaryWriter}
    for name, kind in kinds.items():
        with kind(str(tmp_path / name)) as writer, ta.watch(layer := layer_a(), writer):
            layer(torch.tensor(SIGNAL_A))
    (ours, our_images), (theirs, their_images) = (read_events(tmp_path / name) for name in kinds)
    assert theirs == ours and len(their_images) == len(our_images)


def test_encode_has_an_overview_of_its_folder_and_advice_in_flags(tmp_path):
    save(tmp_path / "in" / "café.png")
    (tmp_path / "in" / "[a](link).png").write_bytes(b"no picture")
    logs = tmp_path / "logs"
    assert run("encode", tmp_path / "in", "--out", tmp_path / "codes", "--logdir", logs, "--max-iter", 5) == 1
    (text,) = texts(logs, "00/0 overview")
    assert "1 picture coded, 1 failed, 1 did not converge" in text and "Slowest: café.png" in text
    assert "Failed: [a](link).png: it is not a picture" in text
    assert b"[a](link)" not in next(logs.glob("*tfevents*")).read_bytes()
    assert "Try --max-iter" in texts(logs, "encode/report")[0]
    assert read_events(logs)[1]["00/0 overview"] == [1]
