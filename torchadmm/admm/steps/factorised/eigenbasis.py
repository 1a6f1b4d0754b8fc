"""The dictionary in the basis where G = DDᵀ is diagonal.

With signals held in that basis too, the x-update is one product, and no signal is transformed in the loop.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ....model.operators import ConvOperator, MatrixOperator, Operator, for_mixing, mix


class SpectralOperator:
    """D from codes to a signal's spectrum, rotated at each frequency by G's eigenvectors."""

    def __init__(self, whole: ConvOperator) -> None:
        self.whole = whole
        self.spectra = for_mixing(project(whole, whole.dictionary))
        self.adjoint = self.spectra.transpose(0, 1).conj().resolve_conj()

    def synthesize(self, codes: Tensor) -> Tensor:
        return mix(self.whole.fft(codes), self.spectra)

    def analyze(self, spectrum: Tensor) -> Tensor:
        return self.whole.ifft(mix(spectrum, self.adjoint))


def project(whole: Operator, signal: Tensor) -> Tensor:
    """Rotate a signal into the eigenbasis. What lies outside the atoms' span is dropped."""
    if isinstance(whole, MatrixOperator):
        return signal @ whole.eigensystem[1]
    vectors = whole.eigensystem[1]
    return whole.fft(signal) if vectors is None else mix(whole.fft(signal), torch.conj_physical(vectors))


def restore(whole: ConvOperator, spectrum: Tensor) -> Tensor:
    """Undo `project`."""
    vectors = whole.eigensystem[1]
    return whole.ifft(spectrum if vectors is None else mix(spectrum, vectors.transpose(0, 1)))


def in_eigenbasis(whole: Operator) -> MatrixOperator | SpectralOperator:
    if isinstance(whole, ConvOperator):
        return SpectralOperator(whole)
    return MatrixOperator(project(whole, whole.dictionary))


def gram_product(operator: Operator) -> Callable[[Tensor], Tensor]:
    """The product with G, which autograd can follow. A convolution's needs no array of the codes' size."""
    if isinstance(operator, MatrixOperator):
        return lambda signal: operator.synthesize(operator.analyze(signal))
    gram = for_mixing(mix(operator.spectra.transpose(0, 1).conj_physical(), operator.spectra))
    return lambda signal: operator.ifft(mix(operator.fft(signal), gram))
