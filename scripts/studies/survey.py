"""Solve random problems with default settings, and count those that fall short of plain ADMM.

Plain ADMM is `exact=False`, forward, on the quicker back end. A problem falls short if a solve with no
gradient takes 3 times as long, or a training step 10 times; if it warns where plain ADMM converges; or if the
gradient of a linear loss is off by 1% for the lasso, or by 5% for other terms.
"""

import argparse
import math
import multiprocessing
import signal as signals
import time
import traceback
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from operator import attrgetter
from types import FrameType
from typing import Any, NamedTuple

import torch
from survey_problems import SurveyProblem, survey_problem
from tables import header, row
from threadpoolctl import threadpool_limits
from torch import Tensor

import torchadmm as ta

SHORTEST_PLAIN = 0.03
MOST_FORWARD = 3.0
MOST_STEP = 10.0
# A pass is cut off a second after this multiple of plain ADMM's time.
# The reference gets so many seconds.
CUT_OFF = 12.0
REFERENCE_SECONDS = 10.0
LOADING_SECONDS = 60.0


class Pass(NamedTuple):
    forward: float = math.inf
    total: float = math.inf
    converged: bool = False
    warned_forward: bool = False
    warned: bool = False
    gradients: tuple[Tensor, ...] = ()
    route: str = ""
    is_unique: bool = True


class Verdict(NamedTuple):
    seed: int
    description: str
    is_lasso: bool
    plain: float
    forward: float
    """Like `step`, over plain ADMM's time."""
    step: float
    warned_forward: bool
    warned_backward: bool
    error: float
    """NaN where the optimum's gradient is not defined, or was not found in time."""

    @property
    def wrong_gradient(self) -> bool:
        return self.error > (0.01 if self.is_lasso else 0.05)

    @property
    def short_forward(self) -> bool:
        return self.forward > MOST_FORWARD or self.warned_forward

    @property
    def falls_short(self) -> bool:
        return self.short_forward or self.step > MOST_STEP or self.warned_backward or self.wrong_gradient

    def __str__(self) -> str:
        warned = ", warned" if self.warned_forward else ", backward warned" if self.warned_backward else ""
        figures = f"forward {self.forward:.1f}, step {self.step:.1f}, gradient {self.error:.1%}{warned}"
        return f"{self.seed}: plain {self.plain:.2f} s, {figures}; {self.description}"


def _time_is_up(_: int, frame: FrameType | None) -> None:
    """A compilation is left to finish, as numba does not survive an error at any point."""
    if not any("numba/core" in each.f_code.co_filename for each, _ in traceback.walk_stack(frame)):
        raise TimeoutError


def _fits_with_atoms_to_spare(problem: SurveyProblem, solution: ta.Solution) -> bool:
    """A signal inside the atoms' hull is many of their mixtures, so its codes have no gradient."""
    if not isinstance(problem.options.get("regularizer"), ta.Simplex):
        return False
    count, values = problem.dictionary.shape
    return count > values + 1 and bool((solution.objective < 1e-12 * problem.signal.square().sum(1)).any())


def _run(problem: SurveyProblem, seconds: float, backward: bool, **options: Any) -> Pass:
    """Whatever was not finished in so many seconds has an infinite time."""
    layer, result = problem.layer(freeze=not backward, **options), Pass()
    if problem.watched:
        layer.register_iteration_hook(lambda progress: None)
    signal = problem.signal.to(layer.weight.dtype, copy=True).requires_grad_(backward)
    signals.signal(signals.SIGALRM, _time_is_up)
    signals.setitimer(signals.ITIMER_REAL, seconds, 1.0)
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            started = time.perf_counter()
            solution = problem.solve(layer, signal)
            forward = time.perf_counter() - started
            route = ", ".join(f"{s.method} {s.backend} {s.iterations}" for s in solution.route)
            result = Pass(forward, math.inf, bool(solution.converged.all()), bool(caught), route=route)
            result = result._replace(is_unique=not _fits_with_atoms_to_spare(problem, solution))
            if backward:
                slope = torch.randn(solution.codes.shape, generator=torch.Generator().manual_seed(0))
                started = time.perf_counter()
                gradients = torch.autograd.grad(solution.codes, (signal, layer.weight), slope.to(signal))
                total = forward + time.perf_counter() - started
                result = result._replace(total=total, warned=bool(caught), gradients=gradients)
    except TimeoutError:
        pass
    finally:
        signals.setitimer(signals.ITIMER_REAL, 0)
    return result


def _plain(problem: SurveyProblem, backend: str) -> Pass:
    solver = ta.ADMM(backend=backend)  # type: ignore[arg-type]
    best = _run(problem, LOADING_SECONDS, False, solver=solver, exact=False)
    # A second run has its kernels loaded.
    for other in dict.fromkeys([backend, "torch"]):
        if best.forward > SHORTEST_PLAIN:
            solver = ta.ADMM(backend=other)  # type: ignore[arg-type]
            again = _run(problem, min(best.forward, LOADING_SECONDS), False, solver=solver, exact=False)
            best = min(best, again, key=lambda each: each.forward)
    return best


