"""Published rates that dip a little below 0, as fitted curves do, where a random channel needs them not to."""

from __future__ import annotations

from .channels import NEGLIGIBLE_DIP
from .description import Model
from .expression import ONE, ZERO, Expr, apply, number
from .parser import parse
from .printer import unparse

NEGLIGIBLE_JUMPS = 1e-3  # of one channel in a whole run: the allowance of a rate that has no opposite


def without_dips(model: Model, channel: str, t_end: float) -> Model:
    """The channel's rates are 0 where they dip negligibly. One that falls further stays negative, and is an error."""

    def floored(rate: Expr, opposite: Expr) -> str | float:
        allowance = apply("max", number(NEGLIGIBLE_DIP) * opposite, number(NEGLIGIBLE_JUMPS / t_end))
        return unparse(apply("where", apply("lt", rate, -allowance), rate, apply("max", rate, ZERO)))

    document = model.to_dict()
    entry = document["channels"][channel]
    for gate in entry.get("gates", {}).values():
        if "time_constant" in gate:
            steady, tau = parse(gate.pop("steady_state")), parse(gate.pop("time_constant"))
            opening, closing = steady / tau, (ONE - steady) / tau
        elif "opening" in gate:
            opening, closing = parse(gate["opening"]), parse(gate["closing"])
        else:
            continue
        gate |= {"opening": floored(opening, closing), "closing": floored(closing, opening)}
    steps = entry.get("transitions", [])
    rates = {(step["from"], step["to"]): parse(step["rate"]) for step in steps}
    rates |= {(step["to"], step["from"]): parse(step["reverse"]) for step in steps if "reverse" in step}
    for step in steps:
        for key, undone_by in (("rate", (step["to"], step["from"])), ("reverse", (step["from"], step["to"]))):
            if key in step:
                step[key] = floored(parse(step[key]), rates.get(undone_by, ZERO))
    return Model(**document)
