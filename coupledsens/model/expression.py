"""Expression trees. Equal trees are one object, so shared subexpressions are found by identity."""

from __future__ import annotations

import math
import operator
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import TypeVar

T = TypeVar("T")

_FOLDED: dict[str, Callable[[float, float], float]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
}
_FOLDED |= {"and": lambda a, b: a != 0 and b != 0, "or": lambda a, b: a != 0 or b != 0}


class Expr:
    """A number, a name, or an operation on other expressions. Build with `number`, `name` and `apply`."""

    __slots__ = ("__weakref__", "args", "name", "names", "op", "value")

    def __init__(self, op: str, args: tuple[Expr, ...], value: float, name: str) -> None:
        self.op, self.args, self.value, self.name = op, args, value, name
        self.names: frozenset[str] = frozenset([name] if name else []).union(*(arg.names for arg in args))

    def __add__(self, other: Expr) -> Expr:
        return apply("add", self, other)

    def __sub__(self, other: Expr) -> Expr:
        return apply("sub", self, other)

    def __mul__(self, other: Expr) -> Expr:
        return apply("mul", self, other)

    def __truediv__(self, other: Expr) -> Expr:
        return apply("div", self, other)

    def __neg__(self) -> Expr:
        return apply("neg", self)


_known: weakref.WeakValueDictionary[object, Expr] = weakref.WeakValueDictionary()
_lock = threading.Lock()


def _intern(op: str, args: tuple[Expr, ...] = (), value: float = 0.0, text: str = "") -> Expr:
    with _lock:
        key = (op, args, value, text)
        found = _known.get(key)
        if found is None:
            found = _known[key] = Expr(op, args, value, text)
        return found


def number(value: float) -> Expr:
    return _intern("number", value=float(value) + 0.0)


def name(text: str) -> Expr:
    return _intern("name", text=text)


ZERO, ONE, TIME = number(0), number(1), name("t")


def apply(op: str, *args: Expr) -> Expr:
    """`op(*args)`, with arithmetic on plain numbers done and neutral terms left out."""
    first, last = args[0], args[-1]
    if op == "neg" and first.op == "number":
        return number(-first.value)
    if op == "not" and first.op == "number":
        return number(first is ZERO)
    if op in _FOLDED and first.op == last.op == "number" and (op != "div" or last is not ZERO):
        value = _FOLDED[op](first.value, last.value)
        if math.isfinite(value):
            return number(value)
    if op == "where" and (first.op == "number" or args[1] is last is ZERO):
        return args[1] if first.value else last
    if (op in ("add", "sub") and last is ZERO) or (op in ("mul", "div", "pow") and last is ONE):
        return first
    if (op == "add" and first is ZERO) or (op == "mul" and first is ONE):
        return last
    if (op == "mul" and ZERO in args) or (op == "div" and first is ZERO and last is not ZERO):
        return ZERO
    return _intern(op, args)


def total(terms: Iterable[Expr]) -> Expr:
    return sum(terms, start=ZERO)


def product(factors: Iterable[Expr]) -> Expr:
    result = ONE
    for factor in factors:
        result = result * factor
    return result


def walk(roots: Iterable[Expr], is_leaf: Callable[[Expr], bool] = lambda _: False) -> Iterator[Expr]:
    """Each distinct node once, arguments first. There is no recursion, so depth is no limit."""
    seen: set[Expr] = set()
    stack = [(root, False) for root in reversed(list(roots))]
    while stack:
        node, expanded = stack.pop()
        if expanded:
            yield node
        elif node not in seen:
            seen.add(node)
            stack.append((node, True))
            if not is_leaf(node):
                stack.extend((arg, False) for arg in reversed(node.args))


def fold(roots: Iterable[Expr], combine: Callable[[Expr, list[T]], T]) -> list[T]:
    """Compute a value for each root from the values of its arguments, bottom up."""
    roots = list(roots)
    values: dict[Expr, T] = {}
    for node in walk(roots):
        values[node] = combine(node, [values[arg] for arg in node.args])
    return [values[root] for root in roots]


def substitute(expression: Expr, replacements: Mapping[str, Expr]) -> Expr:
    def rebuild(node: Expr, args: list[Expr]) -> Expr:
        return apply(node.op, *args) if args else replacements.get(node.name, node)

    return fold([expression], rebuild)[0]


def replaced(roots: Iterable[Expr], parts: Mapping[Expr, Expr]) -> list[Expr]:
    """With whole parts replaced, the largest first."""
    roots, found = list(roots), dict(parts)
    for node in walk(roots, parts.__contains__):
        if node not in found:
            found[node] = apply(node.op, *(found[arg] for arg in node.args)) if node.args else node
    return [found[root] for root in roots]
