"""What the first release computed and stored stays as it was."""

import copy

import numpy as np
import pytest
import torch
from released import FORMATS, SOLVES, fixed_count_solve, model_input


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
