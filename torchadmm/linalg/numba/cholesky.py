"""A Cholesky factor L that gains and loses one row at a time. It is the lower triangle of a square array."""

import math

import numpy as np

from ...kernels.numba.jit import helper, inlined
from ...kernels.numba.simd import at, lanes, load, splat, store, total

MANY_ROWS = 12


@inlined
def inner(a: np.ndarray, first_a: int, b: np.ndarray, first_b: int, count: int) -> float:
    """The inner product of `count` values of two arrays."""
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


@helper
def _four_lower(
    factor: np.ndarray, inverse: np.ndarray, values: np.ndarray, row: int, first: int, last: int
) -> None:
    """Apply L⁻¹ four rows at a time. Those share their loads, and do not wait for each other's sums."""
    pitch = factor.shape[1]
    width = lanes(factor)
    for i in range(first, last, 4):
        ra = i * pitch
        rb = (i + 1) * pitch
        rc = (i + 2) * pitch
        rd = (i + 3) * pitch
        sa = sb = sc = sd = splat(factor, 0)
        whole = i - (i - first) % width
        for j in range(first, whole, width):
            known = load(values, row + j)
            sa = sa + load(factor, ra + j) * known
            sb = sb + load(factor, rb + j) * known
            sc = sc + load(factor, rc + j) * known
            sd = sd + load(factor, rd + j) * known
        a = total(sa)
        b = total(sb)
        c = total(sc)
        d = total(sd)
        for j in range(whole, i + 4):
            if j >= i:
                store(values, row + j, (at(values, row + j) - a) * at(inverse, j))
                a = b
                b = c
                c = d
                ra = rb
                rb = rc
                rc = rd
            x = at(values, row + j)
            a = a + at(factor, ra + j) * x
            b = b + at(factor, rb + j) * x
            c = c + at(factor, rc + j) * x
            d = d + at(factor, rd + j) * x


@inlined
def solve_lower(
    factor: np.ndarray, inverse: np.ndarray, values: np.ndarray, row: int, first: int, count: int
) -> None:
    """Apply L⁻¹ to the values from `row` on, zero before `first`. `inverse` is 1 over L's diagonal."""
    pitch = factor.shape[1]
    rest = first
    if count - first >= MANY_ROWS:
        rest = count - (count - first) % 4
        _four_lower(factor, inverse, values, row, first, rest)
    for i in range(rest, count):
        known = inner(factor, i * pitch + first, values, row + first, i - first)
        store(values, row + i, (at(values, row + i) - known) * at(inverse, i))


@helper
def _four_upper(factor: np.ndarray, inverse: np.ndarray, values: np.ndarray, count: int) -> None:
    """Apply L⁻ᵀ four rows at a time."""
    pitch = factor.shape[1]
    width = lanes(factor)
    for i in range(count - 4, -1, -4):
        ra = i * pitch
        rb = (i + 1) * pitch
        rc = (i + 2) * pitch
        rd = (i + 3) * pitch
        for k in range(i + 3, i - 1, -1):
            store(values, k, at(values, k) * at(inverse, k))
            for j in range(i - i % width, k):
                store(values, j, at(values, j) - at(factor, k * pitch + j) * at(values, k))
        a = at(values, i)
        b = at(values, i + 1)
        c = at(values, i + 2)
        d = at(values, i + 3)
        for j in range(0, i - i % width, width):
            early = load(values, j) - load(factor, ra + j) * a - load(factor, rb + j) * b
            store(values, j, early - load(factor, rc + j) * c - load(factor, rd + j) * d)


@inlined
def solve_upper(factor: np.ndarray, inverse: np.ndarray, values: np.ndarray, count: int) -> None:
    """Apply L⁻ᵀ."""
    blocked = count - count % 4 if count >= MANY_ROWS else 0
    for i in range(count - 1, blocked - 1, -1):
        value = at(values, i) * at(inverse, i)
        store(values, i, value)
        subtract(values, value, factor, i * factor.shape[1], i)
    if blocked:
        _four_upper(factor, inverse, values, blocked)


@inlined
def remove_row(factor: np.ndarray, inverse: np.ndarray, turns: np.ndarray, leaving: int, count: int) -> None:
    """Remove a row: move the later ones up, and rotate pairs of columns until they form a triangle."""
    pitch = factor.shape[1]
    for row in range(leaving, count - 1):
        old = (row + 1) * pitch
        new = row * pitch
        for j in range(0, leaving, lanes(factor)):
            store(factor, new + j, load(factor, old + j))
        carried = at(factor, old + leaving)
        for j in range(leaving, row):
            cosine = at(turns, 2 * j)
            sine = at(turns, 2 * j + 1)
            following = at(factor, old + j + 1)
            store(factor, new + j, cosine * carried + sine * following)
            carried = cosine * following - sine * carried
        last = at(factor, old + row + 1)
        length = math.sqrt(carried * carried + last * last)
        store(turns, 2 * row, carried / length)
        store(turns, 2 * row + 1, last / length)
        store(factor, new + row, length)
        store(inverse, row, 1 / length)
