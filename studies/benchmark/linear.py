"""Whole rankings by the linear-noise method, in units of B; and its gradient beside a mean-field path and Jaxley's."""

import subprocess
import sys
import time
from pathlib import Path

import coupledsens as cs

from ..common import markdown
from . import peers
from .cells import axon
from .speed import timed

OUTPUTS = ["first_spike_time", "sd(first_spike_time)"]


def table(folder, python, files):
    unit, rows = 1e7 / peers.stepped(folder, 10_000, 2e4), []
    cases = {"`regular-spiking`, with `sd(isi(1))`": ("regular-spiking", [*OUTPUTS, "isi(1)", "sd(isi(1))"])}
    cases |= {f"`{Path(file).name}`": (file, OUTPUTS) for file in files}
    for label, (source, outputs) in cases.items():
        model, alone = cs.load_model(source), {"method": "linear-noise", "replicates": 0}
        cs.sensitivity(model, outputs, next(iter(model.parameters)), **alone | {"replicates": 8})  # compiles
        seconds = [timed(cs.sensitivity, model, outputs, "all", **alone | own)[1] for own in ({"replicates": None}, {})]
        quiet = model.with_stochastic()
        spike = cs.sensitivity(quiet, OUTPUTS[0], "all", **alone).table["mean"][0]
        window = {"t_end": 1.02 * spike, "record": 0}  # since the adjoint needs no more of the path than that
        path = min(timed(cs.simulate, quiet, OUTPUTS[0], method="mean-field", **window)[1] for _ in range(2))
        means = timed(cs.sensitivity, model, OUTPUTS[0], "all", **alone)[1]
        whole = _whole_command(source, outputs)
        ratios = [f"**{seconds[0] / unit:.2g}**", f"{whole / unit:.2g}", f"{seconds[1] / unit:.2g}"]
        rows.append([label, len(model.parameters), *ratios, f"**{means / path:.2g}**"])
    header = [
        "Every parameter",
        "Parameters",
        "In B",
        "With start-up",
        "Without the check",
        "Means, over one mean field",
    ]
    return f"{markdown(header, rows)}\n\nB is {unit:.3g} s. {_beside_jaxley(python)}"


def _whole_command(source, outputs):
    options = [word for output in outputs for word in ("--output", output)] + ["--parameter", "all", "--jobs", "1"]
    command, began = [sys.executable, "-m", "coupledsens", "sensitivity", source], time.perf_counter()
    subprocess.run([*command, *options, "--method", "linear-noise"], check=True, capture_output=True)
    return time.perf_counter() - began


def _beside_jaxley(python):
    arguments, options = (axon(200).with_stochastic(), "average(V@far)", "all"), {"t_end": 20, "method": "linear-noise"}
    (_, first), (result, again) = (timed(cs.sensitivity, *arguments, **options) for _ in range(2))
    slope = result.table.set_index("parameter").estimate["g_K"]
    words = f"On an axon of 200 compartments, the gradient takes {first:.2g} s at first and {again:.2g} s again"
    found = peers.script(python, "jaxley", [])
    theirs = found and f"; Jaxley's takes {found['first']:.2g} s and {found['again']:.2g} s"
    return f"{words}{theirs or ''}. In `g_K` it is {slope:.3g}" + (
        f", and Jaxley's {found['g_K']:.3g}." if found else "."
    )
