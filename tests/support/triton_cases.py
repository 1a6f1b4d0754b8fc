"""Seeded random problems for the Triton kernels, and guards for what the interpreter hides."""

import inspect
import random
from contextlib import contextmanager
from typing import NamedTuple
from unittest.mock import patch

import pytest
import torch
from helpers import atoms, layer_of, randn

import torchadmm as ta

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
MARGIN = 64
KINDS = {
    "tl.constexpr": int,
    "Floats": torch.float32,
    "Ints": torch.int64,
    "tl.int32": int,
    "tl.float32": float,
}


class Case(NamedTuple):
    dictionary: torch.Tensor
    signal: torch.Tensor
    lmbda: torch.Tensor
    mask: torch.Tensor | None
    options: dict

    def layer(self, backend, options=None, **settings):
        solver = ta.ADMM(backend=backend, **settings)
        return layer_of(self.dictionary, 1.0, solver=solver, **self.options | (options or {}))

    def solve(self, backend, init=None, options=None, **settings):
        return self.layer(backend, options, **settings).solve(self.signal, self.lmbda, self.mask, init)

    def to(self, *where):
        moved = (values.to(*where) for values in self[:3])
        return Case(
            *moved, None if self.mask is None else self.mask.to(self.signal.to(*where).device), self.options
        )


def seeds(quick, slow):
    """A GPU has time for more than the interpreter."""
    slow *= 1 if DEVICE == "cpu" else 3
    return [*range(quick), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(quick, slow))]


def random_case(seed, axes=None, shape=None, size=None, **options):
    """Each option of the lasso is drawn by itself. `axes` is 0 for a matrix."""
    draw = random.Random(seed)
    axes = len(shape) - 2 if shape else seed % 4 if axes is None else axes
    longest = (0, 9, 4, 3)[axes]
    if axes and not shape:
        options = {
            "stride": draw.choice([1, 1, 2]),
            "padding_mode": draw.choice(["circular", "circular", "zeros"]),
        } | options
    inputs = draw.choice([1, 1, 2, 3]) if axes else draw.randint(3, 70)
    shape = shape or (draw.randint(2, 40), inputs, *(draw.randint(2, longest) for _ in range(axes)))
    size = size or tuple(k + draw.randint(1, (0, 90, 8, 3)[axes]) for k in shape[2:])
    options = {"l2": draw.choice([0.0, 0.0, 0.2]), "nonnegative": draw.random() < 0.3} | options
    dictionary, signal = (
        atoms(*shape, seed=seed).float(),
        randn(draw.randint(1, 3), shape[1], *size, seed=seed).float(),
    )
    codes = layer_of(dictionary, 1.0, solver=ta.Unrolled(1, "auto"), **options)(signal).shape
    is_varied = draw.random() < 0.6
    varied = [n if is_varied and draw.random() < 0.5 else 1 for n in codes]
    lmbda = 0.4 + 0.3 * randn(*varied, seed=seed + 1).abs().float()
    mask = randn(*signal.shape, seed=seed + 2) > -0.8 if draw.random() < 0.35 else None
    return Case(dictionary, signal, lmbda, mask, options).to(DEVICE)


@contextmanager
def launches():
    """Yields the names of the kernels that run."""
    from torchadmm.kernels.triton import Kernel

    names, launch = [], Kernel.launch

    def counted(kernel, *arguments, **constants):
        names.append(kernel.name)
        launch(kernel, *arguments, **constants)

    with patch.object(Kernel, "launch", counted):
        yield names


@contextmanager
def as_on_a_gpu():
    """A GPU's tiles, the programs in reverse order, and each array checked and set among NaNs."""
    if DEVICE == "cuda":
        yield
        return
    from triton.runtime.interpreter import GridExecutor, InterpreterBuilder

    interpret, set_index = GridExecutor.__call__, InterpreterBuilder.set_grid_idx

    def guarded(executor, *arguments, **constants):
        rooms, given = {}, list(arguments)
        for place, parameter in zip(
            range(len(given)), inspect.signature(executor.fn).parameters.values(), strict=False
        ):
            kind, value = KINDS[parameter.annotation], given[place]
            if kind in (int, float):
                assert type(value) is kind, parameter
                continue
            assert value.is_contiguous(), parameter
            assert value.dtype == kind, parameter
            if value.data_ptr() not in rooms:
                room = value.new_full(
                    (value.numel() + 2 * MARGIN,), torch.nan if kind.is_floating_point else 1 << 40
                )
                room[MARGIN:-MARGIN] = value.flatten()
                rooms[value.data_ptr()] = value, room
            given[place] = rooms[value.data_ptr()][1][MARGIN:-MARGIN]
        interpret(executor, *given, **constants)
        for value, room in rooms.values():
            edges = torch.cat([room[:MARGIN], room[-MARGIN:]])
            assert (edges.isnan() | (edges == 1 << 40)).all(), "a kernel wrote out of bounds"
            value.data.copy_(room[MARGIN:-MARGIN].view_as(value))

    def backwards(builder, x, y, z):
        set_index(builder, builder.grid_dim[0] - 1 - x, y, z)

    with (
        patch("torchadmm.kernels.triton.INTERPRETER_STRETCH", 1),
        patch.object(GridExecutor, "__call__", guarded),
        patch.object(InterpreterBuilder, "set_grid_idx", backwards),
    ):
        yield
