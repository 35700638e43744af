"""Kernels are a small part of Python. This turns their syntax trees into LLVM code, or refuses them.

A function is translated once for each combination of argument types. Whatever is known at compile time is
evaluated by Python, so a test on a `Fixed` size leaves no trace, and a loop over a tuple unrolls.
docs/kernels.md describes the language.
"""

from __future__ import annotations

import ast
import builtins
import functools
import operator
from collections.abc import Callable, Sequence
from types import MethodType
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir

from . import values
from .debugging import CHECKED
from .emitter import Emitter, Unit
from .intrinsics import EMITTERS
from .source import definition
from .values import ADDRESS, BOOL, INT, Array, Bundle, Fixed, Value, in_registers, is_constant, registers
from .variables import Assigned, Variables, in_all, is_over_a_range

_OPERATORS: dict[type, Any] = {
    **{ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: operator.truediv},
    **{ast.FloorDiv: operator.floordiv, ast.Mod: operator.mod, ast.Pow: operator.pow},
    **{ast.LShift: operator.lshift, ast.RShift: operator.rshift},
    **{ast.BitAnd: operator.and_, ast.BitOr: operator.or_, ast.BitXor: operator.xor},
    **{ast.Lt: operator.lt, ast.LtE: operator.le, ast.Gt: operator.gt, ast.GtE: operator.ge},
    **{ast.Eq: operator.eq, ast.NotEq: operator.ne},
}
Later = Callable[[], Value]  # emits code where it is called


def invoke(caller: Emitter, function: Any, arguments: Sequence[Value]) -> Value:
    """Emit a call, and the function itself if these argument types are new to it."""
    if isinstance(function, MethodType):
        return invoke(caller, function.__func__, [function.__self__, *arguments])
    if function in EMITTERS:
        return EMITTERS[function](caller, *arguments)
    if not hasattr(function, "inline"):
        raise TypeError(f"{function!r} is neither built into kernels nor marked @inlined or @compiled")
    if len(arguments) != function.__code__.co_argcount:
        raise TypeError(f"{function.__name__} needs all its {function.__code__.co_argcount} arguments")
    given = tuple(item if function.inline or isinstance(item, Fixed) else in_registers(item) for item in arguments)
    kinds = values.mapped(lambda x: x.type if isinstance(x, ir.Value) else repr(x) if is_constant(x) else x, given)
    unit, parts, key = caller.unit, list(registers(given)), (function, kinds)
    if key not in unit.functions:
        prototype = ir.FunctionType(ir.VoidType(), [ADDRESS, ADDRESS, *(part.type for part in parts)])
        callee = ir.Function(unit.module, prototype, unit.module.get_unique_name(f"kernel.{function.__name__}"))
        callee.linkage = "internal"
        callee.attributes.add("alwaysinline" if function.inline and not CHECKED else "noinline")
        unit.functions[key] = callee, _Translator(unit, callee, function).run(values.refilled(given, callee.args[2:]))
    callee, template = unit.functions[key]
    result = caller.local_for(template)
    caller.call(callee, [caller.arguments, caller.builder.bitcast(result, ADDRESS), *parts])
    return caller.load_all(template, result)


class _Exit(NamedTuple):
    """A block at which several ways meet."""

    block: ir.Block
    ways: list[Assigned]


