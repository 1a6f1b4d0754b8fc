"""The optimum under `AbsoluteLoss` or `QuantileLoss`: a vertex, where some residuals are zero.

ADMM only circles it.

An interior-point method finds it among the likeliest codes and the smallest residuals. The other residuals
keep their signs, so they add up to one (Portnoy and Koenker, 1997). If a correlation outside then exceeds its
λ, or such a residual has changed its sign, both lists grow. The duality gap is the proof.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ...core.budget import CALL, PASS, PRODUCT, Budget, Cost
from ...core.per_sample import max_per_sample, per_sample, sum_per_sample
from ...linalg.listed import ListedDictionary, by_place
from ...model.coding_problem import CodingProblem
from ...model.costs import iteration_work
from ...model.curvature import has_vertex, kink
from ...model.objective import objective
from ...model.request import Request
from ...model.result import Result
from ...model.state import State
from .interior_point import InteriorPoint

# The gradient's system has about twice as many rows as a sample's support has codes.
LARGEST_SUPPORT = 2500
ROUNDS = 12
TYPICAL_STEPS = 16
# A list takes this share more than it needs, and at least so many.
SPARE_SHARE = 0.25
FEWEST_SPARE = 16
# The first list of residuals also takes this share of all.
SMALL_RESIDUALS = 0.03
# The duality gap that rounding leaves at a vertex, over the objective.
ROUNDING_GAP = 1e-8
# A code with no λ gets this times its atom's length and the largest weight, which moves no vertex.
TOKEN_PRICE = 1e-11
# Values of the listed atoms that are held at once.
BATCH_SIZE = 1 << 21


def is_out_of_reach(problem: CodingProblem, codes: Tensor) -> bool:
    """Whether these codes lie near a vertex whose support is too large for an implicit gradient."""
    return has_vertex(problem) and widest_support(problem, codes) > LARGEST_SUPPORT


def cost(request: Request) -> Cost:
    """The cost of the first round."""
    problem = request.problem
    return _cost(problem, *_first_sizes(problem, request.state().fitted_to(problem)))


def solve(request: Request) -> Result:
    """Find each sample's vertex from ADMM's iterate, as far as the budget allows."""
    problem = request.problem.to(torch.float64)
    state = request.state().fitted_to(problem)
    batch = problem.n_samples
    width, height = _first_sizes(problem, state)
    gap = problem.signal.new_full((batch,), math.inf)
    most = 0
    size = width * (width + height + problem.atom_size)
    for samples in torch.arange(batch, device=gap.device).split(max(1, BATCH_SIZE // size)):
        search = _VertexSearch(problem.select(samples), state.select(samples))
        most = max(most, search.run(request.budget))
        state = state.with_rows(samples, search.state)
        gap[samples] = search.gap

    codes = state.codes.to(request.problem.dtype)
    value = objective(problem, state.codes)
    loss = problem.share_of_objective(objective(problem, codes.double()) - value, value)
    holds = gap <= min(request.rtol, ROUNDING_GAP)
    return Result.certified(request, codes, holds, gap, loss, most).with_state(state)


def widest_support(problem: CodingProblem, codes: Tensor) -> int:
    """The largest support of the vertices near these codes. Without l2, none outgrows the signal."""
    support = int(codes.flatten(1).count_nonzero(1).amax())
    return support if problem.l2 else min(support, problem.values_per_sample)


def _first_sizes(problem: CodingProblem, state: State) -> tuple[int, int]:
    """The first lengths of the lists of codes and of residuals."""
    values = problem.values_per_sample
    width = min(_with_spare(widest_support(problem, state.codes)), problem.codes_per_sample)
    return width, min(_with_spare(width) + int(SMALL_RESIDUALS * values), values)


def _with_spare(count: int) -> int:
    return count + max(FEWEST_SPARE, int(SPARE_SHARE * count))


def _step_work(samples: int, width: int, height: int) -> float:
    products = PRODUCT * width**2 * (height + width)
    return 150 * CALL + samples * (products + 4 * PASS * width * (height + width) + CALL)


def _cost(problem: CodingProblem, width: int, height: int) -> Cost:
    memory = 16 * width * (width + height + problem.atom_size)
    return Cost(TYPICAL_STEPS * _step_work(problem.n_samples, width, height), memory)


class _VertexSearch:
    """The search for some samples' vertices. `state` and `gap` are those of its last round."""

    def __init__(self, problem: CodingProblem, start: State) -> None:
        self.given = problem
        self.is_free = problem.lmbda == 0
        if self.is_free.any():
            weight = per_sample(max_per_sample(problem.loss_weights), problem.signal)
            token = TOKEN_PRICE * weight * problem.per_atom(problem.atom_lengths)
            problem = replace(
                problem, lmbda=torch.where(self.is_free, token.clamp(min=1e-100), problem.lmbda)
            )
        self.problem = problem
        self.start = start
        self.state = State(start.codes, start.multiplier)
        self.gap = problem.signal.new_full((problem.n_samples,), math.inf)

    def run(self, budget: Budget) -> int:
        """Grow the lists until they hold the vertex, or the budget is spent. Returns the number of steps."""
        problem = self.problem
        start = self.start
        steps = 0
        width, height = _first_sizes(problem, start)
        residual = problem.residual(start.codes)
        seen = problem.loss_weights > 0
        signs = residual.sign()
        # A residual's slope leaves its bound only where that residual is zero.
        code_ranks = self._correlations(start.multiplier) + by_place(start.codes != 0, 1).flatten(1)
        steepness, tilt = kink(problem)
        slack = 1 - (start.multiplier / (steepness * problem.loss_weights) - tilt) * signs
        usual = per_sample(residual.flatten(1).abs().mean(1), residual)
        value_ranks = torch.where(seen, slack - residual.abs() / usual, -math.inf).flatten(1).nan_to_num()
        for _ in range(ROUNDS):
            if not budget.affords(*_cost(problem, width, height)):
                break
            keys = code_ranks.topk(width).indices.sort().values
            kept = value_ranks.topk(height).indices
            taken = self._solve_on(ListedDictionary(problem, keys), kept, signs)
            scans = 4 * len(keys) * iteration_work(problem)
            budget.spend(taken * _step_work(len(keys), width, height) + scans)
            steps += taken

            correlations = self._correlations(self.state.multiplier)
            residual = problem.residual(self.state.codes)
            self.gap = self._duality_gap(correlations)
            entering = (correlations > 1).scatter_(1, keys, False)
            turned = ((residual.sign() != signs) & seen).flatten(1).scatter_(1, kept, False)
            if not ((entering.any(1) | turned.any(1)) & ~(self.gap <= ROUNDING_GAP)).any():
                break
            code_ranks = torch.where(entering, 2 + correlations, code_ranks.clamp(max=2)).scatter_(
                1, keys, math.inf
            )
            value_ranks = value_ranks.masked_fill(turned, 1.0).scatter_(1, kept, math.inf)
            joining = min(width // 2, int(entering.sum(1).amax()))
            width = min(_with_spare(width + joining), problem.codes_per_sample)
            height = min(_with_spare(height + int(turned.sum(1).amax())), value_ranks.shape[1])
        return steps

    def _solve_on(self, listed: ListedDictionary, kept: Tensor, signs: Tensor) -> int:
        """Solve on these lists, in units in which every weight and every λ is one. Returns the steps."""
        problem = self.problem
        start = self.start
        steepness, tilt = kink(problem)
        weights = steepness * problem.loss_weights.flatten(1)
        signal = problem.signal.flatten(1)
        own_weights = weights.gather(1, kept)
        others = (weights * (signs.flatten(1) + tilt)).scatter_(1, kept, 0.0)
        lmbda = listed.take(problem.finite_lmbda)
        summed = listed.analyze(others.view_as(problem.signal))[..., None]
        atoms = torch.cat([listed.as_matrix(kept).mul_(own_weights[:, None]), summed], 2)
        atoms /= lmbda[..., None]
        target = torch.cat([own_weights * signal.gather(1, kept), (others * signal).sum(1, keepdim=True)], 1)
        own_slopes = (start.multiplier.flatten(1).gather(1, kept) / own_weights).nan_to_num(0.0, 0.0, 0.0)
        slopes = own_slopes, torch.ones_like(lmbda[:, :1]), listed.analyze(start.multiplier) / lmbda

        units = torch.ones_like(lmbda).masked_fill_(listed.take(self.is_free), TOKEN_PRICE)
        method = InteriorPoint(atoms, target, problem.l2 / lmbda.square(), problem.nonnegative, units, tilt)
        x, slope, steps = method.solve(lmbda * listed.take(start.codes), torch.cat(slopes, 1))
        multiplier = (others * slope[:, -1:]).scatter_(1, kept, own_weights * slope[:, :-1])
        self.state = State(listed.dense(x / lmbda), multiplier.view_as(problem.signal))
        return steps

    def _correlations(self, multiplier: Tensor) -> Tensor:
        """Each code's correlation over its λ, in the order of a list."""
        problem = self.problem
        correlations = problem.magnitude(problem.operator.analyze(multiplier)) / problem.finite_lmbda
        return by_place(correlations, 1).flatten(1)

    def _duality_gap(self, correlations: Tensor) -> Tensor:
        """The gap over the objective. Without l2, the multiplier is shrunk until it is feasible."""
        problem = self.problem
        dual = sum_per_sample(self.state.multiplier * problem.signal)
        if problem.l2:
            lmbda = by_place(problem.finite_lmbda.expand(problem.codes_shape), 1).flatten(1)
            dual = dual - ((correlations - 1).relu() * lmbda).square().sum(1) / (2 * problem.l2)
        else:  # Rounding alone takes a free code's correlation past its token price.
            is_free = by_place(self.is_free.expand(problem.codes_shape), 1).flatten(1)
            dual = dual / (correlations / (1 + is_free)).amax(1).clamp(min=1)
        value = objective(problem, self.state.codes)
        return self.given.share_of_objective((value - dual).abs(), value)
