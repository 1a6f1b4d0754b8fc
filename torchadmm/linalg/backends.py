"""Which class solves the linear system on a support, on each back end."""

from .support_system import TorchSupportSystem


def support_system_class(backend: str) -> type[TorchSupportSystem]:
    """The class whose values are rows of a list of codes. Triton's is imported on first use."""
    if backend != "triton":
        return TorchSupportSystem
    from .triton.support_system import FusedSupportSystem

    return FusedSupportSystem
