"""How kernels are compiled and cached."""

import hashlib
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core.types import unliteral

from .cache import LOG, KernelCache

# Kernels allocate nothing, so they need no reference counts.
_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "_nrt": False,
    "no_cfunc_wrapper": True,
}
_HELPER_OPTIONS: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True}


# Part of each cached file's name, so that a change to any helper or to bounds checking is noticed.
_SOURCES = b"".join(path.read_bytes() for path in sorted(Path(__file__).parents[2].rglob("numba/**/*.py")))
_VERSION = hashlib.sha256(_SOURCES + os.environ.get("NUMBA_BOUNDSCHECK", "").encode()).hexdigest()[:8]


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls."""
    function.__qualname__ += f"_{_VERSION}"
    compiled: Any = numba.njit(function, nogil=True, **_OPTIONS)
    try:
        compiled._cache = KernelCache(function)
    except (RuntimeError, OSError):
        LOG.info("compiling %s, as no folder for the cache is writable", function.__name__)
    return compiled


def helper(function: Callable[..., Any], **options: Any) -> Any:
    """Compile a function that only kernels call."""
    compiled: Any = numba.njit(function, **options, **_HELPER_OPTIONS)
    template = compiled.get_call_template
    # Otherwise it is compiled anew for each constant that it is given.
    compiled.get_call_template = lambda given, named: template(tuple(map(unliteral, given)), named)
    return compiled


def inlined(function: Callable[..., Any]) -> Any:
    """A helper whose call would cost more than its work, as a tuple of arrays is passed word by word."""
    return helper(function, forceinline=True)
