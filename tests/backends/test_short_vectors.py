"""The kernels on a CPU without AVX-512, whose vectors have 32 bytes."""

import os
import subprocess
import sys

import pytest

SOLVES = """
import torch, torchadmm as ta
from torchadmm.kernels.numba.vector_type import VECTOR_BYTES

assert VECTOR_BYTES == 32
torch.manual_seed(0)
cases = [(ta.CBPDN(1, 11, 5, 1.0), torch.randn(2, 1, 19, 23)), (ta.BPDN(13, 27, 0.5), torch.randn(9, 13))]
for layer, signal in cases:
    for settings in ({}, {"rtol": 0, "max_iter": 20}):
        results = []
        for backend in ("numba", "torch"):
            layer.solver = ta.ADMM(backend=backend, **settings)
            solution = layer.solve(signal)
            assert solution.backend == backend
            results.append((solution.objective, *torch.autograd.grad(solution.codes.sum(), layer.weight)))
        (objective, gradient), (expected, expected_gradient) = results
        torch.testing.assert_close(objective, expected, rtol=1e-3, atol=0)
        assert (gradient - expected_gradient).norm() < 0.01 * expected_gradient.norm()
"""


@pytest.mark.slow
def test_they_agree_with_torch(tmp_path):
    import llvmlite.binding

    features = llvmlite.binding.get_host_cpu_features()
    narrow = [
        f"{'+' if has and 'avx512' not in name and 'avx10' not in name else '-'}{name}"
        for name, has in features.items()
    ]
    environment = os.environ | {"NUMBA_CPU_FEATURES": ",".join(narrow), "NUMBA_CACHE_DIR": str(tmp_path)}
    done = subprocess.run([sys.executable, "-c", SOLVES], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
