"""Versioned `.npz` files. Nothing in them is ever unpickled."""

import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from ..core.devices import is_out_of_memory
from .atomic import atomic_write

LARGEST_EXPANSION = 1 << 32
LARGEST_LABEL = 1 << 12
NO_MEMORY = "there is not enough memory for it"
NO_CODECS = "it needs the imagecodecs package; run `pip install imagecodecs`"


class FileError(ValueError):
    """A file cannot be used. The message names it, and the cause."""

    def __init__(self, path: Path | str, cause: str = "") -> None:
        # A DataLoader rebuilds a worker's error from its message alone.
        super().__init__(f"{path}: {cause}" if cause else path)
        self.cause = cause


class NewerFormat(FileError):
    pass


class Damage(ValueError):
    """Says in plain words what is wrong inside a file. `damage_named` adds the file's path."""


class Format(NamedTuple):
    name: str
    version: int
    noun: str

    def pack(self, file: BinaryIO, **arrays: Any) -> None:
        np.savez(file, format=self.name, version=self.version, **arrays)

    def write(self, path: Path, **arrays: Any) -> None:
        with atomic_write(path) as file:
            self.pack(file, **arrays)

    @contextmanager
    def open(self, path: Path) -> Iterator[Any]:
        """Give the file's arrays by name. Each is read when it is asked for."""
        with open_npz(path) as arrays:
            self.check(path, arrays)
            yield arrays

    def wrote(self, path: Path) -> bool:
        """Whether the file starts as ours do. The rest may be damaged."""
        with suppress(OSError), path.open("rb") as file:
            start = file.read(512)
            return start.startswith(b"PK") and self.name.encode("utf-32-le") in start
        return False

    def check(self, path: Path, arrays: Any) -> None:
        labels = [
            member for member in arrays.zip.infolist() if member.filename.startswith(("format", "version"))
        ]
        if (
            "format" not in arrays
            or any(member.file_size > LARGEST_LABEL for member in labels)
            or str(arrays["format"]) != self.name
        ):
            raise FileError(path, f"it is not a torchadmm {self.noun}")
        if (version := int(arrays["version"])) > self.version:
            raise NewerFormat(
                path,
                f"it has the newer format version {version}, and this torchadmm reads up to {self.version}; "
                "upgrade torchadmm",
            )


@contextmanager
def damage_named(path: Path) -> Iterator[None]:
    """Turn any failure to read a file into a `FileError`. Readers of damaged bytes fail in many ways."""
    try:
        yield
    except FileError:
        raise
    except Exception as error:
        if is_out_of_memory(error):
            raise FileError(path, NO_MEMORY) from error
        # Without imagecodecs, tifffile says so, or fails to import a substitute.
        if isinstance(error, ImportError) or "'imagecodecs' package" in str(error):
            raise FileError(path, NO_CODECS) from error
        if isinstance(error, OSError) and error.strerror:
            raise FileError(path, f"it cannot be read: {error.strerror}") from error
        # A library's own message is seldom in a user's words, and may quote the bytes.
        detail = error if isinstance(error, Damage) else "it was truncated, or changed after it was written"
        raise FileError(path, f"it is damaged: {detail}") from error


@contextmanager
def lack_of_memory_named(path: Path) -> Iterator[None]:
    """Turn a lack of memory into a `FileError`, so that one large picture fails alone."""
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        if not is_out_of_memory(error):
            raise
        raise FileError(path, NO_MEMORY) from None


def check_expansion(path: Path, archive: zipfile.ZipFile, limit: int) -> None:
    size = sum(member.file_size for member in archive.infolist())
    if size > max(limit, path.stat().st_size):
        raise FileError(
            path, f"it unpacks to {size / 2**20:.0f} MiB, past the limit of {limit / 2**20:.0f} MiB"
        )


@contextmanager
def open_npz(path: Path) -> Iterator[Any]:
    with damage_named(path), path.open("rb") as file:
        start = file.read(2)
        if start != b"PK":
            raise FileError(path, "it is not an .npz file" if start else "it is empty")
        file.seek(0)
        with np.load(file, allow_pickle=False) as arrays:
            check_expansion(path, arrays.zip, LARGEST_EXPANSION)
            yield arrays
