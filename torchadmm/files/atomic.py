"""Writing a file so that it is whole or absent."""

import itertools
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

UNFINISHED = ".torchadmm-{}.partial"


@contextmanager
def unfinished(path: Path) -> Iterator[Path]:
    """Give a hidden temporary path beside `path`, and remove what is left of it. Errors name `path`."""
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(UNFINISHED.format(uuid.uuid4().hex))
    try:
        yield temporary
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error
    finally:
        with suppress(OSError):
            temporary.unlink()


@contextmanager
def atomic_write(path: Path) -> Iterator[BinaryIO]:
    with unfinished(path) as temporary:
        with temporary.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)


def keep_aside(path: Path) -> Path | None:
    """Rename a file that is in the way to the first free `NAME.backup`, `NAME.backup2` and so on."""
    if not os.path.lexists(path) or (path.is_dir() and not path.is_symlink()):
        return None
    names = (path.with_name(f"{path.name}.backup{n if n > 1 else ''}") for n in itertools.count(1))
    return path.rename(next(name for name in names if not os.path.lexists(name)))


def require_writable(folder: Path) -> None:
    """Raise `OSError` unless a file can be made in the folder, so that a command fails before its work."""
    try:
        with unfinished(folder / "probe") as probe:
            probe.touch()
    except FileExistsError as error:
        raise OSError(error.errno, "it is a file, not a folder", str(folder)) from error
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(folder)) from error


def remove_unfinished(folder: Path, before: float) -> None:
    """Clear up after killed runs. Newer files may belong to a run that is still going."""
    for path in folder.rglob(UNFINISHED.format("*")):
        with suppress(OSError):
            if path.stat().st_mtime < before:
                path.unlink()
