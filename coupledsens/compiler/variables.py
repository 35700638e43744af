"""The local names of a function under translation, and which of them are sure to have a value."""

from __future__ import annotations

import ast
import contextlib
from collections import Counter
from collections.abc import Iterator

from llvmlite import ir

from .emitter import Emitter
from .values import Value, common_type, in_registers, refilled, registers

Assigned = frozenset[str] | None  # the names that every way here has set; None where no way leads


def in_all(*ways: Assigned) -> Assigned:
    reached = [way for way in ways if way is not None]
    return frozenset.intersection(*reached) if reached else None


def is_over_a_range(loop: ast.For) -> bool:
    return isinstance(loop.iter, ast.Call) and ast.unparse(loop.iter.func) == "range"


def _targets(tree: ast.AST) -> list[str]:
    return [node.id for node in ast.walk(tree) if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)]


class Variables:
    """A name that is set in one place stands for that value. Any other has a place in memory."""

    def __init__(self, code: Emitter, tree: ast.FunctionDef) -> None:
        self._code = code
        self.assigned: Assigned = frozenset()
        self._known: dict[str, Value] = {}
        self._stored: dict[str, tuple[Value, ir.Value]] = {}  # a template, and its memory
        self._settings = Counter(_targets(tree) + [parameter.arg for parameter in tree.args.args])
        unrolled = [node for node in ast.walk(tree) if isinstance(node, ast.For) and not is_over_a_range(node)]
        self._items = Counter(name for loop in unrolled for name in _targets(loop.target))
        elsewhere = self._settings - self._items
        for loop in unrolled:
            inside = [name for statement in loop.body for name in _targets(statement)]
            self._settings.update(inside)  # each turn sets them anew
            for name in set(_targets(loop.target)) & {*elsewhere, *inside} - {"_"}:
                raise TypeError(f"{name} names the items of a loop over a tuple, and cannot be set elsewhere")

    def __contains__(self, name: str) -> bool:
        return name in self._settings

    def get(self, name: str) -> Value:
        if name not in (self.assigned or ()):
            raise TypeError(f"{name} may have no value here")
        return self._known[name] if name in self._known else self._code.load_all(*self._stored[name])

    def set(self, name: str, value: Value) -> None:
        if name == "_" or self.assigned is None:
            return
        self.assigned |= {name}
        if name in self._items or self._settings[name] == 1:
            self._known[name] = value
            return
        if name not in self._stored:
            self._stored[name] = in_registers(value), self._code.local_for(in_registers(value))
        self.store(value, *self._stored[name])

    @contextlib.contextmanager
    def counting(self, loop: ast.For, counter: Value) -> Iterator[None]:
        """Within a loop that leaves its counter alone, the name stands for that."""
        self.set(name := ast.unparse(loop.target), counter)
        if name in self._stored and not any(name in _targets(statement) for statement in loop.body):
            self._known[name] = counter
        yield
        if name in self._stored:
            self._known.pop(name, None)

    def forget(self, target: ast.expr) -> None:
        """The items of a loop over a tuple may differ in type, so their names end with the loop."""
        self.assigned = self.assigned and self.assigned - set(_targets(target))

    def store(self, value: Value, template: Value, memory: ir.Value) -> None:
        """A variable, like a result, keeps the type of its first value."""
        value = in_registers(value)
        if len([*registers(value)]) != len([*registers(template)]) or refilled(value, registers(template)) != template:
            raise TypeError("a name or a result stands for two different things")
        for part, field in zip(registers(value), self._code.fields_of(memory), strict=True):
            kind = field.type.pointee
            if part.type != kind and common_type(part, kind(None)) != kind:
                raise TypeError(f"a value of type {part.type} follows one of type {kind}")
            self._code.builder.store(part if part.type == kind else self._code.cast(part, kind), field)
