"""Every operation that an expression may hold, and all that is known of it. A new function needs one row here."""

from __future__ import annotations

import functools
import importlib
import math
from collections.abc import Callable
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np


class Shape(Enum):
    """What bounds an operation over ranges of its arguments. `intervals.py` has a rule for each."""

    RISING = auto()  # in every argument
    FALLING = auto()
    RISING_FALLING = auto()  # in its first argument, and in its second
    FALLING_RISING = auto()
    VALLEY = auto()  # it falls until 0, and then rises
    WAVE = auto()  # it and its slope stay within 1
    PRODUCT = auto()
    QUOTIENT = auto()
    POWER = auto()
    EQUALITY = auto()
    LOGIC = auto()
    CHOICE = auto()
    UNKNOWN = auto()


class Break(Enum):
    """Where it does something abrupt. `breakpoints.py` has a rule for each."""

    NOWHERE = auto()
    FLIP = auto()  # wherever its value changes
    TIE = auto()  # where its arguments are equal
    TURN = auto()  # at each quarter of a turn
    ZERO = auto()  # where its first argument changes sign
    SWEEP = auto()  # while its argument is between -1 and 1


class Operation(NamedTuple):
    """In its formulas the arguments are a, b and c, their changes are da, db and dc, and its value is y."""

    value: Callable[..., Any]  # on NumPy's arrays
    code: str  # in a kernel; a function with no module in front is from `compiler/primitives.py`
    slope: str  # as an expression; empty if it is flat
    shape: Shape
    breaks: Break = Break.NOWHERE
    sign: str = ""  # in text; without one it is written as a function
    binds: int = 0  # how tightly its sign does

    @property
    def arity(self) -> int:
        return 1 + ("{b}" in self.code) + ("{c}" in self.code)


def _special(function: str, x: Any) -> Any:
    return getattr(importlib.import_module("scipy.special"), function)(x)  # SciPy is slow to import


def _exprel(x: Any) -> Any:
    return np.where(x == 0, 1.0, np.expm1(x) / x)


_EXPREL_SLOPE = "where(abs(a) < 1e-3, 1 / 2 + a * (1 / 3 + a / 8), (y * (a - 1) + 1) / a) * da"
_FACTORIAL_SLOPE = "(factorial(a + 1e-5) - factorial(a - 1e-5)) / 2e-5 * da"
_ERF_SLOPE = f"{2 / math.sqrt(math.pi)} * exp(-a * a) * da"
COMPARING, NEGATING, RAISING = 4, 7, 8  # how tightly those signs bind

