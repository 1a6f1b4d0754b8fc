"""The code file of one picture. `docs/formats.md` describes it."""

import json
import math
import re
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from . import compact
from .archive import Damage, FileError, Format, check_expansion
from .dictionary import FORMAT as DICTIONARY
from .dictionary import LARGEST_FILTER, dictionary_hash, load_dictionary, save_dictionary
from .units import PictureUnits
from .value_range import ValueRange

FORMAT = Format("torchadmm-codes", 4, "code file")
# A file with a picture's own units has the latest version, and the arrays of either of these.
PLAIN = FORMAT._replace(version=1)
COMPACT = FORMAT._replace(version=2)
MAX_MEGAPIXELS = 50.0
LARGEST_HEADER = 1 << 16
MOST_FILTERS = 1 << 26
SMOOTH_LEVELS = 65535
DICTIONARY_NAME = re.compile(r"dictionary-[0-9a-f]{12}\.npz")


class Header(NamedTuple):
    """What a code file says about its picture and its solve."""

    source: str
    source_sha256: str
    dictionary_sha256: str
    settings: str
    lmbda: float
    channels: int
    height: int
    width: int
    bit_depth: int
    iterations: int
    status: str
    nonzeros: int
    psnr: float

    @property
    def size(self) -> tuple[int, int, int]:
        return self.channels, self.height, self.width


class FlatCodes(NamedTuple):
    indices: Tensor
    """The non-zeros' places in the flattened codes. They rise strictly."""
    values: Tensor
    shape: tuple[int, ...]


def _write(path: Path, usual: Format, units: PictureUnits | None, **arrays: Any) -> None:
    if units is not None:
        described = {"ranges": [each._asdict() for each in units.ranges], "fits_png": units.fits_png}
        arrays["units"] = json.dumps(described).encode()
        arrays["missing"] = zlib.compress(np.packbits(units.left_out).tobytes())
        arrays["exact"] = zlib.compress(units.exact.astype(units.exact.dtype.newbyteorder("<")).tobytes())
    arrays |= {name: np.frombuffer(value, np.uint8) for name, value in arrays.items() if type(value) is bytes}
    with path.open("wb") as file:
        (usual if units is None else FORMAT).pack(file, **arrays)


