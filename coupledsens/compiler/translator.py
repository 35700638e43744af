"""Kernels are a small part of Python. This turns their syntax trees into LLVM code.

A function is translated once for each combination of argument types. Whatever is known at compile time is
evaluated by Python, so a test on a `Fixed` size leaves no trace, and a loop over a tuple unrolls.
docs/internals.md lists what a kernel may contain.
"""

from __future__ import annotations

import ast
import builtins
import contextlib
import functools
import inspect
import operator
import textwrap
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from types import MethodType
from typing import Any

import numpy as np
from llvmlite import ir

from .emitter import Emitter, Unit
from .operations import EMITTERS
from .values import (
    ADDRESS,
    BOOL,
    INT,
    Array,
    Bundle,
    Fixed,
    Value,
    common_type,
    in_registers,
    is_constant,
    is_real,
    mapped,
    refilled,
    registers,
)

_OPERATORS: dict[type, Any] = {
    **{ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: operator.truediv},
    **{ast.FloorDiv: operator.floordiv, ast.Mod: operator.mod, ast.Pow: operator.pow},
    **{ast.LShift: operator.lshift, ast.RShift: operator.rshift},
    **{ast.BitAnd: operator.and_, ast.BitOr: operator.or_, ast.BitXor: operator.xor},
    **{ast.Lt: operator.lt, ast.LtE: operator.le, ast.Gt: operator.gt, ast.GtE: operator.ge},
    **{ast.Eq: operator.eq, ast.NotEq: operator.ne},
}


@functools.cache
def _definition(function: Any) -> tuple[ast.FunctionDef, Counter[str]]:
    """The syntax tree, and how often each name is assigned."""
    [tree] = ast.parse(getattr(function, "source", None) or textwrap.dedent(inspect.getsource(function))).body
    assert isinstance(tree, ast.FunctionDef)
    names = [node.id for node in ast.walk(tree) if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)]
    names += [
        node.target.id for node in ast.walk(tree) if isinstance(node, ast.AugAssign) and hasattr(node.target, "id")
    ]
    return tree, Counter(names + [parameter.arg for parameter in tree.args.args])


def invoke(caller: Emitter, function: Any, arguments: Sequence[Value]) -> Value:
    """Emit a call, and the function itself if these argument types are new to it."""
    if isinstance(function, MethodType):
        return invoke(caller, function.__func__, [function.__self__, *arguments])
    if function in EMITTERS:
        return EMITTERS[function](caller, *arguments)
    if not hasattr(function, "inline"):
        raise TypeError(f"{function!r} is not marked @inlined or @compiled")
    given = tuple(item if function.inline or isinstance(item, Fixed) else in_registers(item) for item in arguments)
    key = function, mapped(lambda item: item.type if isinstance(item, ir.Value) else (type(item), item), given)
    unit, parts = caller.unit, list(registers(given))
    if key not in unit.functions:
        prototype = ir.FunctionType(ir.VoidType(), [ADDRESS, ADDRESS, *(part.type for part in parts)])
        callee = ir.Function(unit.module, prototype, unit.module.get_unique_name(f"kernel.{function.__name__}"))
        callee.linkage = "internal"
        callee.attributes.add("alwaysinline" if function.inline else "noinline")
        unit.functions[key] = callee, _Translator(unit, callee, function).run(refilled(given, callee.args[2:]))
    callee, template = unit.functions[key]
    result = caller.local(ir.LiteralStructType([part.type for part in registers(template)]))
    caller.builder.call(callee, [caller.arguments, caller.builder.bitcast(result, ADDRESS), *parts])
    return _loaded(caller.builder, template, result)


def _fields(builder: ir.IRBuilder, memory: ir.Value) -> Iterator[ir.Value]:
    for index in range(len(memory.type.pointee.elements)):
        yield builder.gep(memory, [INT(0), ir.IntType(32)(index)])


def _loaded(builder: ir.IRBuilder, template: Value, memory: ir.Value) -> Value:
    return refilled(template, [builder.load(field) for field in _fields(builder, memory)])