_S, _B, _O = Shape, Break, Operation
OPERATIONS = {
    "or": _O(np.logical_or, "float(({a} != 0.0) | ({b} != 0.0))", "", _S.LOGIC, sign="or", binds=1),
    "and": _O(np.logical_and, "float(({a} != 0.0) & ({b} != 0.0))", "", _S.LOGIC, sign="and", binds=2),
    "not": _O(np.logical_not, "float({a} == 0.0)", "", _S.LOGIC, sign="not"),
    "lt": _O(np.less, "float({a} < {b})", "", _S.FALLING_RISING, _B.FLIP, "<", COMPARING),
    "le": _O(np.less_equal, "float({a} <= {b})", "", _S.FALLING_RISING, _B.FLIP, "<=", COMPARING),
    "gt": _O(np.greater, "float({a} > {b})", "", _S.RISING_FALLING, _B.FLIP, ">", COMPARING),
    "ge": _O(np.greater_equal, "float({a} >= {b})", "", _S.RISING_FALLING, _B.FLIP, ">=", COMPARING),
    "eq": _O(np.equal, "float({a} == {b})", "", _S.EQUALITY, _B.TIE, "==", COMPARING),
    "ne": _O(np.not_equal, "float({a} != {b})", "", _S.EQUALITY, _B.TIE, "!=", COMPARING),
    "add": _O(np.add, "{a} + {b}", "da + db", _S.RISING, sign="+", binds=5),
    "sub": _O(np.subtract, "{a} - {b}", "da - db", _S.RISING_FALLING, sign="-", binds=5),
    "mul": _O(np.multiply, "{a} * {b}", "da * b + a * db", _S.PRODUCT, sign="*", binds=6),
    "div": _O(np.divide, "{a} / {b}", "(da - y * db) / b", _S.QUOTIENT, sign="/", binds=6),
    "neg": _O(np.negative, "-{a}", "-1 * da", _S.FALLING, sign="-", binds=NEGATING),
    "pow": _O(np.power, "power({a}, {b})", "b * a^(b - 1) * da + y * log(a) * db", _S.POWER, _B.ZERO, "^", RAISING),
    "where": _O(np.where, "select({a} != 0.0, {b}, {c})", "where(a, db, dc)", _S.CHOICE),
    "min": _O(np.minimum, "minimum({a}, {b})", "where(a < b, da, db)", _S.RISING, _B.TIE),
    "max": _O(np.maximum, "maximum({a}, {b})", "where(a > b, da, db)", _S.RISING, _B.TIE),
    "abs": _O(np.abs, "abs({a})", "where(a < 0, -1, 1) * da", _S.VALLEY, _B.ZERO),
    "floor": _O(np.floor, "np.floor({a})", "", _S.RISING, _B.FLIP),
    "ceil": _O(np.ceil, "np.ceil({a})", "", _S.RISING, _B.FLIP),
    "sqrt": _O(np.sqrt, "math.sqrt({a})", "0.5 / y * da", _S.RISING),
    "exp": _O(np.exp, "exp({a})", "y * da", _S.RISING, _B.SWEEP),
    "expm1": _O(np.expm1, "math.expm1({a})", "(y + 1) * da", _S.RISING, _B.SWEEP),
    "exprel": _O(_exprel, "exprel({a})", _EXPREL_SLOPE, _S.RISING, _B.SWEEP),
    "log": _O(np.log, "log({a})", "1 / a * da", _S.RISING),
    "log1p": _O(np.log1p, "math.log1p({a})", "1 / (1 + a) * da", _S.RISING),
    "log2": _O(np.log2, "math.log2({a})", f"{1 / math.log(2)} / a * da", _S.RISING),
    "log10": _O(np.log10, "math.log10({a})", f"{1 / math.log(10)} / a * da", _S.RISING),
    "sin": _O(np.sin, "math.sin({a})", "cos(a) * da", _S.WAVE, _B.TURN),
    "cos": _O(np.cos, "math.cos({a})", "-sin(a) * da", _S.WAVE, _B.TURN),
    "tan": _O(np.tan, "math.tan({a})", "(1 + y * y) * da", _S.UNKNOWN, _B.TURN),
    "asin": _O(np.arcsin, "math.asin({a})", "1 / sqrt(1 - a * a) * da", _S.RISING),
    "acos": _O(np.arccos, "math.acos({a})", "-1 / sqrt(1 - a * a) * da", _S.FALLING),
    "atan": _O(np.arctan, "math.atan({a})", "1 / (1 + a * a) * da", _S.RISING, _B.SWEEP),
    "sinh": _O(np.sinh, "math.sinh({a})", "cosh(a) * da", _S.RISING, _B.SWEEP),
    "cosh": _O(np.cosh, "cosh({a})", "sinh(a) * da", _S.VALLEY, _B.SWEEP),
    "tanh": _O(np.tanh, "tanh({a})", "(1 - y * y) * da", _S.RISING, _B.SWEEP),
    "asinh": _O(np.arcsinh, "math.asinh({a})", "1 / sqrt(a * a + 1) * da", _S.RISING),
    "acosh": _O(np.arccosh, "math.acosh({a})", "1 / sqrt(a * a - 1) * da", _S.RISING),
    "atanh": _O(np.arctanh, "math.atanh({a})", "1 / (1 - a * a) * da", _S.RISING),
    "erf": _O(functools.partial(_special, "erf"), "math.erf({a})", _ERF_SLOPE, _S.RISING, _B.SWEEP),
    "factorial": _O(lambda x: _special("gamma", x + 1.0), "math.gamma({a} + 1.0)", _FACTORIAL_SLOPE, _S.UNKNOWN),
}
COMPARISONS = frozenset(op for op, operation in OPERATIONS.items() if operation.binds == COMPARING)
