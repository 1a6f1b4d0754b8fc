"""Code files in Python."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from torch import Tensor
from torch.utils.data import Dataset

from ..files.archive import FileError
from ..files.codes import MAX_MEGAPIXELS, dictionary_for, find_code_files, read_codes
from ..tensors.devices import cpu_by_default
from .synthesis import synthesize


class CodedPicture(NamedTuple):
    codes: Tensor
    """`(planes, filters, H + kh − 1, W + kw − 1)`. Grey filters give a colour picture three planes."""
    smooth: Tensor
    """`(channels, H, W)`: what is stored beside the codes, which is mostly what the high-pass took away."""
    dictionary: Tensor
    lmbda: float
    bit_depth: int
    source: str

    @cpu_by_default()
    def reconstruct(self) -> Tensor:
        """The picture, `(channels, H, W)`, not clipped to [0, 1]."""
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
    header, codes, smooth = read_codes(Path(path), max_megapixels)
    filters = dictionary_for(Path(path), header, codes, dictionary).detach().cpu().float()
    return CodedPicture(
        codes if sparse else codes.to_dense(), smooth, filters, header.lmbda, header.bit_depth, header.source
    )


class CodesDataset(Dataset[Any]):
    """The code files under a folder, in the order of their names: `transform(load_codes(file))`."""

    max_megapixels = MAX_MEGAPIXELS

    def __init__(
        self,
        folder: str | os.PathLike[str],
        *,
        sparse: bool = False,
        transform: Callable[[CodedPicture], Any] | None = None,
        max_megapixels: float = MAX_MEGAPIXELS,
    ) -> None:
        self.max_megapixels = max_megapixels
        self.files, self.sparse, self.transform = find_code_files(Path(folder)), sparse, transform
        if not self.files:
            raise FileError(
                Path(folder), "it holds no code files; pass the --out folder of `torchadmm encode`"
            )

    def __len__(self) -> int:
        return len(self.files)

    def __getitem__(self, index: int) -> Any:
        picture = load_codes(self.files[index], sparse=self.sparse, max_megapixels=self.max_megapixels)
        return picture if self.transform is None else self.transform(picture)