def read_units(path: Path, header: Header) -> PictureUnits | None:
    """Read the picture's own units, if it has any. Check its size first, as the stored mask can be tiny."""
    with FORMAT.open(path) as arrays:
        if "units" not in arrays:
            return None
        count = math.prod(header.size)
        bits = _inflated(arrays["missing"], np.dtype(np.uint8), -(-count // 8))
        left_out = np.unpackbits(bits, count=count).reshape(header.size).view(bool)
        described = json.loads(arrays["units"].tobytes())
        # Version 3 has one range for all channels, and leaves out missing pixels alone.
        ranges = tuple(ValueRange(**each) for each in described.get("ranges", [described] * header.channels))
        if len(ranges) != header.channels or not all(each.is_sound for each in ranges):
            raise Damage("its units make no sense")
        exact = ranges[0].to_values(np.full(left_out.sum(), np.nan))
        if "exact" in arrays:
            exact = _inflated(arrays["exact"], exact.dtype, len(exact))
        return PictureUnits(ranges, left_out, exact, described.get("fits_png") is True)


def _inflated(packed: np.ndarray, dtype: np.dtype, count: int) -> np.ndarray:
    """Unpack this many little-endian numbers from a zlib stream, and no more."""
    content = zlib.decompressobj().decompress(packed.tobytes(), count * dtype.itemsize + 1)
    return np.frombuffer(content, dtype.newbyteorder("<"), count)


def write_codes(
    path: Path, header: Header, codes: Tensor, smooth: Tensor, units: PictureUnits | None
) -> None:
    """Write the plain layout. `codes` is sparse and coalesced, and `smooth` holds multiples of 1/65535."""
    indices = np.ravel_multi_index(tuple(codes.indices().numpy()), codes.shape)
    _write(
        path,
        PLAIN,
        units,
        **header._asdict(),
        shape=np.array(codes.shape, np.int64),
        indices=indices.astype(np.uint32 if math.prod(codes.shape) <= 1 << 32 else np.int64),
        values=codes.values().numpy(),
        smooth=(smooth * SMOOTH_LEVELS).round_().numpy().astype(np.uint16),
    )


def write_compact(
    path: Path, header: Header, parts: compact.Parts, shape: tuple[int, ...], units: PictureUnits | None
) -> None:
    """Write the compact layout."""
    payload, widths = compact.pack(parts)
    layout = {"shape": shape, "widths": widths, "counts": [len(part.levels) for part in parts]}
    text = json.dumps(header._asdict() | layout, separators=(",", ":"))
    _write(path, COMPACT, units, header=text.encode(), payload=payload)


def _header(path: Path, arrays: Any) -> Header:
    if "payload" in arrays:
        check_expansion(path, arrays.zip, 2 * path.stat().st_size + (1 << 24))
        if arrays.zip.getinfo("header.npy").file_size > LARGEST_HEADER:
            raise Damage("its header is too long")
        given = json.loads(arrays["header"].tobytes())
    else:
        given = {name: kind(arrays[name].item()) for name, kind in Header.__annotations__.items()}
    header = Header._make(given[name] for name in Header._fields)
    sound = (
        list(map(type, header)) == list(Header.__annotations__.values())
        and header.channels in (1, 3)
        and header.bit_depth in (1, 8, 16)
        and min(header.height, header.width) > 0
    )
    if not sound:
        raise Damage("its header makes no sense")
    return header


def read_header(path: Path, verify: bool = False) -> Header:
    """Read a code file's header. `verify` also reads the rest, to test its checksums."""
    with FORMAT.open(path) as arrays:
        header = _header(path, arrays)
        if verify and arrays.zip.testzip() is not None:
            raise Damage("a checksum is wrong")
        return header


def read_codes(path: Path, max_megapixels: float) -> tuple[Header, FlatCodes, Tensor]:
    """Read the header, the codes and the smooth part. `max_megapixels` limits compact files alone."""
    with FORMAT.open(path) as arrays:
        header = _header(path, arrays)
        if "payload" in arrays:
            return header, *_read_compact(path, header, arrays, max_megapixels)
        return header, *_read_plain(header, arrays)


def _read_compact(path: Path, header: Header, arrays: Any, max_megapixels: float) -> tuple[FlatCodes, Tensor]:
    given = json.loads(arrays["header"].tobytes())
    planes, filters, rows, columns = shape = tuple(given["shape"])
    sound = (
        all(type(n) is int for name in ("shape", "widths", "counts") for n in given[name])
        and planes in (1, header.channels)
        and 0 < filters <= MOST_FILTERS
        and 0 <= rows - header.height < LARGEST_FILTER
        and 0 <= columns - header.width < LARGEST_FILTER
        and given["counts"][0] == header.nonzeros
        and math.isfinite(header.psnr)
    )
    if not sound:
        raise Damage("its header makes no sense")
    # A thin picture costs what its codes' grid and its blocks do.
    thin = max(rows, columns) * max(min(rows, columns), 32) > 2 * max(max_megapixels * 1e6, 1 << 16)
    if thin or header.height * header.width > max_megapixels * 1e6:
        raise FileError(
            path,
            f"its {header.width}x{header.height} pixels are past the limit of {max_megapixels:g} megapixels; "
            "raise --max-megapixels, or max_megapixels in Python",
        )
    parts = compact.unpack(
        arrays["payload"].tobytes(), given["widths"], given["counts"], compact.grids(header.size, shape)
    )
    indices, values, smooth = compact.expand(parts, header.size, shape)
    return FlatCodes(indices, values, shape), smooth


def _read_plain(header: Header, arrays: Any) -> tuple[FlatCodes, Tensor]:
    shape = tuple(arrays["shape"].tolist())
    indices = arrays["indices"].astype(np.int64)
    values = arrays["values"]
    smooth = arrays["smooth"]
    sound = (
        len(shape) == 4
        and smooth.shape == header.size
        and smooth.dtype == np.uint16
        and indices.shape == values.shape == (header.nonzeros,)
        and (np.diff(indices) > 0).all()
        and ((indices[:1] >= 0) & (indices[-1:] < math.prod(shape))).all()
        and np.isfinite(values).all()
    )
    if not sound:
        raise Damage("its arrays do not fit together")
    codes = FlatCodes(torch.from_numpy(indices), torch.from_numpy(values.astype(np.float32)), shape)
    return codes, torch.from_numpy(smooth.astype(np.float32)).div_(SMOOTH_LEVELS)


def sparse_codes(indices: Tensor, values: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Make a sparse tensor from flat indices that rise strictly."""
    coordinates = torch.from_numpy(np.stack(np.unravel_index(indices.numpy(), shape)))
    return torch.sparse_coo_tensor(coordinates, values, shape, is_coalesced=True, check_invariants=False)


def dictionary_name(sha256: str) -> str:
    return f"dictionary-{sha256[:12]}.npz"


def store_dictionary(folder: Path, dictionary: Tensor) -> Path | None:
    """Put the dictionary into a folder of codes, if need be. Returns where a damaged copy was kept aside."""
    path = folder / dictionary_name(dictionary_hash(dictionary))
    with suppress(FileError):
        if torch.equal(load_dictionary(path), dictionary):
            return None
    return save_dictionary(path, dictionary)


def dictionary_for(path: Path, header: Header, codes: FlatCodes, given: Tensor | None) -> Tensor:
    """The given dictionary, or else the one stored beside or above the code file. Its hash must match."""
    name = dictionary_name(header.dictionary_sha256)
    if given is None:
        stored = (folder / name for start in (path.absolute(), path.resolve()) for folder in start.parents)
        found = next(filter(Path.is_file, stored), None)
        if found is None:
            raise FileError(path, f"its dictionary, {name}, is not in its folder or any above; copy it there")
        try:
            given = load_dictionary(found)
        except FileError as error:
            raise FileError(path, f"its dictionary is unusable: {error}") from error
    if (actual := dictionary_hash(given)) != header.dictionary_sha256:
        raise FileError(
            path, f"the dictionary is the wrong one: its hash is {actual[:12]}, and the codes need {name}"
        )
    filters, channels, height, width = given.shape
    planes = -(-header.channels // channels)
    if codes.shape != (planes, filters, header.height + height - 1, header.width + width - 1):
        raise FileError(path, "it is damaged: its codes do not fit its picture and dictionary")
    return given


def find_code_files(folder: Path) -> list[Path]:
    """Every `.npz` under a folder but the dictionaries and the hidden files."""
    return sorted(
        path
        for path in folder.rglob("*.npz")
        if path.is_file()
        and not (path.name.startswith(".") or DICTIONARY_NAME.fullmatch(path.name) or DICTIONARY.wrote(path))
    )


def read_headers(folder: Path) -> dict[Path, Header]:
    """The header of each code file under a folder that can be read."""
    headers = {}
    for path in find_code_files(folder):
        with suppress(FileError):
            headers[path] = read_header(path)
    return headers
