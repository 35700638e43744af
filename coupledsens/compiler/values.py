"""What a kernel's names stand for while it is compiled: numbers, lanes of numbers, arrays and bundles."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir

Value = Any  # a Python object if it is known at compile time; otherwise it is, or holds, LLVM values

BOOL, INT, SINGLE, REAL = ir.IntType(1), ir.IntType(64), ir.FloatType(), ir.DoubleType()
ADDRESS = ir.IntType(8).as_pointer()
_BY_RANK = [BOOL, INT, SINGLE, REAL]


class Fixed(int):
    """A size that is compiled into the kernel, so that loops over it unroll and it can count lanes."""

    def __repr__(self) -> str:
        return f"Fixed({int(self)})"


@dataclass(frozen=True)
class Element:
    dtype: np.dtype[Any]
    lanes: int  # 0 for single numbers
    owner: int  # arrays with different owners never overlap


class Array(NamedTuple):
    """With no axes, it is a record. An axis of length None is that of a bare pointer."""

    address: Value
    shape: tuple[Value, ...]
    element: Element


@dataclass(frozen=True)
class Slot:
    """A word of the block in which a kernel receives its arguments."""

    index: int
    kind: ir.Type
    is_length: bool = False


@dataclass(frozen=True, eq=False)
class Bundle:
    """A named tuple among a kernel's arguments."""

    kind: type
    fields: dict[str, Value]


def mapped(function: Callable[[Value], Value], value: Value) -> Value:
    if not isinstance(value, tuple):
        return function(value)
    items = [mapped(function, item) for item in value]
    return type(value)(*items) if hasattr(value, "_fields") else tuple(items)


def registers(value: Value) -> Iterator[ir.Value]:
    """The parts that are known only at run time."""
    if isinstance(value, ir.Value):
        yield value
    for item in value if isinstance(value, tuple) else ():
        yield from registers(item)


def refilled(template: Value, parts: Any) -> Value:
    parts = iter(parts)
    return mapped(lambda item: next(parts) if isinstance(item, ir.Value) else item, template)


def is_constant(value: Value) -> bool:
    return isinstance(value, int | float | np.number | np.bool_)


def is_natural(number: Value) -> bool:
    """Whether it is plainly not negative. LLVM proves more, but takes time for it."""
    return number >= 0 if is_constant(number) else getattr(number, "is_natural", False)


def type_of(number: Value) -> ir.Type:
    if isinstance(number, ir.Value):
        return number.type
    if not is_constant(number):
        raise TypeError(f"a value of the kind {type(number).__name__} is not a number")
    return BOOL if isinstance(number, bool | np.bool_) else REAL if isinstance(number, float | np.floating) else INT


def lanes_of(kind: ir.Type) -> int:
    return kind.count if isinstance(kind, ir.VectorType) else 0


def scalar_of(kind: ir.Type) -> ir.Type:
    return kind.element if isinstance(kind, ir.VectorType) else kind


def shaped(scalar: ir.Type, lanes: int) -> ir.Type:
    return ir.VectorType(scalar, lanes) if lanes else scalar


def is_real(kind: ir.Type) -> bool:
    return scalar_of(kind) in (SINGLE, REAL)


def common_type(*numbers: Value, at_least: ir.Type = BOOL) -> ir.Type:
    """A constant does not widen single precision."""
    known = [scalar_of(number.type) for number in numbers if isinstance(number, ir.Value)]
    kinds = known if SINGLE in known else [at_least, *(scalar_of(type_of(number)) for number in numbers)]
    return shaped(max(kinds, key=_BY_RANK.index), max(lanes_of(type_of(number)) for number in numbers))


