"""The stamp at the end of a written picture: what made it, and the hash of the rest of its file."""

import hashlib
import os
import re
import struct
import zlib
from contextlib import suppress
from io import BufferedRandom
from pathlib import Path
from typing import NamedTuple

# A PNG text chunk, before a PNG's last chunk or after a TIFF's end. Version 1 has the hash alone.
STAMP = re.compile(rb"(?s).{4}tEXttorchadmm\0(?:2 (\w+) (\w+) (\w+) )?(\w{64}).{4}(\0{4}IEND.{4})?\Z")
LONGEST_STAMP = 256
PNG_END = b"\0\0\0\0IEND\xaeB`\x82"


class Provenance(NamedTuple):
    """What a result was made from. A field is empty if its file does not say."""

    command: str
    source: str
    """The hash of the source's content."""
    origin: str
    """The hash of the place where the source lay."""


def png_chunk(content: bytes) -> bytes:
    """Frame a chunk's type and data with their length and checksum."""
    return struct.pack(">I", len(content) - 4) + content + struct.pack(">I", zlib.crc32(content))


def add_stamp(file: BufferedRandom, provenance: Provenance, end: bytes) -> None:
    """Stamp a file that was just opened. The stamp goes before `end`, the file's last bytes."""
    digest = hashlib.file_digest(file, "sha256").hexdigest()
    file.seek(-len(end), os.SEEK_END)
    file.write(png_chunk(f"tEXttorchadmm\0{' '.join(['2', *provenance, digest])}".encode()) + end)


def read_stamp(path: Path) -> Provenance | None:
    """The picture's provenance, or None if torchadmm did not write it or it was edited since."""
    with suppress(OSError), path.open("rb") as file:
        start = file.seek(max(0, path.stat().st_size - LONGEST_STAMP))
        if found := STAMP.search(file.read()):
            *fields, stated, end = found.groups(b"")
            digest = hashlib.sha256()
            file.seek(0)
            while block := file.read(min(start + found.start() - file.tell(), 1 << 20)):
                digest.update(block)
            digest.update(end)
            if digest.hexdigest() == stated.decode():
                return Provenance(*map(bytes.decode, fields))
    return None
