"""Compare penalty policies with the best fixed ρ, on problems that the default was not fitted to."""

import argparse
from statistics import geometric_mean

from penalty_grid import FRACTIONS, HALVES, Case, cases
from tables import header, row
from tqdm import tqdm

from torchadmm.cli.common import POLICIES

RIVALS = ("classic", "paper", "spectral")
STARTS = {"its own start": None, "1000 times too large": 1e3, "1000 times too small": 1e-3}
Result = dict[tuple[str, str], tuple[float, float]]
"""For each policy and start, the iterations and the objective over those of the best fixed ρ."""


def measure(case: Case) -> Result:
    rho, iterations, objective = case.best_fixed()
    result = {}
    for policy in ("default", *RIVALS):
        for start, factor in STARTS.items():
            own_iterations, own_objective = case.run(POLICIES[policy], factor and factor * rho)
            result[policy, start] = own_iterations / iterations, own_objective / objective
    return result


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--half", choices=HALVES, default="held out")
    problems = cases(parser.parse_args().half)
    results = [measure(case) for case in tqdm(problems, unit="problem")]
    own, *bad = STARTS

    header("Policy", "Start", "Geometric mean", "Worst", "Objective, mean", "Objective, worst")
    for key in results[0]:
        iterations, objectives = zip(*(result[key] for result in results), strict=True)
        row(
            *key,
            geometric_mean(iterations),
            f"{max(iterations):.3f}",
            f"{geometric_mean(objectives) - 1:+.0e}",
            f"{max(objectives) - 1:+.0e}",
        )
    slowdown = max(
        result["default", start][0] / result["default", own][0] for result in results for start in bad
    )
    print(f"\nA bad start costs the default at most {slowdown:.2f} times the iterations of its own start.")

    header("The default, at λ/λmax", *map(str, FRACTIONS))
    for first in range(0, len(problems), len(FRACTIONS)):
        cells = []
        for result in results[first : first + len(FRACTIONS)]:
            ours, rival = result["default", own][0], min(RIVALS, key=lambda name: result[name, own][0])
            theirs = result[rival, own][0]
            cells.append(
                f"{ours:.2f}" + (f" ({rival} {theirs:.2f})" if round(theirs, 2) < round(ours, 2) else "")
            )
        row(problems[first].name, *cells)


if __name__ == "__main__":
    main()
