"""What `encode` prints at its end."""

from collections import Counter
from dataclasses import astuple, dataclass, field
from functools import reduce
from operator import add
from statistics import median
from typing import Any

from ..core import ranks
from .common import complain, counted


@dataclass
class Tally:
    """What a run of `encode` has done. The ranks' tallies add up field by field."""

    coded: int = 0
    current: int = 0
    solve_seconds: float = 0.0
    names: list[str] = field(default_factory=list)
    """The names of the pictures' code files."""
    not_kept: list[str] = field(default_factory=list)
    """The names of metadata that code files cannot hold, once for each picture that had it."""

    def over_ranks(self) -> "Tally":
        return Tally(*(reduce(add, values) for values in zip(*ranks.gather(astuple(self)), strict=True)))


def print_summary(
    tally: Tally, rows: list[dict[str, Any]], failed: int, others: int, seconds: float, to_quality: bool
) -> None:
    print(
        f"Coded {counted(tally.coded, 'picture')} in {seconds:.1f} s, "
        f"{tally.solve_seconds / ranks.world_size():.1f} s of it solving. "
        f"{tally.current} up to date, {failed} failed, {counted(others, 'other file')} ignored."
    )
    if rows:
        density = sum(row["nonzeros"] for row in rows) / sum(row["width"] * row["height"] for row in rows)
        print(f"Median PSNR {median_psnr(rows):.1f} dB, with {density:.2f} non-zeros a pixel.")
        _print_sizes(rows, to_quality)
    if lost := Counter(tally.not_kept):
        kinds = ", ".join(f"the {name} of {counted(count, 'picture')}" for name, count in lost.items())
        print(f"Code files hold pixels alone. Not kept: {kinds}.")
    if to_quality:  # The quality has been measured, however the solves went.
        return
    if empty := sum(not row["nonzeros"] for row in rows):
        print(f"{counted(empty, 'picture')} got no non-zero code: blank, or --lmbda is too large.")
    if slow := sum(row["status"] == "max_iter" for row in rows):
        complain(f"{counted(slow, 'picture')} did not converge (status max_iter); raise --max-iter or --rtol")


def _print_sizes(rows: list[dict[str, Any]], to_quality: bool) -> None:
    line = f"The code files take {total_size(rows)}"
    if all(isinstance(row["source_bytes"], int) for row in rows):
        line += f"; the pictures' files take {in_bytes(sum(row['source_bytes'] for row in rows))}"
    print(f"{line}.")
    if not to_quality:
        print("These files are for analysis. For small ones, pass a quality, such as --psnr 35.")


def median_psnr(rows: list[dict[str, Any]]) -> float:
    return median(row["psnr"] for row in rows)


def total_size(rows: list[dict[str, Any]]) -> str:
    size = sum(row["bytes"] for row in rows)
    pixels = sum(row["width"] * row["height"] for row in rows)
    return f"{in_bytes(size)}, or {8 * size / pixels:.2f} bits per pixel"


def in_bytes(size: int) -> str:
    return f"{size / 1e6:,.1f} MB" if size >= 1e6 else f"{size / 1e3:.1f} kB"
