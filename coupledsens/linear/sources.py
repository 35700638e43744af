"""A model's mean, and the variance that each source of noise adds to an output in a unit of time."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ..errors import InputError
from ..model.description import Model, section, system_of
from ..model.expression import ONE, ZERO, Expr, apply, name, number
from ..model.parser import quoted
from ..model.schema import Document
from ..model.synapses import COUNT, mean_rate, target_of
from ..model.system import System, macroscopic, own_reactions


class Term(NamedTuple):
    """A jump that comes at this rate, and moves the output by `effect`."""

    source: str
    rate: Expr
    effect: Expr
    other: Expr | None = None  # for a cross term: what it does through other synapses


def adjoint(label: str) -> Expr:
    """The name of the output's derivative in a variable."""
    return name(f"#a {label}")


def pairwise(terms: Sequence[Expr]) -> Expr:
    """Their sum. Each partial sum holds all of its names, so a long chain would fill the memory."""
    half = len(terms) // 2
    return pairwise(terms[:half]) + pairwise(terms[half:]) if half else terms[0] if terms else ZERO


class Sources:
    def __init__(self, model: Model) -> None:
        self._inputs, self._synapses = section(model, "inputs"), section(model, "synapses")
        fresh = system_of(model).inputs.fresh
        self.noises = {label: self._inputs[label] for label in fresh if "sd" in self._inputs.get(label, {})}
        self._fresh, self.mean = fresh, _averaged(model, fresh)
        system = system_of(self.mean)
        self._rates = {label: mean_rate(own, self._inputs, fresh) for label, own in self._synapses.items()}
        for problem in self._problems(system):
            raise InputError(f"the linear-noise method cannot serve {problem}; use --method stepped")
        kinds = system.cable.kinds if system.cable else [system]
        inside = [channel.name for kind in kinds for channel in kind.channels if channel.stochastic]
        inside += [reaction.name for kind in kinds for reaction in own_reactions(kind)]
        self.names = list(dict.fromkeys([*inside, *fresh]))
        self.notes = [
            f"the noise {label} is held between samples, and counts as a smooth one with the same slow fluctuations"
            for label, entry in self.noises.items()
            if "resolution" in entry
        ]

    def _problems(self, system: System) -> Iterator[str]:
        for own in system.inputs.synapses:
            if own.has_no_mean or own.draws_release:
                yield f"synapses.{own.name}, whose random events have no formula for their mean, and are not `frozen`"
            for source in system.inputs.sources_of(own):
                for label in source.rate.names & self.noises.keys() if source.rate else ():
                    yield f"the frozen train {source.name}, whose rate follows the random input {label}"
        for first, second in self._pairs():
            ends = (self._synapses[first], self._synapses[second])
            if any(ends[0].get(key) != ends[1].get(key) for key in ("site", "region", "sites", "delay")):
                yield f"{first} and {second}, which hear one random input in different places or with unequal delays"

    def _pairs(self) -> list[tuple[str, str]]:
        heard = {label: self._synapses[label]["input"] for label, rate in self._rates.items() if rate}
        return [(a, b) for a in heard for b in heard if a < b and heard[a] == heard[b]]

    def terms(self, kind: System) -> Iterator[Term]:
        """In one kind of compartment, without the `noises`, which all compartments share."""
        owners = [reaction.name for reaction in own_reactions(kind)]
        owners += [channel.name for channel in kind.channels if channel.stochastic for _ in channel.transitions]
        for owner, reaction in zip(owners, kind.reactions, strict=True):
            effects = [number(change) * adjoint(label) for label, change in reaction.change.items()]
            yield Term(owner, reaction.propensity, pairwise(effects))
        trains = {}
        for label, entry in self._synapses.items():
            if text := self._rates[label]:  # Campbell's theorem
                rate, count, chance = kind.resolve(text), kind.resolve(quoted(label + COUNT)), self._chance(label, kind)
                effect = kind.resolve(entry.get("weight", 1)) * adjoint(target_of(label, entry))
                trains[label] = rate, count, chance * effect
                yield Term(entry["input"], rate * count, chance * effect)
                if label in self._fresh or "frozen" in entry:
                    yield Term(
                        label if label in self._fresh else entry["input"],
                        rate * count * chance * (ONE - chance),
                        effect,
                    )
        for first, second in self._pairs():
            (rate, count, effect), (_, others, other) = trains[first], trains[second]
            yield Term(self._synapses[first]["input"], number(2) * rate * apply("min", count, others), effect, other)

    def _chance(self, label: str, kind: System) -> Expr:
        return kind.resolve(self._synapses[label].get("release_probability", 1))

    def variances(self, kind: System) -> list[Expr]:
        """By source; and last, what negative rates would add. For one of the `noises` it is the variance's root."""
        found, negative = defaultdict[str, list[Expr]](list), []
        for source, rate, effect, other in self.terms(kind):
            found[source].append(apply("max", rate, ZERO) * (effect * (other or effect)))
            negative += [apply("max", -rate, ZERO) * (effect * effect)] * (other is None)
        for label, entry in self.noises.items():
            diffusion = apply("sqrt", number(2) / kind.resolve(_memory(entry)))
            found[label].append(kind.resolve(entry["sd"]) * diffusion * adjoint(label))
        return [*(pairwise(found[label]) for label in self.names), pairwise(negative)]

    def releases(self, kind: System) -> Iterator[tuple[str, str, Expr]]:
        """For synapses that hear given events: the name, the target, and a kick's variance over its mean squared."""
        for label, entry in self._synapses.items():
            if label in self._fresh and not self._rates[label]:
                chance = self._chance(label, kind)
                yield label, target_of(label, entry), apply("where", chance, (ONE - chance) / chance, ZERO)


def _memory(entry: Document) -> str | float:
    """A noise that is held between samples counts as a smooth one with the same power at low frequencies."""
    time, held = entry["time_constant"], entry.get("resolution")
    return time if held is None else f"({held}) / 2 / where({time}, tanh(({held}) / 2 / ({time})), 1)"


def _averaged(model: Model, fresh: Sequence[str]) -> Model:
    """With the rate laws of large counts, and with each random input at its mean, to which a noise relaxes."""
    document = dict(model._document)
    if reactions := document.get("reactions"):
        document["reactions"] = [macroscopic(entry, list(document["species"])) for entry in reactions]
    for key, label in ((key, label) for key in ("inputs", "synapses") for label in fresh):
        if entry := document.get(key, {}).get(label):
            if key == "synapses" and "decay" not in entry:
                continue  # its chance is not a factor of its mean
            entry = {own: value for own, value in entry.items() if own != "resolution"} | {"stochastic": False}
            if "sd" in entry:
                entry |= {"initial": entry.get("initial", entry.get("mean", 0))}
                entry |= {"time_constant": _memory(document[key][label])}
            document[key] = document[key] | {label: entry}
    return model if document == model._document else Model(**document)
