"""NEURON on one model: `python run_neuron.py MODEL T SEED` prints JSON. MODEL may be a script from jNeuroML."""

import json
import os
import runpy
import sys
import time

import numpy as np
from neuron import h, load_mechanisms

V = np.linspace(-120, 120, 961) + 1e-7  # rate tables; the offset avoids 0 / 0


def morris_lecar_gate(phi, half, slope):
    xi = (V - half) / slope
    return phi * np.cosh(xi / 2) * (1 + np.tanh(xi)) / 2, phi * np.cosh(xi / 2) * (1 - np.tanh(xi)) / 2


def linoid(x):
    return x / -np.expm1(-x)


M = linoid((V + 40) / 10), 4 * np.exp(-(V + 65) / 18)
H = 0.07 * np.exp(-(V + 65) / 20), 1 / (1 + np.exp(-(V + 35) / 10))
N = 0.1 * linoid((V + 55) / 10), 0.125 * np.exp(-(V + 65) / 80)
# Capacitance, leak and its reversal, current, start; then each channel's count, density, reversal and gates.
MODELS = {
    "morris-lecar": (
        (20, 2, -60, 100, -50),
        [(40, 4.4, 120, [(1, morris_lecar_gate(0.4, -1.2, 18))]), (40, 8, -84, [(1, morris_lecar_gate(0.04, 2, 30))])],
    ),
    "hodgkin-huxley": ((1, 0.3, -54.4, 10, -65), [(6000, 120, 50, [(3, M), (1, H)]), (1800, 36, -77, [(4, N)])]),
}


def add_channel(name, segments, count, density, reversal, gates):
    scheme = h.KSChan(1)
    scheme.name(name)
    scheme.ion("NonSpecific")
    scheme.iv_type(0)
    states, gate = {}, None
    for opened in np.ndindex(*(power + 1 for power, _ in gates)):
        states[opened] = scheme.add_ksstate(gate, "s" + "".join(map(str, opened)))
        states[opened].frac(opened == tuple(power for power, _ in gates))
        gate = states[opened].gate()
    for opened, state in states.items():
        for axis, (power, (opening, closing)) in enumerate(gates):
            if opened[axis] < power:
                step = scheme.add_transition(state, states[*opened[:axis], opened[axis] + 1, *opened[axis + 1 :]])
                step.set_f(0, 7, h.Vector((power - opened[axis]) * opening), -120, 120)
                step.set_f(1, 7, h.Vector((opened[axis] + 1) * closing), -120, 120)
    scheme.single(1)
    scheme.rseed(int(sys.argv[3]))
    populations = [getattr(h, name)(segment) for segment in segments]
    for population in populations:  # the count is for 100 um^2, and the conductance is in uS
        population.Nsingle = round(count * population.get_segment().area() / 100)
        population.e, population.gmax = reversal, 1e-3 * density / count
    return scheme, populations


def seconds_to(t_end, start):
    h.dt = 0.025
    solver = h.ParallelContext()
    solver.set_maxstep(10)
    h.finitialize(start)
    began = time.process_time()
    solver.psolve(t_end)
    return time.process_time() - began


def patch(model, t_end):
    (capacitance, leak, rest, current, start), channels = MODELS[model]
    soma = h.Section()
    soma.L, soma.diam, soma.cm = 10, 10 / np.pi, capacitance
    soma.insert("pas")
    soma.g_pas, soma.e_pas = 1e-3 * leak, rest + current / leak
    _kept = [add_channel(f"channel{index}", [soma(0.5)], *channel) for index, channel in enumerate(channels)]
    voltage = h.Vector().record(soma(0.5)._ref_v)
    return {"cpu_seconds": seconds_to(t_end, start), "voltage": voltage.to_python()[::4], "spacing": 0.1}


def cable(t_end):
    """CPU seconds for each ms of `hodgkin-huxley-axon` at twice its length: with `hh`, and with single channels."""
    axon = h.Section()
    axon.L, axon.diam, axon.nseg, axon.Ra = 2000, 0.5, 200, 100
    axon.insert("hh")
    clamp = h.IClamp(axon(0.001))
    clamp.delay, clamp.dur, clamp.amp = 0.5, 1, 0.1
    plain = seconds_to(10 * t_end, -65) / (10 * t_end)
    axon.uninsert("hh")
    axon.insert("pas")
    axon.g_pas, axon.e_pas = 3e-4, -54.4
    _kept = [add_channel(f"channel{i}", axon, *channel) for i, channel in enumerate(MODELS["hodgkin-huxley"][1])]
    return {"plain": plain, "single": seconds_to(t_end / 2, -65) / (t_end / 2)}


def exported(script, t_end):
    """With no noise, and recording nothing but the spikes."""
    load_mechanisms(folder := os.path.dirname(script))
    os.chdir(folder)
    _kept = runpy.run_path(script)["NeuronSimulation"](tstop=t_end, dt=0.025)
    for vector in h.List("Vector"):
        vector.play_remove()
    soma, spikes = next(iter(h.allsec())), h.Vector()
    detector = h.NetCon(soma(0.5)._ref_v, None, sec=soma)
    detector.threshold = 0
    detector.record(spikes)
    return {"cpu_seconds": min(seconds_to(t_end, h.v_init) for _ in range(5)), "spikes": spikes.to_python()}


model, t_end = sys.argv[1], float(sys.argv[2])
print(json.dumps(cable(t_end) if model == "cable" else (exported if model.endswith(".py") else patch)(model, t_end)))
