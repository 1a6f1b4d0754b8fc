"""Watched layers under activation checkpointing, beside the same layers with neither."""

import copy
from contextlib import nullcontext
from functools import partial

import pytest
import torch
from events import read_events
from helpers import randn, record
from torch import nn
from torch.utils.checkpoint import CheckpointPolicy, checkpoint, create_selective_checkpoint_contexts

import torchadmm as ta


def keep_all(context, operation, *arguments, **keywords):
    return CheckpointPolicy.MUST_SAVE


KINDS = {
    "reentrant": {"use_reentrant": True},
    "non-reentrant": {"use_reentrant": False},
    "selective": {
        "use_reentrant": False,
        "context_fn": partial(create_selective_checkpoint_contexts, keep_all),
    },
}
OPTIONS = {
    "unrolled": {"solver": ta.Unrolled(3, "auto")},
    "unrolled, unit norm": {"solver": ta.Unrolled(2, "auto", learn=True), "unit_norm": True},
    "admm": {},
    "admm, unrolled gradient": {"gradient": "unrolled"},
}


def network(options):
    """Its last layer is called twice in a pass."""
    shared = ta.BPDN(8, 8, 0.1, **options)
    return nn.Sequential(ta.CBPDN(1, 2, 3, 0.1, padding=1, **options), nn.Flatten(), shared, shared).double()


def train_beside_plain(model, kind, steps, each_forward=nullcontext):
    plain = copy.deepcopy(model)
    for step in range(steps):
        signal = randn(2, 1, 2, 2, seed=step).requires_grad_()
        with each_forward():
            output = checkpoint(model, signal, **KINDS[kind])
        output.square().sum().backward()
        plain(signal).square().sum().backward()
        for found, expected in zip(model.parameters(), plain.parameters(), strict=True):
            assert step or expected.grad.any()
            torch.testing.assert_close(found.grad, expected.grad, rtol=1e-9, atol=1e-12)
        for trained in (model, plain):
            torch.optim.SGD(trained.parameters(), 1e-3).step()
            trained.zero_grad()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("name", "steps", "every"),
    [
        ("unrolled, unit norm", 2, 3),
        ("admm", 2, 3),
        pytest.param("admm, unrolled gradient", 2, 3, marks=pytest.mark.slow),
        pytest.param("unrolled", 52, None, marks=pytest.mark.slow),
        pytest.param("admm", 52, None, marks=pytest.mark.slow),
    ],
)
def test_the_gradients_are_the_unwatched_ones_and_each_call_counts_once(tmp_path, kind, name, steps, every):
    model = network(OPTIONS[name])
    with ta.watch(model, tmp_path, every=every, objective=True):
        train_beside_plain(model, kind, steps)
    scalars = read_events(tmp_path)[0]
    assert [len(scalars[f"{layer}/per_call/lambda"]) for layer in "02"] == [steps, 2 * steps]
    assert scalars["2/log10/primal/median"]


@pytest.mark.parametrize("kind", KINDS)
def test_the_backward_pass_may_come_after_the_watch(tmp_path, kind):
    model = network(OPTIONS["unrolled"])
    train_beside_plain(model, kind, 2, lambda: ta.watch(model, tmp_path, every=3))
    train_beside_plain(model, kind, 1)


@pytest.mark.parametrize("kind", KINDS)
def test_any_hook_sees_each_step_once(kind):
    model = network(OPTIONS["unrolled"])
    seen = record(model[0])
    train_beside_plain(model, kind, 1)
    assert [progress.iteration for progress in seen] == [1, 2, 3]
