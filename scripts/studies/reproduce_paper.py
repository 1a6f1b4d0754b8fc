"""Redraw Figures 1 to 12 of Wohlberg (2017). Run it again to resume after an interruption."""

import argparse
import json
import multiprocessing
from contextlib import suppress
from pathlib import Path

import torch
from paper import single_solves, sweeps
from paper.trials import GRIDS, Trial, iterations
from tqdm import tqdm


def count_iterations(trials: list[Trial], store: Path, workers: int) -> dict[Trial, int]:
    counts = {}
    for line in store.read_text().splitlines() if store.exists() else ():
        with suppress(ValueError):  # An interruption may have cut a line short.
            entry = json.loads(line)
            counts[Trial(**entry["trial"])] = entry["iterations"]
    missing = [trial for trial in trials if trial not in counts]
    if not missing:
        return counts
    # Small solves make better use of the cores side by side.
    with (
        multiprocessing.get_context("spawn").Pool(workers, torch.set_num_threads, (1,)) as pool,
        store.open("a") as file,
    ):
        results = pool.imap_unordered(iterations, missing)
        for trial, count in tqdm(
            results, total=len(trials), initial=len(trials) - len(missing), unit="solve"
        ):
            counts[trial] = count
            file.write("\n" + json.dumps({"version": 1, "trial": trial._asdict(), "iterations": count}))
            file.flush()
    return counts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("output/paper"))
    size = parser.add_mutually_exclusive_group()
    size.add_argument(
        "--full", action="store_const", const="full", dest="grid", help="the paper's sizes and grid"
    )
    size.add_argument(
        "--quick", action="store_const", const="quick", dest="grid", help="only to see that it runs"
    )
    arguments = parser.parse_args()
    grid = GRIDS[arguments.grid or "default"]
    arguments.out.mkdir(parents=True, exist_ok=True)
    counts = count_iterations(grid.trials(), arguments.out / "iterations.jsonl", torch.get_num_threads())
    for number, figure in (
        *single_solves.first_experiment(),
        sweeps.starting_penalty(grid, counts),
        *sweeps.regularisation(grid, counts),
        single_solves.two_targets(grid),
        *sweeps.target_ratio(grid, counts),
    ):
        figure.savefig(arguments.out / f"figure-{number:02}.png", dpi=80)
    print(f"Wrote 12 figures to {arguments.out}")


if __name__ == "__main__":
    main()
