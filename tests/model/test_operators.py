"""Coding through `operator=`: answers, gradients, the probe, and DeepInverse's physics."""

import math

import pytest
import torch
from events import read_events
from helpers import atoms, layer_of, randn, record, relative_error
from pretend_gpu import pretend
from seen_problems import measured_problem
from some_terms import GRADIENT_SOLVERS, check_gradients, complex_randn
from term_problems import MatrixMeasurement, TermProblem

import torchadmm as ta

TIGHT = ta.ADMM(rtol=1e-7, max_iter=20_000)
MATRIX = randn(7, 10, seed=9) / 3


def of_matrices(matrices, has_prox=False):
    """An operator on a batch of vectors, with one matrix for all samples or one for each."""

    def forward(x):
        return (matrices @ x[..., None])[..., 0]

    def adjoint(y):
        return (matrices.mH @ y[..., None])[..., 0]

    def prox(v, measured, step):
        system = torch.eye(v.shape[-1], device=v.device) + step[..., None] * (matrices.mH @ matrices)
        return torch.linalg.solve(system, v + step * adjoint(measured))

    return ta.Operator(forward, adjoint, prox if has_prox else None)


@pytest.fixture(params=[False, True], ids=["no prox", "a prox"])
def has_prox(request):
    return request.param


@pytest.mark.parametrize("solver", [ta.ADMM(), ta.Unrolled(200)], ids=["ADMM", "Unrolled"])
@pytest.mark.parametrize("is_complex", [False, True])
def test_filters_with_a_background_against_cvxpy(has_prox, solver, is_complex):
    draw = complex_randn if is_complex else randn
    operator = MatrixMeasurement(draw(7, 10, seed=9) / 3, torch.Size([1, 10]), has_prox)
    options = {"loss": ta.SquaredLoss(), "regularizer": ta.GroupL1(2), "background": 3.0}
    problem = TermProblem(draw(4, 1, 3, seed=1) / 2, draw(7), 0.2, None, options, operator)
    solution = problem.solve(solver=solver)
    value, _ = problem.judge(solution)
    assert value == pytest.approx(problem.optimum, rel=1e-3 if isinstance(solver, ta.ADMM) else 1e-2)
    assert solution.objective.item() == pytest.approx(value)


@pytest.mark.slow
def test_random_problems_are_solved_or_called_unsolved():
    solved = 0
    for problem in map(measured_problem, range(18)):
        solution = problem.solve(solver=ta.ADMM(on_failure="ignore"))
        assert not solution.converged or problem.judge(solution)[0] <= 1.001 * problem.optimum
        solved += int(solution.converged)
    assert solved >= 16


@pytest.mark.parametrize(
    "regularizer", [ta.L1(), ta.L1Ball(1.0), ta.Simplex(), ta.Box(-0.2, 0.5), ta.Firm(40.0)], ids=repr
)
def test_it_is_the_problem_of_the_measured_atoms(regularizer, has_prox):
    """Each sample has a matrix of its own, in unlike units, and they finish at different times."""
    matrices = randn(4, 7, 10, seed=9) * torch.tensor([1, 30, 0.5, 3]).view(4, 1, 1)
    dictionary, measured = atoms(6, 10), randn(4, 7) * torch.tensor([[1], [30], [0], [10]])
    options = {"regularizer": regularizer, "solver": TIGHT}
    found = layer_of(dictionary, 0.3, **options)(measured, operator=of_matrices(matrices, has_prox))
    for codes, matrix, sample in zip(found, matrices, measured, strict=True):
        expected = layer_of(dictionary @ matrix.T, 0.3, **options)(sample)
        torch.testing.assert_close(codes, expected, atol=5e-3, rtol=0)


def test_a_mask_and_weights_are_for_the_measurements(has_prox):
    measured, mask, weights = randn(3, 7), randn(3, 7, seed=2) > -0.8, randn(7, seed=3).abs()
    given = {"mask": mask, "weights": weights}
    layer, plain = (layer_of(d, 0.2, solver=TIGHT) for d in (atoms(5, 10), atoms(5, 10) @ MATRIX.T))
    found = layer(measured.masked_fill(~mask, math.nan), operator=of_matrices(MATRIX, has_prox), **given)
    assert relative_error(found, plain(measured, **given)) < 2e-3


