"""What the commands add to TensorBoard: advice in terms of their flags, and an overview of a folder."""

from functools import partial
from pathlib import Path
from typing import Any

from ..monitoring.canvas import BAD, GOOD, Canvas
from ..monitoring.event_log import OVERVIEW, as_plain_text, event_log
from .common import counted
from .summary import median_psnr, total_size

# The library's words and the commands', in the order in which they are replaced.
IN_FLAGS = (
    ("penalty= and rho=", "--penalty and --rho"),
    ("rho=", "--rho "),
    ("max_iter=", "--max-iter "),
    ("loosen rtol", "raise --rtol"),
    ("a small l2, or ", ""),
    ("Pass float64, or centre the signal and the atoms", "Try a larger lmbda"),
    (", such as 0.1 * layer.lmbda_max(signal)", ""),
    (", and ta.highpass for pictures", ""),
    ("ResidualBalancing", "residual balancing"),
    ("FixedPenalty", "--penalty fixed"),
    ("SpectralRadius", "--penalty spectral"),
)
WITH_LMBDA = (("larger lmbda", "larger --lmbda"), ("smaller lmbda", "smaller --lmbda"))
WITH_PSNR = (("larger lmbda", "lower --psnr"), ("smaller lmbda", "higher --psnr"))
NAMED = 3


def in_flags(text: str, to_quality: bool = False) -> str:
    for python, flags in (*IN_FLAGS, *(WITH_PSNR if to_quality else WITH_LMBDA)):
        text = text.replace(python, flags)
    return text


def speak_of_flags(logdir: Path, to_quality: bool = False) -> None:
    """Make the folder's hooks give advice in terms of flags, and leave the overview to the command."""
    log = event_log(logdir)
    log.reword = partial(in_flags, to_quality=to_quality)
    log.shows_layers = False


def log_folder(logdir: Path, rows: list[dict[str, Any]], failures: dict[str, str]) -> None:
    """Log an overview of the report's rows that have codes. The Text tab names every failure."""
    slow = [row["file"] for row in rows if row["status"] == "max_iter"]
    headline = f"{counted(len(rows), 'picture')} coded, {len(failures)} failed"
    headline += f", {len(slow)} did not converge." if slow else "."
    lines = _figures(rows)
    troubles = [f"Failed: {name}: {cause}" for name, cause in failures.items()]
    troubles += [f"Did not converge: {name}" for name in slow]

    canvas = Canvas()
    canvas.paragraph(headline, BAD if troubles else GOOD, 13)
    for line in lines:
        canvas.paragraph(line)
    for line in troubles:
        canvas.paragraph(line, BAD)
    log = event_log(logdir)
    step = log.steps["encode/per_call"]
    log.writer.add_image(OVERVIEW, canvas.pixels(), step, dataformats="HWC")
    log.writer.add_text(OVERVIEW, "\n\n".join(map(as_plain_text, [headline, *lines, *troubles])), step)
    log.writer.flush()


def _figures(rows: list[dict[str, Any]]) -> list[str]:
    if not rows:
        return []
    worst = min(rows, key=lambda row: row["psnr"])
    lines = [
        f"PSNR: median {median_psnr(rows):.1f} dB, lowest {worst['psnr']:.1f} dB ({worst['file']}).",
        f"Size: {total_size(rows)}.",
    ]
    timed = sorted((row for row in rows if row["seconds"] != ""), key=lambda row: -row["seconds"])
    if timed:
        slowest = ", ".join(f"{row['file']} ({row['seconds']:.2g} s)" for row in timed[:NAMED])
        lines.append(f"Slowest: {slowest}.")
    return lines
