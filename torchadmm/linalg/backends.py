"""Which class solves the linear system on a support, on each back end. It is imported on first use."""

SYSTEMS = {
    "torch": "torchadmm.linalg.support_system:TorchSupportSystem",
    "numba": "torchadmm.linalg.compiled_system:CompiledSupportSystem",
    "triton": "torchadmm.linalg.triton.support_system:FusedSupportSystem",
}
