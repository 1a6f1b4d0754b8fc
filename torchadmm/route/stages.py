"""Which way a solve goes: its methods, and their form, precision and back end.

All of it follows from the problem and the settings. A wrong guess costs little, as every method has a budget.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..admm.policies import ResidualBalancing
from ..core.settings import ADMM
from ..linalg.sparse.listed import windows_pay
from ..method.attempt import Aim
from ..method.costs import direct_work, periodic_work
from ..method.settings import Settings
from ..model.background import first_background
from ..model.coding_problem import CodingProblem
from ..model.norm import crowding
from ..model.periodic import PeriodicForm, has_periodic_form
from ..model.regularizers import L1, GroupL1, L1Ball
from ..model.scaling import COARSE_BOOST, PRECISE_BOOST
from ..tensors.devices import has_float64, has_values
from .backends import has_kernels
from .triton_backend import asks_for_triton, obstacle

# The thresholds, each with the study in `scripts/studies/` that set it.

# A smaller `max_iter` is the user's own budget, which no other method may add to. `penalty_study.py`
SMALL_BUDGET = 100
# Below this λ, over the loss's largest slope and the atoms' length, float32 blurs the dual. `trust_study.py`
FAINT_LMBDA = 5e-4
# Supports are small while (‖signal‖·‖atom‖/λ)² is at most this times the atoms. `benchmark.py lasso`
WEAK_SIGNAL = 1.7
# ADMM's factorisation does not pay with fewer samples than its rank over this. `survey.py`
RANK_PER_SAMPLE = 50
# The compiled active set takes over from ADMM at residuals of this over √rank. `benchmark.py lasso`
HANDOVER_RTOL = 2.4
# A dictionary with this many values, and few samples or many atoms, has working sets. `benchmark.py lasso`
LARGE_DICTIONARY = 1 << 18
# From so many atoms on, a Gram matrix costs more than it saves. `benchmark.py lasso`
MANY_ATOMS = 2048
# Up to so many codes, Halpern's restarts on a kinked loss gain more than a working set. `trust_study.py`
FEW_KINKED_CODES = 300_000
# From so many values in a filter on, the FFT's products beat the kernels'. `survey.py`
LONG_FILTER = 1024
# The torch back end runs the kernels' iterates, unless those cost this many times more. `benchmark.py wide`
LOYALTY = 10.0
# Triton's kernels multiply by themselves up to these sizes. They follow from registers and from a model of a
# card's arithmetic beside its memory, and have not been timed.
TILED_CHANNELS = 16
TILED_FILTER = 512
ONE_LAUNCH_RANK = 128
ONE_LAUNCH_ATOMS = 1024

SAMPLES_SEEN = 1024


class Step(NamedTuple):
    method: str
    aim: Aim
    """A step for the optimum takes every sample that lacks it. The others take those not converged."""
    reason: str
    tries_float32: bool = False
    """Whatever the route's precision, as a later step makes up for it."""
    is_shortcut: bool = False
    """Whether the next step is mostly the quicker one, so that this one gets a small budget."""


OMP = Step("omp", Aim.TOLERANCE, "the layer's solver")
WHOLE_ADMM = Step("admm", Aim.TOLERANCE, "to its tolerance")
SHORT_ADMM = Step("admm", Aim.START, "to find the large codes", tries_float32=True)
FIRST_ADMM = Step("admm", Aim.TOLERANCE, "to its tolerance", tries_float32=True)
CLOSE_ADMM = Step("admm", Aim.CLOSE, "past its tolerance, in place of a finish")
FLOAT32_ADMM = Step("admm", Aim.TRIAL, "to its tolerance", tries_float32=True)
FLOAT64_ADMM = Step("admm", Aim.TOLERANCE, "for what is left")
BACK_TO_ADMM = Step("admm", Aim.TOLERANCE, "for what the finish left")
ACTIVE_SET = Step("active-set", Aim.OPTIMUM, "to find the optimum")
SHORTCUT = Step("active-set", Aim.OPTIMUM, "to find the optimum", is_shortcut=True)
DESCENT = Step("descent", Aim.TOLERANCE, "the quickest way on a CPU")
EXACT_DESCENT = Step("descent", Aim.OPTIMUM, "to find the optimum")
NEWTON = Step("newton", Aim.OPTIMUM, "the support is not right yet")
RESCUE = Step("active-set", Aim.TOLERANCE, "ADMM did not converge")
NEWTON_RESCUE = Step("newton", Aim.TOLERANCE, "ADMM is slow to converge")
PROXIMAL_RESCUE = Step("proximal-newton", Aim.TOLERANCE, "ADMM did not converge")


