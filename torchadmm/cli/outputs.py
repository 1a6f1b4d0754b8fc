"""Where a command's results go. A result is replaced only by a result of the same source and command."""

import hashlib
import os
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from ..files.archive import damage_named
from ..files.atomic import keep_aside, unfinished
from ..files.stamp import PNG_END, Provenance, add_stamp, read_stamp
from .common import complain, note_kept


def file_hash(path: Path) -> str:
    with damage_named(path), path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def text_hash(text: str) -> str:
    return hashlib.sha256(os.fsencode(text)).hexdigest()[:16]


def origin_hash(source: Path | str, folder: Path) -> str:
    """Identify a source's place as seen from the output folder, without giving the path away."""
    place = os.path.realpath(source)
    with suppress(ValueError):  # They lie on different drives.
        place = os.path.relpath(place, folder.resolve())
    return text_hash(place)


class Outputs:
    """One command's results in a folder. A result is the files that share a name and have these suffixes.

    Args:
        read: Gives a file's provenance, or None for a file of the user's.
        inputs: Files that must stay where they are.
    """

    def __init__(
        self,
        folder: Path,
        suffixes: tuple[str, ...] = (".png", ".tif"),
        read: Callable[[Path], Provenance | None] = read_stamp,
        inputs: Iterable[Path] = (),
    ) -> None:
        self.folder = folder
        self.suffixes = suffixes
        self.read = read
        self.inputs = set(map(os.path.realpath, inputs))
        self.listed = set[Path]()
        self.numbered = defaultdict[str, list[str]](list)

    def claim(self, name: str, ours: Provenance) -> str:
        """The name for a result: the one that it had before, or the first free of `name`, `name~2` and so on.

        A result whose source has since changed in its place is kept aside now, as it is no longer current.
        """
        outdated = None
        for candidate in (name, *self._numbered(name)):
            for made in self._results(candidate).values():
                if made[:2] == ours[:2]:
                    return candidate
                if (made.command, made.origin) == (ours.command, ours.origin):
                    outdated = candidate
        if outdated is not None:
            for path in self._results(outdated):
                note_kept(keep_aside(path))
            return outdated
        free = name
        number = 1
        while self._is_taken(free):
            number += 1
            free = f"{name}~{number}"
        if free != name:
            complain(f"the name {name} is taken in {self.folder}, so this result is {free}")
        return free

    @contextmanager
    def writing(self, name: str, ours: Provenance) -> Iterator[dict[str, Path]]:
        """Give a temporary path for each suffix. Once all are whole, those written become the result."""
        with ExitStack() as stack:
            paths = self._paths(name)
            staged = {path.suffix: stack.enter_context(unfinished(path)) for path in paths}
            yield staged
            for suffix, temporary in staged.items():
                with suppress(FileNotFoundError), temporary.open("r+b") as file:
                    if suffix != ".npz":  # A code file's header names its source.
                        add_stamp(file, ours, PNG_END if suffix == ".png" else b"")
                    file.flush()
                    os.fsync(file.fileno())
            earlier = self._results(name)
            for path in paths:
                is_own = path in earlier and earlier[path][:2] == ours[:2]
                is_written = staged[path.suffix].exists()
                if not is_own and (is_written or path in earlier):
                    note_kept(keep_aside(path))
                if is_written:
                    staged[path.suffix].replace(path)
                elif is_own:
                    path.unlink()

    def _numbered(self, name: str) -> list[str]:
        """The names `name~N` that earlier runs gave out. Each folder is listed once."""
        if (parent := (self.folder / name).parent) not in self.listed:
            self.listed.add(parent)
            for path in parent.glob("*~[0-9]*"):
                stem = path.with_suffix("").relative_to(self.folder).as_posix()
                base, _, number = stem.rpartition("~")
                if number.isdigit():
                    self.numbered[base].append(stem)
        return self.numbered[name]

    def _paths(self, name: str) -> list[Path]:
        return [self.folder / f"{name}{suffix}" for suffix in self.suffixes]

    def _results(self, name: str) -> dict[Path, Provenance]:
        return {
            path: made for path in self._paths(name) if os.path.isfile(path) and (made := self.read(path))
        }

    def _is_taken(self, name: str) -> bool:
        holds_input = not self.inputs.isdisjoint(map(os.path.realpath, self._paths(name)))
        return holds_input or any(made.command for made in self._results(name).values())


def write_view(stem: Path, command: str, source: str, content: bytes) -> Path:
    """Write `STEM.png`, a command's only picture, which shows the source with this hash. Returns its path."""
    outputs = Outputs(stem.parent, (".png",))
    ours = Provenance(command, source, "view")
    name = outputs.claim(stem.name, ours)
    with outputs.writing(name, ours) as files:
        files[".png"].write_bytes(content)
    return stem.with_name(f"{name}.png")
