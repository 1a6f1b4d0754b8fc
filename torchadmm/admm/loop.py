"""The one ADMM loop: it stops samples, calls the penalty policy and calls the hooks."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from operator import methodcaller

import torch
from torch import Tensor

from ..core.devices import has_values, is_on_host
from ..model.hooks import FLUSH_SECONDS, SolveHook, flush
from ..model.outcome import Outcome, Status
from ..model.solve_log import SolveLog
from ..model.solvers import ADMM
from ..progress import Iterates, IterationHook, Progress, Residuals, Suggestion, normalised
from .interface import Iterating, Norms, Setup

# A stopping test makes the host wait for an accelerator. In a long solve, every other one is left out.
ACCELERATOR_CHECK_EVERY = 10
RARER_CHECKS_AFTER = 40
# Iterations times samples that may wait for the hooks that take stacks.
STACK_LIMIT = 100_000
# The gap estimate is for iterates that have had some time to settle.
LAST_CHANCE_AFTER = 100
NEVER = 1 << 62

Schedule = list[tuple[int, Tensor]]
"""The penalties that were used: (number of iterations, ρ of every sample)."""


class Loop:
    """One solve. `rho`, `residuals`, `suggestion` and `memory` hold the running samples alone."""

    def __init__(self, iteration: Iterating, setup: Setup, solver: ADMM) -> None:
        self.iteration = iteration
        self.setup = setup
        self.solver = solver
        self.joint = not solver.per_sample
        self.suggestion = setup.suggestion
        if self.joint:
            solved = setup.status == Status.MAX_ITER
            self.suggestion = Suggestion(*(_geometric_mean(value, solved) for value in setup.suggestion))
        self.all_suggestions = self.suggestion
        self.rho = self._starting_rho().clamp(min=0.0 if setup.least_rho is None else setup.least_rho)
        self.batch = len(self.rho)
        self.residuals = Residuals(*self.rho.new_zeros(len(Residuals._fields), self.batch))
        self.memory: dict[str, Tensor] = {}
        self.running = torch.arange(self.batch, device=self.rho.device)
        self.all_active = torch.ones_like(self.rho, dtype=torch.bool)
        self.count = 0
        self.rtol = torch.full_like(self.rho, solver.rtol)
        """It tightens for a sample whose residuals passed while its gap estimate did not."""
        self.retry = torch.full_like(
            self.running, solver.max_iter if solver.max_iter >= LAST_CHANCE_AFTER else NEVER
        )
        """When a sample's objective is tested whatever its residuals, which rounding may hold up."""
        self.next_retry = int(solver.max_iter)
        self.stack: list[tuple[Tensor, Residuals, float]] = []
        """ρ, the residuals and the times of the iterations that `stack_hooks` have yet to see."""
        self.stack_hooks: list[SolveHook] = []
        self.flushed = time.time()
        self.log = SolveLog(solver, self.suggestion.rho, setup.if_stalled)

        self.status = setup.status.clone()
        self.n_iter = torch.zeros_like(self.running)
        self.final_rho = self.rho.clone()
        self.final_residuals = Residuals(*(norm.clone() for norm in self.residuals))

        pooled = self.batch if self.joint else 1
        self.absolute = (
            solver.atol * math.sqrt(pooled * setup.n_constraints),
            solver.atol * math.sqrt(pooled * setup.n_unknowns),
        )
        self.on_cpu = self.rho.device.type == "cpu"
        suggested_check = (1 if self.joint else setup.check_every) if self.on_cpu else ACCELERATOR_CHECK_EVERY
        self.check_every = (solver.check_every or suggested_check) if solver._stops else None
        self.traits = solver.penalty.policy_traits()
        self.period = None if self.traits.constant else solver.penalty.period or setup.period
        self.vets_start = solver.rho is not None and self.traits.steered

    def run(self, hooks: Sequence[IterationHook] = (), schedule: Schedule | None = None) -> Outcome:
        """Solve, appending the penalties to `schedule` if there is one."""
        self._skip_solved_samples()
        self.stack_hooks = [hook for hook in hooks if isinstance(hook, SolveHook) and hook.takes_stacks]
        step_hooks = [hook for hook in hooks if hook not in self.stack_hooks]
        try:
            while self.count < self.solver.max_iter and len(self.running):
                steps = self._steps_to_next_event()
                if schedule is not None:
                    schedule.append((steps, self._rho_of_all()))
                for taken in [1] * steps if hooks else [steps]:
                    self.residuals = self._with_scales(self.iteration.advance(self.rho, taken))
                    self.count += taken
                    self._call_hooks(step_hooks)
                self._stop_and_tune()
        finally:
            self._hand_over_stack()
            flush(hooks)
        return self._outcome()

    def _stop_and_tune(self) -> None:
        """Run the stopping test and the policy, if they are due."""
        self.log.note(self.count, self.running, self.rho, self.residuals)
        last = self.count == self.solver.max_iter
        if self.check_every and (last or self._is_check_due(self.check_every)):
            self._stop_finished_samples()
        due = self.period and (self.count % self.period == 0 or (self.count == 1 and self.vets_start))
        if due and not last and len(self.running):
            self.rho = self._next_rho()

    def _call_hooks(self, step_hooks: list[IterationHook]) -> None:
        """Show an iteration to the hooks, or stack it for those that take stacks."""
        if self.stack_hooks:
            self.stack.append((self.rho, self.residuals, time.time()))
        for hook in step_hooks:
            hook(self._progress_of_all(self.rho, self.residuals, {}))
        if self.stack and time.time() > self.flushed + FLUSH_SECONDS:
            self._hand_over_stack()
            flush(self.stack_hooks)
            self.flushed = time.time()
        elif len(self.stack) * self.batch > STACK_LIMIT:
            self._hand_over_stack()

    def _rho_of_all(self) -> Tensor:
        return self.final_rho.index_copy(0, self.running, self.rho)

    def _with_scales(self, norms: Norms) -> Residuals:
        if self.setup.least_dual is not None:
            norms = norms._replace(gradient_f=self.setup.least_dual[self.running])
        return (norms.pooled() if self.joint else norms).with_scales()

    def _hand_over_stack(self) -> None:
        """Show the stacked iterations to their hooks."""
        if self.stack:
            penalties, residuals, times = zip(*self.stack, strict=True)
            stacked = Residuals(*map(torch.stack, zip(*residuals, strict=True)))
            progress = replace(self._progress_of_all(torch.stack(penalties), stacked, {}), _times=times)
            self.stack = []
            for hook in self.stack_hooks:
                hook(progress)

    def _starting_rho(self) -> Tensor:
        if self.solver.rho is not None:
            return torch.full_like(self.suggestion.rho, self.solver.rho)
        warm = self.setup.warm_rho
        if warm is None:
            return self.suggestion.rho.clone()
        warm = torch.where(warm > 0, warm, self.suggestion.rho)
        return _geometric_mean(warm, warm > 0) if self.joint else warm

    def _is_check_due(self, every: int) -> bool:
        """Whether to test now. A warm start is tested at once, as it may already be the solution."""
        rare = self.count > RARER_CHECKS_AFTER and not self.on_cpu and self.solver.check_every is None
        return self.count % (every * (1 + rare)) == 0 or (self.count == 1 and self.setup.warm_rho is not None)

    def _steps_to_next_event(self) -> int:
        if self.count == 0 and (self.vets_start or self.setup.warm_rho is not None):
            return 1
        waits = [every - self.count % every for every in (self.check_every, self.period) if every]
        return min([self.solver.max_iter - self.count, *waits])

    def _skip_solved_samples(self) -> None:
        if not self.check_every:
            return
        unsolved = self.status == Status.MAX_ITER
        if self.joint and unsolved.any():
            # Samples whose codes are zero still count in the joint residuals.
            unsolved = self.status != Status.NON_FINITE
        if len(positions := unsolved.nonzero()[:, 0]) < self.batch:
            self._keep(positions)

    def _stop_finished_samples(self) -> None:
        """Record and drop the samples whose residuals and gap estimate pass."""
        now = self.residuals
        # Written so that NaN counts as finished.
        going_on = now.primal.addcmul(now.primal_scale, self.rtol, value=-1) > self.absolute[0]
        going_on |= now.dual.addcmul(now.dual_scale, self.rtol, value=-1) > self.absolute[1]
        if self.setup.gap is not None and self.count >= self.next_retry:
            going_on &= self.retry > self.count
        if not len(passed := (~going_on).nonzero()[:, 0]):
            return
        finite = now.are_finite()
        if self.setup.trusts is not None:
            going_on |= ~self.setup.trusts(self.rho, now)
        going_on &= finite
        estimate = None
        if self.setup.gap is not None:
            estimate = self._hold_back_distant(self.setup.gap, going_on, passed, (finite & ~going_on)[passed])
        finished, running = _parted(going_on)
        if estimate is not None and len(running):
            self._tighten(*estimate)
        if len(finished):
            self._hand_over_stack()
            samples = self.running.index_select(0, finished)
            status = torch.where(finite.index_select(0, finished), Status.CONVERGED, Status.NON_FINITE)
            self.status.index_copy_(0, samples, status)
            self._record(samples, self.rho.index_select(0, finished), now.select(finished))
            self._keep(running)

    def _hold_back_distant(
        self, gap: Callable[[Tensor], Tensor], going_on: Tensor, passed: Tensor, sound: Tensor
    ) -> tuple[Tensor, Tensor, Tensor] | None:
        """Keep the samples running whose gap estimate fails.

        Returns the positions that were estimated, which of them are sound, and the estimates.
        """
        if self.on_cpu:  # Elsewhere, a needless estimate costs less than a wait.
            passed = passed[sound]
            sound = sound[sound]
        if not len(passed):
            return None
        factor = gap(passed).to(self.rho.dtype)
        going_on[passed] |= sound & ~(factor <= 1)
        return passed, sound, factor

    def _tighten(self, passed: Tensor, sound: Tensor, factor: Tensor) -> None:
        """Ask these samples again when their residuals have fallen by as much as their gap must."""
        now = self.residuals.select(passed)
        reached = torch.maximum(now.primal / now.primal_scale, now.dual / now.dual_scale).nan_to_num(0.0)
        tighter = reached * (0.9 / factor).nan_to_num(0.5).clamp(0.2, 0.9)
        # A first failure is often that of a code which has just joined a working set, and soon settles.
        soon, later = (min(self.count + max(5, self.count // part), self.solver.max_iter) for part in (10, 2))
        self.retry[passed] = torch.where(self.rtol[passed] == self.solver.rtol, soon, later)
        self.rtol[passed] = torch.where(sound, tighter, self.rtol[passed])
        self.next_retry = min(self.next_retry, soon)

    def _record(self, samples: Tensor, rho: Tensor, residuals: Residuals) -> None:
        self.n_iter.index_fill_(0, samples, self.count)
        self.final_rho.index_copy_(0, samples, rho)
        for final, norm in zip(self.final_residuals, residuals, strict=True):
            final.index_copy_(0, samples, norm)

    def _keep(self, positions: Tensor) -> None:
        """Go on with these of the running samples."""
        self.iteration.keep(positions)
        if not len(positions):
            self.running = positions
            return
        kept = methodcaller("index_select", 0, positions)
        self.running = kept(self.running)
        self.rho = kept(self.rho)
        self.rtol = kept(self.rtol)
        self.residuals = self.residuals.select(positions)
        self.retry = kept(self.retry)
        self.suggestion = Suggestion(*map(kept, self.suggestion))
        if self.traits.samplewise:
            self.memory = {name: kept(value) for name, value in self.memory.items()}

    def _next_rho(self) -> Tensor:
        """Ask the policy for the next ρ, and hold it within its bounds."""
        policy = self.solver.penalty
        limits = torch.finfo(self.rho.dtype)
        if self.traits.samplewise:
            active = self.all_active[: len(self.rho)]
            rho = policy.update(
                self._progress(self.rho, self.residuals, active, self.suggestion, self.memory)
            )
        else:
            rho = policy.update(self._progress_of_all(self.rho, self.residuals, self.memory))
        if not (self.traits.samplewise and type(policy).__module__.startswith("torchadmm.")):
            rho = self._checked(rho)
        rho = rho if self.setup.least_rho is None else rho.clamp(min=self.setup.least_rho)
        rho = rho if self.setup.most_rho is None else rho.minimum(self.setup.most_rho * self.suggestion.rho)
        return rho.clamp(limits.tiny / limits.eps, limits.max * limits.eps)

    def _checked(self, proposal: Tensor | float) -> Tensor:
        """Check the answer of a user's policy, and return it for the running samples."""
        source = f"{type(self.solver.penalty).__name__}.update"
        if not isinstance(proposal, Tensor | float | int):
            raise TypeError(f"{source} returned {proposal!r}; return the next rho, one per sample")
        rho = torch.as_tensor(proposal, dtype=self.rho.dtype, device=self.rho.device)
        seen = len(self.rho) if self.traits.samplewise else self.batch
        if rho.shape not in ((), (1,), (seen,)):
            raise ValueError(f"{source} returned shape {tuple(rho.shape)}; return shape ({seen},)")
        rho = rho.expand(seen) if self.traits.samplewise else rho.expand(seen).index_select(0, self.running)
        # A sample that is non-finite already is no fault of the policy's.
        bad = ~(rho > 0) & self.residuals.are_finite()
        if (self.check_every or is_on_host(rho)) and has_values(rho) and bad.any():
            raise ValueError(f"{source} returned rho = {float(rho[bad][0]):g}; return positive values")
        rho = torch.where(rho > 0, rho, math.nan)
        return rho[:1].expand_as(rho) if self.joint else rho

    def _progress_of_all(self, rho: Tensor, residuals: Residuals, memory: dict[str, Tensor]) -> Progress:
        """The progress of the whole batch, built of copies so that a user's code cannot disturb it."""
        shape = (*rho.shape[:-1], self.batch)
        pairs = zip(self.final_residuals, residuals, strict=True)
        return self._progress(
            self.final_rho.expand(shape).index_copy(-1, self.running, rho),
            Residuals(*(final.expand(shape).index_copy(-1, self.running, now) for final, now in pairs)),
            rho.new_zeros(shape, dtype=torch.bool).index_fill_(-1, self.running, True),
            Suggestion(*(value.clone() for value in self.all_suggestions)),
            memory,
        )

    def _progress(
        self,
        rho: Tensor,
        residuals: Residuals,
        active: Tensor,
        suggestion: Suggestion,
        memory: dict[str, Tensor],
    ) -> Progress:
        return Progress(
            iteration=self.count,
            rho=rho,
            **residuals._asdict(),
            active=active,
            suggestion=suggestion,
            rtol=self.solver.rtol,
            absolute_tolerances=self.absolute,
            memory=memory,
            _evaluate=self.setup.evaluate,
            _iterates=partial(self._iterates, rho.shape[-1] < self.batch) if self.traits.iterates else None,
        )

    def _iterates(self, of_running: bool) -> Iterates:
        assert self.setup.iterates is not None
        iterates = self.setup.iterates(self._rho_of_all())
        return Iterates(*(values[self.running] if of_running else values.clone() for values in iterates))

    def _outcome(self) -> Outcome:
        """How each sample has ended."""
        if len(self.running):
            self._record(self.running, self.rho, self.residuals)
        status = self.status
        if not self.check_every:
            status = torch.where(status == Status.CONVERGED, Status.MAX_ITER, status)
        final = self.final_residuals
        status = torch.where(final.are_finite(), status, Status.NON_FINITE)
        broken = status == Status.NON_FINITE
        primal = normalised(final.primal, final.primal_scale).masked_fill_(broken, math.nan)
        dual = normalised(final.dual, final.dual_scale).masked_fill_(broken, math.nan)
        return Outcome(status, self.n_iter, self.final_rho, primal, dual, _log=self.log)


def _parted(flags: Tensor) -> tuple[Tensor, Tensor]:
    """The positions that are false and those that are true, for one wait on an accelerator."""
    order = flags.to(torch.uint8).argsort(stable=True)
    count = len(flags) - int(flags.sum())
    return order[:count], order[count:]


def _geometric_mean(values: Tensor, counted: Tensor) -> Tensor:
    logarithms = torch.where(counted, values.log(), 0.0)
    return (logarithms.sum() / counted.sum().clamp(min=1)).exp().expand_as(values)
