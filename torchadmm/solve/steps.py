"""Which step ADMM takes. The first row of `STEPS` that fits the back end and the problem is the one."""

import math
from collections.abc import Callable
from functools import partial
from pkgutil import resolve_name
from typing import NamedTuple

import torch

from ..admm.method import ChosenStep
from ..admm.steps.protocol import Step, WorkingSet
from ..core.budget import call_price
from ..model.coding_problem import CodingProblem
from ..model.costs import DENSE_PER_CODE
from ..model.problem_data import Kind
from ..model.regularizers import L1, GroupL1, L1Ball
from ..model.settings import Settings
from ..model.solvers import Mode
from .form import is_factorised
from .triton_backend import obstacle

# The thresholds, each with the study in `scripts/studies/` that set it.

# Up to so many codes, Halpern's restarts on a kinked loss gain more than a working set. `trust_study.py`
FEW_KINKED_CODES = 300_000
# From so many values in a filter on, the FFT's products beat numba's. `survey.py`
LONG_FILTER = 1024
# Triton's kernels multiply by themselves up to these sizes. They follow from registers and from a model of a
# card's arithmetic beside its memory, and have not been timed.
TILED_CHANNELS = 16
TILED_FILTER = 512
ONE_LAUNCH_RANK = 128
ONE_LAUNCH_ATOMS = 1024

# A working set gives way once it has lost as much time as this many dense iterations take.
MOST_LOST_ITERATIONS = 3.0
# The set is at its largest in the first iterations. A long solve makes up for so much extra cost there.
EARLY_STEPS = 30
EARLY_ALLOWANCE = 1.7
DENSE_CALLS = 20


def _is_matrix(problem: CodingProblem, settings: Settings) -> bool:
    return problem.kind is Kind.MATRIX and problem.is_plain_lasso


def _is_lasso(problem: CodingProblem, settings: Settings) -> bool:
    return problem.is_plain_lasso and problem.kind is not Kind.DIRECT


def fits_one_launch(problem: CodingProblem, settings: Settings) -> bool:
    """Whether one Triton kernel holds the whole matrix, with a mask's atom for each value."""
    if problem.kind is not Kind.MATRIX:
        return False
    atoms, values = problem.dictionary.shape
    atoms += 0 if problem.observed is None else values
    return min(atoms, values) <= ONE_LAUNCH_RANK and atoms <= ONE_LAUNCH_ATOMS


def _fits_tiles(problem: CodingProblem, settings: Settings) -> bool:
    """Whether the tiled kernel applies. It adds atomically, so deterministic mode rules it out."""
    is_short = problem.channels <= TILED_CHANNELS and problem.atom_size <= TILED_FILTER
    return problem.kind is Kind.PERIODIC and is_short and not torch.are_deterministic_algorithms_enabled()


def _suits_working_set(problem: CodingProblem, settings: Settings) -> bool:
    """Whether numba's working set can run a convolution, and is either asked for or likely to be quicker."""
    if not problem.grid or not is_factorised(problem, settings):
        return False
    needs_halpern = problem.terms.has_kink and math.prod(problem.codes_shape) < FEW_KINKED_CODES
    is_slower = needs_halpern or problem.atom_size >= LONG_FILTER
    return settings.solver.backend != "auto" or not is_slower


def _fits_lasso_set(problem: CodingProblem, settings: Settings) -> bool:
    """Whether the lasso takes the working set. That misses no code, so it serves fixed counts too."""
    return problem.is_plain_lasso and _suits_working_set(problem, settings)


def _fits_terms_set(problem: CodingProblem, settings: Settings) -> bool:
    """Whether other terms take the working set, which knows ℓ1, small groups and the ℓ1 ball."""
    terms = problem.terms
    # The ball's iterates differ from the plain ones, so only the same optimum is promised.
    served = (L1, GroupL1, L1Ball) if settings.mode is Mode.OBJECTIVE and not terms.paired else (L1, GroupL1)
    if (
        settings.unrolled
        or type(terms.regularizer) not in served
        or not _suits_working_set(problem, settings)
    ):
        return False
    from ..admm.steps.working_set.numba.step import takes_groups

    return takes_groups(problem)