def _reference(problem: SurveyProblem) -> Pass:
    """In float64, at the optimum. It warns where the support is singular, so that there is no gradient."""
    if problem.is_lasso:
        options = {"exact": True, "solver": ta.ADMM(max_iter=10_000), "backward_rtol": 1e-8}
    else:
        options = {"solver": ta.ADMM(rtol=1e-7, max_iter=20_000), "backward_rtol": 1e-7}
    return _run(problem, REFERENCE_SECONDS, True, dtype=torch.float64, backward_max_iter=20_000, **options)


def _error(found: Pass, reference: Pass) -> float:
    if not found.gradients or not reference.gradients or reference.warned or not reference.is_unique:
        return math.nan
    pairs = zip(found.gradients, reference.gradients, strict=True)
    return max(float((own - true).norm() / true.norm().clamp(min=1e-6)) for own, true in pairs)


def judge(backend: str, backward: bool, seed: int) -> Verdict:
    problem = survey_problem(seed)
    plain = _plain(problem, backend)
    unit = min(max(plain.forward, SHORTEST_PLAIN), LOADING_SECONDS)
    solver = ta.ADMM(backend=backend)  # type: ignore[arg-type]

    def default(trains: bool, most: float) -> Pass:
        """The machine is noisy, and a first run may load kernels, so a slow run is repeated."""
        run = partial(_run, problem, CUT_OFF * unit + 1, trains, solver=solver)
        seconds = attrgetter("total" if trains else "forward")
        return first if seconds(first := run()) <= most * unit else min(first, run(), key=seconds)

    solved = default(False, MOST_FORWARD)
    found = default(True, MOST_STEP) if backward else solved
    reference = _reference(problem) if found.gradients and plain.converged else Pass()
    error = _error(found, reference)
    return Verdict(
        seed=seed,
        description=f"{problem}; {found.route}",
        is_lasso=problem.is_lasso,
        plain=unit,
        forward=solved.forward / unit,
        step=found.total / unit if backward else math.nan,
        warned_forward=solved.warned_forward and plain.converged,
        warned_backward=found.warned and plain.converged,
        error=error,
    )


def _start_worker(backend: str) -> None:
    """Each worker has one thread. A few solves load or compile the kernels, which is not what is timed."""
    torch.set_num_threads(1)
    threadpool_limits(1)
    solver = ta.ADMM(backend="numba" if backend == "auto" else "torch", on_failure="ignore")
    for dtype in (torch.float32, torch.float64):
        for exact in (False, None):
            options: dict[str, Any] = {"solver": solver, "exact": exact, "dtype": dtype}
            ta.BPDN(20, 40, **options)(torch.randn(16, 20, dtype=dtype)).sum().backward()
            ta.CBPDN(1, 8, 5, 1.0, **options)(torch.randn(1, 1, 40, 40, dtype=dtype)).sum().backward()


def _summarise(verdicts: list[Verdict]) -> None:
    header(
        "Terms",
        "Problems",
        "Fall short",
        "In the forward pass",
        "Forward over 10 times",
        "Slow step",
        "Backward warns",
        "Gradients judged",
        "Gradients off",
        "Median forward",
        "Median step",
    )
    lasso = [verdict for verdict in verdicts if verdict.is_lasso]
    others = [verdict for verdict in verdicts if not verdict.is_lasso]
    for name, group in {"the lasso": lasso, "other terms": others, "all": verdicts}.items():
        row(
            name,
            len(group),
            sum(verdict.falls_short for verdict in group),
            sum(verdict.short_forward for verdict in group),
            sum(verdict.forward > 10 for verdict in group),
            sum(verdict.step > MOST_STEP for verdict in group),
            sum(verdict.warned_backward for verdict in group),
            sum(not math.isnan(verdict.error) for verdict in group),
            sum(verdict.wrong_gradient for verdict in group),
            float(torch.tensor([verdict.forward for verdict in group]).nanmedian()),
            float(torch.tensor([verdict.step for verdict in group]).nanmedian()),
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", nargs="*", type=int, help="in place of --first and --count")
    parser.add_argument("--backend", choices=["auto", "torch"], default="auto")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=300)
    parser.add_argument("--jobs", type=int, default=torch.get_num_threads())
    parser.add_argument("--forward-only", action="store_true")
    parser.add_argument(
        "--all", action="store_true", help="print every problem, not just those that fall short"
    )
    arguments = parser.parse_args()
    seeds = arguments.seeds or range(arguments.first, arguments.first + arguments.count)
    context, verdicts = multiprocessing.get_context("spawn"), []
    with ProcessPoolExecutor(arguments.jobs, context, _start_worker, (arguments.backend,)) as pool:
        for verdict in pool.map(partial(judge, arguments.backend, not arguments.forward_only), seeds):
            verdicts.append(verdict)
            if verdict.falls_short or arguments.all:
                print("*" if verdict.falls_short else " ", verdict, flush=True)
    _summarise(verdicts)


if __name__ == "__main__":
    main()
