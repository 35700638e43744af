"""A model's parameters and equations as tables, for `show` and for reports."""

from __future__ import annotations

from typing import Any

from ..model.channels import Channel
from ..model.description import Model, system_of
from ..model.evaluate import tabulate
from ..model.schema import Document
from .text import Table, figure, layout

_MOST_SECTIONS = 12


def model_tables(model: Model) -> dict[str, Table]:
    document, system = model.to_dict(), system_of(model)
    cable = system.cable
    units, channels = document.get("units", {}), document.get("channels", {})
    reactions = [
        [
            entry.get("name", ""),
            entry["equation"],
            entry.get("propensity", f"mass action, {entry.get('rate_constant')}"),
        ]
        for entry in document.get("reactions", [])
    ]
    tables = {
        "Parameters": (
            ["name", "value", "unit"],
            [[k, f"{v:.10g}", units.get(k, "")] for k, v in model.parameters.items()],
        ),
        "Regions": (["name", "sections", "compartments", "area, um^2"], _regions(model) if cable else []),
        "Sites": (["name", "section", "position"], _sites(document) if cable else []),
        "Continuous variables": (
            ["name", "initial", "derivative"],
            [[label, entry["initial"], entry["derivative"]] for label, entry in document.get("continuous", {}).items()],
        ),
        "Species": (["name", "initial"], list(document.get("species", {}).items())),
        "Expressions": (["name", "formula"], list(document.get("expressions", {}).items())),
        "Reactions": (["name", "equation", "propensity"], reactions),
        "Channels": (
            ["name", "count", "kind", "states", "transitions", "conducting", "start"],
            [
                [
                    channel.name,
                    _count(model, channel),
                    "stochastic" if channel.stochastic else "deterministic",
                    len(channel.states),
                    len(channel.transitions),
                    ", ".join(channel.states[index] for index in channel.conducting),
                    _start(channels[channel.name]),
                ]
                for channel in (cable.anywhere if cable else system).channels
            ],
        ),
        "Channel kinetics": (
            ["channel", "part", "rates"],
            [row for label, entry in channels.items() for row in _kinetics(label, entry)],
        ),
        "Inputs": (
            ["name", "kind", "settings"],
            [[k, own.pop("kind"), _settings(own)] for k, own in document.get("inputs", {}).items()],
        ),
        "Synapses": (["name", "settings"], [[k, _settings(own)] for k, own in document.get("synapses", {}).items()]),
        "Events": (
            ["name", "when", "set"],
            [
                [event.get("name", ""), event["when"], _assignments(event["set"])]
                for event in document.get("events", [])
            ],
        ),
    }
    return {title: _without_empty_columns(header, rows) for title, (header, rows) in tables.items() if rows}


def _regions(model: Model) -> list[list[object]]:
    """A cell with many sections shows only the regions that they form."""
    cable = system_of(model).cable
    morphology, area = cable.morphology, cable.measures(model.parameters)[0]["area"]
    hidden = {own["name"] for own in morphology.sections} if len(morphology.sections) > _MOST_SECTIONS else set()
    regions = {"(whole cell)": area > 0} | {k: inside for k, inside in morphology.regions.items() if k not in hidden}
    return [
        [label, len({*morphology.section_of[inside]}), inside.sum(), figure(area[inside].sum(), 4)]
        for label, inside in regions.items()
    ]


def _sites(document: Document) -> list[list[object]]:
    sites = document["morphology"].get("sites", {})
    return [[label, site["section"], f"{site.get('position', 0.5):.3g}"] for label, site in sites.items()]


def _count(model: Model, channel: Channel) -> str:
    if not (cable := system_of(model).cable):
        return f"{tabulate([channel.count], model.parameters)[0]:,.10g}"
    values = {**model.parameters, **cable.indicators, **cable.measures(model.parameters)[0]}
    return f"{tabulate([channel.nominal_count], values, cable.kind_of.shape).sum():,.0f}"


def _start(entry: Document) -> str:
    given: Any = entry.get("initial_shares", entry.get("initial", "equilibrium"))
    return given if isinstance(given, str) else _assignments(given)


def _assignments(values: Document) -> str:
    return ", ".join(f"{label} = {value}" for label, value in values.items())


def _settings(entry: Document) -> str:
    """A long list or table shows only its length."""
    return _assignments(
        {
            k: f"({len(own):,} items)" if isinstance(own, list | dict) and len(str(own)) > 40 else own
            for k, own in entry.items()
        }
    )


def _kinetics(channel: str, entry: Document) -> list[list[str]]:
    rows = []
    for label, gate in entry.get("gates", {}).items():
        power = f"^{gate['power']}" if gate.get("power", 1) > 1 else ""
        rows += [[channel, f"{label}{power} {key.replace('_', ' ')}", gate[key]] for key in gate if key != "power"]
    for step in entry.get("transitions", []):
        rows.append([channel, f"{step['from']} -> {step['to']}", step["rate"]])
        rows += [[channel, f"{step['to']} -> {step['from']}", step["reverse"]]] if "reverse" in step else []
    return rows


def _without_empty_columns(header: list[str], rows: list) -> Table:  # type: ignore[type-arg]
    kept = [i for i in range(len(header)) if any(row[i] != "" for row in rows)]
    return [header[i] for i in kept], [[str(row[i]) for i in kept] for row in rows]


def describe(model: Model) -> str:
    title = model.name + (f": {model.description}" if model.description else "")
    title += f"\nTime is in {model.time_unit}." if model.time_unit else ""
    blocks = [f"Note: {note}" for note in model.to_dict().get("notes", [])]
    for heading, (header, rows) in model_tables(model).items():
        first, rule, *lines = layout(header, rows).split("\n")
        blocks.append("\n".join([heading, first, rule[:100], *lines]))
    return "\n\n".join([title, *blocks])
