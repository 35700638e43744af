"""A ModelDB cell in NEURON and, through `from_neuron`, here: `python -m studies.modeldb FOLDER` prints JSON.

The folder is a copy of github.com/ModelDBRepository/NUMBER, named by its number, in which `nrnivmodl` has been run.
"""

import json
import os
import re
import sys
import time
from pathlib import Path

import numpy as np

import coupledsens as cs

from .common import recorded_warnings, seconds_for_each_path

KEPT = []  # NEURON deletes what Python forgets


def soma(h, *mechanisms, size=20):
    section = h.Section(name="soma")
    section.L = section.diam = size
    for mechanism in mechanisms:
        section.insert(mechanism)
    return section


def stimulated(h, section, amplitude, delay, duration):
    KEPT.append(clamp := h.IClamp(section(0.5)))
    clamp.amp, clamp.delay, clamp.dur = amplitude, delay, duration
    return section


def purkinje(h):
    mechanisms = ["naRsg", "kpkj", "kpkj2", "kpkjslow", "bkpkj", "cadiff", "cap", "lkpkj", "hpkj"]
    section = soma(h, *mechanisms)
    section.ena, section.ek = 60, -88
    return section, 300, 5e-4


def bursting(h):
    h.xopen("sPYb_template")
    KEPT.append(cell := h.sPYb())
    h.celsius, h.v_init = 36, -70
    return stimulated(h, cell.soma[0], 0.15, 100, 500), 700, 5e-4


def layer_3_pyramid(h):
    script = Path("demofig1.hoc").read_text().partition('xpanel("RunControl")')[0].rstrip("{ \n")
    Path("without_windows.hoc").write_text(re.sub(r"(?m)^\s*\{?sh[ .].*$", "", script).replace("nrngui", "stdrun"))
    h.xopen("without_windows.hoc")
    h.load_3dcell("cells/j8.hoc")
    h.st.amp = 0.1
    return h.soma, 200, None


def layer_5_pyramid(h):
    for file in ("import3d.hoc", "models/L5PCbiophys3.hoc", "models/L5PCtemplate.hoc"):
        h.load_file(file)
    KEPT.append(cell := h.L5PCtemplate("morphologies/cell1.asc"))
    h.v_init = -80
    return stimulated(h, cell.soma[0], 0.793, 20, 300), 160, None


CELLS = {"48332": purkinje, "123623": bursting, "2488": layer_3_pyramid, "139653": layer_5_pyramid}


def run_neuron(h, t_end, time_step):
    """With no time step, adaptively at a tight tolerance. Returns the CPU seconds."""
    h.cvode_active(time_step is None)
    h.cvode.atol(1e-7)
    h.dt = time_step or 0.025
    solver = h.ParallelContext()
    solver.set_maxstep(10)
    h.finitialize(h.v_init)
    began = time.process_time()
    solver.psolve(t_end)
    return time.process_time() - began


def spikes(h, section, t_end, fine_step):
    model, found = cs.from_neuron(section), h.Vector()
    neuron_seconds = run_neuron(h, t_end, 0.025)
    for label in (label for label in dir(h) if label.startswith("usetable_")):
        setattr(h, label, 0)
    KEPT.append(detector := h.NetCon(section(0.5)._ref_v, None, sec=section))
    detector.threshold = -10
    detector.record(found)
    run_neuron(h, t_end, fine_step)
    options = {"t_end": t_end, "spike_threshold": -10, "spike_rearm": -20, "jobs": 1, "times": 0}
    options |= {"time_step": 0.025} if fine_step is None else {}
    result = cs.simulate(model, "spike_count", method="mean-field", **options)
    ours, count = result.spike_times.t.to_numpy(), min(len(found), len(result.spike_times))
    row = {"spikes": [len(ours), len(found)], "error": abs(ours[:count] / np.array(found)[:count] - 1).max()}
    row |= {"one path": neuron_seconds / result.table.cpu_seconds[0]}
    if fine_step is None:
        for label, cell in (("mean-field", model.with_stochastic()), ("stochastic", model)):
            row[label] = neuron_seconds / 8 / seconds_for_each_path(cell, "v_init", t_end / 8)
    return row


def clamp_currents(h):
    errors, times = [], np.linspace(1.05, 10, 180)
    h.celsius, h.v_init = 22, -120
    for index in range(1, 10):
        section = soma(h, f"na1{index}a", size=50)
        section.ena, clamp = 65, h.SEClamp(section(0.5))
        clamp.rs, clamp.dur1, clamp.amp1, clamp.dur2, clamp.amp2 = 0.001, 1, -120, 20, -10
        ours = cs.simulate(cs.from_neuron(section), method="mean-field", t_end=10, times=times).trajectories.i_clamp
        current, clock = h.Vector().record(clamp._ref_i), h.Vector().record(h._ref_t)
        run_neuron(h, 10, None)
        expected = np.interp(times, clock, current)
        errors.append(abs(ours - expected).max() / abs(expected).max())
    return {"error": max(errors)}


def main(folder):
    os.chdir(folder)  # NEURON loads the mechanisms that it finds here
    from neuron import h

    h.load_file("stdrun.hoc")
    with recorded_warnings():
        print(json.dumps(spikes(h, *CELLS[folder.name](h)) if folder.name in CELLS else clamp_currents(h)))


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
