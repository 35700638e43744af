"""The LLVM side of a function under construction: arrays in memory, and calls to the maths library."""

from __future__ import annotations

import ast
import functools
import operator
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from llvmlite import ir

from . import values
from .debugging import CHECKED
from .values import ADDRESS, BOOL, INT, REAL, SINGLE, Array, Element, Slot, Value, is_constant, shaped, type_of

_CONSTANT = -1  # the owner of tables that are compiled in
_MOST_ELEMENTS = 2**48  # knowing this, LLVM can prove that most indices are not negative


class Unit:
    """An LLVM module, with what its functions share."""

    def __init__(self) -> None:
        self.module = ir.Module()
        self.functions: dict[Any, tuple[ir.Function, Value]] = {}
        self._tables: dict[Any, Array] = {}

    def table(self, array: np.ndarray[Any, Any]) -> Array:
        if (key := (array.tobytes(), array.shape, array.dtype)) not in self._tables:
            content = ir.ArrayType(ir.IntType(8), array.nbytes)(bytearray(array.tobytes()))
            data = ir.GlobalVariable(self.module, content.type, self.module.get_unique_name("table"))
            data.initializer, data.global_constant, data.linkage, data.align = content, True, "internal", 64
            self._tables[key] = Array(data.bitcast(ADDRESS), array.shape, Element(array.dtype, 0, _CONSTANT))
        return self._tables[key]

    def alias_tag(self, owner: int) -> ir.MDValue:
        """Tells LLVM that a store to one owner's memory leaves the others' alone."""
        kind = self.module.add_metadata([f"owner {owner}", self.module.add_metadata(["arrays"]), INT(0)])
        return self.module.add_metadata([kind, kind, INT(0)])