class _Translator(Emitter):
    """One function. It receives the kernel's arguments, a place for its result, and then its own arguments."""

    def __init__(self, unit: Unit, callee: ir.Function, function: Any) -> None:
        super().__init__(unit, callee, callee.args[0])
        self._function, self._tree = function, definition(function)
        self._names = Variables(self, self._tree)
        self._loops: list[tuple[_Exit, _Exit]] = []  # where `continue` and `break` go
        self._results: list[Value] = []

    def run(self, arguments: tuple[Value, ...]) -> Value:
        for parameter, argument in zip(self._tree.args.args, arguments, strict=True):
            self._names.set(parameter.arg, argument)
        self._statements([*self._tree.body, ast.Return(None, lineno=self._tree.end_lineno or 0, col_offset=0)])
        return self._results[0]

    def _statements(self, body: list[ast.stmt]) -> None:
        for statement in body:
            if self._names.assigned is None:
                return
            self.statement = self._function, statement
            try:
                self._statement(statement)
            except Exception as error:
                error.add_note(self.describe(self._function, statement))
                raise

    def _statement(self, node: ast.stmt) -> None:
        match node:
            case ast.Expr(value):
                self._value(value)
            case ast.Assign(targets, value):
                assigned = self._value(value)
                for target in targets:
                    self._assign(target, assigned)
            case ast.AugAssign(ast.Name() as target, op, value):
                self._assign(target, self.operate(_OPERATORS[type(op)], self._value(target), self._value(value)))
            case ast.AugAssign(target, op, value):
                place = self._place(target)
                self.write(place, self.operate(_OPERATORS[type(op)], self.read(place), self._value(value)))
            case ast.If(test, body, otherwise):
                self._choose(self._test(test), lambda: self._statements(body), lambda: self._statements(otherwise))
            case ast.While(test, body, []):
                self._loop(lambda: self._test(test), lambda: self._statements(body))
            case ast.For(ast.Name(), ast.Call(_, limits, []), _, []) if is_over_a_range(node):
                self._count(node, [self._value(limit) for limit in limits])
            case ast.For(target, items, body, []):
                done = self._exit()
                for item in _items_of(self._value(items)):
                    self._assign(target, item)
                    self._turn(done, lambda: self._statements(body))
                self._arrive(done)
                self._names.forget(target)
            case ast.Continue() | ast.Break():
                self._leave(self._loops[-1][isinstance(node, ast.Break)])
            case ast.Return(value):
                self._results.append(in_registers(value and self._value(value)))
                kind = ir.LiteralStructType([part.type for part in registers(self._results[0])])
                memory = self.builder.bitcast(self.builder.function.args[1], kind.as_pointer())
                self._names.store(self._results[-1], self._results[0], memory)
                self.builder.ret_void()
                self._names.assigned = None
            case _:
                raise TypeError("a kernel cannot contain this statement")

    def _assign(self, target: ast.expr, value: Value) -> None:
        if isinstance(target, ast.Name):
            self._names.set(target.id, value)
        elif isinstance(target, ast.Tuple):
            for part, item in zip(target.elts, _items_of(value), strict=True):
                self._assign(part, item)
        else:
            self.write(self._place(target), value)

    def _exit(self) -> _Exit:
        return _Exit(self.builder.append_basic_block(), [])

    def _leave(self, onward: _Exit) -> None:
        if self._names.assigned is not None:
            self.builder.branch(onward.block)
        onward.ways.append(self._names.assigned)
        self._names.assigned = None

    def _arrive(self, here: _Exit) -> None:
        self._leave(here)
        self.builder.position_at_end(here.block)
        self._names.assigned = in_all(*here.ways)
        if self._names.assigned is None:
            self.builder.unreachable()

    def _turn(self, done: _Exit, body: Later) -> None:
        self._loops.append((self._exit(), done))
        body()
        self._arrive(self._loops.pop()[0])

    def _loop(self, test: Later, body: Later) -> None:
        head, done = self._exit(), self._exit()
        self._arrive(head)
        self._choose(test(), lambda: self._turn(done, body), lambda: self._leave(done))
        self._leave(head)
        self._arrive(done)

    def _count(self, loop: ast.For, limits: list[Value]) -> None:
        start, stop, stride = (0, *limits, 1) if len(limits) == 1 else (*limits, 1)[:3]
        if values.common_type(*limits, at_least=INT) != INT or not is_constant(stride) or not stride:
            raise TypeError("a range needs whole limits, and a constant stride that is not 0")
        builder, counter = self.builder, self.local(INT)
        builder.store(self.cast(start, INT), counter)

        def turn() -> None:
            present = builder.load(counter)
            present.is_natural = stride > 0 and values.is_natural(start)
            builder.store(builder.add(present, self.cast(stride, INT), flags=["nsw"]), counter)
            with self._names.counting(loop, present):
                self._statements(loop.body)

        self._loop(lambda: self.operate(operator.lt if stride > 0 else operator.gt, builder.load(counter), stop), turn)

    def _choose(self, condition: Value, yes: Later, no: Later) -> Value:
        if isinstance(condition, Array):
            raise TypeError("an array is neither true nor false")
        if not isinstance(condition, ir.Value):
            return yes() if condition else no()
        builder, before, outcomes = self.builder, self._names.assigned, []
        starts, done = [builder.append_basic_block() for _ in range(2)], self._exit()
        builder.cbranch(self.cast(condition, BOOL), *starts)
        for start, branch in zip(starts, (yes, no), strict=True):
            builder.position_at_end(start)
            self._names.assigned = before
            outcomes.append((branch(), builder.block, self._names.assigned))
        found = [value for value, _, _ in outcomes]
        result = None if found == [None, None] else self.local(values.common_type(*found))
        for value, end, self._names.assigned in outcomes:
            builder.position_at_end(end)
            if result:
                builder.store(self.cast(value, result.type.pointee), result)
            self._leave(done)
        self._arrive(done)
        return result and builder.load(result)

    def _logic(self, both: bool, operands: Sequence[Later]) -> Value:
        """`and` if both, or else `or`. The result is the operand that decides."""
        first, rest = operands[0](), functools.partial(self._logic, both, operands[1:])
        if len(operands) == 1:
            return first
        return self._choose(first, rest, lambda: first) if both else self._choose(first, lambda: first, rest)

    def _test(self, node: ast.expr) -> Value:
        """Only its truth, so the operands of `and` and `or` need no common type."""
        if isinstance(node, ast.BoolOp):
            return self._logic(isinstance(node.op, ast.And), [functools.partial(self._test, x) for x in node.values])
        value = self._value(node)
        return self.cast(value, BOOL) if isinstance(value, ir.Value | Array) else bool(value)

    def _compare(self, left: Value, ops: list[ast.cmpop], others: list[ast.expr]) -> Value:
        right = self._value(others[0])
        holds = self.operate(_OPERATORS[type(ops[0])], left, right)
        return self._choose(holds, lambda: self._compare(right, ops[1:], others[1:]), bool) if ops[1:] else holds

    def _place(self, node: ast.expr) -> Array:
        if isinstance(node, ast.Attribute):
            return self.field(self._value(node.value), node.attr)
        assert isinstance(node, ast.Subscript)
        return self._element(self._value(node.value), self._value(node.slice))

    def _element(self, array: Array, index: Value) -> Array:
        return self.part(array, index if isinstance(index, tuple) else (index,))

    def _value(self, node: ast.expr) -> Value:
        match node:
            case ast.Constant(value):
                return value
            case ast.Name(name) if name in self._names:
                return self._names.get(name)
            case ast.Name(name) if name not in self._function.__code__.co_freevars:
                found = (self._function.__globals__ if name in self._function.__globals__ else vars(builtins))[name]
                return self.unit.table(found) if isinstance(found, np.ndarray) else found
            case ast.Tuple(items):
                return tuple(map(self._value, items))
            case ast.Attribute(owner, name):
                return self._attribute(self._value(owner), name)
            case ast.Subscript(owner, index):
                items, position = self._value(owner), self._value(index)
                if isinstance(items, ir.Value):
                    return self.builder.extract_element(items, self.cast(self.index(position, items.type.count), INT))
                return self.read(self._element(items, position)) if isinstance(items, Array) else items[position]
            case ast.Call(function, arguments, []):
                return invoke(self, self._value(function), [self._value(argument) for argument in arguments])
            case ast.BinOp(left, op, right):
                return self.operate(_OPERATORS[type(op)], self._value(left), self._value(right))
            case ast.UnaryOp(ast.Not(), operand):
                return self.operate(operator.eq, self._test(operand), 0)
            case ast.UnaryOp(ast.USub(), operand):
                number = self._value(operand)
                if is_constant(number):
                    return -number
                is_real = values.is_real(number.type)
                return self.builder.fneg(number) if is_real else self.operate(operator.sub, 0, number)
            case ast.Compare(first, ops, others) if all(type(op) in _OPERATORS for op in ops):
                return self._compare(self._value(first), ops, others)
            case ast.BoolOp(op, operands):
                return self._logic(isinstance(op, ast.And), [functools.partial(self._value, x) for x in operands])
            case ast.IfExp(test, yes, no):
                return self._choose(self._test(test), lambda: self._value(yes), lambda: self._value(no))
        raise TypeError(f"a kernel cannot contain {ast.unparse(node)}")

    def _attribute(self, owner: Value, name: str) -> Value:
        if isinstance(owner, Bundle):
            return (
                self.fetch(owner.fields[name]) if name in owner.fields else MethodType(getattr(owner.kind, name), owner)
            )
        if isinstance(owner, Array) and not owner.shape:
            return self.read(self.field(owner, name))
        return getattr(owner, name)


def _items_of(value: Value) -> tuple[Value, ...]:
    if type(value) is not tuple:
        raise TypeError("only a tuple can be looped over or unpacked")
    return value
