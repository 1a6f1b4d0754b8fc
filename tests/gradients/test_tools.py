"""Compilation, export, tracing and `torch.func`, each on an input that it has not seen."""

import io
from pathlib import Path

import pytest
import torch
from helpers import record
from torch import nn
from torch.func import functional_call, grad, vmap
from torch.utils.tensorboard import SummaryWriter

import torchadmm as ta

SOLVERS = {
    "converged": {"solver": ta.ADMM(rtol=1e-4)},
    "fixed count": {"solver": ta.ADMM(rtol=0, max_iter=7), "gradient": "unrolled"},
    "few steps": {"solver": ta.Unrolled(2, learn=True)},
}


def make_model(kind):
    options = SOLVERS[kind]
    return nn.Sequential(
        ta.CBPDN(3, 4, 3, 0.3, padding=1, stride=2, bias=True, learn_lmbda=True, **options),
        nn.ReLU(inplace=True),
        ta.CBPDN(4, 4, (2, 2), 0.05, l2=0.1, unit_norm=False, **options),
        nn.AdaptiveAvgPool2d(1),
        nn.Flatten(),
        ta.BPDN(4, 5, 0.01, l2=0.1, **options),
    )


@pytest.fixture(params=SOLVERS)
def model(request):
    torch.compiler.reset()
    return make_model(request.param)


def assert_close(*pair):
    torch.testing.assert_close(*pair, rtol=1e-3, atol=1e-4)


def gradients(call, model, signal):
    return torch.autograd.grad(call(signal).square().sum(), list(model.parameters()))


@pytest.mark.slow
def test_compile_with_a_full_graph(model):
    compiled = torch.compile(model, fullgraph=True, backend="aot_eager")
    for signal in (torch.randn(2, 3, 8, 8), torch.randn(3, 3, 10, 12)):
        assert model(signal).any()
        assert_close(compiled(signal), model(signal))
        assert_close(gradients(compiled, model, signal), gradients(model, model, signal))


def test_a_compiled_layer_follows_new_settings_and_feeds_hooks():
    class Rising(ta.PenaltyPolicy):
        def update(self, progress):
            return 1.1 * progress.rho

    torch.compiler.reset()
    layer, signal = ta.BPDN(6, 9), torch.randn(4, 6)
    compiled = torch.compile(layer, fullgraph=True, backend="eager")
    for layer.solver in (ta.ADMM(rtol=0, max_iter=2), ta.ADMM(Rising(), rtol=0, max_iter=5), ta.Unrolled(3)):
        assert_close(compiled(signal), layer(signal))
    seen = record(layer)
    torch.compile(layer, backend="eager")(signal)
    assert len(seen) == 3


def exported(model):
    return torch.export.export(
        model, (torch.randn(2, 3, 8, 8),), dynamic_shapes=({0: torch.export.Dim("batch")},)
    )


def test_export_save_and_load(model):
    file, signal = io.BytesIO(), torch.randn(5, 3, 8, 8)
    torch.export.save(exported(model), file)
    assert_close(torch.export.load(io.BytesIO(file.getvalue())).module()(signal), model(signal))


@pytest.mark.parametrize("version", [1, 4])
def test_a_stored_description_in_a_graph_runs(version):
    description = (Path(__file__).parents[1] / "formats" / f"graph_v{version}.json").read_text()
    codes = torch.ops.torchadmm.solve(
        description, torch.tensor([[3.0, -0.5]]), torch.eye(2), torch.ones(1, 1), None
    )
    assert_close(codes[0], torch.tensor([[2.0, 0.0]]))
    with pytest.raises(ValueError, match="format version 9"):
        torch.ops.torchadmm.solve(
            "[9" + description[2:], torch.ones(1, 2), torch.eye(2), torch.ones(1, 1), None
        )


@pytest.mark.slow
def test_add_graph_and_the_trace_behind_it(model, tmp_path, capsys):
    with SummaryWriter(tmp_path) as writer:
        writer.add_graph(model, torch.randn(2, 3, 8, 8))
    assert "rror" not in capsys.readouterr().out and b"CBPDN" in next(tmp_path.iterdir()).read_bytes()
    signal = torch.randn(3, 3, 8, 8)
    assert_close(torch.jit.trace(model, torch.randn(2, 3, 8, 8))(signal), model(signal))


def test_vmap_over_signals_and_over_models(model):
    signals, parameters = torch.randn(3, 2, 3, 8, 8), dict(model.named_parameters())
    assert_close(vmap(model)(signals), torch.stack([model(signal) for signal in signals]))
    assert_close(gradients(vmap(model), model, signals), gradients(model, model, signals.flatten(0, 1)))
    assert_close(
        vmap(lambda s: model[0].solve(s).objective)(signals[0]), model[0].solve(signals[0]).objective
    )

    def call(values, signal):
        return functional_call(model, values, (signal,))

    others = {name: value + 0.1 * torch.randn_like(value) for name, value in parameters.items()}
    stacked = {name: torch.stack([parameters[name], others[name]]) for name in parameters}
    assert_close(
        vmap(call, (0, None))(stacked, signals[0]), torch.stack([model(signals[0]), call(others, signals[0])])
    )
    each = vmap(grad(lambda values, signal: call(values, signal).square().sum()), (None, 0))(
        parameters, signals
    )
    assert_close([value[1] for value in each.values()], list(gradients(model, model, signals[1])))


def test_forward_mode_on_the_converged_solver_names_the_remedy():
    with pytest.raises(RuntimeError, match="pass solver=Unrolled"):
        torch.func.jvp(ta.BPDN(3, 4), (torch.ones(3),), (torch.ones(3),))


@pytest.mark.slow
def test_onnx_in_onnxruntime(tmp_path):
    onnxruntime = pytest.importorskip("onnxruntime")
    model, signal = make_model("few steps").eval(), torch.randn(5, 3, 8, 8)
    torch.onnx.export(exported(model), (), tmp_path / "model.onnx", dynamo=True)
    session = onnxruntime.InferenceSession(tmp_path / "model.onnx")
    (output,) = session.run(None, {session.get_inputs()[0].name: signal.numpy()})
    assert_close(torch.from_numpy(output), model(signal))
