"""The LLVM side of a function under construction: arrays in memory, and calls to the maths library."""

from __future__ import annotations

import operator
from dataclasses import replace
from typing import Any

import numpy as np
from llvmlite import ir

from .values import ADDRESS, INT, REAL, SINGLE, Array, Element, Slot, Value, cast, mapped, operate, shaped, type_of

_CONSTANT = -1  # the owner of tables that are compiled in


class Unit:
    """An LLVM module, with what its functions share."""

    def __init__(self) -> None:
        self.module = ir.Module()
        self.functions: dict[Any, tuple[ir.Function, Value]] = {}
        self._tables: dict[int, Array] = {}

    def table(self, array: np.ndarray[Any, Any]) -> Array:
        if id(array) not in self._tables:
            content = ir.ArrayType(ir.IntType(8), array.nbytes)(bytearray(array.tobytes()))
            data = ir.GlobalVariable(self.module, content.type, self.module.get_unique_name("table"))
            data.initializer, data.global_constant, data.linkage, data.align = content, True, "internal", 64
            self._tables[id(array)] = Array(data.bitcast(ADDRESS), array.shape, Element(array.dtype, 0, _CONSTANT))
        return self._tables[id(array)]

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

    def local(self, kind: ir.Type) -> ir.Value:
        return self._entry.alloca(kind)

    def operate(self, operation: Any, left: Value, right: Value) -> Value:
        return operate(self.builder, operation, left, right)

    def cast(self, number: Value, kind: ir.Type) -> ir.Value:
        return cast(self.builder, number, kind)

    def fetch(self, value: Value) -> Value:
        """With its slots read from the kernel's arguments."""

        def read(item: Value) -> Value:
            if not isinstance(item, Slot):
                return item
            address = self.builder.gep(self.arguments, [INT(8 * item.index)], inbounds=True)
            word = self.builder.load(self.builder.bitcast(address, item.kind.as_pointer()))
            word.set_metadata("invariant.load", self.unit.module.add_metadata([]))
            return word

        return mapped(read, value)

    def part(self, array: Array, indices: tuple[Value, ...]) -> Array:
        """The rows, or the element, at these indices. A last index beyond the axes picks a lane."""
        element, shape, offset = array.element, array.shape, 0
        if element.lanes and len(indices) > len(shape):
            element, shape = replace(element, lanes=0), (*shape, element.lanes)
        if len(indices) > len(shape):
            raise TypeError("too many indices")
        for axis, length in enumerate(shape):
            index = indices[axis] if axis < len(indices) else 0
            if type_of(index) in (SINGLE, REAL):
                raise TypeError("an index must be whole")
            if isinstance(index, int) and index < 0:
                index = self.operate(operator.add, length, index)
            offset = self.operate(operator.add, self.operate(operator.mul, offset, length), index) if axis else index
        size = element.dtype.itemsize * max(element.lanes, 1)
        return Array(
            self._past(array.address, self.operate(operator.mul, offset, size)), shape[len(indices) :], element
        )

    def field(self, record: Array, name: str) -> Array:
        assert record.element.dtype.fields
        dtype, offset = record.element.dtype.fields[name][:2]
        return Array(self._past(record.address, offset), (), replace(record.element, dtype=dtype))

    def _past(self, address: ir.Value, size: Value) -> ir.Value:
        return self.builder.gep(address, [self.cast(size, INT)], inbounds=True)

    def _pointer(self, place: Array) -> tuple[ir.Value, ir.Type]:
        dtype = place.element.dtype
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
        return number if dtype.kind == "f" else self.cast(number, shaped(INT, place.element.lanes))

    def write(self, place: Array, number: Value) -> None:
        if place.shape:
            raise TypeError("only one element can be set at a time")
        pointer, kind = self._pointer(place)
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
