"""Runs the stages of a plan. Each hands on the samples that it did not settle."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..core.outcome import Stage, Status
from ..core.progress import IterationHook
from ..model.background import first_background
from ..model.coding_problem import CodingProblem
from ..model.devices import has_values
from ..model.operators import per_sample
from ..model.outliers import capped, reaches_cap
from ..model.recognition import with_mask
from ..model.regularizers import L1, GroupL1, L1Ball
from ..model.scaling import COARSE_BOOST
from ..model.state import State
from . import backend
from .finish import active_set, descent, proximal_newton, segments, support_newton, working_set
from .result import Result
from .route import Facts, PlannedStage, choose_form, plan
from .settings import Settings
from .steps.admm import iterate
from .steps.recording import Recording

Finish = Callable[[CodingProblem, PlannedStage, Result, Tensor], int]
"""Settles the given samples in the result itself. Returns the most steps that one needed."""
FINISHES: dict[str, Finish] = {
    "active-set": active_set.finish,
    "working-set": working_set.finish,
    "descent": descent.finish,
    "segments": segments.finish,
    "newton": support_newton.finish,
    "proximal-newton": proximal_newton.finish,
}
# Below this λ, over the loss's largest slope and the atoms' length, float32 blurs the dual variable.
FAINT_LMBDA = 5e-4
WIDER_CAP = 30.0
SAMPLES_SEEN = 1024


def solve(
    problem: CodingProblem,
    settings: Settings,
    init: State | None = None,
    hooks: Sequence[IterationHook] | None = None,
    recording: Recording | None = None,
) -> Result:
    """Failures show in the outcome's status. With empty `hooks`, a solve still counts as watched."""
    if not len(problem.signal):
        return Result.at(problem, problem.signal.new_zeros(problem.codes_shape))
    guarded = settings.seeks_optimum and has_values(problem.signal)
    problem, widening = with_mask(problem) if guarded else problem, problem.signal.new_ones(1)
    earlier: tuple[Stage, ...] = ()
    while True:
        solved = capped(problem, per_sample(widening, problem.signal)) if guarded else problem
        stages = plan(describe(solved, settings, hooks is not None), settings)
        if stages[0].method == "admm":
            result = iterate(solved, settings, stages.pop(0), init, hooks or (), recording)
        else:
            zeros = solved.signal.new_zeros(solved.codes_shape)
            result = Result.at(solved, zeros if init is None else init.fitted_to(solved).codes.contiguous())
        run(solved, settings, stages, result)
        result.route = (*earlier, *result.route)
        if solved is problem:
            return result
        reached = reaches_cap(problem, solved, solved.residual(result.codes, result.background))
        if not reached.any():
            return result
        widening, earlier = torch.where(reached, WIDER_CAP * widening, widening), result.route


def run(problem: CodingProblem, settings: Settings, stages: list[PlannedStage], result: Result) -> None:
    for stage in stages:
        if result.settled.all():
            return
        if not len(samples := _entering(problem, stage, result)):
            continue
        if stage.method == "admm":
            _resume(problem, settings, stage, result, samples)
        else:
            steps = FINISHES[stage.method](problem, stage, result, samples)
            result.route += (Stage(stage.method, stage.backend, len(samples), steps, stage.reason),)


def describe(problem: CodingProblem, settings: Settings, watched: bool) -> Facts:
    terms, solver, readable = problem.terms, settings.solver, has_values(problem.signal)
    on_host = backend.has_kernels(problem, solver)
    return Facts(
        batch=len(problem.signal),
        atoms=len(problem.dictionary),
        codes=problem.codes_per_sample,
        values=math.prod(problem.signal.shape[1:]),
        channels=problem.signal.shape[1],
        taps=problem.dictionary.shape[-1] if problem.geometry is None else 0,
        ndim=len(problem.grid),
        dtype=problem.signal.dtype,
        lasso=problem.is_lasso,
        weighted=problem.weights is not None,
        convex=not terms.regularizer.concavity,
        kinked=terms.loss.has_kink,
        no_kernels=_against_kernels(problem, settings) if on_host else "",
        on_host=on_host,
        loaded=frozenset(backend.loaded[bool(problem.grid)]),
        readable=readable,
        watched=watched,
        faint=readable
        and settings.seeks_optimum
        and solver._verifies
        and bool(_faint_samples(problem).any()),
        rescaled=problem.rescaling is not None,
        mixture=problem.is_mixture,
        strength=_strength(problem) if readable and settings.seeks_optimum else math.inf,
    )


def _against_kernels(problem: CodingProblem, settings: Settings) -> str | None:
    terms, solver = problem.terms, settings.solver
    if problem.geometry is not None and (problem.is_lasso or choose_form(problem, solver, False) is None):
        return "too wide to factorise"
    # The ball's iterates on the kernels differ from the plain ones, so only the same optimum is promised.
    served = (L1, GroupL1, L1Ball) if solver._verifies and not terms.paired else (L1, GroupL1)
    takes_terms = problem.grid and not settings.unrolled and type(terms.regularizer) in served
    return None if problem.is_plain_lasso or takes_terms else "no kernels serve these terms"


def _usual_length(problem: CodingProblem) -> Tensor:
    if problem.rescaling is not None or problem.grid:
        return problem.atom_energy.sqrt()
    return problem.atom_lengths.square().mean().sqrt()


def _strength(problem: CodingProblem) -> float:
    if problem.grid or not problem.is_lasso or problem.is_nnls:
        return 0.0 if problem.is_nnls else math.inf
    rows = slice(None, None, max(1, len(problem.signal) // SAMPLES_SEEN))
    part = problem.select(rows)
    sizes = part.weighted(part.signal).norm(dim=1) * _usual_length(problem) / part.lmbda.amin(1)
    return float(sizes.nan_to_num(0.0).square().mean().sqrt())


def _faint_samples(problem: CodingProblem) -> Tensor:
    slope = problem.slope(problem.signal - first_background(problem) if problem.grid else problem.signal)
    peak = torch.maximum(slope.flatten(1).amax(1), -slope.flatten(1).amin(1)).nan_to_num(0.0, 0.0)
    faint = problem.lmbda.flatten(1).amin(1) < FAINT_LMBDA * peak * _usual_length(problem)
    faint &= problem.terms.uses_lmbda
    return faint | (problem.rescaling is not None and problem.rescaling.boost > COARSE_BOOST)


def _entering(problem: CodingProblem, stage: PlannedStage, result: Result) -> Tensor:
    status = result.outcome.status
    wanted = torch.stack([status == taken for taken in stage.takes]).any(0)
    if stage.takes_faint:
        wanted |= result.outcome.converged & _faint_samples(problem)
    wanted &= ~result.settled
    if Status.NON_FINITE in stage.takes and (broken := wanted & (status == Status.NON_FINITE)).any():
        wanted &= ~broken | problem.signal.flatten(1).square().sum(1).isfinite()
        result.codes[wanted & broken] = 0.0
    return wanted.nonzero()[:, 0]


def _resume(
    problem: CodingProblem, settings: Settings, stage: PlannedStage, result: Result, samples: Tensor
) -> None:
    state = result.make_state()
    part = iterate(problem.select(samples), settings, stage, state.select(samples))
    part.outcome.n_iter += result.outcome.n_iter[samples]
    for whole, rows in zip(result.outcome._columns(), part.outcome._columns(), strict=True):
        whole[samples] = rows
    result.codes[samples], result.route = part.codes, result.route + part.route
    result.make_state = lambda: state.with_rows(samples, part.make_state())