def test_lmbda_max_lmbda_for_and_reconstruct():
    layer, plain = layer_of(atoms(6, 10), 0.2), layer_of(atoms(6, 10) @ MATRIX.T, 0.2)
    measured, operator = randn(3, 7), of_matrices(MATRIX)
    torch.testing.assert_close(layer.lmbda_max(measured, operator=operator), plain.lmbda_max(measured))
    codes = layer(measured, layer.lmbda_for(measured, 2, operator=operator), operator=operator)
    assert (codes != 0).sum(1).tolist() == [2, 2, 2]
    torch.testing.assert_close(layer.reconstruct(codes), codes @ atoms(6, 10))


def test_a_spoiled_sample_disturbs_no_other(has_prox):
    layer = layer_of(atoms(6, 10), 0.2, solver=ta.ADMM(rtol=1e-7, on_failure="ignore"))
    measured, operator = randn(3, 7), of_matrices(MATRIX, has_prox)
    clean = layer(measured, operator=operator)
    measured[1, 2] = math.nan
    solution = layer.solve(measured, operator=operator)
    assert solution.status[1] == ta.Status.NON_FINITE
    assert relative_error(solution.codes[::2], clean[::2]) < 2e-3


def test_a_hook_sees_the_curves_and_a_warm_start_ends_soon(has_prox):
    layer, measured, operator = layer_of(atoms(16, 10), 0.02), randn(2, 7), of_matrices(MATRIX, has_prox)
    cold = layer.solve(measured, operator=operator)
    seen = record(layer)
    watched = layer.solve(measured, operator=operator)
    assert len(seen) >= cold.n_iter.max() and relative_error(watched.objective, cold.objective) < 1e-3
    assert layer.solve(measured, init=cold.state, operator=operator).n_iter.max() < cold.n_iter.max() / 2


def test_watch_writes_the_curves(tmp_path):
    layer = layer_of(atoms(2, 1, 3), 0.2, background=1.0)
    with ta.watch(layer, tmp_path, every=1):
        layer(randn(2, 1, 7), operator=of_matrices(MATRIX))
    curves = read_events(tmp_path)[0]
    assert any("primal" in name and len(values) > 5 for name, values in curves.items()), list(curves)


def test_lmbda_follows_a_density():
    layer = ta.BPDN(10, 40, density=0.1, solver=ta.Unrolled(4))
    operator = of_matrices(100 * MATRIX.float(), has_prox=True)
    for _ in range(30):
        codes = layer(torch.randn(64, 7), operator=operator)
    assert (codes != 0).float().mean().item() == pytest.approx(0.1, rel=0.2)


@pytest.mark.parametrize("kind", GRADIENT_SOLVERS)
@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.slow
def test_gradients_against_finite_differences(has_prox, kind, is_complex):
    draw = complex_randn if is_complex else randn
    layer = layer_of(draw(2, 1, 3, seed=1) / 2, 1.0, background=2.0, **GRADIENT_SOLVERS[kind])
    operator = of_matrices(draw(2, 1, 7, 10, seed=9) / 3, has_prox)
    check_gradients(
        layer, 2 * draw(2, 1, 7), lambda s: [s.codes, s.background, s.objective], operator=operator
    )


def test_an_operator_in_numpy_passes_gradients_by_its_adjoint():
    matrix = MATRIX.numpy()
    operator = ta.Operator(
        lambda x: torch.from_numpy(x.numpy() @ matrix.T), lambda y: torch.from_numpy(y.numpy() @ matrix)
    )
    measured, dictionary = randn(2, 7).requires_grad_(), atoms(6, 10).requires_grad_()
    found = ta.BPDN(10, 6, 0.2).double()(measured, dictionary=dictionary, operator=operator)
    expected = ta.BPDN(7, 6, 0.2).double()(measured, dictionary=dictionary @ MATRIX.T)
    pairs = (torch.autograd.grad(x.square().sum(), (measured, dictionary)) for x in (found, expected))
    assert all(relative_error(ours, theirs) < 1e-4 for ours, theirs in zip(*pairs, strict=True))


