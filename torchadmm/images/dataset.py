"""Loads the files that `torchadmm encode` writes, one at a time or as a `Dataset`."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from ..core.checks import check_count
from ..core.devices import cpu_by_default
from ..files.archive import FileError
from ..files.codes import (
    MAX_MEGAPIXELS,
    FlatCodes,
    Header,
    dictionary_for,
    find_code_files,
    read_codes,
    read_headers,
    sparse_codes,
)
from .synthesis import synthesize

# Each process that takes crops keeps this many bytes of unpacked files.
KEPT_BYTES = 1 << 28


class CodedPicture(NamedTuple):
    """A code file's contents: `codes`, `smooth`, `dictionary`, `lmbda`, `bit_depth` and `source`."""

    codes: Tensor
    """`(planes, filters, H + kh − 1, W + kw − 1)`. Grey filters give a colour picture three planes."""
    smooth: Tensor
    """`(channels, H, W)`: the part of the picture that is not coded, which is mostly its smooth shading."""
    dictionary: Tensor
    lmbda: float
    bit_depth: int
    source: str

    @cpu_by_default()
    def reconstruct(self) -> Tensor:
        """Decode the picture as `(channels, H, W)`. It is not clipped to [0, 1]."""
        return synthesize(self.codes.to_sparse().coalesce(), self.dictionary, self.smooth)


@cpu_by_default()
def load_codes(
    path: str | os.PathLike[str],
    *,
    sparse: bool = False,
    dictionary: Tensor | None = None,
    max_megapixels: float = MAX_MEGAPIXELS,
) -> CodedPicture:
    """Load a file that `torchadmm encode` wrote.

    Args:
        sparse: Give the codes as a sparse tensor. Dense ones take 256 bytes a pixel with 64 filters.
        dictionary: In place of the one stored in the folder. Either is checked by its hash.
        max_megapixels: A compact file of a larger picture is refused, as it may be tiny itself.
    """
    header, flat, smooth = read_codes(Path(path), max_megapixels)
    filters = dictionary_for(Path(path), header, flat, dictionary).detach().cpu().float()
    codes = sparse_codes(*flat)
    return CodedPicture(
        codes if sparse else codes.to_dense(), smooth, filters, header.lmbda, header.bit_depth, header.source
    )


class CodesDataset(Dataset[Any]):
    """The code files under a folder, in the order of their names: `transform(load_codes(file))`.

    A folder with the codes of several dictionaries is refused.

    Args:
        crop: Give a random square of this side from each picture, so that a `DataLoader` can stack them. Its
            codes are all those that touch it. A smaller picture is filled with zeros, and in a folder that
            has colour pictures, a grey one gets three channels.
    """

    def __init__(
        self,
        folder: str | os.PathLike[str],
        *,
        sparse: bool = False,
        transform: Callable[[CodedPicture], Any] | None = None,
        max_megapixels: float = MAX_MEGAPIXELS,
        crop: int | None = None,
    ) -> None:
        if crop is not None:
            check_count("crop", crop)
        self.max_megapixels = max_megapixels
        self.crop = crop
        folder = Path(folder)
        self.files = find_code_files(folder)
        self.sparse = sparse
        self.transform = transform
        if not self.files:
            raise FileError(folder, "it holds no code files; pass the --out folder of `torchadmm encode`")
        headers = read_headers(folder).values()  # A damaged file fails when it is asked for.
        self._channels = max((header.channels for header in headers), default=1)
        if (count := len({header.dictionary_sha256 for header in headers})) > 1:
            raise FileError(
                folder,
                f"it holds the codes of {count} dictionaries, whose filters are unrelated; "
                "run `torchadmm encode` on all its pictures again, which gives them one",
            )
        self._dictionary: Tensor | None = None
        self._kept: dict[Path, tuple[Header, FlatCodes, Tensor]] = {}
        self._room = KEPT_BYTES

    def __len__(self) -> int:
        return len(self.files)

    def __getitem__(self, index: int) -> Any:
        if self.crop is None:
            picture = load_codes(self.files[index], sparse=self.sparse, max_megapixels=self.max_megapixels)
        else:
            picture = self._random_crop(self.files[index], self.crop)
        return picture if self.transform is None else self.transform(picture)

    def _read(self, path: Path) -> tuple[Header, FlatCodes, Tensor]:
        """Read a file, and keep its contents if there is room. Nothing is evicted, as reads are random."""
        if path in self._kept:
            return self._kept[path]
        header, codes, smooth = found = read_codes(path, self.max_megapixels)
        self._dictionary = dictionary_for(path, header, codes, self._dictionary)
        if (size := codes.indices.nbytes + codes.values.nbytes + smooth.nbytes) <= self._room:
            self._kept[path] = found
            self._room -= size
        return found

    @cpu_by_default()
    def _random_crop(self, path: Path, side: int) -> CodedPicture:
        header, codes, smooth = self._read(path)
        filters = cast(Tensor, self._dictionary)
        top, left = (int(torch.randint(max(1, size - side + 1), ())) for size in smooth.shape[1:])
        window = _window(codes, top, left, *(side + k - 1 for k in filters.shape[2:]))
        window = window.expand(-(-self._channels // filters.shape[1]), -1, -1, -1).contiguous()
        part = smooth[:, top : top + side, left : left + side]
        square = torch.zeros(self._channels, side, side)
        square[:, : part.shape[1], : part.shape[2]] = part
        window = window.to_sparse() if self.sparse else window
        return CodedPicture(window, square, filters.clone(), header.lmbda, header.bit_depth, header.source)


def _window(codes: FlatCodes, top: int, left: int, height: int, width: int) -> Tensor:
    """Cut a dense window from the codes. Each filter's codes in its rows are one run of the indices."""
    planes, filters, rows, columns = codes.shape
    indices = codes.indices.numpy()
    origins = np.arange(planes * filters) * rows
    starts, ends = (
        np.searchsorted(indices, (origins + min(row, rows)) * columns) for row in (top, top + height)
    )
    chosen = np.concatenate([np.arange(start, end) for start, end in zip(starts, ends, strict=True)])
    chosen = chosen[(indices[chosen] % columns >= left) & (indices[chosen] % columns < left + width)]
    plane, atom, row, column = np.unravel_index(indices[chosen], codes.shape)
    window = np.zeros((planes, filters, height, width), np.float32)
    window[plane, atom, row - top, column - left] = codes.values.numpy()[chosen]
    return torch.from_numpy(window)
