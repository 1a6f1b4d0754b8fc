"""The lasso's exact solution by a monotone active-set method, on a batch, in plain tensor operations.

A round solves on the support with the signs held, and steps as far as the first sign change. A code that
reaches zero leaves. After a whole step the worst violator enters. A dependent atom makes the step long and
nearly flat, so that it swaps with another.
"""

import torch
from torch import Tensor

from ...core.budget import CALL, LOOP, PASS, PRODUCT, Budget
from ...core.devices import cholesky_solve
from .certificate import Certificate
from .dense_lasso import CANCELLING, MOST_LOOSENESS, ROUNDING, SHARE_OF_LMBDA, SINGULAR, DenseLasso

# Values of gathered atoms that are held at once.
BATCH_SIZE = 1 << 22
ACCELERATOR_BATCH_SIZE = 1 << 25
DAMPING = 2e-15
PRIMING_STEPS = 100
# Of the starting support, an atom is dropped if its squared distance from the larger ones' span is below
# this.
DEPENDENT = 1e-9
# With this much l2 on every atom none is dependent, and a system can be solved in the signal's space.
REGULAR = 1e-5


def solve_rows(lasso: DenseLasso, codes: Tensor, samples: Tensor, rtol: float, budget: Budget) -> Certificate:
    """Replace these rows of the codes by the solution, or by the way towards it."""
    device = lasso.atoms.device
    count, size = lasso.atoms.shape[-2:]
    start = codes[samples].to(device).double().nan_to_num(0.0, 0.0, 0.0) * lasso.lengths
    start = _primed(lasso, start, budget) if lasso.is_subset else start
    sizes, order = start.bool().sum(1).clamp(max=lasso.largest_support).sort(descending=True)
    result = [torch.zeros_like(sizes, dtype=dtype) for dtype in (torch.bool, *[torch.float64] * 3)]
    columns = size if lasso.is_subset else 0
    result.append(start.new_zeros(len(start), columns))
    counts = sizes.tolist()
    first = 0
    room = BATCH_SIZE if device.type == "cpu" else ACCELERATOR_BATCH_SIZE
    while first < len(counts):
        most = counts[first]
        width = (most + 8) * max(most, size) + 4 * count
        part = order[first : first + max(1, room // width)]
        if not budget.affords(work := round_work(len(part), count, size, most)):
            break
        budget.spend(work)
        first += len(part)
        rows = samples[part.to(samples.device)]
        batch = _Batch(lasso.select(rows.to(device)), start[part])
        certified, violation = batch.run(most, budget)
        batch.x.masked_fill_(batch.x.abs() <= ROUNDING * batch.size, 0.0)  # Tied atoms leave such dust.
        rounded = (batch.x / batch.lasso.lengths).to(codes.dtype)
        codes[rows] = rounded.to(codes.device)
        residual = batch.lasso.residual(batch.x)
        found = certified, violation, batch.loss(rounded, residual), batch.steps, residual[:, :columns]
        for column, values in zip(result, found, strict=True):
            column[part] = values
    return Certificate(*result)


def round_work(samples: int, atoms: int, values: int, support: float) -> float:
    """The estimated work of one round, on supports of this size."""
    pricing = atoms * (4 * PRODUCT * values + 30 * PASS)
    side = min(support, values)
    factorising = support * values * (3 * PASS + 3 * PRODUCT * side) + 2 * PRODUCT * side**3
    return 100 * CALL + samples * (pricing + factorising + CALL / 2)


def _primed(lasso: DenseLasso, x: Tensor, budget: Budget) -> Tensor:
    """Improve the start by accelerated proximal steps, as the rounds take in only one atom each."""
    count = x.shape[1]
    forming = 2 * PRODUCT * count * (lasso.atoms.numel() + lasso.ridge.numel() * count)
    work = forming + PRIMING_STEPS * (8 * CALL + x.numel() * (8 * PASS + 2 * LOOP * count))
    if not budget.affords(work, 24 * lasso.ridge.numel() * count):
        return x
    budget.spend(work)
    gram = lasso.atoms @ lasso.atoms.mT + torch.diag_embed(lasso.ridge)
    step = 1 / torch.linalg.matrix_norm(gram @ gram, keepdim=True)[..., 0].sqrt().clamp(min=1)
    first = lasso.analyze(lasso.signal.double())
    bound = step * lasso.lmbda / lasso.lengths
    ahead = x
    for age in range(PRIMING_STEPS):
        v = ahead + step * (first - (ahead[:, None] @ gram)[:, 0])
        last = x
        x = (v - bound).relu() if lasso.nonnegative else v - v.clamp(-bound, bound)
        ahead = torch.lerp(x, last, -age / (age + 3))
    return x


def _factor(atoms: Tensor, ridge: Tensor) -> Tensor:
    """The Cholesky factor of their Gram matrix, damped as much as it takes."""
    gram = atoms @ atoms.mT
    diagonal = gram.diagonal(dim1=1, dim2=2).add_(ridge)
    damping = DAMPING * diagonal.clamp(min=1e-100)
    while True:
        diagonal += damping
        factor, failed = torch.linalg.cholesky_ex(gram)
        if not failed.any():
            return factor
        damping = damping.amax(1, keepdim=True) * 4 * (failed != 0)[:, None]


def _in_signal_space(atoms: Tensor, ridge: Tensor, target: Tensor) -> Tensor:
    """(AAᵀ + ridge)⁻¹·target, by Woodbury's identity."""
    eased = atoms / ridge
    gram = atoms.mT @ eased
    gram.diagonal(dim1=1, dim2=2).add_(1)
    return target / ridge - eased @ cholesky_solve(eased.mT @ target, torch.linalg.cholesky_ex(gram).L)


class _Batch:
    """Some samples' codes and signs. `part` is the problem of those that still run."""

    def __init__(self, lasso: DenseLasso, x: Tensor) -> None:
        self.lasso = self.part = lasso._replace(signal=lasso.signal.double())
        self.x = x
        self.lmbda = (lasso.lmbda / lasso.lengths).clamp(max=1e300).expand_as(x)
        self.size = self.lasso.signal.norm(dim=1, keepdim=True)
        self.sign = x.sign()
        self.steps = torch.zeros_like(self.size[:, 0])
        self.is_regular = lasso.has_ridge and bool((lasso.ridge > REGULAR).all())

    def _support(self, priority: Tensor, most: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The supports' indices, whether each is more than padding, their atoms and their l2."""
        part = self.part
        present, index = priority.topk(max(1, most), dim=1)
        owner = () if part.atoms.ndim == 2 else (torch.arange(len(index), device=index.device)[:, None],)
        atoms = part.atoms[*owner, index]
        present = present > 0
        atoms *= present[..., None] * (1 if part.observed is None else part.observed[:, None].sqrt())
        return index, present, atoms, torch.where(present, part.ridge[*owner, index], 1.0)

    def _drop_dependent(self, most: int) -> None:
        """Drop the starting atoms that lie in the span of larger codes' atoms."""
        index, _, atoms, ridge = self._support(self.x.abs(), most)
        factor = _factor(atoms, ridge)
        energy = factor.square().sum(2).clamp(min=1e-6)
        independent = factor.diagonal(dim1=1, dim2=2).square() > DEPENDENT * energy
        self.x = torch.zeros_like(self.x).scatter_(1, index, self.x.gather(1, index) * independent)
        self.sign = self.x.sign()

    def run(self, most: int, budget: Budget) -> tuple[Tensor, Tensor]:
        """Take rounds until all samples end. Returns which are optimal, and their violations."""
        lasso = self.lasso
        rows = torch.arange(len(self.x), device=self.x.device)
        certified = torch.zeros_like(rows, dtype=torch.bool)
        violation = torch.zeros_like(self.size[:, 0])
        if not self.is_regular:
            self._drop_dependent(most)
        settled = torch.zeros_like(certified)
        looseness = torch.ones_like(violation)
        for _ in range(20 * lasso.largest_support + 100):
            x = self.x[rows]
            sign = self.sign[rows]
            lmbda = self.lmbda[rows]
            correlation = self.part.analyze(self.part.residual(x)) - self.part.ridge * x
            error = torch.where(
                sign != 0,
                (correlation - lmbda * sign).abs(),
                (correlation if lasso.nonnegative else correlation.abs()) - lmbda,
            )
            allowed = ROUNDING * looseness[:, None] * (self.size[rows] + x.abs().sum(1, keepdim=True))
            over = error - allowed - SHARE_OF_LMBDA * lmbda
            certified[rows] = over.amax(1) <= 0
            violation[rows] = error.amax(1).clamp(min=0)
            worst, entering = over.masked_fill(sign != 0, 0.0).max(1, keepdim=True)
            enters = (worst > 0) & settled[:, None]
            sign.scatter_(
                1,
                entering,
                torch.where(enters, correlation.gather(1, entering).sign(), sign.gather(1, entering)),
            )

            going_on = ~certified[rows] & (looseness < MOST_LOOSENESS)
            # One wait on an accelerator.
            count, most = torch.stack([going_on.sum(), (sign.count_nonzero(1) * going_on).amax()]).tolist()
            work = round_work(count, x.shape[1], lasso.signal.shape[1], most)
            if not count or not budget.affords(work, 8 * most * max(most, lasso.signal.shape[1])):
                break
            budget.spend(work)
            going_on = (~going_on).to(torch.uint8).argsort(stable=True)[:count]
            self.part = self.part if count == len(rows) else self.part.select(going_on)
            stuck = (settled & ~enters[:, 0])[going_on]
            rows, x, sign, lmbda, correlation = (
                values[going_on] for values in (rows, x, sign, lmbda, correlation)
            )
            length = self._step(
                rows, x, sign, correlation - lmbda * sign, (lmbda > 0) | lasso.nonnegative, most
            )
            self.steps[rows] += 1
            settled = length == 1
            looseness = looseness[going_on] * (1 + (stuck | (length == 0)))
        return certified, (violation / self.size[:, 0]).nan_to_num(0.0)

    def _step(
        self, rows: Tensor, x: Tensor, sign: Tensor, slope: Tensor, has_kink: Tensor, most: int
    ) -> Tensor:
        """Step towards the support's minimum, up to the first sign change. Returns the share taken."""
        index, present, atoms, ridge = self._support(sign.abs(), most)
        target = (slope.gather(1, index) * present)[..., None]
        if self.is_regular and most > atoms.shape[2]:
            newton = _in_signal_space(atoms, ridge[..., None], target)[..., 0]
        else:
            newton = cholesky_solve(target, _factor(atoms, ridge))[..., 0]
        move = torch.zeros_like(x).scatter_(1, index, newton * present)
        room = torch.where(has_kink & (move * sign < 0), (x / move).abs(), torch.inf)
        length = room.amin(1, keepdim=True).clamp(max=1)
        leaving = room <= length
        self.x[rows] = (x + length * move).masked_fill(leaving, 0)
        self.sign[rows] = sign.masked_fill(leaving, 0)
        return length[:, 0]

    def loss(self, rounded: Tensor, residual: Tensor) -> Tensor:
        """A bound on what rounding the codes adds to the objective, over the objective."""
        lasso = self.lasso
        change = rounded * lasso.lengths - self.x
        added = lasso.masked(lasso.synthesize(change)).square().sum(1) + (change.square() * lasso.ridge).sum(
            1
        )
        price = (2 * self.lmbda + lasso.ridge * self.x.abs()) * self.x.abs()
        twice = residual.square().sum(1) + price.sum(1) + lasso.least * self.size[:, 0].square()
        mass = self.x.abs().sum(1, keepdim=True)
        correlation = lasso.analyze(residual)
        near = ((correlation if lasso.nonnegative else correlation.abs()) + ROUNDING * mass > self.lmbda) & (
            self.x == 0
        )
        near |= mass > SINGULAR * self.size
        added += 2 * ROUNDING * (mass - CANCELLING * self.size)[:, 0].relu().square() * near.any(1)
        return (added / twice).nan_to_num(0.0, torch.inf)
