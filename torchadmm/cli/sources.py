"""Finding the pictures that a command was given, and naming them."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from ..images.reading import SUFFIXES, UNSUPPORTED_SUFFIXES
from .common import CommandError


class Source(NamedTuple):
    name: str
    """The picture's relative path, with forward slashes. It never leads out of the output folder."""
    path: Path
    problem: str = ""


def naming_root(paths: Sequence[Path]) -> Path:
    """The folder from which results are named: the deepest that holds every path.

    A file that was given by a relative path keeps that path as its name.
    """
    folders = [Path(os.path.abspath(path if path.is_dir() else path.parent)) for path in paths]
    try:
        root = Path(os.path.commonpath(folders))
    except ValueError:
        raise CommandError("the paths lie on different drives; run the command once for each") from None
    typed = any(not path.is_absolute() and not path.is_dir() for path in paths)
    return Path.cwd() if typed and root.is_relative_to(Path.cwd()) else root


def find_pictures(paths: Sequence[Path], leave_out: Path | None = None) -> tuple[list[Source], int]:
    """The pictures in the order of their names, and the number of other files in the folders."""
    present = [path for path in paths if os.path.exists(path)]
    sources = {
        str(path): Source(path.name, path, "it does not exist") for path in paths if path not in present
    }
    if not present:
        raise CommandError(f"{paths[0]} does not exist")
    root = naming_root(present)
    others = 0
    for given in present:
        seen = set() if leave_out is None else {leave_out.resolve()}
        for path, problem in _walk(given, seen) if given.is_dir() else [(given, "")]:
            if problem or path == given or path.suffix.lower() in SUFFIXES | UNSUPPORTED_SUFFIXES:
                name = Path(os.path.abspath(path)).relative_to(root).as_posix()
                if not problem and not os.path.isfile(path):
                    problem = "it is a broken link, or not a regular file"
                sources[name] = Source(name, path, problem)
            else:
                others += 1
    if not sources:
        raise CommandError(
            f"there are no pictures in {', '.join(map(str, paths))}; looked for {' '.join(sorted(SUFFIXES))}"
        )
    return sorted(sources.values()), others


def _walk(folder: Path, closed: set[Path]) -> Iterator[tuple[Path, str]]:
    """List a folder's files to any depth, each with its problem, if any.

    Links are followed, except into `closed` folders. Hidden files, such as macOS's `._a.jpg`, are left out.
    """
    try:
        entries = sorted(folder.iterdir())
    except OSError as error:
        yield folder, f"it cannot be read: {error.strerror}"
        return
    closed = closed | {folder.resolve()}
    for path in entries:
        if path.name.startswith("."):
            continue
        if not os.path.isdir(path):
            yield path, ""
        elif path.resolve() not in closed:
            yield from _walk(path, closed)
