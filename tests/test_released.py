"""What earlier versions stored opens, and gives the same outputs."""

import copy
import io

import pytest
import torch
from helpers import relative_error
from released import FORMATS, converted_model, model_input, unrolled_model


def test_a_whole_saved_model_loads_runs_and_trains():
    stored = torch.load(FORMATS / "model_v1.pt", weights_only=False)
    model = copy.deepcopy(stored["model"])
    output = model(model_input())
    assert output.any()
    torch.testing.assert_close(output, stored["output"], atol=1e-4, rtol=0)
    output.sum().backward()
    assert all(parameter.grad.any() for parameter in model.parameters())
    model.load_state_dict(model.state_dict())
    assert "SpectralRadius" in repr(model)
    cold, warm = (model[0].solve(model_input(), init=init).objective for init in (None, stored["state"]))
    assert (warm < cold).all()


@pytest.mark.parametrize("form", ["model", "weights", "graph"])
def test_a_converted_model_gives_its_released_output_and_gradient(form):
    stored = torch.load(FORMATS / "converted_v1.pt", weights_only=False)
    model = stored["model"]
    if form == "weights":
        model = converted_model()
        for parameter in model.parameters():
            parameter.data.normal_()
        model.load_state_dict(stored["weights"])
    elif form == "graph":
        model = torch.export.load(FORMATS / "graph_v1.pt2").module()
    output = model(model_input())
    assert output.any()
    torch.testing.assert_close(output, stored["output"], atol=1e-5, rtol=0)
    (gradient,) = torch.autograd.grad(output.square().sum(), model.get_parameter("0.weight"))
    assert relative_error(gradient, stored["gradient"]) < 1e-3  # The backward solve stops at 1e-4.


def saved_and_loaded(value):
    torch.save(value, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=False)


@pytest.mark.parametrize("name", ["unrolled_v3.pt", "unrolled_v4.pt"])
def test_a_model_keeps_the_rho_that_it_was_trained_with(name):
    stored = torch.load(FORMATS / name, weights_only=False)
    loaded, again = unrolled_model(), unrolled_model()
    loaded.load_state_dict(stored["weights"])
    again.load_state_dict(loaded.state_dict())
    for model in (stored["model"], saved_and_loaded(stored["model"]), loaded, again):
        torch.testing.assert_close(model(model_input()), stored["output"])
    chosen = unrolled_model(rho="auto")
    chosen.load_state_dict(stored["weights"])
    assert relative_error(chosen(model_input()), stored["output"]) > 0.1


@pytest.mark.parametrize("rho", ["auto", None, 0.3, 2, 1 / 3, 1e-12])
def test_a_layer_left_to_the_default_takes_the_recorded_rho(rho):
    trained = unrolled_model(rho=rho)
    former = torch.load(FORMATS / "unrolled_v3.pt", weights_only=False)["model"]
    for model in (unrolled_model(), saved_and_loaded(unrolled_model()), former):
        model.load_state_dict(trained.state_dict())
        assert torch.equal(model(model_input()), trained(model_input()))


@pytest.mark.parametrize("rho", ["auto", None, 0.3])
def test_the_recorded_rho_survives_an_average_of_models(rho):
    trained, model = unrolled_model(rho=rho), unrolled_model()
    model.load_state_dict({name: sum([value] * 3) / 3 for name, value in trained.state_dict().items()})
    torch.testing.assert_close(model(model_input()), trained(model_input()))


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_a_number_that_half_precision_has_lost_is_asked_for(dtype):
    def halved(rho):
        return {name: value.to(dtype) for name, value in unrolled_model(rho=rho).state_dict().items()}

    model = unrolled_model()
    model.load_state_dict(halved(None))
    assert model[0].solver.rho is None and model[0].unit_norm
    unrolled_model(rho=0.3).load_state_dict(halved(0.3))
    with pytest.raises(ValueError, match="record of rho"):
        model.load_state_dict(halved(0.3))


def test_a_model_of_a_later_version_is_refused(monkeypatch):
    with monkeypatch.context() as later:
        later.setattr("torchadmm.layers.loading.MODEL_VERSION", 99)
        torch.save(unrolled_model(), file := io.BytesIO())
    with pytest.raises(ValueError, match="version 99"):
        torch.load(io.BytesIO(file.getvalue()), weights_only=False)