class Emitter:
    def __init__(self, unit: Unit, function: ir.Function, arguments: ir.Value) -> None:
        self.unit, self.arguments = unit, arguments
        self._entry = ir.IRBuilder(function.append_basic_block())
        self.builder = ir.IRBuilder(function.append_basic_block())
        self._entry.position_before(self._entry.branch(self.builder.block))
        self.statement: tuple[Any, ast.stmt] | None = None  # that is being translated, with its function

    @staticmethod
    @functools.lru_cache(maxsize=1)
    def describe(function: Any, statement: ast.stmt) -> str:
        place = f"{function.__code__.co_filename}, line {statement.lineno}, in {function.__qualname__}"
        return f"{place}: {ast.unparse(statement).splitlines()[0]}"

    def check(self, number: Value, low: Value, limit: Value, problem: str, inclusive: bool = False) -> None:
        """In the checked mode, fill in the `Report` and return unless the number is from `low` up to the limit."""
        if not CHECKED:
            return
        builder, (number, low, limit) = self.builder, (self.cast(own, INT) for own in (number, low, limit))
        outside = builder.or_(
            builder.icmp_signed("<", number, low), builder.icmp_signed(">" if inclusive else ">=", number, limit)
        )
        message = problem + (f"\n  {self.describe(*self.statement)}" if self.statement else "")
        with builder.if_then(outside, likely=False):
            text = self.unit.table(np.frombuffer(message.encode() + b"\0", np.uint8)).address
            for place, word in enumerate((text.ptrtoint(INT), number, limit)):
                builder.store(word, builder.gep(self.fetch(Slot(0, INT.as_pointer())), [INT(place)]))
            builder.ret_void()

    def call(self, function: ir.Value, arguments: Sequence[ir.Value]) -> None:
        self.builder.call(function, arguments)
        if CHECKED:
            with self.builder.if_then(self.cast(self.builder.load(self.fetch(Slot(0, INT.as_pointer()))), BOOL)):
                self.builder.ret_void()

    def local(self, kind: ir.Type) -> ir.Value:
        return self._entry.alloca(kind)

    def local_for(self, template: Value) -> ir.Value:
        return self.local(ir.LiteralStructType([part.type for part in values.registers(template)]))

    def fields_of(self, memory: ir.Value) -> Iterator[ir.Value]:
        for index in range(len(memory.type.pointee.elements)):
            yield self.builder.gep(memory, [INT(0), ir.IntType(32)(index)])

    def load_all(self, template: Value, memory: ir.Value) -> Value:
        return values.refilled(template, [self.builder.load(field) for field in self.fields_of(memory)])

    def operate(self, operation: Any, left: Value, right: Value) -> Value:
        if CHECKED and operation in (operator.floordiv, operator.mod) and type_of(right) == INT:
            self.check(values.operate(self.builder, operator.eq, right, 0), 0, 1, "a whole number is divided by 0")
        return values.operate(self.builder, operation, left, right)

    def cast(self, number: Value, kind: ir.Type) -> ir.Value:
        return values.cast(self.builder, number, kind)

    def fetch(self, value: Value) -> Value:
        """With its slots read from the kernel's arguments."""

        def read(item: Value) -> Value:
            if not isinstance(item, Slot):
                return item
            address = self.builder.gep(self.arguments, [INT(8 * item.index)], inbounds=True)
            word = self.builder.load(self.builder.bitcast(address, item.kind.as_pointer()))
            word.set_metadata("invariant.load", self.unit.module.add_metadata([]))
            if item.is_length:
                word.set_metadata("range", self.unit.module.add_metadata([INT(0), INT(_MOST_ELEMENTS)]))
            return word

        return values.mapped(read, value)

    def index(self, index: Value, length: Value, may_end: bool = False) -> Value:
        """Counted from the start. With `may_end`, the place just past the last is valid too."""
        if values.is_real(type_of(index)):
            raise TypeError("an index must be whole")
        if length is None and not (is_constant(index) and index >= 0):
            raise TypeError("a bare pointer takes only constant indices from 0 up; give it a shape with `matrix`")
        if CHECKED:
            lowest = self.operate(operator.sub, 0, length)
            self.check(index, lowest, length, "the index is {number}, and the length {limit}", may_end)
        if values.is_natural(index):
            return index
        from_end, is_negative = self.operate(operator.add, index, length), self.operate(operator.lt, index, 0)
        return from_end if is_constant(index) else self.builder.select(is_negative, from_end, self.cast(index, INT))

    def size(self, array: Array) -> Value:
        return functools.reduce(functools.partial(self.operate, operator.mul), array.shape, 1)

    def offset(self, array: Array, indices: tuple[Value, ...], may_end: bool = False) -> Value:
        """Of those indices, in elements."""
        if len(indices) > len(array.shape):
            raise TypeError("too many indices")
        offset = 0
        for axis, length in enumerate(array.shape):
            index = self.index(indices[axis], length, may_end) if axis < len(indices) else 0
            offset = self.operate(operator.add, self.operate(operator.mul, offset, length), index) if axis else index
        return offset

    def address(self, array: Array, offset: Value) -> ir.Value:
        size = array.element.dtype.itemsize * max(array.element.lanes, 1)
        return self._past(array.address, self.operate(operator.mul, offset, size))

    def part(self, array: Array, indices: tuple[Value, ...]) -> Array:
        """The rows, or the element, at these indices. A last index beyond the axes picks a lane."""
        if array.element.lanes and len(indices) > len(array.shape):
            array = Array(array.address, (*array.shape, array.element.lanes), replace(array.element, lanes=0))
        return Array(self.address(array, self.offset(array, indices)), array.shape[len(indices) :], array.element)

    def field(self, record: Array, name: str) -> Array:
        assert record.element.dtype.fields
        dtype, offset = record.element.dtype.fields[name][:2]
        return Array(self._past(record.address, offset), (), replace(record.element, dtype=dtype))

    def _past(self, address: ir.Value, size: Value) -> ir.Value:
        return self.builder.gep(address, [self.cast(size, INT)], inbounds=True)

    def _pointer(self, place: Array) -> tuple[ir.Value, ir.Type]:
        dtype = place.element.dtype
        if dtype.str[1:] not in ("b1", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "f4", "f8") or not dtype.isnative:
            raise TypeError(f"a kernel has no numbers of the type {dtype}")
        scalar = ir.IntType(8 * dtype.itemsize) if dtype.kind != "f" else REAL if dtype.itemsize == 8 else SINGLE
        kind = shaped(scalar, place.element.lanes)
        return self.builder.bitcast(place.address, kind.as_pointer()), kind

    def read(self, place: Array) -> Value:
        """A number; rows and records stay as they are."""
        dtype = place.element.dtype
        if place.shape or dtype.fields:
            return place
        if dtype.kind == "b":  # a flag, which another thread may set
            return self.cast(self.builder.load_atomic(self._pointer(place)[0], "monotonic", 1), INT)
        number = self.builder.load(self._pointer(place)[0], align=dtype.itemsize)
        number.set_metadata("tbaa", self.unit.alias_tag(place.element.owner))
        widen = self.builder.sext if dtype.kind == "i" else self.builder.zext
        number = number if dtype.kind == "f" else widen(number, shaped(INT, place.element.lanes))
        number.is_natural = dtype.kind == "u"
        return number

    def write(self, place: Array, number: Value) -> None:
        if place.shape or place.element.owner == _CONSTANT:
            raise TypeError("only one element can be set at a time, and none of a global array")
        pointer, kind = self._pointer(place)
        number = self.cast(number, BOOL) if place.element.dtype.kind == "b" else number
        stored = self.builder.store(self.cast(number, kind), pointer, align=place.element.dtype.itemsize)
        stored.set_metadata("tbaa", self.unit.alias_tag(place.element.owner))

    def call_pure(self, name: str, *arguments: ir.Value) -> ir.Value:
        """An LLVM intrinsic or a function of the C library, whose result has the type of its first argument."""
        module = self.unit.module
        if name not in module.globals:
            prototype = ir.FunctionType(arguments[0].type, [argument.type for argument in arguments])
            declared = ir.Function(module, prototype, name)
            declared.attributes.add("readnone")
            declared.attributes.add("nounwind")
        return self.builder.call(module.globals[name], arguments)
