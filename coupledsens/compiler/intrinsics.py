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

from ..model.operations import OPERATIONS
from .debugging import CHECKED, IN_PYTHON, in_python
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


def _intrinsic(emit: Callable[..., Value]) -> Callable[..., Any]:
    """Kernels call it without the first argument."""
    EMITTERS[emit] = emit
    return in_python(emit.__name__) if IN_PYTHON else emit


@_intrinsic
def at(code: Emitter, array: Array, *indices: Value) -> Value:
    """The array from that place on, as one long row."""
    offset = code.offset(array, indices, may_end=True)
    return Array(code.address(array, offset), (code.operate(operator.sub, code.size(array), offset),), array.element)


@_intrinsic
def as_index(code: Emitter, number: Value) -> Value:
    """`int(number)`, with a promise that it is not negative. That spares the test for counting from the end."""
    whole = code.cast(number, INT)
    code.check(whole, 0, 2**62, "the index is {number}, and was promised not to be negative")
    code.builder.assume(code.builder.icmp_signed(">=", whole, INT(0)))
    return whole


@_intrinsic
def call(code: Emitter, address: Value, *arguments: Value) -> None:
    """Call a separately compiled function, so that one compiled kernel serves every model."""
    given = [item.address if isinstance(item, Array) else in_registers(item) for item in arguments]
    if CHECKED:  # a function that does not expect these ignores them
        code.check(code.operate(operator.eq, address, 0), 0, 1, "the function is missing")
        given += [code.arguments, *(code.cast(code.size(item), INT) for item in arguments if isinstance(item, Array))]
    prototype = ir.FunctionType(ir.VoidType(), [item.type for item in given])
    code.call(code.builder.inttoptr(address, prototype.as_pointer()), given)


@_intrinsic
def matrix(code: Emitter, row: Array, *shape: Value) -> Value:
    """A long row, seen with that shape."""
    return _within(code, row, row._replace(shape=shape))


def _within(code: Emitter, row: Array, start: Array) -> Array:
    """`start`, which must fit in the row."""
    if CHECKED:
        needed = code.operate(operator.mul, code.size(start), start.element.lanes or 1)
        code.check(needed, 0, code.size(row), "it needs {number} numbers, and the row has {limit}", inclusive=True)
    return start


@_intrinsic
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


single = _intrinsic(_converter(SINGLE))
to_bits, from_bits = _intrinsic(_reinterpreter(INT)), _intrinsic(_reinterpreter(REAL))


@_intrinsic
def halves(code: Emitter, words: Value) -> Value:
    """The two halves of each lane's 64 bits, as signed numbers in single precision."""
    lanes, builder = words.type.count, code.builder
    both = builder.bitcast(words, shaped(ir.IntType(32), 2 * lanes))
    parts = (shuffle(builder, both, both, list(range(first, 2 * lanes, 2))) for first in (0, 1))
    return tuple(builder.sitofp(part, shaped(SINGLE, lanes)) for part in parts)


@_intrinsic
def like(code: Emitter, number: Value, other: Value) -> Value:
    """The number, in the other's precision and lanes."""
    return code.cast(number, other.type)


def _instruction(name: str, code: Emitter, *numbers: Value) -> Value:
    kind = common_type(*numbers, at_least=REAL)
    suffix = f"v{lanes_of(kind)}" * bool(lanes_of(kind)) + scalar_of(kind).intrinsic_name
    return code.call_pure(f"llvm.{name}.{suffix}", *(code.cast(number, kind) for number in numbers))


def _from_c(name: str, code: Emitter, *numbers: Value) -> Value:
    if len(numbers) != 1 + (name == "pow"):
        raise TypeError(f"a kernel has no {name} of {len(numbers)} numbers")
    kind = shaped(REAL, lanes_of(common_type(*numbers)))
    given = [code.cast(number, kind) for number in numbers]
    if not lanes_of(kind):
        return code.call_pure(name, *given)
    result = kind(None)
    for lane in map(INT, range(kind.count)):
        value = code.call_pure(name, *(code.builder.extract_element(number, lane) for number in given))
        result = code.builder.insert_element(result, value, lane)
    return result


def _absolute(code: Emitter, number: Value) -> Value:
    if is_real(type_of(number)):
        return _instruction("fabs", code, number)
    return _extreme(operator.gt, code, code.operate(operator.sub, 0, number), number)


_IN_C = (OPERATIONS.keys() & vars(math).keys()) - {"floor", "ceil", "factorial"} | {"lgamma"}
_INSTRUCTIONS = {math.sqrt: "sqrt", math.copysign: "copysign", np.floor: "floor", np.ceil: "ceil"}
EMITTERS |= {getattr(math, name): functools.partial(_from_c, name) for name in _IN_C}
EMITTERS |= {function: functools.partial(_instruction, name) for function, name in _INSTRUCTIONS.items()}
EMITTERS |= {
    math.gamma: functools.partial(_from_c, "tgamma"),
    np.rint: functools.partial(_instruction, "roundeven"),
    abs: _absolute,
    min: functools.partial(_extreme, operator.lt),
    max: functools.partial(_extreme, operator.gt),
    int: _converter(INT),
    float: _converter(REAL),
    len: lambda _, items: items.shape[0] if isinstance(items, Array) else len(items),
    math.isnan: lambda code, number: code.operate(operator.ne, number, number),
    math.isfinite: lambda code, number: code.operate(operator.lt, _instruction("fabs", code, number), math.inf),
}


def _as_lanes(code: Emitter, row: Array, lanes: int) -> Array:
    return _within(code, row, Array(row.address, (), replace(row.element, lanes=int(lanes))))


@_intrinsic
def load(code: Emitter, row: Array, lanes: int) -> Value:
    """The first numbers of a row, as lanes."""
    return code.read(_as_lanes(code, row, lanes))


@_intrinsic
def store(code: Emitter, row: Array, lanes: Value) -> None:
    code.write(_as_lanes(code, row, lanes.type.count), lanes)


@_intrinsic
def spread(code: Emitter, number: Value, lanes: int) -> Value:
    """The number in every lane."""
    return code.cast(number, shaped(scalar_of(type_of(number)), int(lanes)))


@_intrinsic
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


@_intrinsic
def total(code: Emitter, lanes: Value) -> Value:
    return _reduce(code, lanes, code.builder.fadd if is_real(lanes.type) else code.builder.add)


@_intrinsic
def least(code: Emitter, lanes: Value) -> Value:
    return _reduce(code, lanes, lambda a, b: _extreme(operator.lt, code, b, a))


@_intrinsic
def any_lane(code: Emitter, tests: Value) -> Value:
    return code.cast(code.builder.bitcast(tests, ir.IntType(tests.type.count)), BOOL)


@_intrinsic
def first_lane(code: Emitter, tests: Value) -> Value:
    """The first lane in which the test holds; the last lane if it holds in none."""
    mask = code.cast(code.builder.bitcast(tests, ir.IntType(tests.type.count)), INT)
    return code.builder.cttz(code.builder.or_(mask, INT(1 << (tests.type.count - 1))), BOOL(1))
