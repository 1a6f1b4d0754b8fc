"""A cache for compiled kernels that can only ever cost a recompile.

numba's own keeps an index of numbered files. It raises when one is damaged or cannot be written, and two
first runs can give one number to different signatures. Here each signature has a file, with a checksum.
"""

import hashlib
import logging
import os
import pickle
import sys
import uuid
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps
from tqdm import tqdm

CHECKSUM_SIZE = hashlib.sha256().digest_size
LOG = logging.getLogger("torchadmm.kernels")


@cache
def announce() -> None:
    """Say once, on a terminal, why nothing seems to happen."""
    if sys.stderr is not None and sys.stderr.isatty():
        tqdm.write("torchadmm: compiling kernels for this machine; later runs reuse them", file=sys.stderr)


class KernelCache(FunctionCache):
    def _path(self, signature: Any, codegen: Any) -> Path:
        key = f"{numba.__version__} {codegen.magic_tuple()} {signature}"
        name = f"{self._impl.filename_base}.{hashlib.sha256(key.encode()).hexdigest()[:16]}.kernel"
        return Path(self.cache_path, name)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        target_context.refresh()
        with suppress(Exception):
            content = self._path(sig, target_context.codegen()).read_bytes()
            checksum = content[:CHECKSUM_SIZE]
            payload = content[CHECKSUM_SIZE:]
            if hashlib.sha256(payload).digest() == checksum:
                return self._impl.rebuild(target_context, pickle.loads(payload))
        LOG.info("compiling %s", self._name)
        announce()
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        if not self._impl.check_cachable(data):
            return
        path = self._path(sig, data.codegen)
        payload = dumps(self._impl.reduce(data))
        temporary = path.with_name(f"{uuid.uuid4().hex}.partial")
        with suppress(OSError):
            path.parent.mkdir(parents=True, exist_ok=True)
            temporary.write_bytes(hashlib.sha256(payload).digest() + payload)
            os.replace(temporary, path)
        with suppress(OSError):
            temporary.unlink()