class Row(NamedTuple):
    problem: str
    to_tolerance: tuple[Step, ...]
    to_optimum: tuple[Step, ...]
    """For `exact=True`, and before an implicit backward pass."""


PURSUIT = Row("A chosen number of non-zeros", (OMP,), (OMP,))
ITERATIONS = Row("Iterations that were asked for", (WHOLE_ADMM,), (WHOLE_ADMM,))
WITH_OTHER_TERMS = (FLOAT32_ADMM, NEWTON_RESCUE, FLOAT64_ADMM, PROXIMAL_RESCUE)
OTHER_MATRIX_TERMS = Row("Other terms, on an unwatched matrix", WITH_OTHER_TERMS, WITH_OTHER_TERMS)
OTHER_TERMS = Row("Other terms", (WHOLE_ADMM, NEWTON_RESCUE, PROXIMAL_RESCUE), WITH_OTHER_TERMS)
WATCHED_MATRIX = Row(
    "A watched matrix", (FIRST_ADMM, ACTIVE_SET), (FIRST_ADMM, ACTIVE_SET, NEWTON, ACTIVE_SET)
)
ONE_LAUNCH = Row(
    "A small matrix on triton", (CLOSE_ADMM, RESCUE), (CLOSE_ADMM, ACTIVE_SET, NEWTON, ACTIVE_SET)
)
SPARSE_MATRIX = Row(
    "A matrix with small supports", (ACTIVE_SET, BACK_TO_ADMM, RESCUE), (ACTIVE_SET, NEWTON, ACTIVE_SET)
)
MATRIX = Row(
    "Any other matrix",
    (SHORT_ADMM, ACTIVE_SET, BACK_TO_ADMM, RESCUE),
    (SHORT_ADMM, ACTIVE_SET, NEWTON, ACTIVE_SET),
)
COMPILED_CONVOLUTION = Row(
    "An unwatched convolution on numba",
    (DESCENT, BACK_TO_ADMM, RESCUE),
    (EXACT_DESCENT, SHORTCUT, NEWTON, ACTIVE_SET),
)
CONVOLUTION = Row("Any other convolution", (WHOLE_ADMM, RESCUE), (WHOLE_ADMM, SHORTCUT, NEWTON, ACTIVE_SET))
TABLE = (
    PURSUIT,
    ITERATIONS,
    OTHER_MATRIX_TERMS,
    OTHER_TERMS,
    WATCHED_MATRIX,
    ONE_LAUNCH,
    SPARSE_MATRIX,
    MATRIX,
    COMPILED_CONVOLUTION,
    CONVOLUTION,
)


class Route(NamedTuple):
    steps: tuple[Step, ...]
    iterating_backend: str
    finishing_backend: str
    precise: bool
    """Whether ADMM and the descent run in float64."""
    rescues: bool
    """Whether a sample goes on after ADMM has run out of iterations."""
    needs_optimum: bool
    obstacle: str | None
    """What keeps ADMM off Triton, where that was asked for."""


def plan(problem: CodingProblem, settings: Settings, watched: bool, needs_optimum: bool) -> Route:
    kernels, solver = has_kernels(problem, settings.solver), settings.solver
    asked = asks_for_triton(problem, solver)
    hindrance = obstacle(problem, solver) if asked else None
    fused, faint = asked and hindrance is None, _is_faint(problem, settings)
    row = _row(problem, settings, kernels, fused and not faint, _came_to_see_admm(solver, watched))
    iterating = "numba" if kernels and _kernels_iterate(problem, settings) else "torch"
    return Route(
        steps=row.to_optimum if needs_optimum else row.to_tolerance,
        iterating_backend="triton" if fused else iterating,
        finishing_backend="numba" if kernels else "torch",
        # Weights and other terms make a matrix ill-conditioned too often for float32 to be the last word.
        precise=faint or not (problem.grid or problem.is_plain_lasso),
        rescues=(needs_optimum and problem.is_least_squares) or _runs_unattended(solver),
        needs_optimum=needs_optimum,
        obstacle=hindrance,
    )


