"""Compiled kernels against the same functions run by Python."""

import math
from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from coupledsens.compiler.intrinsics import any_lane, first_lane, least, load, running_sum, select, store, total
from coupledsens.compiler.kernel import Kernel, compiled, inlined
from coupledsens.compiler.memory import lane_array
from coupledsens.compiler.values import Fixed

TABLE = np.array([[1.0, 2.0], [3.0, 5.0]])


class Account(NamedTuple):
    rate: float
    entries: np.ndarray

    @inlined
    def interest(self, i):
        return self.rate * self.entries[i].amount


@compiled
def collatz(n):
    steps, highest = 0, n
    while True:
        if n == 1:
            return steps, highest
        n = n // 2 if n % 2 == 0 else 3 * n + 1
        steps, highest = steps + 1, max(highest, n)


def medley(account, x, n, out):
    out[0], out[1] = collatz(n)
    out[2] = out[3] = min(x, 2.5, -x) if 0 < x <= 3 or not n & 1 else abs(x) / n
    for i in range(len(account.entries) - 1, -1, -1):
        if i == 2:
            continue
        if account.interest(i) > x and i < 2:
            break
        out[3] += account.interest(i) * TABLE[i & 1, -1]
    for weight, value in ((0.5, x), (2, n)):
        out[4] += weight * math.tanh(value) + int(value) + (value > 1)
    out[5] = math.isnan(x * math.inf) + (n << 3 ^ 5 | n >> 1)


MEDLEY = Kernel(medley)


@given(st.floats(-9, 9), st.integers(1, 999))
def test_a_kernel_computes_what_python_does(x, n):
    entries = np.array([(1, 0.5), (2, 4.0), (3, 1.0), (4, -2.0)], [("id", "u4"), ("amount", "f8")]).view(np.recarray)
    compiled_out, python_out = np.zeros(6), np.zeros(6)
    MEDLEY(Account(1.5, entries), x, n, compiled_out)
    medley(Account(1.5, entries), x, n, python_out)
    np.testing.assert_allclose(compiled_out, python_out, rtol=1e-14, atol=1e-14)


@Kernel
def on_lanes(numbers, count, sums, rows, out):
    lanes = load(numbers, count)
    store(sums, running_sum(lanes))
    rows[1] = select(lanes > 0.5, math.sqrt(lanes), math.log(lanes)) + rows[0]
    out[0], out[1], out[2], out[3] = total(lanes), least(lanes), first_lane(lanes > 0.8), any_lane(lanes > 2.0)


@pytest.mark.parametrize("count", [1, 4, 12])
def test_lanes(count):
    numbers, sums, rows, out = (
        np.random.default_rng(1).random(count),
        np.zeros(count),
        lane_array((2,), count),
        np.ones(4),
    )
    rows[0] = 7
    on_lanes(numbers, Fixed(count), sums, rows, out)
    np.testing.assert_allclose(sums, numbers.cumsum())
    np.testing.assert_allclose(rows[1], np.where(numbers > 0.5, np.sqrt(numbers), np.log(numbers)) + 7)
    np.testing.assert_allclose(out, [numbers.sum(), numbers.min(), np.append(numbers[:-1] > 0.8, True).argmax(), 0])


@Kernel
def write_then_read(first, second, out):
    out[0] = second[0]
    first[0] = 3.0
    out[1] = second[0]


def test_arrays_that_overlap_see_each_others_writes():
    shared, out = np.zeros(1), np.zeros(2)
    write_then_read(np.zeros(1), shared, out)
    assert list(out) == [0, 0]
    write_then_read(shared, shared[:], out)
    assert list(out) == [0, 3]
