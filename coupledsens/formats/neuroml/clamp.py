"""A channel alone, as a patch of them under a voltage-clamp step."""

from __future__ import annotations

import functools

from ...errors import InputError
from ...model.expression import TIME, apply, name
from ...model.schema import Document
from ..xmltree import Element
from .builder import Builder
from .components import Context
from .gates import add_channel
from .library import Library


def clamped_patch(library: Library, channel: Element) -> Document:
    builder = Builder(library)
    count, label = builder.plain_parameter("N", 1000), builder.fresh(channel["id"])
    hold, step = builder.plain_parameter("V_hold", -80, "mV"), builder.plain_parameter("V_step", 0, "mV")
    voltage = apply("where", apply("lt", TIME, builder.plain_parameter("t_step", 1, "ms")), hold, step)
    context: Context = {
        "v": builder.expression(builder.fresh("V"), voltage),
        "temperature": functools.partial(builder.temperature, None),
        "vShift": functools.cache(
            lambda: (
                builder.parameter("shift", channel, "vShift", "voltage")
                if channel.get("vShift")
                else builder.plain_parameter("shift", 0, "mV")
            )
        ),
        "caConc": functools.cache(lambda: builder.plain_parameter("ca_conc", 5e-5, "mM")),
        "caConc2": functools.cache(lambda: builder.plain_parameter("ca2_conc", 5e-5, "mM")),
    }
    opened, entry = add_channel(builder, channel, label, context)
    if entry is None and not builder.sections["continuous"]:
        raise InputError(f"{channel} has no gate with kinetics, so alone it has nothing to simulate")
    if entry is not None:
        builder.sections["channels"][label] = {"count": count.name, **entry}
    conducting = builder.expression(builder.fresh("open"), opened * (name(f"{label}_open") if entry else count)).name
    builder.sections["units"]["V"] = "mV"
    sections = {
        "name": channel["id"],
        "description": "A patch of NeuroML channels under a voltage-clamp step",
        "time_unit": "ms",
        "defaults": {
            "t_end": 21,
            "outputs": [f"final({conducting})", f"average({conducting})"],
            "parameters": ["V_step"],
            "replicates": 200,
        },
    }
    return {key: content for key, content in (sections | builder.sections).items() if content}
