"""Whatever happens to the cache of compiled kernels costs a recompile and no more."""

import errno
import os
import subprocess
import sys
from pathlib import Path

import numba
import pytest

from torchadmm.kernels.numba.cache import announce
from torchadmm.kernels.numba.jit import kernel


def fresh_kernel():
    """As a new process would make it."""

    def double(value):
        return 2 * value

    return kernel(double)


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    return tmp_path


def is_loaded_from_the_cache():
    double = fresh_kernel()
    assert double(21) == 42
    return bool(double.stats.cache_hits)


@pytest.mark.parametrize(
    "spoil", [lambda old: b"", lambda old: old[:900], lambda old: old[:2000] + b"\xff" * 64 + old[2064:]]
)
def test_a_damaged_file_is_compiled_again_once(cache, spoil):
    assert [is_loaded_from_the_cache() for _ in range(2)] == [False, True]
    (file,) = cache.rglob("*.kernel")
    file.write_bytes(spoil(file.read_bytes()))
    assert [is_loaded_from_the_cache() for _ in range(2)] == [False, True]


def test_a_full_disk(cache, monkeypatch):
    def full(path, content):
        path.touch()
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(Path, "write_bytes", full)
    assert not is_loaded_from_the_cache()
    assert not [path for path in cache.rglob("*") if path.is_file()]


def test_two_first_runs_with_different_types_do_not_mix(cache):
    first, second = fresh_kernel(), fresh_kernel()
    assert (first(3), second(0.25)) == (6, 0.5)
    later = fresh_kernel()
    assert (later(0.25), len(later.stats.cache_hits), len(list(cache.rglob("*.kernel")))) == (0.5, 1, 2)


@pytest.mark.slow
def test_with_the_compiler_switched_off_auto_takes_torch_and_numba_says_why():
    program = (
        "import torch, torchadmm as ta; layer = ta.BPDN(8, 4000, 9.0); signal = torch.randn(100, 8);"
        "print(layer.solve(signal).backend); layer.solver = ta.ADMM(backend='numba'); layer(signal)"
    )
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    done = subprocess.run([sys.executable, "-c", program], env=environment, capture_output=True, text=True)
    assert done.stdout.strip() == "torch" and "while NUMBA_DISABLE_JIT is set" in done.stderr


@pytest.mark.parametrize("terminal", [True, False])
def test_a_terminal_is_told_once_why_it_waits(cache, capsys, monkeypatch, terminal):
    announce.cache_clear()
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    assert fresh_kernel()(1) == fresh_kernel()(1.0) == 2
    assert capsys.readouterr().err.count("compiling kernels") == terminal
