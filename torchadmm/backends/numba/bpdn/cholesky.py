"""A Cholesky factor L that gains and loses one row at a time. It is the lower triangle of a square array."""

import math

import numpy as np

from ..machinery.jit import inlined
from ..machinery.simd import at, lanes, load, splat, store, total


@inlined
def inner(a: np.ndarray, first_a: int, b: np.ndarray, first_b: int, count: int) -> float:
    width = lanes(a)
    even = odd = splat(a, 0)
    whole = count - count % (2 * width)
    for i in range(0, whole, 2 * width):
        even += load(a, first_a + i) * load(b, first_b + i)
        odd += load(a, first_a + i + width) * load(b, first_b + i + width)
    result = total(even + odd)
    for i in range(whole, count):
        result += at(a, first_a + i) * at(b, first_b + i)
    return result


@inlined
def subtract(target: np.ndarray, factor: float, source: np.ndarray, first: int, count: int) -> None:
    """target[:count] −= factor·source[first:]"""
    whole = count - count % lanes(target)
    for i in range(0, whole, lanes(target)):
        store(target, i, load(target, i) - load(source, first + i) * factor)
    for i in range(whole, count):
        store(target, i, at(target, i) - at(source, first + i) * factor)


@inlined
def solve_lower(
    factor: np.ndarray, inverse: np.ndarray, values: np.ndarray, row: int, first: int, count: int
) -> None:
    """Apply L⁻¹ to the values from `row` on, zero before `first`. `inverse` is 1 over L's diagonal."""
    pitch = factor.shape[1]
    for i in range(first, count):
        known = inner(factor, i * pitch + first, values, row + first, i - first)
        store(values, row + i, (at(values, row + i) - known) * at(inverse, i))


@inlined
def solve_upper(factor: np.ndarray, inverse: np.ndarray, values: np.ndarray, count: int) -> None:
    """Apply L⁻ᵀ."""
    for i in range(count - 1, -1, -1):
        value = at(values, i) * at(inverse, i)
        store(values, i, value)
        subtract(values, value, factor, i * factor.shape[1], i)


@inlined
def remove_row(factor: np.ndarray, inverse: np.ndarray, turns: np.ndarray, leaving: int, count: int) -> None:
    """Move the later rows up, and turn each pair of columns so that they form a triangle again."""
    pitch = factor.shape[1]
    for row in range(leaving, count - 1):
        old, new = (row + 1) * pitch, row * pitch
        for j in range(0, leaving, lanes(factor)):
            store(factor, new + j, load(factor, old + j))
        carried = at(factor, old + leaving)
        for j in range(leaving, row):
            cosine, sine, following = at(turns, 2 * j), at(turns, 2 * j + 1), at(factor, old + j + 1)
            store(factor, new + j, cosine * carried + sine * following)
            carried = cosine * following - sine * carried
        last = at(factor, old + row + 1)
        length = math.sqrt(carried * carried + last * last)
        store(turns, 2 * row, carried / length)
        store(turns, 2 * row + 1, last / length)
        store(factor, new + row, length)
        store(inverse, row, 1 / length)
