"""Solve hard but ordinary problems with default settings, and count the statuses that were not true."""

import argparse
import multiprocessing
import sys
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
from tables import header, row
from threadpoolctl import threadpool_limits
from tqdm import tqdm

import torchadmm as ta

sys.path.append(str(Path(__file__).parents[2] / "tests" / "support"))

from constrained_problems import batch_problem, nnls_problem, simplex_problem
from hard_problems import HardProblem, hard_problem
from large_problems import large_problem
from seen_problems import likelihood_problem, measured_problem
from term_problems import TermProblem, term_problem

RTOL = ta.ADMM().rtol
FAMILIES = {
    "lasso": hard_problem,
    "terms": term_problem,
    "likelihoods": likelihood_problem,
    "measured": measured_problem,
    "large": large_problem,
    "simplex": simplex_problem,
    "nnls": nnls_problem,
    "per-sample": batch_problem,
}
VARIANTS = {
    "default": {"solver": ta.ADMM(on_failure="ignore")},
    "torch": {"solver": ta.ADMM(on_failure="ignore", backend="torch")},
    "no-finish": {"solver": ta.ADMM(on_failure="ignore"), "exact": False},
}


class Verdict(NamedTuple):
    kind: str
    status: int
    excess: float


def _other_state(problem: HardProblem | TermProblem, seed: int) -> Any:
    """Of a solve with the same shapes, and another signal, λ and terms."""
    generator, options = torch.Generator().manual_seed(seed), dict(problem.options)
    noise = torch.randn(problem.signal.shape, generator=generator)
    signal = (problem.signal + noise * problem.signal.abs().mean()) * 10.0 ** (seed % 5 - 2)
    if isinstance(problem, TermProblem):
        smooth = problem.dictionary.ndim > 2 and "background" not in options
        options |= {"loss": ta.SquaredLoss(), "regularizer": ta.L1(), "background": 5.0 if smooth else None}
    other = replace(problem, signal=signal, lmbda=problem.lmbda * 3.0 ** (seed % 3 - 1), options=options)
    return other.solve(solver=ta.ADMM(on_failure="ignore"), exact=bool(seed % 4) and None).state


def judge(family: str, variants: list[str], seed: int) -> list[Verdict]:
    warm = family == "warm"
    problem = FAMILIES[("lasso", "terms")[seed // 10 % 2] if warm else family](seed)
    init, verdicts = _other_state(problem, seed) if warm else None, []
    for variant in variants:
        solution = problem.solve(init, **VARIANTS[variant])
        if isinstance(problem, TermProblem):
            value, overshoot = problem.judge(solution)
            kind = type(problem.options["loss"]).__name__
            if problem.operator is not None:
                kind = "An operator with a prox" if problem.operator.has_prox else "An operator without"
            # A bound on the codes can allow a perfect fit, which has no relative error.
            floor = (
                1e-6 * problem.judge_zeros() if isinstance(problem.options["regularizer"], ta.L1Ball) else 0
            )
            excess = max((value - problem.optimum) / max(problem.optimum, floor, 1e-300), overshoot or -1)
        else:
            kind, excess = problem.kind, problem.excess(solution.codes)
        verdicts.append(Verdict(kind, int(solution.status.max()), excess))
    return verdicts


def _one_thread() -> None:
    torch.set_num_threads(1)
    threadpool_limits(1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("variants", nargs="*", default=["default"], help=", ".join(VARIANTS))
    parser.add_argument("--family", choices=[*FAMILIES, "warm"], default="lasso")
    parser.add_argument("--count", type=int, default=10_000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--jobs", type=int, default=torch.get_num_threads())
    arguments = parser.parse_args()
    seeds = range(arguments.first, arguments.first + arguments.count)
    with ProcessPoolExecutor(arguments.jobs, multiprocessing.get_context("spawn"), _one_thread) as pool:
        verdicts = pool.map(partial(judge, arguments.family, arguments.variants), seeds, chunksize=4)
        results = list(tqdm(verdicts, total=len(seeds), disable=None))

    for variant, column in zip(arguments.variants, zip(*results, strict=True), strict=True):
        header(
            variant,
            "Problems",
            "Solved",
            "Falsely converged",
            *(s.name for s in ta.Status if s),
            "Worst converged",
        )
        by_kind = defaultdict(list)
        for verdict in sorted(column):
            by_kind[verdict.kind].append(verdict)
        for kind, group in (by_kind | {"all": column}).items():
            excesses = [verdict.excess for verdict in group if verdict.status == ta.Status.CONVERGED]
            solved = sum(excess <= RTOL for excess in excesses)
            failed = (sum(verdict.status == status for verdict in group) for status in ta.Status if status)
            row(kind, len(group), solved, len(excesses) - solved, *failed, f"{max(excesses, default=0):.1e}")
        converged = [
            (seed, v.excess) for seed, v in zip(seeds, column, strict=True) if v.status == ta.Status.CONVERGED
        ]
        print(f"\nThe judge was more than rtol above ours on {sum(e < -RTOL for _, e in converged)}.")
        print(
            "Seeds that were falsely converged:", [seed for seed, excess in converged if not excess <= RTOL]
        )


if __name__ == "__main__":
    main()
