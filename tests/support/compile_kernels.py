"""Compile every variant of every Triton kernel for some CUDA cards, which need not be there.

    python tests/support/compile_kernels.py 75 86 89 90

It prints a line of JSON for each. `TRITON_INTERPRET` must not be set.
"""

import importlib
import json
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

import torchadmm
from torchadmm.admm.steps.factorised.triton import code_kernels, matrix_kernel
from torchadmm.kernels.triton import Kernel


def all_kernels():
    root = Path(torchadmm.__file__).parent
    files = [path for path in sorted(root.rglob("*.py")) if "@kernel(block" in path.read_text("utf-8")]
    names = [".".join(path.relative_to(root.parent).with_suffix("").parts) for path in files]
    members = [value for name in names for value in vars(importlib.import_module(name)).values()]
    return list(dict.fromkeys(value for value in members if isinstance(value, Kernel)))


def variants_of(kernel):
    """The kernel's compile-time arguments. The filters are a trace's, two pictures' and a volume's."""
    if kernel.name == "solve_rows":
        return [{"RANK": rank, "ATOMS": matrix_kernel.TILE_ATOMS} for rank in matrix_kernel.RANKS]
    if kernel.name != "update_tiles":
        return [{}]
    tiles = [{"TAPS": code_kernels.TILE_TAPS, "ATOMS": atoms} for atoms in code_kernels.TILE_ATOMS]
    names = "channels", "depth", "filter_depth", "filter_height", "filter_width"
    shapes = (4, 1, 1, 1, 33), (1, 1, 1, 8, 8), (3, 1, 1, 7, 7), (1, 20, 3, 5, 5)
    return [own | dict(zip(names, shape, strict=True)) for own in tiles for shape in shapes]


def usage(kernel, variant, architecture):
    signature = {parameter.name: parameter.annotation for parameter in kernel.function.params}
    source = ASTSource(kernel.function, signature, {"BLOCK": kernel.block, **variant})
    compiled = triton.compile(source, GPUTarget("cuda", architecture, 32), kernel.options)
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        Path(file.name).write_bytes(compiled.asm["cubin"])
        report = subprocess.check_output(
            [triton.knobs.nvidia.cuobjdump.path, "-res-usage", file.name], text=True
        )
    registers, spilled = map(int, re.search(r"REG:(\d+) STACK:(\d+)", report).groups())
    return {
        "kernel": kernel.name,
        "variant": variant,
        "architecture": architecture,
        "registers": registers,
        "spilled": spilled,
        "shared": compiled.metadata.shared,
        "atomic": bool(re.search(r"\b(atom|red)\.", compiled.asm["ptx"])),
        "tf32": "tf32" in compiled.asm["ptx"],
    }


if __name__ == "__main__":
    for architecture in map(int, sys.argv[1:]):
        for kernel in all_kernels():
            for variant in variants_of(kernel):
                print(json.dumps(usage(kernel, variant, architecture)), flush=True)