class _Translator(Emitter):
    """One function. It receives the kernel's arguments, a place for its result, and then its own arguments."""

    def __init__(self, unit: Unit, callee: ir.Function, function: Any) -> None:
        super().__init__(unit, callee, callee.args[0])
        self._function, (self._tree, self._assignments) = function, _definition(function)
        self._known: dict[str, Value] = {}
        self._variables: dict[str, tuple[Value, ir.Value]] = {}  # a template, and its memory
        self._loops: list[tuple[ir.Block, ir.Block]] = []  # where `continue` and `break` go
        self._result: Value = None

    def run(self, arguments: tuple[Value, ...]) -> Value:
        for parameter, argument in zip(self._tree.args.args, arguments, strict=True):
            self._bind(parameter.arg, argument)
        self._statements(self._tree.body)
        if not self.builder.block.is_terminated:
            self.builder.ret_void()
        return self._result

    def _bind(self, name: str, value: Value) -> None:
        if self._assignments[name] == 1 and not any(registers(value)):
            self._known[name] = value
            return
        if name not in self._variables:
            template = in_registers(value)
            self._variables[name] = template, self.local(ir.LiteralStructType([r.type for r in registers(template)]))
        self._store(value, *self._variables[name])

    def _store(self, value: Value, template: Value, memory: ir.Value) -> None:
        """A variable, like a result, keeps the type of its first value."""
        parts = zip(registers(in_registers(value)), _fields(self.builder, memory), strict=True)
        for part, field in parts:
            kind = field.type.pointee
            if part.type != kind and common_type(part, kind(None)) != kind:
                raise TypeError(f"a value of type {part.type} follows one of type {kind}")
            self.builder.store(part if part.type == kind else self.cast(part, kind), field)
        if refilled(in_registers(value), registers(template)) != template:
            raise TypeError("a name stands for two different things")

    def _assign(self, target: ast.expr, value: Value) -> None:
        if isinstance(target, ast.Name):
            if target.id != "_":
                self._bind(target.id, value)
        elif isinstance(target, ast.Tuple):
            for part, item in zip(target.elts, value, strict=True):
                self._assign(part, item)
        else:
            self.write(self._place(target), value)

    def _statements(self, body: list[ast.stmt]) -> None:
        for statement in body:
            if self.builder.block.is_terminated:
                return
            try:
                self._statement(statement)
            except Exception as error:
                error.add_note(f"in {self._function.__qualname__}: {ast.unparse(statement).splitlines()[0]}")
                raise

    def _statement(self, node: ast.stmt) -> None:
        match node:
            case ast.Expr(value):
                self._value(value)
            case ast.Assign(targets, value):
                assigned = self._value(value)
                for target in targets:
                    self._assign(target, assigned)
            case ast.AugAssign(target, op, value):
                self._assign(target, self.operate(_OPERATORS[type(op)], self._value(target), self._value(value)))
            case ast.If(test, body, otherwise):
                self._choose(self._value(test), lambda: self._statements(body), lambda: self._statements(otherwise))
            case ast.While(test, body, []):
                self._loop(lambda: self._value(test), body, lambda: None)
            case ast.For(target, ast.Call(ast.Name("range"), limits), body, []):
                self._count(target, [self._value(limit) for limit in limits], body)
            case ast.For(target, items, body, []):
                done = self.builder.append_basic_block()
                for item in self._value(items):
                    parts = zip(target.elts, item, strict=True) if isinstance(target, ast.Tuple) else [(target, item)]
                    self._known |= {ast.unparse(name): part for name, part in parts}
                    with self._turn(done):
                        self._statements(body)
                self._enter(done)
            case ast.Continue() | ast.Break():
                self.builder.branch(self._loops[-1][isinstance(node, ast.Break)])
            case ast.Return(value):
                result = value and self._value(value)
                self._result = in_registers(result) if self._result is None else self._result
                kind = ir.LiteralStructType([part.type for part in registers(self._result)])
                self._store(
                    result, self._result, self.builder.bitcast(self.builder.function.args[1], kind.as_pointer())
                )
                self.builder.ret_void()
            case _:
                raise TypeError("a kernel cannot contain this statement")

    def _enter(self, block: ir.Block) -> None:
        if not self.builder.block.is_terminated:
            self.builder.branch(block)
        self.builder.position_at_end(block)

    @contextlib.contextmanager
    def _turn(self, done: ir.Block) -> Iterator[None]:
        self._loops.append((self.builder.append_basic_block(), done))
        yield
        self._enter(self._loops.pop()[0])

    def _loop(self, test: Callable[[], Value], body: list[ast.stmt], step: Callable[[], Any]) -> None:
        head, turn, done = (self.builder.append_basic_block() for _ in range(3))
        self._enter(head)
        self.builder.cbranch(self.cast(test(), BOOL), turn, done)
        self.builder.position_at_end(turn)
        with self._turn(done):
            self._statements(body)
        step()
        self.builder.branch(head)
        self.builder.position_at_end(done)

    def _count(self, target: ast.expr, limits: list[Value], body: list[ast.stmt]) -> None:
        start, stop, stride = (0, *limits, 1) if len(limits) == 1 else (*limits, 1)[:3]
        builder, counter = self.builder, self.local(INT)
        builder.store(self.cast(start, INT), counter)

        def test() -> Value:
            self._assign(target, builder.load(counter))
            return self.operate(operator.lt if stride > 0 else operator.gt, builder.load(counter), stop)

        self._loop(
            test,
            body,
            lambda: builder.store(builder.add(builder.load(counter), self.cast(stride, INT), flags=["nsw"]), counter),
        )

    def _choose(self, condition: Value, yes: Callable[[], Value], no: Callable[[], Value]) -> Value:
        if not isinstance(condition, ir.Value):
            return yes() if condition else no()
        builder = self.builder
        *starts, done = (builder.append_basic_block() for _ in range(3))
        builder.cbranch(self.cast(condition, BOOL), *starts)
        outcomes = []
        for start, branch in zip(starts, (yes, no), strict=True):
            builder.position_at_end(start)
            outcomes.append((branch(), builder.block))
        kind = None if outcomes[0][0] is None else common_type(outcomes[0][0], outcomes[1][0])
        result = kind and self.local(kind)
        for value, end in outcomes:
            builder.position_at_end(end)
            if result:
                builder.store(self.cast(value, kind), result)
            self._enter(done)
        return result and builder.load(result)

    def _logic(self, both: bool, operands: Sequence[Callable[[], Value]]) -> Value:
        first = operands[0]()
        first = self.cast(first, BOOL) if isinstance(first, ir.Value) else bool(first)
        if len(operands) == 1:
            return first
        rest = functools.partial(self._logic, both, operands[1:])
        return self._choose(first, rest, lambda: False) if both else self._choose(first, lambda: True, rest)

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
            case ast.Name(name) if name in self._variables:
                return _loaded(self.builder, *self._variables[name])
            case ast.Name(name):
                scope = next(s for s in (self._known, self._function.__globals__, vars(builtins)) if name in s)
                return self.unit.table(scope[name]) if isinstance(scope[name], np.ndarray) else scope[name]
            case ast.Tuple(items):
                return tuple(map(self._value, items))
            case ast.Attribute(owner, name):
                return self._attribute(self._value(owner), name)
            case ast.Subscript(owner, index):
                items, position = self._value(owner), self._value(index)
                if isinstance(items, ir.Value):
                    return self.builder.extract_element(items, self.cast(position, INT))
                return self.read(self._element(items, position)) if isinstance(items, Array) else items[position]
            case ast.Call(function, arguments, []):
                return invoke(self, self._value(function), [self._value(argument) for argument in arguments])
            case ast.BinOp(left, op, right):
                return self.operate(_OPERATORS[type(op)], self._value(left), self._value(right))
            case ast.UnaryOp(ast.Not(), operand):
                return self.operate(operator.eq, self._value(operand), 0)
            case ast.UnaryOp(ast.USub(), operand):
                number = self._value(operand)
                if is_constant(number):
                    return -number
                return self.builder.fneg(number) if is_real(number.type) else self.operate(operator.sub, 0, number)
            case ast.Compare(first, ops, others):
                numbers = [self._value(operand) for operand in (first, *others)]
                tests = [self.operate(_OPERATORS[type(op)], *numbers[i : i + 2]) for i, op in enumerate(ops)]
                return functools.reduce(functools.partial(self.operate, operator.and_), tests)
            case ast.BoolOp(op, operands):
                return self._logic(isinstance(op, ast.And), [functools.partial(self._value, x) for x in operands])
            case ast.IfExp(test, yes, no):
                return self._choose(self._value(test), lambda: self._value(yes), lambda: self._value(no))
        raise TypeError(f"a kernel cannot contain {ast.unparse(node)}")

    def _attribute(self, owner: Value, name: str) -> Value:
        if isinstance(owner, Bundle):
            return (
                self.fetch(owner.fields[name]) if name in owner.fields else MethodType(getattr(owner.kind, name), owner)
            )
        if isinstance(owner, Array) and not owner.shape:
            return self.read(self.field(owner, name))
        return getattr(owner, name)
