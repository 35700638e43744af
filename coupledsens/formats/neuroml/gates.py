"""An ion channel's gates and kinetic schemes, as a channel of the model."""

from __future__ import annotations

import functools
import itertools
import math
from collections import Counter
from typing import NamedTuple

from ...errors import InputError, unknown
from ...model.algebra import affine, identical
from ...model.channels import MAX_STATES
from ...model.expression import ONE, Expr, apply, name, number, product, total
from ...model.printer import unparse
from ...model.schema import Document
from ..xmltree import Element
from .builder import Builder
from .components import Component, Context, stateless
from .library import DESCRIPTIVE, kind_of, refuse_others

_CHANNELS = ("ionChannel", "ionChannelHH", "ionChannelKS", "ionChannelPassive", "ionChannelVShift")
_PARTS = {
    "gateHHrates": ("forwardRate", "reverseRate"),
    "gateHHratesTau": ("forwardRate", "reverseRate", "timeCourse"),
    "gateHHratesInf": ("forwardRate", "reverseRate", "steadyState"),
    "gateHHratesTauInf": ("forwardRate", "reverseRate", "timeCourse", "steadyState"),
    "gateHHtauInf": ("timeCourse", "steadyState"),
    "subGate": ("timeCourse", "steadyState"),
}


class _Scheme(NamedTuple):
    """A gate, of which the channel has `instances`; it conducts if all are open."""

    label: str
    instances: int
    states: list[str]
    open: list[str]
    transitions: list[tuple[str, str, Expr]]
    as_gate: Document | None  # the same as a Hodgkin-Huxley gate


def add_channel(builder: Builder, channel: Element, label: str, context: Context) -> tuple[Expr, Document | None]:
    """The factor that the kinetic gates' open fraction must be multiplied by, and their channel entry."""
    if kind_of(channel) not in _CHANNELS:
        raise InputError(f"{channel}: a channel of type {kind_of(channel)!r} cannot be simulated")
    factors, schemes = [], []
    for child in channel.children:
        if "conductancescaling" in child.tag.lower() and kind_of(channel) == "ionChannelKS":
            builder.sections["notes"].append(
                f"as in the standard, the kinetic scheme {label} takes no conductance scaling"
            )
        elif "conductancescaling" in child.tag.lower():
            factors.append(stateless(builder, child, context, "factor"))
        elif child.tag not in DESCRIPTIVE:
            if kind_of(channel) == "ionChannelPassive":
                raise InputError(f"{child}: a passive channel cannot have gates")
            gate = _gate(builder, child, label, context)
            if isinstance(gate, _Scheme):
                schemes.append(gate)
            else:
                factors.append(gate)
    if len({scheme.label for scheme in schemes}) < len(schemes):
        raise InputError(f"{channel} has two gates with one id")
    if not schemes:
        return product(factors), None
    if all(scheme.as_gate for scheme in schemes):
        return product(factors), {"gates": {scheme.label: scheme.as_gate for scheme in schemes}}
    return product(factors), _joint_scheme(channel, schemes)


def _gate(builder: Builder, gate: Element, channel: str, context: Context) -> _Scheme | Expr:
    """A gate with kinetics, or the conductance factor of one that is not random."""
    instances = builder.library.quantity(gate, "instances", "none")
    if instances % 1 or instances < 1:
        raise InputError(f"{gate}: instances must be a whole number of at least 1")
    component = Component(builder, gate, {**context, "instances": number(instances)})
    kind = component.definition.standard
    if not kind:
        return _custom_gate(component, int(instances))
    scale = product(stateless(builder, q10, context, "q10") for q10 in gate.all("q10Settings"))
    context = {**context, "rateScale": scale}
    if kind == "gateKS":
        return _kinetic_scheme(builder, gate, int(instances), context)
    if kind in _PARTS:
        return _two_states(gate["id"], int(instances), _kinetics(builder, gate, kind, scale, context))
    if kind == "gateHHInstantaneous":
        refuse_others(gate, "steadyState")
        return apply("pow", stateless(builder, gate.one("steadyState"), context, "x"), number(instances))
    if kind != "gateFractional":
        raise InputError(f"{gate}: a gate of type {kind!r} cannot be simulated")
    refuse_others(gate, "q10Settings", "subGate")
    parts = []
    for part in gate.all("subGate"):
        label, rates = (
            builder.fresh(f"{channel}_{gate['id']}_{part['id']}"),
            _kinetics(builder, part, "subGate", scale, context),
        )
        builder.variable(label, rates["steady_state"], (rates["steady_state"] - name(label)) / rates["time_constant"])
        parts.append(number(builder.library.quantity(part, "fractionalConductance", "none")) * name(label))
    builder.sections["notes"].append(
        f"the fractional gate {gate['id']!r} of {channel} has no single-channel scheme, so it adds no noise"
    )
    return apply("pow", total(parts), number(instances))