def cast(builder: ir.IRBuilder, number: Value, kind: ir.Type) -> ir.Value:
    scalar, lanes = scalar_of(kind), lanes_of(kind)
    if not isinstance(number, ir.Value):
        if type_of(number) == INT and not -(2**63) <= int(number) < 2**63:
            raise TypeError(f"{number} does not fit in 64 bits with a sign")
        plain = float(number) if is_real(kind) else int(bool(number)) if scalar == BOOL else int(number)
        return kind([plain] * lanes if lanes else plain)
    source, target = scalar_of(number.type), shaped(scalar, lanes_of(number.type))
    if source == scalar:
        pass
    elif scalar == BOOL:
        compare = builder.fcmp_unordered if is_real(source) else builder.icmp_signed
        number = compare("!=", number, number.type(None))
    elif is_real(source):
        number = {REAL: builder.fpext, SINGLE: builder.fptrunc}.get(scalar, builder.fptosi)(number, target)
    elif is_real(scalar):
        number = (builder.uitofp if source == BOOL else builder.sitofp)(number, target)
    else:
        number = (builder.zext if source.width < scalar.width else builder.trunc)(number, target)
    if lanes and not lanes_of(number.type):
        one = builder.insert_element(ir.VectorType(scalar, 1)(None), number, INT(0))
        return shuffle(builder, one, one, [0] * lanes)
    if number.type != kind:
        raise TypeError(f"{number.type} does not fit in {kind}")
    return number


def shuffle(builder: ir.IRBuilder, lanes: ir.Value, more: ir.Value, order: list[int]) -> ir.Value:
    return builder.shuffle_vector(lanes, more, ir.VectorType(ir.IntType(32), len(order))(order))


def in_registers(value: Value) -> Value:
    """With its constants as run-time values, so that it can change."""
    return mapped(lambda item: cast(None, item, type_of(item)) if is_constant(item) else item, value)


_ON_REALS = {operator.add: "fadd", operator.sub: "fsub", operator.mul: "fmul", operator.truediv: "fdiv"}
_ON_WHOLES = {operator.add: "add", operator.sub: "sub", operator.mul: "mul"}
_ON_BITS = {operator.and_: "and_", operator.or_: "or_", operator.xor: "xor"}
_TESTS = {operator.lt: "<", operator.le: "<=", operator.gt: ">", operator.ge: ">=", operator.eq: "=="}
_TESTS |= {operator.ne: "!="}


def operate(builder: ir.IRBuilder, operation: Any, left: Value, right: Value) -> Value:
    """As Python does it; but whole numbers have 64 bits and wrap around, as NumPy's do."""
    if is_constant(left) and is_constant(right):
        return operation(left, right)
    at_least = REAL if operation is operator.truediv else BOOL if operation in _ON_BITS else INT
    kind = common_type(left, right, at_least=at_least)
    left, right = cast(builder, left, kind), cast(builder, right, kind)
    if operation in _TESTS:
        on_reals = builder.fcmp_unordered if operation is operator.ne else builder.fcmp_ordered
        return (on_reals if is_real(kind) else builder.icmp_signed)(_TESTS[operation], left, right)
    if operation is operator.pow or (is_real(kind) and operation not in _ON_REALS):
        raise TypeError(f"a kernel has no {operation.__name__} of the type {kind}")
    if is_real(kind):
        return getattr(builder, _ON_REALS[operation])(left, right, flags=["contract"])
    if operation in (operator.floordiv, operator.mod):  # LLVM rounds towards 0, and Python down
        is_negation = builder.icmp_signed("==", right, cast(builder, -1, kind))  # of -2^63, the processor would trap
        left, right = (builder.select(is_negation, builder.neg(x), x) for x in (left, right))
        rest = builder.srem(left, right)
        is_past = builder.and_(
            *(builder.icmp_signed(test, x, kind(None)) for test, x in (("!=", rest), ("<", builder.xor(rest, right))))
        )
        quotient = builder.sub(builder.sdiv(left, right), builder.zext(is_past, kind))
        return quotient if operation is operator.floordiv else builder.select(is_past, builder.add(rest, right), rest)
    if operation in (operator.lshift, operator.rshift):  # LLVM leaves a shift of 64 or more undefined
        is_short, is_left = builder.icmp_unsigned("<", right, cast(builder, 64, kind)), operation is operator.lshift
        beyond = kind(None) if is_left else builder.ashr(left, cast(builder, 63, kind))
        return builder.select(is_short, (builder.shl if is_left else builder.ashr)(left, right), beyond)
    return getattr(builder, (_ON_WHOLES | _ON_BITS)[operation])(left, right)
