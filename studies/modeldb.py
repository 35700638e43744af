"""A ModelDB cell in NEURON and, through `from_neuron`, here: `python -m studies.modeldb FOLDER` prints JSON.

The folder is a copy of github.com/ModelDBRepository/NUMBER, named by its number, in which `nrnivmodl` has been run.
"""

import json
import os
import sys
import time
from pathlib import Path

import numpy as np

import coupledsens as cs

from .common import recorded_warnings
from .published_cells import CELLS

THRESHOLD, REARM = -20, -30  # mV
STEPS = (0.01, 0.005)  # ms. NEURON's error goes as its step, so two runs give spike times that are better than either
SMALL, TRIALS = 10, 100  # compartments, up to which the steps are finer; trials of a random protocol
FAST = ("48332", "116835")  # their sodium schemes need short steps
LATE = {"144541": 360}  # ms that a protocol needs to reach its stimulus
WORK = 1.5e5  # compartments times ms: a long protocol of a large cell is cut short at this


def run_neuron(h, section, t_end, step):
    """From the cell's own init(), with its tables off. Returns times, voltages and the CPU seconds."""
    for label in (label for label in dir(h) if label.startswith("usetable_")):
        setattr(h, label, 0)
    h.cvode_active(0)
    h.dt, h.secondorder = step, 0
    trace, solver = h.Vector().record(section(0.5)._ref_v), h.ParallelContext()
    solver.set_maxstep(10)
    h.init()
    h.frecord_init()
    h.dt, began = step, time.process_time()
    solver.psolve(t_end)
    return step * np.arange(len(trace)), np.array(trace), time.process_time() - began


def crossings(times, voltages):
    state = np.where(voltages >= THRESHOLD, 1, np.where(voltages < REARM, -1, 0))
    decided = np.flatnonzero(state)
    rises = decided[1:][np.diff(state[decided]) > 0]
    return np.array([np.interp(THRESHOLD, voltages[i - 1 : i + 1], times[i - 1 : i + 1]) for i in rises])


def in_statistics(h, section, model, options):
    """Of a random protocol."""
    step = STEPS[1] / (1 + (section.wholetree() == [section]))
    options |= {"t_end": min(options["t_end"], WORK / 10 / sum(own.nseg for own in section.wholetree()))}
    runs = [run_neuron(h, section, options["t_end"], step)[:2] for _ in range(TRIALS)]
    theirs = np.array([(len(crossings(times, voltages)), voltages.mean()) for times, voltages in runs])
    options |= {"method": "stepped", "time_step": STEPS[0], "replicates": 4 * TRIALS, "record": 0, "seed": 1}
    result = cs.simulate(model.with_stochastic(), ["spike_count", "average(V)"], **options)
    ours, errors = result.table["mean"], np.hypot(result.table.std_error, theirs.std(axis=0) / TRIALS**0.5)
    gap = f"mean voltage {ours[1] - theirs[:, 1].mean():+.2f} +- {errors[1]:.2f} mV"
    noisy = cs.simulate(model, "spike_count", **options | {"replicates": 8}).table["mean"][0]
    spikes = [f"{ours[0]:.1f}", f"{theirs[:, 0].mean():.1f} +- {errors[0]:.1f}"]
    return {"t_end": options["t_end"], "spikes": spikes, "error": gap, "noisy": noisy, "warnings": result.warnings}


def compared(h, section, least, is_fast):
    size, began = sum(own.nseg for own in section.wholetree()), time.perf_counter()
    model = cs.from_neuron(section)
    row = {
        "compartments": size,
        "import": time.perf_counter() - began,
        "t_end": min(h.tstop, max(WORK / size, least), 1000),
    }
    options = {"t_end": row["t_end"], "spike_threshold": THRESHOLD, "spike_rearm": REARM, "jobs": 1}
    if (
        cs.simulate(model.with_stochastic(), "spike_count", t_end=1, replicates=2, method="stepped").table.replicates[0]
        > 1
    ):
        return row | in_statistics(h, section, model, options)
    steps = STEPS if size > SMALL else [step / 5 for step in STEPS]
    (times, rough, _), (fine_times, fine, _) = (run_neuron(h, section, row["t_end"], step) for step in steps)
    first, second = crossings(times, rough), crossings(fine_times, fine)
    expected = 2 * second - first if len(first) == len(second) else second
    sampled, options = times[times < row["t_end"]][::10], options | {"method": "stepped"}
    step = STEPS[0] if size > SMALL and not is_fast else STEPS[0] / 10
    result = cs.simulate(model.with_stochastic(), "spike_count", times=sampled, time_step=step, **options)
    ours = result.spike_times.t.to_numpy()
    row["spikes"], count = [len(ours), len(expected)], min(len(ours), len(expected))
    if count:
        row["error"] = f"{abs(ours[:count] - expected[:count]).max():.1g} ms"
    else:
        row["error"] = f"{abs(result.trajectories.V - np.interp(sampled, fine_times, fine)).max():.1g} mV"
    noisy = cs.simulate(
        model, "spike_count", time_step=STEPS[1] / 2 if is_fast else 0.025, replicates=8, record=0, seed=1, **options
    )
    return row | {"noisy": noisy.table["mean"][0], "warnings": result.warnings}


def main(folder):
    os.chdir(folder)  # NEURON loads the mechanisms that it finds here
    from neuron import h

    h.load_file("stdrun.hoc")
    section = CELLS[folder.name](h)
    try:
        with recorded_warnings():
            row = compared(h, section, LATE.get(folder.name, 0), folder.name in FAST)
    except cs.InputError as error:
        row = {"refused": str(error)}
    print("\n" + json.dumps(row))


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
