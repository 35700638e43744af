"""The functions that a kernel may call: some of Python's, addresses, and operations on lanes.

Lanes are short vectors of numbers in SIMD registers. Arithmetic and comparisons act on each lane.
"""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from llvmlite import ir

from .emitter import Emitter
from .values import (
    BOOL,
    INT,
    REAL,
    SINGLE,
    Array,
    Value,
    common_type,
    in_registers,
    is_constant,
    is_real,
    lanes_of,
    scalar_of,
    shaped,
    shuffle,
    type_of,
)

Lanes = Any

EMITTERS: dict[Any, Callable[..., Value]] = {}


def _operation(emit: Callable[..., Value]) -> Callable[..., Any]:
    """Kernels call it without the first argument."""
    EMITTERS[emit] = emit
    return emit


@_operation
def at(code: Emitter, array: Array, *indices: Value) -> Value:
    """The array from that place on, as one long row."""
    return code.part(array, indices)._replace(shape=(None,))


@_operation
def call(code: Emitter, address: Value, *arguments: Value) -> None:
    """Call a separately compiled function, so that one compiled kernel serves every model."""
    given = [item.address if isinstance(item, Array) else in_registers(item) for item in arguments]
    prototype = ir.FunctionType(ir.VoidType(), [item.type for item in given])
    code.builder.call(code.builder.inttoptr(address, prototype.as_pointer()), given)


@_operation
def matrix(code: Emitter, row: Array, *shape: Value) -> Value:
    """A long row, seen with that shape."""
    return row._replace(shape=shape)


@_operation
def select(code: Emitter, condition: Value, yes: Value, no: Value) -> Value:
    """`yes if condition else no`, in each lane and with no branch."""
    kind = common_type(yes, no)
    kind = shaped(scalar_of(kind), lanes_of(type_of(condition)) or lanes_of(kind))
    chosen = code.cast(condition, shaped(BOOL, lanes_of(type_of(condition))))
    return code.builder.select(chosen, code.cast(yes, kind), code.cast(no, kind))


def _extreme(beats: Any, code: Emitter, *numbers: Value) -> Value:
    """As in Python, a NaN wins only from the first place."""

    def better(best: Value, other: Value) -> Value:
        wins = code.operate(beats, other, best)
        return (other if wins else best) if is_constant(wins) else select(code, wins, other, best)

    return functools.reduce(better, numbers)


def _converter(scalar: ir.Type) -> Callable[..., Value]:
    return lambda code, number: code.cast(number, shaped(scalar, lanes_of(type_of(number))))


def _reinterpreter(scalar: ir.Type) -> Callable[..., Value]:
    return lambda code, number: code.builder.bitcast(number, shaped(scalar, lanes_of(number.type)))


single = _operation(_converter(SINGLE))
to_bits, from_bits = _operation(_reinterpreter(INT)), _operation(_reinterpreter(REAL))


@_operation
def halves(code: Emitter, words: Value) -> Value:
    """The two halves of each lane's 64 bits, as odd signed numbers in single precision."""
    lanes, builder = words.type.count, code.builder
    both = builder.bitcast(words, shaped(ir.IntType(32), 2 * lanes))
    parts = (shuffle(builder, both, both, list(range(first, 2 * lanes, 2))) for first in (0, 1))
    return tuple(builder.sitofp(builder.or_(part, part.type([1] * lanes)), shaped(SINGLE, lanes)) for part in parts)


@_operation
def like(code: Emitter, number: Value, other: Value) -> Value:
    """The number, in the other's precision and lanes."""
    return code.cast(number, other.type)


def _instruction(name: str, code: Emitter, *numbers: Value) -> Value:
    kind = common_type(*numbers, at_least=REAL)
    suffix = f"v{lanes_of(kind)}" * bool(lanes_of(kind)) + scalar_of(kind).intrinsic_name
    return code.call_pure(f"llvm.{name}.{suffix}", *(code.cast(number, kind) for number in numbers))


