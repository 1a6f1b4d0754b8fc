"""Moving values between planes and the windows of tiles, round the periodic grid."""

import numpy as np

from ....kernels.numba.jit import helper, inlined
from ....kernels.numba.simd import at, lanes, load, splat, store
from .tiling import Tiles


@inlined
def _exchange(
    planes: np.ndarray,
    sample: int,
    tiles: Tiles,
    tile: int,
    rows: tuple[int, int],
    window: np.ndarray,
    adds: bool,
) -> None:
    """Copy a range of the planes' rows into a tile's window, or, if it `adds`, add the window to them."""
    _, channels, n0, n1, pitch = planes.shape
    n2 = tiles.shape[2]
    w1 = tiles.shape[4]
    w2 = tiles.shape[5]
    width = lanes(planes)
    for i0 in range(tiles.shape[3]):
        g0 = _wrap(tiles.origins[tile, 0] + i0, n0)
        if not rows[0] <= g0 < rows[1]:
            continue
        for i1 in range(w1):
            g1 = _wrap(tiles.origins[tile, 1] + i1, n1)
            done = 0
            g2 = tiles.origins[tile, 2]
            while done < w2:
                run = min(w2 - done, n2 - g2)
                whole = run - run % width if channels == 1 else 0
                for c in range(channels):
                    there = (((sample * channels + c) * n0 + g0) * n1 + g1) * pitch + g2
                    here = ((i0 * w1 + i1) * w2 + done) * channels + c
                    for i in range(0, whole, width):
                        if adds:
                            store(planes, there + i, load(planes, there + i) + load(window, here + i))
                        else:
                            store(window, here + i, load(planes, there + i))
                    for i in range(whole, run):
                        if adds:
                            store(planes, there + i, at(planes, there + i) + at(window, here + i * channels))
                        else:
                            store(window, here + i * channels, at(planes, there + i))
                done += run
                g2 = 0


@helper
def fill_window(planes: np.ndarray, sample: int, tiles: Tiles, tile: int, window: np.ndarray) -> None:
    """Copy a tile and its margin from a sample's planes into a window."""
    _exchange(planes, sample, tiles, tile, (np.int64(0), planes.shape[2]), window, np.bool_(False))


@helper
def add_windows(
    windows: np.ndarray, tiles: Tiles, sample: int, first: int, last: int, planes: np.ndarray
) -> None:
    """Set rows `first` to `last` of a sample's planes to the sum of its windows, `windows[sample]`."""
    _, channels, n0, n1, pitch = planes.shape
    for c in range(channels):
        plane = (sample * channels + c) * n0
        clear(planes, (plane + first) * n1 * pitch, (plane + last) * n1 * pitch)
    for tile in range(len(tiles.origins)):
        _exchange(planes, sample, tiles, tile, (first, last), windows[sample, tile], np.bool_(True))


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
    """Copy a tile's window from planes whose channels are last, `(B, *grid, C)`, or copy it `back`."""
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
                here += run
                left = left - min(left, n2 - column)
                column = 0
