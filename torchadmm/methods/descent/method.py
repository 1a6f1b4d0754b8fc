"""Coordinate descent with momentum on a working set, for a convolution on the kernels.

A sample ends when its gap estimate is within `rtol` or, for the optimum, when all its conditions hold.
"""

from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from ...core.budget import CALL, Budget, Cost
from ...core.devices import precise_dtype
from ...core.per_sample import max_per_sample, norm_per_sample
from ...model.coding_problem import CodingProblem
from ...model.exactness import allowed_violation
from ...model.gap import GapEstimate
from ...model.prepared import Prepared
from ...model.request import Accuracy, Request
from ...model.result import Result

if TYPE_CHECKING:
    from .numba.descent import Costs, Descent

SWEEPS_PER_SCAN = 6
SCANS_PER_REFRESH = 16
FEWEST_SCANS = 8
# On the same codes, a sweep costs less than an iteration of the kernels' ADMM by about this factor.
SWEEPS_PER_ITERATION = 5
# The momentum is age/(age + 3). An overshoot takes the age down by this factor.
OVERSHOOT = 0.4
# Its gap estimate must be this share of `rtol`. A loss sees these codes, and their error enters its gradient.
MARGIN = 0.25
# A sweep meets the codes where the momentum has left them, so they are nearer than it says by this factor.
NEARER = 1.7
# The kernel comes back to Python, where Ctrl-C is seen, after about this much work.
WORK_PER_CALL = 5e8


def cost(request: Request) -> Cost:
    """The cost of the fewest useful scans, or of the budget's sweeps: on dense codes those exceed ADMM's."""
    costs = _periodic(request)[2]
    batch = request.problem.n_samples
    scans = FEWEST_SCANS * batch * _round_work(costs, np.zeros(1))[0]
    return Cost(
        max(scans, request.budget.iterations * batch * (costs.sweep + costs.code * _listed(request))),
        batch * costs.memory,
    )


def _periodic(request: Request) -> tuple[Prepared, CodingProblem, "Costs"]:
    """The periodic form, its problem in the working precision, and the prices of the kernels' work."""
    from .numba.descent import Costs

    prepared = Prepared.periodic(request.problem)
    problem = prepared.problem
    if request.is_precise or request.accuracy is Accuracy.OPTIMUM:
        problem = problem.to(precise_dtype(problem.signal))
    return prepared, problem, Costs.of(problem)


def solve(request: Request) -> Result:
    """Descend until each sample is as accurate as asked, or the budget is spent."""
    from .numba.descent import Descent

    given = request.problem
    prepared, problem, costs = _periodic(request)
    exact = request.accuracy is Accuracy.OPTIMUM
    codes = prepared.own_codes(request.own_codes())
    kernels = Descent(problem, codes)
    allowed = allowed_violation(problem, given.dtype).numpy()
    estimate = None if exact else GapEstimate(problem, MARGIN * request.rtol)
    with np.errstate(all="ignore"):
        violation, sweeps = _descend(kernels, estimate, allowed, costs, request.budget)
    index, values = kernels.nonzeros()
    codes.flatten(1)[index] = values.to(codes.dtype)
    worst = torch.from_numpy(violation) / norm_per_sample(problem.signal).clamp(min=1e-30)
    added = _added_by_rounding(problem, index, values, codes.dtype)
    loss = problem.share_of_objective(added, torch.from_numpy(kernels.objective()))
    codes = prepared.given_codes(codes).contiguous()
    result = Result.certified(request, codes, worst.isfinite(), worst, loss, sweeps)
    result.exact = result.exact & torch.from_numpy(violation <= allowed)
    return result


def _added_by_rounding(
    problem: CodingProblem, index: tuple[Tensor, Tensor], values: Tensor, dtype: torch.dtype
) -> Tensor:
    """What rounding adds to each sample's objective, as if the filters did not overlap."""
    atoms = index[1] * problem.n_atoms // problem.codes_per_sample
    each = problem.atom_lengths[atoms].square() * (values.to(dtype) - values).square()
    added = values.new_zeros(problem.n_samples).index_add_(0, index[0], each)
    return added if problem.weights is None else added * max_per_sample(problem.weights)


