"""The functions of generated model code for lanes, without calls to the C library. They are good to about 1e-11."""

from __future__ import annotations

import math

from .intrinsics import Lanes, any_lane, from_bits, select, to_bits
from .kernel import inlined
from .primitives import top_bits

_ROUNDER = 1.5 * 2**52  # adding it leaves the nearest whole number in the low bits
_ROUNDER_BITS = 0x4338 << 48
_LOG_2, _ROOT_HALF = math.log(2), 0x3FE6A09E667F3BCD
_ATANH_TAIL = tuple(2 / n for n in range(9, 0, -2))


@inlined
def _small_exp(x: Lanes) -> Lanes:
    """By Estrin's scheme, in which fewer operations wait for each other than in Horner's."""
    square = x * x
    fourth = square * square
    low = 1.0 + x + square * (1 / 2 + x * (1 / 6))
    middle = 1 / 24 + x * (1 / 120) + square * (1 / 720 + x * (1 / 5040))
    return low + fourth * (middle + fourth * (1 / 40320 + x * (1 / 362880)))


@inlined
def exp(x: Lanes) -> Lanes:
    """2^k exp(r), where k is the whole number nearest to x / log 2."""
    bounded = min(max(x, -709.2), 709.8)  # the scale is then 0 at one end, and infinite at the other
    doublings = bounded * (1 / _LOG_2) + _ROUNDER
    rest = bounded - (doublings - _ROUNDER) * _LOG_2
    return _small_exp(rest) * from_bits(to_bits(doublings) + 1023 << 52)


@inlined
def exprel(x: Lanes) -> Lanes:
    return select(abs(x) < 0.02, 1.0 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120)))), (exp(x) - 1.0) / x)


@inlined
def tanh(x: Lanes) -> Lanes:
    square = x * x
    return select(square < 4e-4, x * (1.0 - square * (1 / 3 - square * (2 / 15))), 1.0 - 2.0 / (exp(2.0 * x) + 1.0))


@inlined
def cosh(x: Lanes) -> Lanes:
    rising = exp(abs(x))
    return 0.5 * (rising + 1.0 / rising)


@inlined
def _is_unusual(x: Lanes) -> Lanes:
    return (x < 1e-300) | (x > 1e300) | (x != x)


@inlined
def usual_log(x: Lanes) -> Lanes:
    """k log 2 + 2 atanh((m - 1) / (m + 1)), where x = 2^k m and m is within a factor of sqrt 2 of 1."""
    shifted = to_bits(x) + ((1023 << 52) - _ROOT_HALF)
    doublings = from_bits(top_bits(shifted, 52) | _ROUNDER_BITS) - (_ROUNDER + 1023)
    rest = from_bits((shifted & (1 << 52) - 1) + _ROOT_HALF)
    ratio = (rest - 1.0) / (rest + 1.0)
    series = ratio * ratio * (2 / 13) + 2 / 11
    for coefficient in _ATANH_TAIL:
        series = series * (ratio * ratio) + coefficient
    return doublings * _LOG_2 + ratio * series


@inlined
def log(x: Lanes) -> Lanes:
    return select(_is_unusual(x), math.log(x), usual_log(x)) if any_lane(_is_unusual(x)) else usual_log(x)


@inlined
def power(x: Lanes, y: Lanes) -> Lanes:
    usual = exp(y * usual_log(x))
    return select(_is_unusual(x), math.pow(x, y), usual) if any_lane(_is_unusual(x)) else usual
