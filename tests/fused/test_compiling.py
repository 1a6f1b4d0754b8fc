"""Every variant of every kernel compiles for the cards that people have. None of them need be here."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

import torchadmm

SCRIPT = Path(__file__).parents[1] / "support" / "compile_kernels.py"
# The most that a program may have, from the CUDA programming guide's table of compute capabilities.
SHARED_KIB = {75: 64, 86: 99, 89: 99, 90: 227}


@pytest.mark.slow
@pytest.mark.parametrize("architecture", SHARED_KIB)
def test_every_variant_fits_its_card(architecture, tmp_path):
    environment = {name: value for name, value in os.environ.items() if name != "TRITON_INTERPRET"}
    environment["TRITON_CACHE_DIR"] = str(tmp_path)
    printed = subprocess.check_output([sys.executable, SCRIPT, str(architecture)], env=environment, text=True)
    variants = [json.loads(line) for line in printed.splitlines()]
    sources = Path(torchadmm.__file__).parent.rglob("*.py")
    declared = sum(path.read_text("utf-8").count("\n@kernel(block") for path in sources)
    assert len({variant["kernel"] for variant in variants}) == declared > 0
    for variant in variants:
        # BPDN's variant for 65 to 128 values uses every register, and on some cards a few more.
        assert variant["spilled"] <= (140 if variant["variant"].get("RANK") == 128 else 0), variant
        assert variant["shared"] <= 1024 * SHARED_KIB[architecture], variant
        assert not variant["tf32"], variant
    # Deterministic mode does without these two.
    assert {variant["kernel"] for variant in variants if variant["atomic"]} == {
        "update_tiles",
        "synthesize_listed",
    }
