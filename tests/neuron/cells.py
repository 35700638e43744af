"""Building cells in NEURON, and running them there."""

import numpy as np
from neuron import h

import coupledsens as cs

KEPT = []  # NEURON deletes what Python forgets


def kept(item):
    KEPT.append(item)
    return item


def section(name, *inserted, length=20, diameter=20, nseg=1):
    made = kept(h.Section(name=name))
    made.L, made.diam, made.nseg = length, diameter, nseg
    for mechanism in inserted:
        made.insert(mechanism)
    return made


def leaky(name, *inserted, **shape):
    made = section(name, "pas", *inserted, **shape)
    made.g_pas, made.e_pas = 1e-3, -50
    return made


def stimulus(segment, amplitude, delay=3, duration=45):
    clamp = kept(h.IClamp(segment))
    clamp.delay, clamp.dur, clamp.amp = delay, duration, amplitude
    return clamp


def run_neuron(reference, t_end=60):
    h.usetable_hh, h.dt = 0, 5e-4
    trace, solver = h.Vector().record(reference), h.ParallelContext()
    solver.set_maxstep(10)
    h.init()
    solver.psolve(t_end)
    return np.array(trace)


def assert_same_voltage(soma, t_end=10, tolerance=0.01, **options):
    """The import has checked itself, but this asks NEURON again, by other means."""
    model, times = cs.from_neuron(soma, **options), np.linspace(0.13, 1, 6) * t_end
    ours = cs.simulate(model, "final(V)", t_end=t_end, method="mean-field", times=times).trajectories.V
    theirs = run_neuron(soma(0.5)._ref_v, t_end + 0.01)
    np.testing.assert_allclose(ours, np.interp(times, h.dt * np.arange(len(theirs)), theirs), atol=tolerance)
    return model


def notes(model):
    return "\n".join(model.to_dict()["notes"])
