"""A short run on each engine, printed as JSON. `test_debugging.py` runs it in each mode of the kernels."""

import json
import sys
import warnings

import coupledsens as cs
from tests.helpers import flow, network
from tests.models import MEMBRANE, POOL, ring

RESET = network(
    ("-> X", "k * (2 + V)"),
    ("X ->", "X"),
    species={"X": 0},
    parameters={"k": 1},
    continuous={"V": flow(-1, "2 + X / 4")},
    events=[{"when": "V > 0.5", "set": {"V": -1}}],
)
STIFF = cs.Model(parameters={"k": 1}, continuous={"V": flow(0, "1e4 * (k * cos(t) - V)"), "U": flow(0, "V")})
CURVED = cs.load_model("morris-lecar-planar")
SPIKES = ["spike_count", "average(V)", "maximum(V)"]
CASES = {  # the model, the outputs, and options; with a coupler it is a derivative
    "general": (RESET, SPIKES, {"coupler": "cfd", "spike_rearm": -0.5}),
    "mean field": (STIFF, "final(U)", {"method": "mean-field", "t_end": 0.3}),
    "piecewise constant": (MEMBRANE, "final(V)", {"method": "piecewise-constant"}),
    "shielded": (MEMBRANE, "final(V)", {"method": "shielded", "time_step": 0.1, "coupler": "crn"}),
    "abreast": (MEMBRANE, ["final(V)", "spike_count"], {"spike_threshold": -0.1, "spike_rearm": -0.2}),
    "abreast, own clocks": (ring(4), "average(S1)", {"coupler": "crp", "control_variates": True, "replicates": 40}),
    "abreast, integrated": (
        MEMBRANE,
        "spike_count",
        {"coupler": "aligned", "spike_threshold": -0.1, "spike_rearm": -0.2},
    ),
    "direct, few reactions": (ring(4), "maximum(S1)", {}),
    "direct": (ring(70), "maximum(S1)", {"coupler": "cfd"}),
    "direct, own clocks": (ring(70), "final(S1)", {"method": "rtc", "control_variates": True, "replicates": 40}),
    "thinning": (MEMBRANE, SPIKES, {"coupler": "cfd"}),
    "thinning, curved": (CURVED, "spike_count", {"t_end": 300, "control_variates": True, "replicates": 40}),
    "tabulated": (MEMBRANE, SPIKES, {"coupler": "aligned"}),
    "tabulated, one clock": (MEMBRANE, "final(V)", {"method": "gillespie"}),
    "boxed": (POOL, "final(V)", {}),
    "stepped": (RESET, SPIKES, {"method": "stepped", "time_step": 0.05, "coupler": "aligned", "spike_rearm": -0.5}),
    "stepped, a tree": ("hodgkin-huxley-axon", "final(V)", {"time_step": 0.05, "t_end": 1}),
    "linear noise": (
        RESET,
        ["sd(isi(1))", "average(V)"],
        {"method": "linear-noise", "spike_rearm": -0.5, "replicates": 0},
    ),
    "linear noise, a tree": (
        "hodgkin-huxley-axon",
        "sd(final(V))",
        {"method": "linear-noise", "t_end": 0.6, "replicates": 0},
    ),
    "langevin": (MEMBRANE, "final(V)", {"method": "langevin", "time_step": 0.05}),
    "multilevel": (ring(4), "final(S1)", {"method": "multilevel", "replicates": None, "precision": "20%", "t_end": 1}),
}


def run(name):
    model, outputs, options = CASES[name]
    options = {"t_end": 2, "replicates": 3, "seed": 1, "jobs": 1} | options
    with warnings.catch_warnings(action="ignore"):
        if "coupler" in options:
            table = cs.sensitivity(model, outputs, "k", step=0.5, bias_check=False, **options).table
        else:
            table = cs.simulate(model, outputs, record=1, times=5, **options).table
    return {"engine": table.engine[0], "means": list(table["mean"])}


if __name__ == "__main__":
    print(json.dumps({name: run(name) for name in sys.argv[1:]}))
