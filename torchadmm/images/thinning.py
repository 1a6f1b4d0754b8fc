"""Replaces a picture's lasso codes by fewer, whole-numbered codes that fit about as well."""

import numpy as np
import torch
from torch import Tensor

from ..solve.backends import numba_failure

THINNING_SWEEPS = 16
ROUNDING_SWEEPS = 3
# In steps of the quantiser. They gave the smallest files on photographs other than the benchmark's.
PRICE = 0.6
KNEE = 1.0
LEAST_GAIN = 0.7
CODES_PER_CALL = 1 << 18


class Thinning:
    """Thins and rounds one picture's codes, for any step of the quantiser.

    `coordinates` has four rows: the plane, the filter, and the row and column on the canvas.
    """

    def __init__(self, dictionary: Tensor, coordinates: Tensor, values: Tensor) -> None:
        planes, _, rows, columns = coordinates
        # Neighbours in turn keep the residual in the cache.
        order = (((planes << 21) + rows << 21) + columns).argsort(stable=True)
        self.dictionary = dictionary
        self.coordinates = coordinates[:, order]
        self.values = values[order]

    def levels(self, residual: Tensor, step: float) -> tuple[Tensor, Tensor]:
        """Thin and round the codes. Returns the coordinates that stay, and their codes in units of `step`.

        `residual` is what the given codes leave: `(planes, channels, H, W)`.
        """
        try:
            return self._levels(residual, step)
        except Exception as error:
            if (failure := numba_failure(error)) is None:
                raise
            raise ValueError(f"--psnr needs the CPU's kernels, but {failure}") from error

    def _levels(self, residual: Tensor, step: float) -> tuple[Tensor, Tensor]:
        from ..methods.descent.numba.thinning import sweep

        channels, height, width = self.dictionary.shape[1:]
        canvas = torch.nn.functional.pad(
            residual, (width - 1, width - 1, height - 1, height - 1)
        ).contiguous()
        lines = torch.arange(channels)[:, None] * canvas.stride(1) + torch.arange(height) * canvas.stride(2)
        atoms = self.dictionary.flatten(1, 2).contiguous().numpy()
        fixed = canvas.view(-1).numpy(), lines.flatten().numpy(), atoms, np.square(atoms).sum((1, 2))
        planes, filters, rows, columns = self.coordinates.numpy()
        starts = planes * canvas.stride(0) + rows * canvas.stride(2) + columns
        values = self.values.numpy().copy()
        codes = (starts, np.ascontiguousarray(filters), values)
        for index in range(THINNING_SWEEPS + ROUNDING_SWEEPS):
            rule = (PRICE * step, KNEE * step, 0.0)
            if index >= THINNING_SWEEPS:
                rule = (LEAST_GAIN * step, 0.0, step)
            for first in range(0, len(starts), CODES_PER_CALL):  # Ctrl-C is seen between calls.
                sweep(*fixed, *(column[first : first + CODES_PER_CALL] for column in codes), *rule)
            # Errors outside the picture do not count.
            canvas[..., : height - 1, :] = canvas[..., canvas.shape[2] - height + 1 :, :] = 0
            canvas[..., : width - 1] = canvas[..., canvas.shape[3] - width + 1 :] = 0
        kept = values != 0
        return self.coordinates[:, kept], torch.from_numpy(np.rint(values[kept] / step)).long()