def _row(problem: CodingProblem, settings: Settings, kernels: bool, fused: bool, watched: bool) -> Row:
    if settings.nonzeros is not None:
        return PURSUIT
    if not settings.seeks_optimum or settings.exact is False or not has_values(problem.signal):
        return ITERATIONS
    if not problem.is_least_squares:
        may_need_float64 = problem.signal.dtype == torch.float32 and not problem.grid and not watched
        return OTHER_MATRIX_TERMS if may_need_float64 and not _is_faint(problem, settings) else OTHER_TERMS
    if not problem.grid:
        if watched:
            return WATCHED_MATRIX
        if fused and fits_one_launch(problem) and not problem.is_nnls:
            return ONE_LAUNCH
        return SPARSE_MATRIX if _needs_no_start(problem, kernels) else MATRIX
    return COMPILED_CONVOLUTION if kernels and not watched else CONVOLUTION


def _runs_unattended(solver: ADMM) -> bool:
    """With a small budget or another policy, the user is after ADMM's own iterations, failures included."""
    return solver.per_sample and solver.penalty.policy_traits().steered and solver.max_iter >= SMALL_BUDGET


def _came_to_see_admm(solver: ADMM, watched: bool) -> bool:
    """Whoever attaches a hook, or brings a policy or a ρ."""
    untouched = solver.penalty == ResidualBalancing() and solver.rho is None and solver._verifies
    return watched or not untouched or not _runs_unattended(solver)


def _needs_no_start(problem: CodingProblem, kernels: bool) -> bool:
    """Whether the active set is quicker from zero than ADMM is to give it a start."""
    if problem.is_mixture or problem.is_nnls:
        return True
    if not kernels and not has_working_sets(problem):  # In torch, each atom that enters costs a round.
        return False
    return _has_few_samples(problem) or _strength(problem) ** 2 <= WEAK_SIGNAL * len(problem.dictionary)


def _has_few_samples(problem: CodingProblem) -> bool:
    return RANK_PER_SAMPLE * len(problem.signal) <= min(problem.dictionary.shape)


def has_working_sets(problem: CodingProblem) -> bool:
    """Whether a matrix's active set runs on each sample's likeliest atoms, and not on all."""
    if problem.is_mixture:
        return True
    many_atoms = len(problem.dictionary) >= MANY_ATOMS
    return problem.dictionary.numel() >= LARGE_DICTIONARY and (many_atoms or _has_few_samples(problem))


def _usual_length(problem: CodingProblem) -> Tensor:
    if problem.rescaling is not None or problem.grid:
        return problem.atom_energy.sqrt()
    return problem.atom_lengths.square().mean().sqrt()


