"""What a hundred times cost against one."""

import statistics

import coupledsens as cs

from ..common import markdown
from .speed import timed

CFD, STEPPED = {"coupler": "cfd"}, {"method": "stepped", "record": 0}
CASES = {
    "`gene-expression`, exact": (cs.simulate, ("gene-expression", "final(P)"), 40, 200_000, {"record": 0}),
    "The same, `cfd` pairs": (cs.sensitivity, ("gene-expression", "final(P)", "gamma_m"), 40, 60_000, CFD),
    "`morris-lecar`, `cfd` pairs": (cs.sensitivity, ("morris-lecar", "firing_rate", "I_app"), 4000, 8000, CFD),
    "`regular-spiking`, 6,000 time steps": (
        cs.simulate,
        ("regular-spiking", "final(V)"),
        150,
        40_000,
        STEPPED | {"time_step": 0.025},
    ),
    "`gene-expression`, 200 time steps": (
        cs.simulate,
        ("gene-expression", "final(P)"),
        40,
        1_000_000,
        STEPPED | {"time_step": 0.2},
    ),
}


def table(scale, rounds):
    rows = []
    for label, (verb, arguments, t_end, replicates, own) in CASES.items():
        options = own | {"t_end": t_end, "replicates": int(replicates * scale), "seed": 1}
        times = None, f"{t_end / 100}:{t_end}:100"
        verb(*arguments, at=times[1], **options | {"replicates": 200})  # compiles
        pairs = [[timed(verb, *arguments, at=at, **options) for at in times] for _ in range(rounds)]
        whole = statistics.median(many[1] / one[1] for one, many in pairs)
        paths = statistics.median(many[0].table.cpu_seconds[0] / one[0].table.cpu_seconds[0] for one, many in pairs)
        rows.append([label, f"{statistics.median(one[1] for one, _ in pairs):.1f}", f"**{whole:.2f}**", f"{paths:.2f}"])
    return markdown(["Run", "CPU s for one time", "A hundred times, against one", "Its paths alone"], rows)
