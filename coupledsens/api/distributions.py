"""SciPy's distributions, by name or as objects, as the laws of parameters."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..digest import digest
from ..errors import InputError, unknown
from ..estimators.laws import Law, on_grain
from ..model.schema import as_number

_TAILS = np.geomspace(1e-9, 1e-3, 7)
_LEVELS = np.concatenate([_TAILS, np.arange(1, 512) / 512, 1 - _TAILS])  # at which a nameless law is told from others


def written(*parts: str | float) -> str:
    """With all the digits that it takes to read the numbers back."""
    return ":".join(part if isinstance(part, str) else repr(float(part)).removesuffix(".0") for part in parts)


def is_distribution(given: Any) -> bool:
    return any(hasattr(given, method) for method in ("ppf", "icdf", "rvs"))


def _families() -> dict[str, Any]:
    from scipy import stats

    kinds = stats.rv_continuous | stats.rv_discrete
    return {name: own for name, own in vars(stats).items() if isinstance(own, kinds)} | {"normal": stats.norm}


def _arguments(family: Any) -> tuple[list[str], dict[str, float]]:
    """The names of its shapes, and the defaults of what follows them. A discrete law has no scale."""
    return re.findall(r"\w+", family.shapes or ""), {"loc": 0.0} | ({} if hasattr(family, "pmf") else {"scale": 1.0})


def named_law(name: str, texts: Sequence[Any], origin: float, grain: float) -> Law:
    if (family := _families().get(name := name.lower())) is None:
        raise unknown("distribution", name, _families())
    (shapes, defaults), numbers = _arguments(family), [as_number(text) for text in texts]
    form = ":".join([name, *shapes, *defaults]) + ", with the arguments of scipy.stats." + name
    if name == "normal":
        form = "normal:MEAN:SD, with an SD above 0"
    if not (2 if name == "normal" else max(len(shapes), 1)) <= len(numbers) <= len(shapes) + len(defaults):
        raise InputError(f"write {form}")
    numbers += list(defaults.values())[len(numbers) - len(shapes) :]
    text = written("normal" if name == "norm" else name, *numbers)
    try:
        with np.errstate(all="ignore"):
            frozen = family(*numbers)
            is_valid = not np.isnan(frozen.support()).any()
    except (TypeError, ValueError, IndexError):
        is_valid = False
    if not is_valid:
        raise InputError(f"{text} is not a distribution; write {form}")
    return _law(text, frozen, origin, grain)


def law_of(given: Any, origin: float, grain: float) -> Law:
    """Under the text that gives the same law, if there is one."""
    from scipy import stats

    if any(given is family for family in _families().values()) or isinstance(given, type):
        raise InputError("give the distribution its arguments, as in scipy.stats.norm(8, 1)")
    if not hasattr(given, "ppf") and not hasattr(given, "icdf"):
        raise InputError("it must be the distribution of one number, with a method `ppf` or `icdf`")
    family = getattr(given, "dist", given)
    name, numbers = getattr(family, "name", ""), list[Any]()
    if family is not given and type(family) is type(stock := _families().get(name)):
        shapes, defaults = _arguments(stock)
        arguments = defaults | dict(zip([*shapes, *defaults], given.args, strict=False)) | given.kwds
        numbers = [arguments[label] for label in (*shapes, *defaults)]
    elif type(given) is getattr(stats, "Normal", None):
        name, numbers = "normal", [given.mu, given.sigma]
    if numbers and not any(map(np.ndim, numbers)) and np.isfinite(numbers).all():
        return named_law(name, numbers, origin, grain)
    try:
        if np.ndim(median := _quantiles(given)(0.5)):
            raise ValueError("it holds several distributions")
        if np.isnan(median):
            raise ValueError("its arguments are not valid")
        values = _quantiles(given)(_LEVELS)
    except (TypeError, ValueError) as error:
        raise InputError(f"it must be the distribution of one number: {error}") from None
    shares = given.cdf(values) if hasattr(given, "cdf") else ()  # the quantiles of a discrete law hide small changes
    mark = digest([f"{value:.10g}" for value in (*values, *shares)])[:12]
    return _law(f"{type(family).__name__} #{mark}", given, origin, grain)


def _quantiles(given: Any) -> Any:
    return given.ppf if hasattr(given, "ppf") else given.icdf


def _law(text: str, given: Any, origin: float, grain: float) -> Law:
    bounds = given.support() if hasattr(given, "support") else _quantiles(given)(np.array([0.0, 1.0]))
    low, high = map(float, on_grain(np.array(bounds, dtype=float), origin, grain))
    law = Law(text, low, high, grain, origin, _quantiles(given))
    least, most = law.values(np.array([1e-6, 1 - 1e-6]))
    if least == most:
        raise InputError(f"it is empty: {text} gives only {least:g}" + ", as counts are whole" * bool(grain))
    return law
