"""Text to expression trees, against a whitelist. Nothing is ever evaluated as Python."""

from __future__ import annotations

import functools
import math
import re
import unicodedata
from collections.abc import Callable, Mapping

from ..errors import InputError, unknown
from .expression import Expr, apply, name, number
from .operations import COMPARING, NEGATING, OPERATIONS

Macros = Mapping[str, Callable[[Expr], Expr]]

MAX_LENGTH = 100_000
MAX_NESTING = 150

_SHORTHANDS = {"ln": 1, "sign": 1, "round": 1, "mod": 2, "pow": 2, "pulse": 3, "min": -1, "max": -1}  # -1: two or more
ARITY = {op: operation.arity for op, operation in OPERATIONS.items() if not operation.sign} | _SHORTHANDS
_INFIX = {own.sign: (own.binds, op) for op, own in OPERATIONS.items() if own.sign and own.arity == 2}
_INFIX |= {"||": _INFIX["or"], "&&": _INFIX["and"], "**": _INFIX["^"], "%": (_INFIX["/"][0], "mod")}
_WORD = r"[^\W\d]\w*(?:@\w+)?"  # V@tip is V at a site of a cell
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    rf"|(?P<name>{_WORD}|`[^`]+`)"
    r"|(?P<sign>\*\*|<=|>=|==|!=|&&|\|\||[-+*/%^<>(),])"
    r"|(?P<other>\S)"
)
_TYPOGRAPHY = str.maketrans(
    dict.fromkeys("−–‐‑", "-") | dict.fromkeys("×·⋅∗", "*") | {"≤": "<=", "≥": ">=", "≠": "!=", "→": "->"}
)


def plain(text: str) -> str:
    """Text with the signs of a typeset paper replaced by those of a keyboard."""
    return unicodedata.normalize("NFC", text).translate(_TYPOGRAPHY)


def quoted(identifier: str) -> str:
    """A name as an expression must spell it."""
    bare = re.fullmatch(_WORD, identifier) and identifier not in ("and", "or", "not")
    return identifier if bare else f"`{identifier}`"


def parse(source: str | float, macros: Macros | None = None, left_to_right: bool = False) -> Expr:
    """For other formats' dialects: `macros` are further functions; `left_to_right` is for powers, `and` and `or`."""
    if isinstance(source, bool) or not isinstance(source, str | int | float):
        raise InputError(f"expected a number or an expression in quotes, not {source!r}")
    if not isinstance(source, str):
        return _finite(source)
    if len(source) > MAX_LENGTH:
        raise InputError(f"the expression has {len(source):,} characters; the limit is {MAX_LENGTH:,}")
    return _Parser(plain(source), macros or {}, left_to_right).whole()


def _finite(value: str | float) -> Expr:
    if not math.isfinite(float(str(value))):
        raise InputError(f"{value} is not a finite number")
    return number(float(value))


class _Parser:
    """Precedence climbing. Powers bind tighter than a leading minus, and group to the right."""

    def __init__(self, text: str, macros: Macros, left_to_right: bool) -> None:
        self.text, self.macros, self.left_to_right = text, macros, left_to_right
        self.infix = _INFIX | {"and": (1, "and")} if left_to_right else _INFIX
        self.tokens = [(match.lastgroup, match.group(), match.start()) for match in _TOKEN.finditer(text)]
        self.tokens.append(("end", "", len(text)))
        self.position = self.depth = 0

    def whole(self) -> Expr:
        result = self.expression()
        if self.next:
            raise self.unexpected("an operator")
        return result

    @property
    def next(self) -> str:
        return self.tokens[self.position][1]

    def take(self, text: str) -> bool:
        found = self.next == text
        self.position += found
        return found

    def unexpected(self, wanted: str) -> InputError:
        _, text, column = self.tokens[self.position]
        excerpt = self.text[max(0, column - 60) : column + 40]
        found = f"{text!r} at character {column + 1}" if text else "the end"
        return InputError(f"expected {wanted} but found {found} of {excerpt!r}")

    def expression(self, weakest: int = 0) -> Expr:
        self.depth += 1
        if self.depth > MAX_NESTING:
            raise InputError(f"the expression is nested more than {MAX_NESTING} deep")
        left, compared = self.operand(), None
        while self.next in self.infix and self.infix[self.next][0] >= weakest:
            strength, op = self.infix[self.next]
            self.position += 1
            right = self.expression(NEGATING if op == "pow" and not self.left_to_right else strength + 1)
            if strength == COMPARING and compared is not None:  # a < b < c, as in mathematics
                left = apply("and", left, apply(op, compared, right))
            else:
                left = _call(op, [left, right])
            compared = right if strength == COMPARING else None
        self.depth -= 1
        return left

    def operand(self) -> Expr:
        if self.take("-"):
            return -self.expression(NEGATING)
        if self.take("+"):
            return self.expression(NEGATING)
        if self.take("not"):
            return apply("not", self.expression(COMPARING))
        if self.take("("):
            return self.closed(self.expression())
        kind, text, _ = self.tokens[self.position]
        if kind not in ("number", "name") or text in _INFIX:
            raise self.unexpected("a number, a name or '('")
        self.position += 1
        if kind == "number":
            return _finite(text)
        return self.call(text) if self.take("(") else name(text.strip("`"))

    def closed(self, inside: Expr) -> Expr:
        if not self.take(")"):
            raise self.unexpected("')'")
        return inside

    def call(self, function: str) -> Expr:
        if function in self.macros:
            return self.closed(self.macros[function](self.expression()))
        if function not in ARITY:
            raise unknown("function", function, ARITY)
        args = [self.expression()]
        while self.take(","):
            args.append(self.expression())
        wanted = ARITY[function]
        if len(args) != wanted and not (wanted < 0 and len(args) > 1):
            count = {-1: "two or more arguments", 1: "one argument"}.get(wanted, f"{wanted} arguments")
            raise InputError(f"{function}() takes {count}, not {len(args)}")
        return self.closed(_call(function, args))


def _call(op: str, args: list[Expr]) -> Expr:
    """Spell conveniences in terms of the few operations that the rest of the package knows."""
    if op == "pulse":
        return apply("and", apply("ge", args[0], args[1]), apply("lt", args[0], args[2]))
    if op == "mod":
        return args[0] - args[1] * apply("floor", args[0] / args[1])
    if op == "round":
        return apply("floor", args[0] + number(0.5))
    if op == "sign":
        return apply("gt", args[0], number(0)) - apply("lt", args[0], number(0))
    if op in ("min", "max"):
        return functools.reduce(lambda left, right: apply(op, left, right), args)
    return apply("log" if op == "ln" else op, *args)