class StepRow(NamedTuple):
    """A step, with the back end and the problems that it serves."""

    name: str
    backend: str
    fits: Callable[[CodingProblem, Settings], bool]
    step: str
    """Its module under `admm.steps`, which is imported on first use, and what makes it there."""

    @property
    def path(self) -> str:
        return f"torchadmm.admm.steps.{self.step}"


ON_ALL_CODES = (
    StepRow("factorised ADMM", "torch", is_factorised, "factorised.step:FactorisedStep"),
    StepRow("linearised ADMM", "torch", lambda *_: True, "linearised.step:LinearisedStep.of"),
)
STEPS = (
    StepRow(
        "factorised ADMM in one launch", "triton", fits_one_launch, "factorised.triton.matrix:SmallMatrix"
    ),
    StepRow("factorised ADMM", "triton", _is_matrix, "factorised.triton.matrix:LargeMatrix"),
    StepRow("factorised ADMM on tiles", "triton", _fits_tiles, "factorised.triton.convolution:Tiled"),
    StepRow("factorised ADMM", "triton", _is_lasso, "factorised.triton.convolution:Transformed"),
    StepRow("linearised ADMM", "triton", lambda *_: True, "linearised.triton:FusedStep.of"),
    StepRow("factorised ADMM", "numba", _is_matrix, "factorised.numba.matrix:MatrixStep"),
    StepRow("ADMM on a working set", "numba", _fits_lasso_set, "working_set.numba.step:LassoSetStep"),
    StepRow("ADMM on a working set", "numba", _fits_terms_set, "working_set.numba.step:TermsSetStep"),
    *ON_ALL_CODES,
)


def row_for(
    problem: CodingProblem, settings: Settings, backend: str, rows: tuple[StepRow, ...] = STEPS
) -> StepRow:
    return next(row for row in rows if row.backend in (backend, "torch") and row.fits(problem, settings))


def choose_step(problem: CodingProblem, settings: Settings, backend: str) -> ChosenStep:
    """Make the step for a problem, with a step on all codes for a working set to fall back on."""
    row = row_for(problem, settings, backend)
    hindrance = obstacle(problem, settings.solver, row.path) if backend == "triton" else None
    row = row_for(problem, settings, "torch") if hindrance else row
    step = resolve_name(row.path)(problem, settings)
    fallback = None
    if isinstance(step, WorkingSet) and settings.solver.backend != "numba":
        dense = row_for(problem, settings, "torch", ON_ALL_CODES)
        fallback = _LostTime(problem, settings), partial(resolve_name(dense.path), problem, settings)
    return ChosenStep(row.name, step, fallback, hindrance)


def differentiable_step(problem: CodingProblem, settings: Settings) -> Callable[..., Step]:
    """The maker of a step in pure tensor operations that has the chosen step's iterates."""
    return resolve_name(row_for(problem, settings, "torch", ON_ALL_CODES).path)


class _LostTime:
    """Counts what a working set has lost beside dense iterations. No clock is read, so every run is alike."""

    def __init__(self, problem: CodingProblem, settings: Settings) -> None:
        self.max_iter = settings.solver.max_iter
        self.count = 0
        self.lost = 0.0
        self.dense_cost = problem.codes_per_sample * DENSE_PER_CODE * problem.signal.element_size() / 4
        self.overhead = DENSE_CALLS * call_price(problem.signal.device)

    def __call__(self, cost: float, samples: int) -> bool:
        self.count += 1
        allowed = EARLY_ALLOWANCE if self.count <= EARLY_STEPS < self.max_iter / 2 else 1.0
        self.lost = max(0.0, self.lost + cost / (samples * self.dense_cost + self.overhead) - allowed)
        return self.lost > MOST_LOST_ITERATIONS and self.count + MOST_LOST_ITERATIONS < self.max_iter
