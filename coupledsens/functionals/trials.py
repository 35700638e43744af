"""How an output of one path varies from trial to trial."""

from __future__ import annotations

import math
import re
from collections.abc import Callable

import numpy as np

from ..errors import InputError
from ..model.description import Model
from ..model.evaluate import Floats, tabulate
from ..model.expression import name, walk
from ..model.operations import COMPARISONS
from ..model.parser import parse, plain
from ..model.system import System
from .base import Functional
from .paths import Paths

# Each is the variance to one power times the mean to another.
SPREADS = {"variance": (1.0, 0), "sd": (0.5, 0), "cv": (0.5, -1), "fano": (1.0, -1)}


class OverTrials(Functional):
    def __init__(self, label: str, parts: tuple[Functional, ...]) -> None:
        for part in (part for part in parts if part._is_pooled):
            raise InputError(f"{label} needs an output of one path, and {part.name} is pooled over paths")
        self.name, self._own = label, tuple(inner for part in parts for inner in part._parts)
        self.uses_spikes = any(part.uses_spikes for part in parts)  # type: ignore[misc]
        self.remedy = parts[0].remedy  # type: ignore[misc]

    @property
    def _parts(self) -> tuple[Functional, ...]:
        return self._own

    def _reads(self, system: System) -> set[str]:
        return {label for part in self._own for label in part._reads(system)}

    def _identity(self) -> str:
        return " ".join([self.name, *(part._identity() for part in self._own)])


class Spread(OverTrials):
    """The variance, standard deviation, coefficient of variation or Fano factor of an output, over trials."""

    def __init__(self, kind: str, output: Functional) -> None:
        super().__init__(f"{kind}({output.name})", (output,))
        self.kind, self.output, self._variance_power = kind, output, SPREADS[kind][0]

    def values(self, paths: Paths) -> Floats:
        return np.reshape(self.output.values(paths), (-1, 1)) ** np.array([1.0, 2.0])

    def combine(self, means: Floats) -> float:
        return self._tangent(means, math.inf)[0]

    def _tangent(self, means: Floats, count: float) -> tuple[float, Floats]:
        (mean, square), (power, mean_power) = means, SPREADS[self.kind]
        variance = square - mean**2
        if abs(variance) <= 1e-14 * square:  # rounding
            return float(0.0 * mean**mean_power), np.zeros(2)
        value = float((variance / (1 - 1 / count)) ** power * mean**mean_power)
        by_mean = mean_power / mean if mean_power else 0.0
        return value, value * np.array([by_mean - 2 * power * mean / variance, power / variance])

    def unit(self, model: Model) -> str:
        unit = self.output.unit(model)
        squared = unit and (f"{unit}^2" if unit.isalpha() else f"({unit})^2")
        return {"variance": squared, "cv": ""}.get(self.kind, unit)


class Probability(OverTrials):
    """The share of trials in which a condition on outputs holds, such as `spike_count > 0`."""

    _is_yes_or_no = True

    def __init__(self, condition: str, names: str, output_of: Callable[[str], Functional]) -> None:
        """`names` is a pattern for the names of outputs."""
        text, self._outputs = plain(condition), dict[str, Functional]()
        while found := re.search(rf"(?<![\w`#@])(?:{names})(?![\w`])", text):
            end, label = _end_of_call(text, found.end()), f"#{len(self._outputs)}"
            self._outputs[label] = output_of(text[found.start() : end])
            text = f"{text[: found.start()]}`{label}`{text[end:]}"
        self._condition = parse(text)
        if not self._outputs or self._condition.op not in (*COMPARISONS, "and", "or", "not"):
            raise InputError(
                f"probability({condition}) must compare an output, as in spike_count > 0 or final(X) >= 10"
            )
        super().__init__(f"probability({condition.strip()})", tuple(self._outputs.values()))

    def _reads(self, system: System) -> set[str]:
        parameters = self._condition.names - self._outputs.keys()
        for label in sorted(parameters - set(system.parameters)):
            raise InputError(f"{label} is neither an output nor a parameter; for a variable, write final({label})")
        return super()._reads(system) | parameters

    def values(self, paths: Paths) -> Floats:
        found = {label: np.ravel(output.values(paths)) for label, output in self._outputs.items()}
        end, shape = paths._end, paths.spike_count.shape
        late = [label for label, output in self._outputs.items() if output._is_a_time]
        # A time that has not come yet decides a comparison if just after the end and never give the same answer.
        soon, never = (
            {**paths.parameters, **found, **{label: np.nan_to_num(found[label], nan=time) for label in late}}
            for time in (np.nextafter(end, math.inf), math.inf)
        )
        tests = [node for node in walk([self._condition]) if node.op in COMPARISONS]
        agree = (tabulate(tests, soon, shape) == tabulate(tests, never, shape)).all(axis=1)
        defined = ~np.isnan(tabulate(map(name, found), soon, shape)).any(axis=1)
        return np.where(agree & defined, tabulate([self._condition], soon, shape)[:, 0], np.nan)


def _end_of_call(text: str, start: int) -> int:
    """Past the bracket that closes one which opens at `start`; or `start`, if none opens there."""
    depth = 0
    for end, character in enumerate(text[start:], start) if text[start:].lstrip().startswith("(") else ():
        depth += (character == "(") - (character == ")")
        if character == ")" and not depth:
            return end + 1
    return start
