"""Short vectors of doubles that live in SIMD registers. Numba does not form these by itself.

`load(pointer, size)` reads `len(size)` numbers. Lanes take + - * / with each other and with numbers.
LLVM maps them to whatever vector instructions the processor has.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import types
from numba.extending import intrinsic, models, overload, register_model

_INDEX = ir.IntType(32)


class LanesType(types.Type):  # type: ignore[misc]
    def __init__(self, count: int) -> None:
        self.count = count
        super().__init__(f"Lanes{count}")


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: LanesType) -> None:
        super().__init__(manager, kind, ir.VectorType(ir.DoubleType(), kind.count))


def _emit(result: Any, arguments: tuple[Any, ...], body: Callable[..., Any]) -> Any:
    return result(*arguments), lambda context, builder, signature, values: body(builder, *values)


def _shuffle(builder: Any, lanes: Any, other: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(lanes, other, ir.Constant(ir.VectorType(_INDEX, len(order)), order))


def _spread(builder: Any, value: Any, count: int) -> Any:
    if isinstance(value.type, ir.VectorType):
        return value
    single = builder.insert_element(ir.VectorType(value.type, 1)(None), value, _INDEX(0))
    return _shuffle(builder, single, single, [0] * count)


def _lanewise(combine: Callable[[Any, Any, Any], Any]) -> Any:
    def define(_: Any, a: Any, b: Any) -> Any:
        kind = a if isinstance(a, LanesType) else b
        arguments = tuple(x if isinstance(x, LanesType) else types.float64 for x in (a, b))
        return _emit(
            kind,
            arguments,
            lambda build, x, y: combine(build, _spread(build, x, kind.count), _spread(build, y, kind.count)),
        )

    return intrinsic(define)


def _define_operator(symbol: Callable[..., Any], instruction: str) -> None:
    operation = _lanewise(lambda builder, a, b: getattr(builder, instruction)(a, b))

    def select(a, b):  # type: ignore[no-untyped-def]  # Numba wants the same signature as the lambda's
        if isinstance(a, LanesType) or isinstance(b, LanesType):
            return lambda a, b: operation(a, b)
        return None

    overload(symbol, inline="always")(select)


for _symbol, _instruction in (
    (operator.add, "fadd"),
    (operator.sub, "fsub"),
    (operator.mul, "fmul"),
    (operator.truediv, "fdiv"),
):
    _define_operator(_symbol, _instruction)


def _lesser(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


lesser = _lanewise(_lesser)  # both give their second argument where the first is NaN
greater = _lanewise(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))


@intrinsic
def load(_: Any, pointer: Any, size: Any) -> Any:
    vector = ir.VectorType(ir.DoubleType(), len(size))
    return _emit(
        LanesType(len(size)),
        (pointer, size),
        lambda build, p, _: build.load(build.bitcast(p, vector.as_pointer()), align=8),
    )


@intrinsic
def store(_: Any, pointer: Any, lanes: Any) -> Any:
    def body(builder: Any, address: Any, value: Any) -> Any:
        builder.store(value, builder.bitcast(address, value.type.as_pointer()), align=8)
        return value

    return _emit(lanes, (pointer, lanes), body)


def _scan(builder: Any, lanes: Any, combine: Callable[[Any, Any], Any], neutral: float) -> Any:
    count, shift = lanes.type.count, 1
    while shift < count:
        order = [lane - shift if lane >= shift else count for lane in range(count)]
        lanes, shift = (combine(lanes, _shuffle(builder, lanes, lanes.type([neutral] * count), order)), 2 * shift)
    return lanes


def _reduce(builder: Any, lanes: Any, combine: Callable[[Any, Any], Any]) -> Any:
    odd = []
    while lanes.type.count > 1:
        half, extra = divmod(lanes.type.count, 2)
        odd += [builder.extract_element(lanes, _INDEX(2 * half))] * extra
        lanes = combine(*(_shuffle(builder, lanes, lanes, list(range(start, start + half))) for start in (0, half)))
    result = builder.extract_element(lanes, _INDEX(0))
    for value in odd:
        result = combine(result, value)
    return result


@intrinsic
def running_sum(_: Any, lanes: Any) -> Any:
    return _emit(lanes, (lanes,), lambda build, x: _scan(build, x, build.fadd, -0.0))


@intrinsic
def total(_: Any, lanes: Any) -> Any:
    return _emit(types.float64, (lanes,), lambda build, x: _reduce(build, x, build.fadd))


@intrinsic
def least(_: Any, lanes: Any) -> Any:
    return _emit(types.float64, (lanes,), lambda build, x: _reduce(build, x, lambda a, b: _lesser(build, a, b)))


@intrinsic
def first_above(_: Any, lanes: Any, level: Any) -> Any:
    """The first lane that exceeds `level`; the last lane if none does."""
    return _emit(types.uint32, (lanes, types.float64), lambda build, x, y: _first(build, ">", x, y))


@intrinsic
def first_equal(_: Any, lanes: Any, value: Any) -> Any:
    return _emit(types.uint32, (lanes, types.float64), lambda build, x, y: _first(build, "==", x, y))


def _first(builder: Any, test: str, lanes: Any, value: Any) -> Any:
    count = lanes.type.count
    found = builder.fcmp_ordered(test, lanes, _spread(builder, value, count))
    mask = builder.zext(builder.bitcast(found, ir.IntType(count)), ir.IntType(64))
    position = builder.cttz(builder.or_(mask, mask.type(1 << (count - 1))), ir.IntType(1)(1))
    return builder.trunc(position, _INDEX)