def _listed(request: Request) -> float:
    """A typical sample's non-zero codes: those of the start, or else those of Gaussian correlations."""
    problem = request.problem
    if request.codes is not None and (count := int(request.codes.count_nonzero())):
        return count / problem.n_samples
    correlation = problem.signal.flatten(1).square().mean(1).sqrt() * problem.atom_energy.sqrt()
    share = (
        torch.erfc(problem.lmbda.flatten(1).median(1).values / (2**0.5 * correlation)).nan_to_num(0.0).mean()
    )
    listed = float(share) * problem.codes_per_sample / (1 + problem.nonnegative)
    return listed if problem.l2 else min(listed, problem.values_per_sample)  # No support outgrows the signal.


def _round_work(costs: "Costs", listed: np.ndarray) -> np.ndarray:
    return costs.scan + SWEEPS_PER_SCAN * (costs.sweep + costs.code * listed)


def _descend(
    kernels: "Descent", estimate: GapEstimate | None, allowed: np.ndarray, costs: "Costs", budget: Budget
) -> tuple[np.ndarray, int]:
    """Scan and sweep. Returns each sample's worst violation, infinite if it was given up, and the sweeps."""
    progress = _Momentum(kernels, estimate, allowed)
    running = np.arange(len(allowed))
    scans = 0
    most_scans = budget.iterations * SWEEPS_PER_ITERATION / SWEEPS_PER_SCAN
    while len(running) and scans < most_scans and not budget.is_spent:
        work = _round_work(costs, kernels.listed_counts(running)).sum()
        parts = np.array_split(running, min(len(running), 1 + int(work / WORK_PER_CALL)))
        scans += 1
        running = np.concatenate([progress.advance(part, scans % SCANS_PER_REFRESH == 0) for part in parts])
        budget.spend(work + 50 * CALL)
    return progress.violation, scans * SWEEPS_PER_SCAN


class _Momentum:
    """Each sample's momentum, and when its next test is due."""

    def __init__(self, kernels: "Descent", estimate: GapEstimate | None, allowed: np.ndarray) -> None:
        self.kernels = kernels
        self.estimate = estimate
        self.allowed = allowed
        self.age = np.zeros(len(allowed))
        self.violation = np.full(len(allowed), np.inf)
        self.due = np.full(len(allowed), np.inf if estimate is None else estimate.rtol / estimate.travel)

    def advance(self, samples: np.ndarray, refresh: bool) -> np.ndarray:
        """Run a scan and its sweeps. Returns the samples that go on."""
        kernels = self.kernels
        ages = self.age[samples] + np.arange(SWEEPS_PER_SCAN)[:, None]
        last = kernels.descend(samples, ages / (ages + 3))
        self.age[samples] = (ages[-1] + 1) * np.where(last.overshot, OVERSHOOT, 1)
        if refresh:
            kernels.refresh(samples)
        if self.estimate is None:
            near = last.worst <= self.allowed[samples]
        else:
            near = last.slope <= NEARER * self.due[samples]
        if near.any():
            self._test(samples[near], last.slope[near])
        hopeless = kernels.is_full(samples) | np.isnan(last.worst + last.slope * (last.worst > 0))
        return samples[np.isinf(self.violation[samples]) & ~hopeless]

    def _test(self, samples: np.ndarray, slope: np.ndarray) -> None:
        """Test these samples, and record the violations of those that pass."""
        worst = self.kernels.measure(samples)
        if self.estimate is None:
            passed = worst <= self.allowed[samples]
        else:
            tolerances = self.estimate.tolerances(self.kernels.snapshot(samples)).numpy()
            passed = (tolerances <= 1) & np.isfinite(worst)
            self.due[samples] = slope / NEARER / tolerances.clip(1, 1.5)
        self.violation[samples[passed]] = worst[passed]
