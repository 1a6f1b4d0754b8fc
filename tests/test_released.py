"""What the releases computed and stored stays as it was."""

import copy

import numpy as np
import pytest
import torch
from helpers import relative_error
from released import (
    FORMATS,
    SOLVES,
    TERM_SOLVES,
    converted_model,
    fixed_count_solve,
    joined,
    model_input,
    term_solve,
)


@pytest.mark.parametrize("name", SOLVES)
@pytest.mark.parametrize("gradient", ["implicit", "unrolled"])
def test_a_fixed_count_gives_the_released_codes_and_gradients(name, gradient, backend):
    with np.load(FORMATS / "fixed_counts.npz") as stored:
        for i, value in enumerate(fixed_count_solve(name, gradient, backend)):
            expected = stored[f"{name}/{gradient}/{i}"]
            assert expected.any()
            np.testing.assert_allclose(value, expected, rtol=0, atol=1e-7 * np.abs(expected).max())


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


@pytest.mark.parametrize("case", TERM_SOLVES, ids="/".join)
def test_every_term_keeps_its_fixed_count_results(case):
    with np.load(FORMATS / "fixed_terms.npz") as stored:
        np.testing.assert_allclose(joined(term_solve(*case)), stored["/".join(case)], rtol=0, atol=1e-6)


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
