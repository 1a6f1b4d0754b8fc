"""The benchmark is fair only if its peers and its judge solve the layers' problem."""

from itertools import islice

import pytest
import torch
from helpers import atoms, randn

from . import peers
from .task import Task

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("shape", "size", "masked"),
    [
        ((9, 6), (4, 6), False),
        ((4, 1, 5), (2, 1, 30), False),
        ((4, 3, 4, 3), (2, 3, 9, 8), False),
        ((4, 1, 4, 4), (1, 1, 9, 8), True),
    ],
)
def test_sporco_and_the_judge_agree_with_the_layer(shape, size, masked):
    mask = torch.rand(size) < 0.7 if masked else None
    task = Task("", atoms(*shape), 0.2 * randn(*size) * (mask if masked else 1), 0.05, mask)
    solution = task.solve()
    assert task.objective(solution.codes) == pytest.approx(solution.objective.sum().item())
    if not task.axes:  # The benchmark asks SPAMS, which the tests do not install.
        task.optimum = task.objective(solution.codes)
    assert min(abs(excess) for _, excess in peers.sporco(task)) < 1e-3


def test_the_unrolled_peers_reach_the_optimum():
    task = Task("", atoms(4, 3, 4, 4), randn(2, 3, 9, 8), 0.3)
    problem = task.dictionary, task.signal, task.lmbda
    for codes in (next(islice(peers.fista_steps(*problem), 300, None)), peers.textbook_admm(*problem, 300)):
        assert abs(task.excess(codes)) < 1e-5