def _from_c(name: str, code: Emitter, *numbers: Value) -> Value:
    kind = shaped(REAL, lanes_of(common_type(*numbers)))
    given = [code.cast(number, kind) for number in numbers]
    if not lanes_of(kind):
        return code.call_pure(name, *given)
    result = kind(None)
    for lane in map(INT, range(kind.count)):
        value = code.call_pure(name, *(code.builder.extract_element(number, lane) for number in given))
        result = code.builder.insert_element(result, value, lane)
    return result


_IN_C = "exp expm1 log log1p log2 log10 pow erf lgamma sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh"
_INSTRUCTIONS = {abs: "fabs", math.sqrt: "sqrt", math.copysign: "copysign", np.floor: "floor", np.ceil: "ceil"}
EMITTERS |= {getattr(math, name): functools.partial(_from_c, name) for name in _IN_C.split()}
EMITTERS |= {function: functools.partial(_instruction, name) for function, name in _INSTRUCTIONS.items()}
EMITTERS |= {
    math.gamma: functools.partial(_from_c, "tgamma"),
    np.rint: functools.partial(_instruction, "roundeven"),
    min: functools.partial(_extreme, operator.lt),
    max: functools.partial(_extreme, operator.gt),
    int: _converter(INT),
    float: _converter(REAL),
    len: lambda _, items: items.shape[0] if isinstance(items, Array) else len(items),
    math.isnan: lambda code, number: code.operate(operator.ne, number, number),
    math.isfinite: lambda code, number: code.operate(operator.lt, _instruction("fabs", code, number), math.inf),
}


def _in_lanes(row: Array, lanes: int) -> Array:
    return Array(row.address, (), replace(row.element, lanes=int(lanes)))


@_operation
def load(code: Emitter, row: Array, lanes: int) -> Value:
    """The first numbers of a row, as lanes."""
    return code.read(_in_lanes(row, lanes))


@_operation
def store(code: Emitter, row: Array, lanes: Value) -> None:
    code.write(_in_lanes(row, lanes.type.count), lanes)


@_operation
def spread(code: Emitter, number: Value, lanes: int) -> Value:
    """The number in every lane."""
    return code.cast(number, shaped(scalar_of(type_of(number)), int(lanes)))


@_operation
def running_sum(code: Emitter, lanes: Value) -> Value:
    count, shift = lanes.type.count, 1
    while shift < count:
        order = [lane - shift if lane >= shift else count for lane in range(count)]
        lanes = code.builder.fadd(lanes, shuffle(code.builder, lanes, code.cast(-0.0, lanes.type), order))
        shift *= 2
    return lanes


def _reduce(code: Emitter, lanes: Value, combine: Callable[[Value, Value], Value]) -> Value:
    odd = []
    while lanes.type.count > 1:
        half, extra = divmod(lanes.type.count, 2)
        odd += [code.builder.extract_element(lanes, INT(2 * half))] * extra
        lanes = combine(*(shuffle(code.builder, lanes, lanes, [*range(start, start + half)]) for start in (0, half)))
    return functools.reduce(combine, odd, code.builder.extract_element(lanes, INT(0)))


@_operation
def total(code: Emitter, lanes: Value) -> Value:
    return _reduce(code, lanes, code.builder.fadd if is_real(lanes.type) else code.builder.add)


@_operation
def least(code: Emitter, lanes: Value) -> Value:
    return _reduce(code, lanes, lambda a, b: _extreme(operator.lt, code, b, a))


@_operation
def any_lane(code: Emitter, tests: Value) -> Value:
    return code.cast(code.builder.bitcast(tests, ir.IntType(tests.type.count)), BOOL)


@_operation
def first_lane(code: Emitter, tests: Value) -> Value:
    """The first lane in which the test holds; the last lane if it holds in none."""
    mask = code.cast(code.builder.bitcast(tests, ir.IntType(tests.type.count)), INT)
    return code.builder.cttz(code.builder.or_(mask, INT(1 << (tests.type.count - 1))), BOOL(1))
