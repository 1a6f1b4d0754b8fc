"""Moving values between planes and the windows of tiles, round the periodic grid."""

import numpy as np

from ....kernels.numba.jit import helper
from ....kernels.numba.simd import at, lanes, load, splat, store
from .tiling import Tiles


@helper
def fill_window(planes: np.ndarray, sample: int, tiles: Tiles, tile: int, window: np.ndarray) -> None:
    _, channels, n0, n1, pitch = planes.shape
    n2 = tiles.shape[2]
    w0 = tiles.shape[3]
    w1 = tiles.shape[4]
    w2 = tiles.shape[5]
    width = lanes(planes)
    for i0 in range(w0):
        g0 = _wrap(tiles.origins[tile, 0] + i0, n0)
        for i1 in range(w1):
            g1 = _wrap(tiles.origins[tile, 1] + i1, n1)
            done = 0
            g2 = tiles.origins[tile, 2]
            while done < w2:
                run = min(w2 - done, n2 - g2)
                whole = run - run % width if channels == 1 else 0
                for c in range(channels):
                    source = (((sample * channels + c) * n0 + g0) * n1 + g1) * pitch + g2
                    target = ((i0 * w1 + i1) * w2 + done) * channels + c
                    for i in range(0, whole, width):
                        store(window, target + i, load(planes, source + i))
                    for i in range(whole, run):
                        store(window, target + i * channels, at(planes, source + i))
                done = done + run
                g2 = 0


@helper
def add_windows(
    windows: np.ndarray, tiles: Tiles, sample: int, first: int, last: int, planes: np.ndarray
) -> None:
    """Set rows `first` to `last` of a sample's planes to the sum of its windows, `windows[sample]`."""
    _, channels, n0, n1, pitch = planes.shape
    n2 = tiles.shape[2]
    w0 = tiles.shape[3]
    w1 = tiles.shape[4]
    w2 = tiles.shape[5]
    width = lanes(planes)
    for c in range(channels):
        plane = (sample * channels + c) * n0
        clear(planes, (plane + first) * n1 * pitch, (plane + last) * n1 * pitch)
    for tile in range(len(tiles.origins)):
        window = (sample * windows.shape[1] + tile) * windows.shape[2]
        for i0 in range(w0):
            g0 = _wrap(tiles.origins[tile, 0] + i0, n0)
            if not first <= g0 < last:
                continue
            for i1 in range(w1):
                g1 = _wrap(tiles.origins[tile, 1] + i1, n1)
                done = 0
                g2 = tiles.origins[tile, 2]
                while done < w2:
                    run = min(w2 - done, n2 - g2)
                    whole = run - run % width if channels == 1 else 0
                    for c in range(channels):
                        target = (((sample * channels + c) * n0 + g0) * n1 + g1) * pitch + g2
                        source = window + ((i0 * w1 + i1) * w2 + done) * channels + c
                        for i in range(0, whole, width):
                            store(planes, target + i, load(planes, target + i) + load(windows, source + i))
                        for i in range(whole, run):
                            store(
                                planes,
                                target + i,
                                at(planes, target + i) + at(windows, source + i * channels),
                            )
                    done = done + run
                    g2 = 0


@helper
def clear(values: np.ndarray, first: int, last: int) -> None:
    for i in range(first, last, lanes(values)):
        store(values, i, splat(values, 0))


@helper
def _wrap(index: int, size: int) -> int:
    while index >= size:
        index -= size
    return index


@helper
def copy_window(
    planes: np.ndarray, sample: int, tiles: Tiles, tile: int, window: np.ndarray, back: bool
) -> None:
    """To a window from planes whose channels are last, `(B, *grid, C)`, or `back`."""
    _, n0, n1, n2, channels = planes.shape
    shape = tiles.shape
    width = lanes(window)
    here = 0
    for i0 in range(tiles.origins[tile, 0], tiles.origins[tile, 0] + shape[3]):
        for i1 in range(tiles.origins[tile, 1], tiles.origins[tile, 1] + shape[4]):
            line = ((sample * n0 + (i0 - n0 * (i0 >= n0))) * n1 + (i1 - n1 * (i1 >= n1))) * n2
            left = shape[5]
            column = tiles.origins[tile, 2]
            while left:
                run = min(left, n2 - column) * channels
                there = (line + column) * channels
                for step in range(0, run if run >= width else 0, width):
                    i = min(step, run - width)  # The last vector overlaps the one before.
                    if back:
                        store(planes, there + i, load(window, here + i))
                    else:
                        store(window, here + i, load(planes, there + i))
                for i in range(run if run < width else 0):
                    if back:
                        store(planes, there + i, at(window, here + i))
                    else:
                        store(window, here + i, at(planes, there + i))
                here = here + run
                left = left - min(left, n2 - column)
                column = 0
