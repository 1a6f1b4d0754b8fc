"""A numba that cannot be imported, or cannot compile, costs one warning and some speed."""

import os
import subprocess
import sys

import pytest

FAULTS = {
    "import": "import sys; sys.modules['numba'] = None",
    "internals": "import numba.core.compiler; del numba.core.compiler.Compiler.define_pipelines",
}
SOLVES = """
import warnings, torch, torchadmm as ta
from torchadmm.cli import check, main

def passes(layer, signal):
    solution = layer.solve(signal)
    return solution.backend, solution.codes, *torch.autograd.grad(solution.codes.sum(), layer.weight)

cases = [(ta.CBPDN(1, 4, 3, 0.5), torch.randn(1, 1, 8, 8)), (ta.BPDN(8, 8), torch.randn(2, 8))]
with warnings.catch_warnings(record=True, action="always") as caught:
    found = [passes(*case) for case in cases]
    ta.learn_dictionary(ta.BPDN(8, 8, 1.0), torch.randn(50, 8), steps=2, progress=False)
assert len(caught) == 1 and "numba cannot be imported, or cannot compile" in str(caught[0].message)
for (layer, signal), (backend, *tensors) in zip(cases, found):
    layer.solver = ta.ADMM(backend="torch")
    assert backend == "torch" and all(map(torch.equal, tensors, passes(layer, signal)[1:]))

check._cases = list
assert main(["check"]) == 1
"""


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.slow
def test_auto_warns_once_and_check_fails(fault, tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    program = [sys.executable, "-c", FAULTS[fault] + SOLVES]
    done = subprocess.run(program, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "backend is 'numba', but numba cannot be imported, or cannot compile" in done.stdout
