"""SALib driving NEURON's squid patch with no noise: `python run_salib.py SAMPLES` prints JSON."""

import json
import sys
import time

import numpy as np
from neuron import h
from SALib.analyze.sobol import analyze
from SALib.sample.sobol import sample

VALUES = {
    "amp": 1.5,
    "cm": 1,
    "gnabar_hh": 0.12,
    "gkbar_hh": 0.036,
    "gl_hh": 3e-4,
    "ena": 50,
    "ek": -77,
    "el_hh": -54.4,
}
VALUES |= {"N_Na": 1, "N_K": 1}  # without noise, these do nothing

soma, spikes, solver = h.Section(), h.Vector(), h.ParallelContext()
soma.L, soma.diam = 100, 100 / np.pi
soma.insert("hh")
clamp, detector = h.IClamp(soma(0.5)), h.NetCon(soma(0.5)._ref_v, None, sec=soma)
clamp.dur, detector.threshold = 1e9, 0
detector.record(spikes)
solver.set_maxstep(10)


def isi_mean(point):
    for label, value in zip([*VALUES][:-2], point, strict=False):
        setattr(clamp if label == "amp" else soma, label, value)
    h.finitialize(-65)
    solver.psolve(200)
    return np.diff(spikes).mean()


problem = {
    "num_vars": len(VALUES),
    "names": [*VALUES],
    "bounds": [sorted([0.95 * x, 1.05 * x]) for x in VALUES.values()],
}
began = time.process_time()
outputs = np.array([isi_mean(point) for point in sample(problem, int(sys.argv[1]), calc_second_order=False, seed=1)])
found = analyze(problem, outputs, calc_second_order=False, seed=1)
print(json.dumps({"seconds": time.process_time() - began, "half_width": found["ST_conf"].max()}))
