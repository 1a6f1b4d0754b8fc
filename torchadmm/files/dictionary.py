"""Dictionary files: our own, the shipped ones, and plain arrays from elsewhere."""

import hashlib
import io
import os
import pickle
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core.checks import check_choice
from ..layers.atoms import unit_atoms
from ..layers.stored import read_extra_state
from .archive import FileError, Format, check_expansion, damage_named, open_npz
from .atomic import atomic_write, keep_aside

FORMAT = Format("torchadmm-dictionary", 1, "dictionary")
SHIPPED = {1: "grey.npz", 3: "colour.npz"}
LARGEST_FILE = 256 << 20
LARGEST_FILTER = 64
EXPECTED = "expected (filters, channels, height, width) with 1 or 3 channels"
LOAD = "import numpy as np; D = np.load({!r})"


def default_dictionary(channels: int = 1) -> Tensor:
    """The shipped filters for high-passed pictures in [0, 1]: `(64, channels, 8, 8)`, for 1 or 3 channels."""
    check_choice("channels", channels, (1, 3))
    return load_dictionary(Path(__file__).parents[1] / "dictionaries" / SHIPPED[channels])


def dictionary_hash(dictionary: Tensor) -> str:
    """SHA-256 of the shape as little-endian int64, then the values as little-endian float32."""
    values = dictionary.detach().cpu().numpy().astype("<f4")
    return hashlib.sha256(np.array(values.shape, "<i8").tobytes() + values.tobytes()).hexdigest()


def save_dictionary(path: Path, dictionary: Tensor) -> Path | None:
    """Save a dictionary in our format, unless the suffix promises a plain array or tensor.

    Any other content at that path is kept aside, as even our own took time to learn. Returns where it went.
    """
    values = dictionary.detach().cpu().float()
    suffix = path.suffix.lower()
    content = io.BytesIO()
    if suffix == ".npy":
        np.save(content, values.numpy())
    elif suffix in (".pt", ".pth"):
        torch.save(values.clone(), content)
    else:
        FORMAT.pack(content, dictionary=values.numpy())
    new = content.getvalue()
    if path.is_file() and path.stat().st_size == len(new) and path.read_bytes() == new:
        return None
    kept = keep_aside(path)
    with atomic_write(path) as file:
        file.write(new)
    return kept


def load_dictionary(path: str | os.PathLike[str]) -> Tensor:
    """Load filters from `.npz`, `.npy` or `.pt`: float32 `(filters, channels, height, width)`."""
    path = Path(path)
    with damage_named(path):
        if path.stat().st_size > LARGEST_FILE:
            raise FileError(path, f"it is past the limit of {LARGEST_FILE >> 20} MiB for a dictionary")
        values, loader = _read(path)
    if values.dtype.kind not in "fiu":
        raise FileError(path, f"it holds {values.dtype} values; expected real numbers")
    dictionary = torch.from_numpy(values.astype(np.float32, order="C"))
    if loader or dictionary.ndim != 4:
        dictionary = _as_filters(path, dictionary, loader)
    if not dictionary.isfinite().all() or not dictionary.any():
        raise FileError(path, "its filters hold NaN or infinity, or are all zero")
    if max(dictionary.shape[2:]) > LARGEST_FILTER:
        raise FileError(
            path, f"its shape {values.shape} has filters past {LARGEST_FILTER} pixels; {EXPECTED}"
        )
    return dictionary


def _read(path: Path) -> tuple[np.ndarray, str]:
    """Read a file by its content. Returns the array and, unless the format is ours, Python that loads it."""
    with path.open("rb") as file:
        start = file.read(6)
    if start == b"\x93NUMPY":
        return np.array(np.load(path, mmap_mode="r", allow_pickle=False)), LOAD.format(str(path))
    if start == b"MATLAB":
        loader = (
            f"import numpy as np, scipy.io; D = max(scipy.io.loadmat({str(path)!r}).values(), key=np.ndim)"
        )
        raise FileError(path, f"it is a MATLAB file, which SciPy reads up to -v7{_conversion(path, loader)}")
    if not start.startswith(b"PK"):
        raise FileError(path, "it is not an .npy, .npz or tensor file")
    with zipfile.ZipFile(path) as archive:
        check_expansion(path, archive, LARGEST_FILE)
        if any(name.endswith("data.pkl") for name in archive.namelist()):
            return _read_tensor(path)
    with open_npz(path) as arrays:
        if "format" in arrays and str(arrays["format"]).startswith("torchadmm"):
            FORMAT.check(path, arrays)
            return arrays["dictionary"], ""
        name, loader = _the_dictionary_among(path, dict(arrays), LOAD.format(str(path)))
        return arrays[name], loader


def _read_tensor(path: Path) -> tuple[np.ndarray, str]:
    loader = f"import numpy as np, torch; D = torch.load({str(path)!r}, 'cpu', weights_only=True)"
    try:
        content = torch.load(path, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError:
        raise FileError(
            path, "it holds Python objects, which are never loaded; save the tensor alone"
        ) from None
    if isinstance(content, dict):
        name, loader = _the_dictionary_among(path, content, loader)
        layer_state = content.get(str(name).removesuffix("weight") + "_extra_state")
        is_normalised = layer_state is not None and read_extra_state(layer_state)[0]
        content = unit_atoms(content[name]) if is_normalised else content[name]
    if not isinstance(content, Tensor) or content.is_complex():
        raise FileError(path, "it holds no real tensor; save the filters with torch.save(filters, path)")
    return content.detach().double().numpy(), f"{loader}.detach().numpy()"


def _the_dictionary_among(path: Path, arrays: dict[str, Any], loader: str) -> tuple[str, str]:
    """The dictionary's name, and the loader of that array."""
    names = [name for name, value in arrays.items() if getattr(value, "ndim", 0) >= 2 and "lmbda" not in name]
    names = ["dictionary"] if "dictionary" in arrays else names
    if not names:
        raise FileError(path, "it holds no array of filters")
    loader += f"[{names[0]!r}]"
    if len(names) > 1:
        raise FileError(
            path,
            f"it holds the arrays {names}; expected one, or a 'dictionary'{_conversion(path, loader)}",
        )
    return names[0], loader


def _as_filters(path: Path, values: Tensor, loader: str) -> Tensor:
    """Give the array our layout. A layout is taken only where no other common one fits as well."""
    shape = tuple(values.shape)
    if values.ndim == 3 and shape[0] != shape[1] == shape[2]:
        return values[:, None]
    if values.ndim == 4:
        filters_last = shape[0] == shape[1] and shape[2] in (1, 3) and shape[2] != shape[3]
        if shape[1] in (1, 3) and not filters_last:
            return values
    hint = _conversion(path, loader) if values.ndim > 2 else ""
    raise FileError(path, f"the layout of its shape {shape} is wrong or ambiguous; {EXPECTED}{hint}")


def _conversion(path: Path, loader: str) -> str:
    """The end of a message: two lines of Python that convert an array in SPORCO's layout."""
    converted = f"{path.stem}-converted.npy"
    return (
        f". If its filters come last, as in SPORCO, run this Python and pass {converted}:\n  {loader}\n"
        f"  np.save({converted!r}, np.transpose(D.reshape(*D.shape[:2], -1, D.shape[-1]), (3, 2, 0, 1)))"
    )
