"""Solve hard but ordinary problems with default settings, and count the statuses that were not true."""

import argparse
import multiprocessing
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import NamedTuple

import torch
from hard_problems import hard_problem
from tables import header, row
from threadpoolctl import threadpool_limits
from tqdm import tqdm

import torchadmm as ta

RTOL = ta.ADMM().rtol
VARIANTS = {
    "default": {"solver": ta.ADMM(on_failure="ignore")},
    "torch": {"solver": ta.ADMM(on_failure="ignore", backend="torch")},
    "no-finish": {"solver": ta.ADMM(on_failure="ignore"), "exact": False},
}


class Verdict(NamedTuple):
    kind: str
    status: int
    excess: float


def judge(variants: list[str], seed: int) -> list[Verdict]:
    problem = hard_problem(seed)
    solutions = [problem.solve(**VARIANTS[variant]) for variant in variants]
    return [
        Verdict(problem.kind, int(s.status), problem.objective(s.codes) / problem.optimum - 1)
        for s in solutions
    ]


def _one_thread() -> None:
    torch.set_num_threads(1)
    threadpool_limits(1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("variants", nargs="*", default=["default"], help=", ".join(VARIANTS))
    parser.add_argument("--count", type=int, default=10_000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--jobs", type=int, default=torch.get_num_threads())
    arguments = parser.parse_args()
    seeds = range(arguments.first, arguments.first + arguments.count)
    with ProcessPoolExecutor(arguments.jobs, multiprocessing.get_context("spawn"), _one_thread) as pool:
        verdicts = pool.map(partial(judge, arguments.variants), seeds, chunksize=10)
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
