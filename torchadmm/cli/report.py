"""The CSV report of an output folder, and the journal behind it."""

import csv
import io
import json
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from ..files.archive import FileError
from ..files.atomic import atomic_write, keep_aside
from ..files.codes import find_code_files, read_header
from .common import note_kept

REPORT = "report.csv"
COLUMNS = (
    "file",
    "width",
    "height",
    "channels",
    "iterations",
    "status",
    "nonzeros",
    "psnr",
    "seconds",
    "error",
    "bytes",
    "bits_per_pixel",
    "source_bytes",
)
FIRST_COLUMNS = COLUMNS[:10]
"""Reports that have only these are ours too."""
JOURNAL = ".journal-{}.jsonl"


def note_in_journal(folder: Path, rank: int, name: str, origin: Path, seconds: float) -> None:
    """Times and local paths stay out of the code files, so that those are the same wherever they are made."""
    entry = {
        "version": 1,
        "name": name,
        "origin": str(origin.resolve()),
        "seconds": seconds,
        "source_bytes": origin.stat().st_size,
        "at": time.time(),
    }
    with (folder / JOURNAL.format(rank)).open("a", encoding="ascii") as file:
        file.write("\n" + json.dumps(entry))  # The break comes first, to end a line that a kill cut short.


def read_journals(folder: Path) -> dict[str, dict[str, Any]]:
    """The latest entry for each name."""
    latest: dict[str, dict[str, Any]] = {}
    for path in folder.glob(JOURNAL.format("*")):
        for line in path.read_bytes().splitlines():
            with suppress(ValueError, KeyError, TypeError):
                entry = json.loads(line)
                if entry["at"] >= latest.get(entry["name"], entry)["at"]:
                    latest[entry["name"]] = entry
    return latest


def write_report(folder: Path, failures: dict[str, str]) -> list[dict[str, Any]]:
    """A row for every code file in the folder, whichever run made it, and for this run's failures."""
    journal, rows = read_journals(folder), {}
    for path in find_code_files(folder):
        name = path.relative_to(folder).as_posix().removesuffix(".npz")
        with suppress(FileError):
            header = read_header(path)
            rows[name] = {column: getattr(header, column) for column in COLUMNS if hasattr(header, column)}
            rows[name] |= {key: journal.get(name, {}).get(key, "") for key in ("seconds", "source_bytes")}
            size, pixels = path.stat().st_size, max(1, header.width * header.height)
            rows[name] |= {
                "psnr": round(header.psnr, 2),
                "bytes": size,
                "bits_per_pixel": round(8 * size / pixels, 3),
            }
    rows |= {name: {"status": "failed", "error": cause} for name, cause in failures.items()}

    text = io.StringIO()
    writer = csv.DictWriter(text, COLUMNS, quoting=csv.QUOTE_NONNUMERIC)
    writer.writeheader()
    writer.writerows({"file": _as_text(name), **rows[name]} for name in sorted(rows))
    if not _is_ours(folder / REPORT):
        note_kept(keep_aside(folder / REPORT))
    with atomic_write(folder / REPORT) as file:
        # The byte order mark tells Excel that the accents are UTF-8.
        file.write(text.getvalue().encode("utf-8-sig", "backslashreplace"))
    return [{"file": name, **row} for name, row in rows.items()]


def _is_ours(report: Path) -> bool:
    """A report that a spreadsheet has saved, perhaps with notes in it, is the user's."""
    lines = [",".join(f'"{column}"' for column in columns) + "\r\n" for columns in (COLUMNS, FIRST_COLUMNS)]
    with suppress(OSError), report.open("rb") as file:
        return file.readline(1000) in [line.encode("utf-8-sig") for line in lines]
    return False


def _as_text(name: str) -> str:
    """A leading apostrophe keeps a spreadsheet from reading a name as a formula, a number or a date."""
    formula = name.lstrip().startswith(("=", "+", "-", "@")) or name.startswith(("\t", "\r", "\n", "'"))
    suffix = Path(name).suffix[1:2]
    return f"'{name}" if formula or not suffix.isalpha() else name
