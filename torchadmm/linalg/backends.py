"""Which class solves the linear system on a support, on each back end."""

from pkgutil import resolve_name

from .support_system import TorchSupportSystem

SYSTEMS = {
    "torch": "torchadmm.linalg.support_system:TorchSupportSystem",
    "numba": "torchadmm.linalg.compiled_system:CompiledSupportSystem",
    "triton": "torchadmm.linalg.triton.support_system:FusedSupportSystem",
}


def support_system_class(backend: str) -> type[TorchSupportSystem]:
    """A back end's class, which is imported on first use."""
    return resolve_name(SYSTEMS[backend])