def _kinetics(builder: Builder, gate: Element, kind: str, scale: Expr, context: Context) -> dict[str, Expr]:
    parts = _PARTS[kind]
    refuse_others(gate, *parts, *["q10Settings"] * (kind != "subGate"))
    if "forwardRate" in parts:
        forward, reverse = (functools.partial(stateless, builder, gate.one(tag), exposure="r") for tag in parts[:2])
        alpha = forward({**context, "beta": lambda: reverse(context)})
        beta = reverse({**context, "alpha": alpha})
        if len(parts) == 2:
            return {"opening": scale * alpha, "closing": scale * beta}
        context = {**context, "alpha": alpha, "beta": beta}
    steady = (
        stateless(builder, gate.one("steadyState"), context, "x") if "steadyState" in parts else alpha / (alpha + beta)
    )
    tau = stateless(builder, gate.one("timeCourse"), context, "t") if "timeCourse" in parts else ONE / (alpha + beta)
    return {"steady_state": steady, "time_constant": tau / scale}


def _two_states(label: str, instances: int, rates: dict[str, Expr]) -> _Scheme:
    opening = rates.get("opening") or rates["steady_state"] / rates["time_constant"]
    closing = rates.get("closing") or (ONE - rates["steady_state"]) / rates["time_constant"]
    entry = {"power": instances} | {key: unparse(rate) for key, rate in rates.items()}
    return _Scheme(label, instances, ["c", "o"], ["o"], [("c", "o", opening), ("o", "c", closing)], entry)


def _custom_gate(component: Component, instances: int) -> _Scheme | Expr:
    """It is instantaneous, or its one variable relaxes from its steady state as in any other gate."""
    factor, definition = component.exposure("fcond"), component.definition
    if not component.states:
        return factor
    label, state = next(iter(component.states.items()))
    line = affine(component.formula(definition.derivatives.get(label, "0"), label, rate=True), [state])
    plain = (
        len(component.states) == 1 and not definition.conditions and factor is apply("pow", state, number(instances))
    )
    if not (
        plain
        and line
        and line.slopes
        and identical(-line.slopes[state] * component.formula(definition.starts[label], label), line.constant)
    ):
        raise InputError(
            f"{component.element}: the dynamics of type {kind_of(component.element)!r} are not those of a "
            "two-state gate"
        )
    return _two_states(
        component.element["id"], instances, {"opening": line.constant, "closing": -line.slopes[state] - line.constant}
    )


def _kinetic_scheme(builder: Builder, gate: Element, instances: int, context: Context) -> _Scheme:
    """As in the standard, Q10 reaches a transition only if its rate asks for `rateScale`."""
    states = [state["id"] for state in gate.all("closedState", "openState")]
    transitions = []
    for step in gate.children:
        if step.tag in ("closedState", "openState", "q10Settings", *DESCRIPTIVE):
            continue
        for end in {step.get("from"), step.get("to")} - set(states):
            raise InputError(f"{step}: {unknown('state', end, states)}")
        there, back = (step["from"], step["to"]), (step["to"], step["from"])
        if step.tag in ("forwardTransition", "reverseTransition"):
            rate = stateless(builder, step.one("rate"), context, "r")
            transitions.append((*(there if step.tag == "forwardTransition" else back), rate))
        elif step.tag == "tauInfTransition":
            steady, tau = (
                stateless(builder, step.one("steadyState"), context, "x"),
                stateless(builder, step.one("timeCourse"), context, "t"),
            )
            transitions += [(*there, steady / tau), (*back, (ONE - steady) / tau)]
        else:
            transitions += [
                (*there, stateless(builder, step, context, "rf")),
                (*back, stateless(builder, step, context, "rr")),
            ]
    return _Scheme(gate["id"], instances, states, [state["id"] for state in gate.all("openState")], transitions, None)


def _joint_scheme(channel: Element, gates: list[_Scheme]) -> Document:
    """A state says how many instances of each gate are in each of that gate's states."""
    size = math.prod(math.comb(len(gate.states) + gate.instances - 1, gate.instances) for gate in gates)
    if size > MAX_STATES:
        raise InputError(f"{channel} has {size:,} states; the limit is {MAX_STATES:,}")
    states = list(itertools.product(*(itertools.combinations_with_replacement(g.states, g.instances) for g in gates)))

    def label(state: tuple[tuple[str, ...], ...]) -> str:
        return "_".join(gate.label * (len(gates) > 1) + "_".join(own) for gate, own in zip(gates, state, strict=True))

    transitions = []
    for state, (axis, gate) in itertools.product(states, enumerate(gates)):
        for source, target, rate in gate.transitions:
            if count := state[axis].count(source):
                moved = Counter(state[axis]) + Counter([target]) - Counter([source])
                after = (*state[:axis], tuple(sorted(moved.elements(), key=gate.states.index)), *state[axis + 1 :])
                transitions.append({"from": label(state), "to": label(after), "rate": unparse(number(count) * rate)})
    conducting = [
        state for state in states if all(set(own) <= set(gate.open) for gate, own in zip(gates, state, strict=True))
    ]
    return {"states": list(map(label, states)), "conducting": list(map(label, conducting)), "transitions": transitions}