def _strength(problem: CodingProblem) -> float:
    """‖signal‖·‖atom‖/λ, with which supports grow."""
    part = problem.select(slice(None, None, max(1, len(problem.signal) // SAMPLES_SEEN)))
    sizes = part.weighted(part.signal).norm(dim=1) * _usual_length(problem) / part.lmbda.amin(1)
    return float(sizes.nan_to_num(0.0).square().mean().sqrt())


def _is_faint(problem: CodingProblem, settings: Settings) -> bool:
    """Whether any sample's λ is too small for float32."""
    if not (has_values(problem.signal) and settings.seeks_optimum and settings.solver._verifies):
        return False
    if problem.rescaling is not None and problem.rescaling.boost > COARSE_BOOST:
        return True
    if not problem.terms.uses_lmbda:
        return False
    detail = problem.signal - first_background(problem) if problem.grid else problem.signal
    slope = problem.slope(detail).flatten(1)
    peak = torch.maximum(slope.amax(1), -slope.amin(1)).nan_to_num(0.0, 0.0)
    return bool((problem.lmbda.flatten(1).amin(1) < FAINT_LMBDA * peak * _usual_length(problem)).any())


def _kernels_iterate(problem: CodingProblem, settings: Settings) -> bool:
    """Whether ADMM runs on the kernels, given that they are there."""
    terms, solver = problem.terms, settings.solver
    if not problem.grid:
        return problem.is_plain_lasso
    if not _is_factorised(problem, solver):
        return False
    if solver.backend == "auto" and (_needs_halpern(problem) or problem.dictionary[0].numel() >= LONG_FILTER):
        return False
    # The ball's iterates on the kernels differ from the plain ones, so only the same optimum is promised.
    served = (L1, GroupL1, L1Ball) if solver._verifies and not terms.paired else (L1, GroupL1)
    return problem.is_plain_lasso or (not settings.unrolled and type(terms.regularizer) in served)


def fits_one_launch(problem: CodingProblem) -> bool:
    """Of a matrix. A mask adds an atom for each value."""
    atoms, values = problem.dictionary.shape
    atoms += 0 if problem.observed is None else values
    return min(atoms, values) <= ONE_LAUNCH_RANK and atoms <= ONE_LAUNCH_ATOMS


def fits_tiles(problem: CodingProblem) -> bool:
    """Of a periodic convolution. Tiles overlap, so they add atomically."""
    is_short = problem.signal.shape[1] <= TILED_CHANNELS and problem.dictionary[0].numel() <= TILED_FILTER
    return is_short and not torch.are_deterministic_algorithms_enabled()


def lists_codes(problem: CodingProblem, settings: Settings, solver: ADMM) -> bool:
    """Whether ADMM begins on a working set in torch. Iterates that were asked for must miss no code."""
    if not (settings.seeks_optimum and solver._verifies and solver.per_sample) or solver.compile:
        return False
    if type(problem.terms.regularizer) not in (L1, GroupL1) or _needs_halpern(problem):
        return False
    return has_values(problem.signal) and windows_pay(problem, 0) and _is_factorised(problem, solver)


def _is_factorised(problem: CodingProblem, solver: ADMM) -> bool:
    """The lasso's form was chosen when it was prepared."""
    if problem.geometry is None or problem.is_lasso:
        return problem.geometry is None
    return choose_form(problem, solver, centred=False) is not None


def _needs_halpern(problem: CodingProblem) -> bool:
    return problem.terms.loss.has_kink and math.prod(problem.codes_shape) < FEW_KINKED_CODES


def choose_form(problem: CodingProblem, solver: ADMM, centred: bool) -> PeriodicForm | None:
    """Whether ADMM factorises a convolution in its periodic form. None leaves it as it stands.

    A fixed count keeps its released iterates, which on a `centred` layer are the periodic form's.
    """
    geometry, size = problem.geometry, tuple(problem.signal.shape[2:])
    if geometry is None:
        return None
    if not has_periodic_form(geometry, size):
        if solver.backend == "numba":
            raise ValueError(
                "backend is 'numba', whose kernels cannot take circular padding that makes codes or filters "
                "longer than the signal; pass backend='auto', or less padding"
            )
        return None
    form = PeriodicForm(geometry, size)
    if solver.backend == "numba" or (centred and not solver._stops_early):
        return form
    work = periodic_work(problem, form, by_fft=solver._stops_early)
    # Without a factorisation, steps may hardly settle on a kinked loss, a concave term or a background.
    terms = problem.terms
    is_hard = terms.loss.has_kink or bool(terms.regularizer.concavity or terms.background)
    if solver.backend in ("torch", "triton") or (solver._stops_early and is_hard):
        work /= LOYALTY
    if work < direct_work(problem):
        return form
    reads_atoms = solver._stops_early and has_values(problem.signal)
    return form if reads_atoms and work < direct_work(problem, _crowding(problem)) else None


def _crowding(problem: CodingProblem) -> float:
    def measure() -> float:
        return crowding(problem.dictionary.detach(), problem.placing)

    if problem.memo is None:
        return measure()
    return problem.memo.recall(problem.dictionary, ("crowding", problem.geometry), measure)


def most_boost(problem: CodingProblem, settings: Settings, factorised: bool) -> float:
    """The most by which the lasso's atoms with little or no λ are made longer."""
    if problem.grid and not factorised:  # One long atom would shorten every step.
        return 1.0
    may_be_precise = has_float64(problem.signal.device) and not settings.unrolled
    has_no_finish = bool(problem.grid) or settings.exact is False
    return PRECISE_BOOST if may_be_precise and has_no_finish else COARSE_BOOST
