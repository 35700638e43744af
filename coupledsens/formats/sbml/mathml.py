"""libsbml's formula trees as expressions."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import libsbml

from ...errors import InputError
from ...model.expression import ONE, TIME, ZERO, Expr, apply, name, number, product, substitute, total

Node = Any

RATE_OF = "the rate of "  # what an identifier gets in front of it for rateOf


def _codes(prefix: str, names: dict[str, Any]) -> dict[int, Any]:
    return {getattr(libsbml, f"AST_{prefix}{label.upper()}"): value for label, value in names.items()}


_RECIPROCALS = {"sec": "cos", "csc": "sin", "cot": "tan", "sech": "cosh", "csch": "sinh", "coth": "tanh"}
_DIRECT = _codes(
    "FUNCTION_",
    {op: op for op in ("abs", "exp", "floor", "factorial", *_RECIPROCALS.values())}
    | {f"arc{op}": f"a{op}" for op in _RECIPROCALS.values()}
    | {"ln": "log", "ceiling": "ceil"},
) | {libsbml.AST_LOGICAL_NOT: "not"}
_ONE_OVER = _codes("FUNCTION_", _RECIPROCALS)
_OF_ONE_OVER = _codes("FUNCTION_ARC", _RECIPROCALS)
_RELATIONS = _codes("RELATIONAL_", {"lt": "lt", "leq": "le", "gt": "gt", "geq": "ge", "eq": "eq", "neq": "ne"})
_CONSTANTS = _codes("CONSTANT_", {"e": math.e, "pi": math.pi, "true": 1.0, "false": 0.0})


def _chain(op: str, args: list[Expr], empty: Expr) -> Expr:
    return functools.reduce(lambda left, right: apply(op, left, right), args) if args else empty


def _truncated_quotient(a: Expr, b: Expr) -> Expr:
    return apply("where", apply("lt", a / b, ZERO), apply("ceil", a / b), apply("floor", a / b))


def _piecewise(args: list[Expr]) -> Expr:
    result = args[-1] if len(args) % 2 else ZERO / ZERO  # undefined where no piece holds
    for value, condition in reversed(list(zip(args[::2], args[1::2], strict=False))):
        result = apply("where", condition, value, result)
    return result


_ANY_NUMBER: dict[int, Callable[[list[Expr]], Expr]] = {
    libsbml.AST_PLUS: total,
    libsbml.AST_TIMES: product,
    libsbml.AST_MINUS: lambda a: -a[0] if len(a) == 1 else a[0] - a[1],
    libsbml.AST_DIVIDE: lambda a: a[0] / a[1],
    libsbml.AST_POWER: lambda a: apply("pow", *a),
    libsbml.AST_FUNCTION_POWER: lambda a: apply("pow", *a),
    libsbml.AST_FUNCTION_ROOT: lambda a: (
        apply("sqrt", a[-1]) if len(a) == 1 or a[0] is number(2) else apply("pow", a[1], ONE / a[0])
    ),
    libsbml.AST_FUNCTION_LOG: lambda a: (
        apply("log10", a[-1]) if len(a) == 1 or a[0] is number(10) else apply("log", a[1]) / apply("log", a[0])
    ),
    libsbml.AST_FUNCTION_PIECEWISE: _piecewise,
    libsbml.AST_FUNCTION_MIN: lambda a: _chain("min", a, ZERO / ZERO),
    libsbml.AST_FUNCTION_MAX: lambda a: _chain("max", a, ZERO / ZERO),
    libsbml.AST_FUNCTION_QUOTIENT: lambda a: _truncated_quotient(*a),
    libsbml.AST_FUNCTION_REM: lambda a: a[0] - a[1] * _truncated_quotient(*a),
    libsbml.AST_LOGICAL_AND: lambda a: _chain("and", a, ONE),
    libsbml.AST_LOGICAL_OR: lambda a: _chain("or", a, ZERO),
    libsbml.AST_LOGICAL_XOR: lambda a: _chain("ne", [apply("ne", arg, ZERO) for arg in a], ZERO),
    libsbml.AST_LOGICAL_IMPLIES: lambda a: apply("or", apply("not", a[0]), a[1]),
}


class MathReader:
    def __init__(self, model: Any) -> None:
        self._definitions = {definition.getId(): definition for definition in model.getListOfFunctionDefinitions()}
        self._bodies: dict[str, Expr | None] = {}

    def convert(self, node: Node, symbol: Callable[[str], Expr]) -> Expr:
        """`symbol` says what an identifier stands for."""
        if node is None:
            raise InputError("it has no formula")
        if not node.isWellFormedASTNode():
            raise InputError("an operator in its formula has the wrong number of arguments")
        # libsbml nests long sums one level for each term, so this uses no recursion.
        order, stack = [], [node]
        while stack:
            order.append(stack.pop())
            stack += [order[-1].getChild(i) for i in range(order[-1].getNumChildren())]
        values: list[Expr] = []
        for current in reversed(order):
            first = len(values) - current.getNumChildren()
            values[first:] = [self._operation(current, values[first:], symbol)]
        return values[0]

    def _operation(self, node: Node, args: list[Expr], symbol: Callable[[str], Expr]) -> Expr:
        kind = node.getType()
        if node.isNumber() or kind == libsbml.AST_NAME_AVOGADRO:
            value = node.getValue()
            if kind == libsbml.AST_REAL_E:  # libsbml's own product can be off in the last digit
                value = (
                    float(f"{node.getMantissa():.17f}e{node.getExponent()}") if abs(node.getMantissa()) >= 1 else value
                )
            return (
                number(value)
                if math.isfinite(value)
                else number(0 if math.isnan(value) else math.copysign(1, value)) / ZERO
            )
        if kind == libsbml.AST_NAME:
            return symbol(node.getName().strip())
        if kind == libsbml.AST_NAME_TIME:
            return TIME
        if kind == libsbml.AST_FUNCTION:
            return self._call(node.getName(), args)
        if kind in _CONSTANTS:
            return number(_CONSTANTS[kind])
        if kind in _DIRECT:
            return apply(_DIRECT[kind], *args)
        if kind in _ONE_OVER:
            return ONE / apply(_ONE_OVER[kind], *args)
        if kind in _OF_ONE_OVER:
            return apply("a" + _OF_ONE_OVER[kind], ONE / args[0])
        if kind in _RELATIONS:
            return _chain("and", [apply(_RELATIONS[kind], *pair) for pair in itertools.pairwise(args)], ONE)
        if kind in _ANY_NUMBER:
            return _ANY_NUMBER[kind](args)
        if kind == libsbml.AST_FUNCTION_RATE_OF and node.getChild(0).getType() == libsbml.AST_NAME:
            return symbol(RATE_OF + node.getChild(0).getName().strip())
        known = {libsbml.AST_FUNCTION_DELAY: "delay", libsbml.AST_FUNCTION_RATE_OF: "rateOf"}
        raise InputError(f"the function {known.get(kind) or node.getName()!r} cannot be simulated")

    def _call(self, function: str, args: list[Expr]) -> Expr:
        if function not in self._definitions:
            raise InputError(f"the function {function!r} is not defined")
        definition = self._definitions[function]
        formal = [definition.getArgument(i).getName() for i in range(definition.getNumArguments())]
        if len(formal) != len(args):
            raise InputError(f"the function {function!r} takes {len(formal)} arguments, not {len(args)}")

        def argument(label: str) -> Expr:
            if label not in formal:
                raise InputError(f"the function {function!r} uses {label!r}, which is not one of its arguments")
            return name(f"#{label}")

        if function not in self._bodies:
            if sum(body is None for body in self._bodies.values()) > 100:
                raise InputError("function definitions are nested more than 100 deep")
            self._bodies[function] = None
            self._bodies[function] = self.convert(definition.getBody(), argument)
        if (body := self._bodies[function]) is None:
            raise InputError(f"the function {function!r} calls itself")
        return substitute(body, {f"#{label}": arg for label, arg in zip(formal, args, strict=True)})
