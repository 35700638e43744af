"""Random streams: xoshiro256++ (Blackman and Vigna), one for each (key, replicate, clock)."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..compiler.kernel import compiled, inlined
from ..compiler.memory import scratch
from ..compiler.primitives import top_bits
from ..model.evaluate import Floats

Words = NDArray[np.int64]  # as bits; arithmetic on them wraps around

GOLDEN = np.int64(0x9E3779B97F4A7C15 - 2**64)
_MIXERS = np.int64(0xBF58476D1CE4E5B9 - 2**64), np.int64(0x94D049BB133111EB - 2**64)
_LAYERS = 256


def stream_key(*labels: int) -> Words:
    """A seed and whatever tells its uses apart, as one word for each word of a stream's state."""
    return np.random.SeedSequence(labels[0], spawn_key=labels[1:]).generate_state(4, np.uint64).view(np.int64)


def new_streams(count: int) -> Words:
    return scratch((count, 4), np.int64)


@inlined
def scramble(z: Any) -> Any:
    """The finaliser of SplitMix64 (Steele, Lea and Flood, 2014), a bijection."""
    z = (z ^ top_bits(z, 30)) * _MIXERS[0]
    z = (z ^ top_bits(z, 27)) * _MIXERS[1]
    return z ^ top_bits(z, 31)


def start_uniforms(key: Words, replicates: range, count: int) -> Floats:
    """Uniforms in (0, 1) for the initial state, by replicate."""
    rows = scramble(key[0] + np.array(replicates, np.int64)[:, None] * GOLDEN)
    words = scramble(rows ^ scramble(key[1] + np.arange(count, dtype=np.int64) * GOLDEN))
    return (top_bits(words, 12) + 0.5) * 2.0**-52


@inlined
def seed_word(key: int, replicate: int, clock: int, spikes: int) -> int:
    return scramble(scramble(key + replicate * GOLDEN) + (clock + (spikes << 32)) * GOLDEN)


@compiled
def seed(streams: Words, key: Words, replicate: int, spikes: int) -> None:
    """`spikes` tells apart the restarts of an aligned path."""
    for clock in range(len(streams)):
        for word in range(4):
            streams[clock, word] = seed_word(key[word], replicate, clock, spikes)


@inlined
def random_bits(streams: Words, clock: int) -> Any:
    a, b, c, d = streams[clock, 0], streams[clock, 1], streams[clock, 2], streams[clock, 3]
    mixed = a + d
    c, d = c ^ a, d ^ b
    streams[clock, 0], streams[clock, 1] = a ^ d, b ^ c
    streams[clock, 2], streams[clock, 3] = c ^ (b << 17), (d << 45) | top_bits(d, 19)
    return ((mixed << 23) | top_bits(mixed, 41)) + a


@inlined
def _fraction(bits: Any) -> float:
    return top_bits(bits, 11) * 2.0**-53


@inlined
def uniform(streams: Words, clock: int) -> float:
    """Uniform on [0, 1)."""
    return _fraction(random_bits(streams, clock))


def _ziggurat(edge: float, area: float, density: Callable[[float], float], inverse: Callable[[float], float]) -> Floats:
    """Widths and heights of equal-area layers under a density (Marsaglia and Tsang, 2000)."""
    widths = [area / density(edge), edge]
    while len(widths) < _LAYERS:
        widths.append(inverse(density(widths[-1]) + area / widths[-1]))
    return np.array([(width, density(width)) for width in (*widths, 0.0)])


_EXPONENTIAL = _ziggurat(7.69711747013105, 0.003949659822581557, lambda x: math.exp(-x), lambda y: -math.log(y))


@inlined
def _under(layers: Floats, layer: int, fraction: float, density: float) -> bool:
    return layers[layer, 1] + fraction * (layers[layer + 1, 1] - layers[layer, 1]) < density


@inlined
def exponential(streams: Words, clock: int) -> float:
    passed = 0.0
    while True:
        bits = random_bits(streams, clock)
        layer = bits & (_LAYERS - 1)
        x = _fraction(bits) * _EXPONENTIAL[layer, 0]
        if x < _EXPONENTIAL[layer + 1, 0]:
            return passed + x
        if layer == 0:  # the tail is the same law again
            passed += _EXPONENTIAL[1, 0]
        elif _under(_EXPONENTIAL, layer, uniform(streams, clock), math.exp(-x)):
            return passed + x


@compiled
def poisson(streams: Words, clock: int, mean: float) -> float:
    """By inversion for a small mean, otherwise by transformed rejection (Hörmann, 1993)."""
    if mean <= 0.0:
        return 0.0
    if mean < 10.0:
        count, term, left = 0.0, math.exp(-mean), uniform(streams, clock)
        while left >= term > 0.0:
            left -= term
            count += 1.0
            term *= mean / count
        return count
    b = 0.931 + 2.53 * math.sqrt(mean)
    a = -0.059 + 0.02483 * b
    while True:
        u, v = uniform(streams, clock) - 0.5, uniform(streams, clock)
        margin = 0.5 - abs(u)
        count = np.floor((2.0 * a / margin + b) * u + mean + 0.43)
        if margin >= 0.07 and v <= 0.9277 - 3.6224 / (b - 2.0):
            return count
        if count >= 0.0 and (margin >= 0.013 or v <= margin):
            hat = v * (1.1239 + 1.1328 / (b - 3.4)) / (a / (margin * margin) + b)
            if math.log(hat) <= count * math.log(mean) - mean - math.lgamma(count + 1.0):
                return count
