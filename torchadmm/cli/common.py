"""What the commands share: argument types, devices and messages."""

import argparse
import errno
import math
import os
import shlex
import shutil
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import torch
from tqdm import tqdm

from ..files.archive import NO_CODECS, FileError, lack_of_memory_named
from ..files.atomic import require_writable
from ..files.codes import MAX_MEGAPIXELS
from ..monitoring.event_log import is_url
from ..policies import FixedPenalty, ResidualBalancing, SpectralRadius

DEFAULT_LMBDA = 0.05
# These errors concern one file. Any other error, such as a full disk, would recur with every file.
ERRORS_OF_ONE_FILE = (errno.ENAMETOOLONG, errno.EISDIR, errno.ENOTDIR, errno.EEXIST, errno.EINVAL)
# TensorBoard would keep a random 1000 points of each curve, and 10 of each picture.
ALL_POINTS = "--samples_per_plugin=scalars=1000000,images=1000"
POLICIES = {
    "default": ResidualBalancing(),
    "paper": ResidualBalancing(xi="paper", settle=False),
    "classic": ResidualBalancing(mu=10, tau=2, xi=1, normalize=False, settle=False),
    "spectral": SpectralRadius(),
    "fixed": FixedPenalty(),
}


class CommandError(Exception):
    """Ends a command with a message and no traceback."""


def complain(message: str) -> None:
    tqdm.write(f"torchadmm: {message}", file=sys.stderr)


def note_kept(backup: Path | None) -> None:
    if backup is not None:
        complain(f"{backup.with_suffix('')} was in the way, and is kept as {backup.name}")


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


@contextmanager
def failing_alone(path: Path, name: str, failures: dict[str, str]) -> Iterator[None]:
    """Report a failure of this one file and note its cause under `name`, so that the command goes on."""
    try:
        with lack_of_memory_named(path):
            yield
        return
    except FileError as error:
        failures[name] = error.cause
    except ImportError as error:
        if error.name != "imagecodecs":
            raise
        failures[name] = NO_CODECS
    except OSError as error:
        if error.errno not in ERRORS_OF_ONE_FILE:
            raise
        failures[name] = f"cannot write its result: {error.strerror}"
    complain(f"{path}: {failures[name]}")


def number(kind: type, above: float = 0, below: float = math.inf) -> Callable[[str], float]:
    def parse(text: str) -> float:
        try:
            value = kind(text)
        except ValueError:
            value = math.nan
        if not above < value < below:
            wanted = f"{'an integer' if kind is int else 'a number'} above {above:g}"
            raise argparse.ArgumentTypeError(
                f"got {text!r}; pass {wanted}" + (f" and below {below:g}" if below < math.inf else "")
            )
        return value

    return parse


def add_size_limit(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--max-megapixels",
        type=number(float),
        default=MAX_MEGAPIXELS,
        metavar="X",
        help="refuse pictures of more megapixels than this (default: %(default)g)",
    )


def add_paths_and_device(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("paths", nargs="+", type=Path, metavar="PATH", help="pictures, and folders to search")
    parser.add_argument(
        "--device", default="cpu", metavar="D", help="the device to work on, such as cuda (default: cpu)"
    )
    add_size_limit(parser)


def add_picture_arguments(parser: argparse.ArgumentParser, lmbda: float) -> None:
    add_paths_and_device(parser)
    parser.add_argument(
        "--lmbda",
        type=number(float),
        default=lmbda,
        metavar="X",
        help=f"the price of a code, for pixels in [0, 1]; larger gives fewer codes (default: {lmbda:g})",
    )
    parser.add_argument("--logdir", type=Path, metavar="DIR", help="log to TensorBoard in this folder")


def prepare_folders(*folders: Path | None) -> None:
    for folder in folders:
        if folder is not None:
            if is_url(folder):
                raise CommandError(f"{folder} looks like a URL; pass a local folder")
            require_writable(folder)


def usable_device(name: str) -> torch.device:
    """Try the named device, and return it. Under torchrun, plain `cuda` is the rank's own GPU."""
    try:
        device = torch.device(name)
        if device.type == "cuda" and device.index is None:
            device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", "0")))
        torch.zeros(1, device=device).item()
    except Exception as error:  # Each kind of device fails in its own way.
        raise CommandError(f"--device {name} cannot be used: {str(error).splitlines()[0]}") from error
    return device


def print_tensorboard_command(folder: Path) -> None:
    beside = Path(sys.executable).with_name("tensorboard")
    found = shutil.which("tensorboard")
    # With another environment's packages on its path, this Python has the module but not the program.
    program = [str(beside)] if beside.exists() else [sys.executable, "-m", "tensorboard.main"]
    program = ["tensorboard"] if found and Path(found) == beside else program
    print("To see the curves, run this:\n ", shlex.join([*program, "--logdir", str(folder), ALL_POINTS]))
