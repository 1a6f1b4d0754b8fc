"""The CSV report of an output folder, and the journal behind it."""

import csv
import io
import json
import time
from collections.abc import Iterator
from contextlib import suppress
from operator import itemgetter
from pathlib import Path
from typing import Any

from ..files.atomic import atomic_write, keep_aside
from ..files.codes import read_headers
from .common import note_kept
from .outputs import origin_hash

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
JOURNAL = ".journal-{}.jsonl"


def note_in_journal(folder: Path, rank: int, name: str, origin: Path, seconds: float) -> None:
    """Record a picture's time and origin, which stay out of its code file so that it is reproducible."""
    entry = {
        "version": 2,
        "name": name,
        "origin": origin_hash(origin, folder),
        "seconds": seconds,
        "source_bytes": origin.stat().st_size,
        "at": time.time(),
    }
    with (folder / JOURNAL.format(rank)).open("a", encoding="ascii") as file:
        file.write("\n" + json.dumps(entry))  # The break comes first, to end a line that a kill cut short.


def _entries(journal: Path) -> Iterator[dict[str, Any]]:
    """Read a journal's entries, leaving out lines that were cut short."""
    for line in journal.read_bytes().splitlines():
        with suppress(ValueError, KeyError, TypeError):
            entry = json.loads(line)
            if isinstance(entry["at"], float) and all(
                isinstance(entry[key], str) for key in ("name", "origin")
            ):
                yield entry


def upgrade_journals(folder: Path) -> None:
    """Rewrite journals of version 1, which hold each picture's full path."""
    for path in folder.glob(JOURNAL.format("*")):
        entries = list(_entries(path))
        if old := [entry for entry in entries if entry.get("version") == 1]:
            for entry in old:
                entry.update(version=2, origin=origin_hash(entry["origin"], folder))
            with atomic_write(path) as file:
                file.write("\n".join(map(json.dumps, entries)).encode())


def read_journals(folder: Path) -> dict[str, dict[str, Any]]:
    """The latest entry for each name."""
    entries = [entry for path in folder.glob(JOURNAL.format("*")) for entry in _entries(path)]
    return {entry["name"]: entry for entry in sorted(entries, key=itemgetter("at"))}


def retire_report(folder: Path) -> None:
    """Remove the report, which a run is about to make untrue. One that a spreadsheet saved is kept aside."""
    report = folder / REPORT
    heading = ",".join(f'"{column}"' for column in COLUMNS) + "\r\n"
    with suppress(OSError):
        if report.read_bytes().startswith(heading.encode("utf-8-sig")):
            report.unlink()
    note_kept(keep_aside(report))


def write_report(folder: Path, failures: dict[str, str]) -> list[dict[str, Any]]:
    """Write a row for every code file in the folder and for this run's failures. Returns the rows."""
    journal = read_journals(folder)
    rows = {}
    for path, header in read_headers(folder).items():
        name = path.relative_to(folder).as_posix().removesuffix(".npz")
        size = path.stat().st_size
        rows[name] = {
            "seconds": "",
            "source_bytes": "",
            **journal.get(name, {}),
            **header._asdict(),
            "file": name,
            "psnr": round(header.psnr, 2),
            "bytes": size,
            "bits_per_pixel": round(8 * size / (header.width * header.height), 3),
        }
    rows |= {name: {"file": name, "status": "failed", "error": cause} for name, cause in failures.items()}

    text = io.StringIO()
    writer = csv.DictWriter(text, COLUMNS, extrasaction="ignore", quoting=csv.QUOTE_NONNUMERIC)
    writer.writeheader()
    writer.writerows(rows[name] | {"file": _as_text(name)} for name in sorted(rows))
    retire_report(folder)
    with atomic_write(folder / REPORT) as file:
        # The byte order mark tells Excel that the accents are UTF-8.
        file.write(text.getvalue().encode("utf-8-sig", "backslashreplace"))
    return list(rows.values())


def _as_text(name: str) -> str:
    """Put an apostrophe before a name that a spreadsheet would read as a formula, a number or a date."""
    formula = name.lstrip().startswith(("=", "+", "-", "@")) or name.startswith(("\t", "\r", "\n", "'"))
    suffix = Path(name).suffix[1:2]
    return f"'{name}" if formula or not suffix.isalpha() else name
