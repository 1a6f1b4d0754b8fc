"""`ADMM(compile=True)` gives the plain iteration's answers, from whole graphs."""

from dataclasses import replace

import pytest
import torch
from helpers import atoms, layer_of, randn, relative_error

import torchadmm as ta
from torchadmm.admm.steps.factorised import compiling
from torchadmm.admm.steps.factorised import step as torch_iteration

CASES = {
    "dense": ((12, 8), (3, 8), False),
    "colour": ((6, 3, 3, 3), (2, 3, 8, 8), False),
    "masked": ((6, 1, 3, 3), (2, 1, 8, 8), True),
}


def compare(monkeypatch, case, compiler, **settings):
    torch.compiler.reset()
    compiled = compiling.CompiledIteration(compiler)
    monkeypatch.setattr(torch_iteration, "compiled_iteration", lambda: compiled)
    shape, size, masked = CASES[case]
    layer = layer_of(atoms(*shape), 0.3, solver=ta.ADMM(backend="torch", **settings), exact=False)
    signal, mask = randn(*size), torch.rand(size) > 0.2 if masked else None
    expected = layer.solve(signal, mask=mask)
    layer.solver = replace(layer.solver, compile=True)
    solution = layer.solve(signal, mask=mask)
    assert solution.n_iter.equal(expected.n_iter) and relative_error(solution.codes, expected.codes) < 1e-9


@pytest.mark.parametrize("case", CASES)
def test_one_graph_with_norms_and_one_without(monkeypatch, case):
    graphs = []
    compare(monkeypatch, case, lambda graph, _: graphs.append(graph) or graph, rtol=0, max_iter=30)
    assert len(graphs) == 2


@pytest.mark.slow
@pytest.mark.filterwarnings("error:compile=True")
@pytest.mark.parametrize("case", CASES)
def test_generated_code_stops_at_the_same_codes(monkeypatch, case):
    compare(monkeypatch, case, "inductor")


def test_without_a_compiler(monkeypatch):
    def missing(graph, inputs):
        raise FileNotFoundError("no C++ compiler")

    with pytest.warns(UserWarning, match="compile=True has no effect"):
        compare(monkeypatch, "dense", missing)
