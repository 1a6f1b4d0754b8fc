"""The `torchadmm` command."""

import argparse
import io
import sys
from collections.abc import Sequence

from .. import __version__
from ..core.ranks import RankLost
from ..files.archive import FileError
from . import check, decode, demo, denoise, encode, learn
from .common import CommandError, complain

COMMANDS = {
    "demo": demo,
    "encode": encode,
    "decode": decode,
    "denoise": denoise,
    "learn": learn,
    "check": check,
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. Returns 0, 1 after any failure, or 130 after an interrupt. Bad usage exits with 2."""
    parser = argparse.ArgumentParser(
        "torchadmm",
        description="Code, decode and denoise pictures, and learn filters from them.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"torchadmm {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, command in COMMANDS.items():
        command.add_arguments(
            commands.add_parser(name, help=command.__doc__, description=command.__doc__, allow_abbrev=False)
        )
    arguments = parser.parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):  # A file's name may not fit the terminal's encoding.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        return COMMANDS[arguments.command].run(arguments)
    except (CommandError, FileError, RankLost) as error:
        complain(str(error))
    except OSError as error:
        complain(
            f"cannot write {error.filename or 'the output'}: {error.strerror or error}. "
            "What was finished is safe; free some space or choose another folder, and run the command again."
        )
    except KeyboardInterrupt:
        complain("interrupted; run the same command again to go on")
        return 130
    return 1