@pytest.mark.parametrize("name", ["Inpainting", "BlurFFT", "Blur", "Downsampling", "MRI"])
@pytest.mark.slow
def test_a_deepinverse_physics_is_taken_as_it_is(name):
    deepinv = pytest.importorskip("deepinv")
    size, blur = (2 if name == "MRI" else 1, 8, 8), torch.rand(1, 1, 3, 3) / 4
    arguments = {
        "Inpainting": (size, 0.6),
        "BlurFFT": (size, blur),
        "Blur": (blur,),
        "Downsampling": (size, "bilinear", 2),
        "MRI": ((torch.rand(8, 8) < 0.6).float(),),
    }
    physics = getattr(deepinv.physics, name)(*arguments[name])
    layer = layer_of(atoms(4, size[0], 3, 3, dtype=torch.float32), 0.05)
    measured = physics.A(torch.randn(2, *size))
    solution = layer.solve(measured, operator=physics)
    basis = torch.eye(4 * 64).view(-1, 4, 8, 8)
    plain = layer_of(physics.A(layer.reconstruct(basis)).flatten(1), 0.05).solve(measured.flatten(1))
    torch.testing.assert_close(solution.objective, plain.objective, rtol=1e-3, atol=0)


@pytest.mark.slow
def test_a_compiled_model_and_the_pretend_gpu_give_the_plain_result(has_prox):
    layer, measured = layer_of(atoms(6, 10), 0.2, solver=ta.ADMM(rtol=1e-7, backend="torch")), randn(2, 7)
    operator = of_matrices(MATRIX, has_prox)
    expected = layer(measured, operator=operator)
    compiled = torch.compile(lambda y: layer(y, operator=operator), backend="aot_eager")
    assert relative_error(compiled(measured), expected) < 1e-6
    with pretend() as gpu:
        given = measured.to(gpu.device).requires_grad_()
        found = layer.to(gpu.device)(given, operator=of_matrices(MATRIX.to(gpu.device), has_prox))
        found.square().sum().backward()
        assert relative_error(found.cpu(), expected) < 1e-3 and given.grad.cpu().any()


GOOD = of_matrices(MATRIX)
TRAINED = MATRIX.clone().requires_grad_()


@pytest.mark.parametrize(
    ("operator", "message"),
    [
        (ta.Operator(GOOD.forward, lambda y: y @ MATRIX.pinverse().T), "not the adjoint"),
        (ta.Operator(GOOD.forward, lambda y: 1.01 * GOOD.adjoint(y)), "not the adjoint"),
        (ta.Operator(lambda x: GOOD.forward(x.flip(0)), lambda y: GOOD.adjoint(y).flip(0)), "mix samples"),
        (ta.Operator(lambda x: GOOD.forward(x) + 0.1, GOOD.adjoint), "not linear"),
        (ta.Operator(lambda x: GOOD.forward(x).abs(), GOOD.adjoint), "not linear"),
        (ta.Operator(lambda x: GOOD.forward(x)[:, :5], GOOD.adjoint), r"shape \(2, 5\)"),
        (ta.Operator(GOOD.forward, GOOD.adjoint, lambda v, measured, step: v), "prox.* does not minimise"),
        (of_matrices(TRAINED), "needs a gradient"),
        (GOOD.forward, "pass ta.Operator"),
    ],
)
def test_a_wrong_operator_is_refused(operator, message):
    with pytest.raises((ValueError, TypeError), match=message):
        layer_of(atoms(6, 10), 0.2)(randn(2, 7), operator=operator)


@pytest.mark.parametrize("size", [1e-6, 1e6])
def test_a_right_operator_is_taken_in_any_units_in_float32(size):
    matrix, measured = size * MATRIX.float(), size * randn(2, 7).float()
    found = layer_of(atoms(6, 10).float(), 0.2 * size**2).solve(measured, operator=of_matrices(matrix))
    expected = layer_of(atoms(6, 10) @ MATRIX.T, 0.2).solve(randn(2, 7))
    assert relative_error(found.objective / size**2, expected.objective) < 1e-3


@pytest.mark.parametrize(
    ("options", "name"),
    [({"loss": ta.HuberLoss(1.0)}, "HuberLoss"), ({"solver": ta.OMP(2)}, "OMP"), ({"exact": True}, "exact")],
)
def test_options_that_it_does_not_serve_are_named(options, name):
    with pytest.raises(ValueError, match=f"operator= does not go with .*{name}"):
        layer_of(atoms(6, 10), 0.2, **options)(randn(2, 7), operator=GOOD)


def test_vmap_is_refused():
    layer = layer_of(atoms(6, 10), 0.2)
    with pytest.raises(RuntimeError, match="operator= calls Python"):
        torch.vmap(lambda y: layer(y, operator=GOOD))(randn(2, 7))
