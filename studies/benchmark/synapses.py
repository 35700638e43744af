"""What synapses cost on a large cell, and what sharing their events saves."""

import contextlib
import statistics
import time

import numpy as np

import coupledsens as cs

from ..common import markdown
from ..published_cells import KEPT, layer_5_pyramid


def table(hay, scale, rounds):
    return markdown(["Work", "Result"], [*(on_hays_cell(hay, scale, rounds) if hay else []), variance_saved(scale)])


def _seconds_for_each_path(model, t_end):
    options = {"method": "stepped", "time_step": 0.025, "replicates": 16, "record": 0, "jobs": 1, "seed": 1}
    return cs.simulate(model, "spike_count", t_end=t_end, **options).table.cpu_seconds[0] / 16


def on_hays_cell(folder, scale, rounds):
    """1,000 synapses at 5 Hz, spread by area, with a fifth of them inhibitory."""
    with contextlib.chdir(folder):
        from neuron import h  # which loads the mechanisms of this folder

        h.load_file("stdrun.hoc")
        soma, t_end = layer_5_pyramid(h), max(100 * scale, 5)
    plain, segments = cs.from_neuron(soma), [segment for section in soma.wholetree() for segment in section]
    areas = np.array([segment.area() for segment in segments])
    for number, index in enumerate(np.random.default_rng(1).choice(len(areas), 1000, p=areas / areas.sum())):
        synapse, source = h.Exp2Syn(segments[index]), h.NetStim()
        synapse.tau1, synapse.tau2, synapse.e = (0.3, 3, 0) if number % 5 else (1, 8, -80)
        source.interval, source.number, source.start, source.noise = 200, 1e9, 0, 1
        KEPT.append((synapse, source, h.NetCon(source, synapse, 0, 0, 4e-4)))
    driven, solver, found = cs.from_neuron(soma), h.ParallelContext(), []
    solver.set_maxstep(10)
    for model in (plain, driven):
        _seconds_for_each_path(model, 0.1)  # compiles
    for _ in range(rounds):
        h.dt = 0.025
        h.finitialize(h.v_init)
        began = time.process_time()
        solver.psolve(t_end)
        theirs, ours = time.process_time() - began, _seconds_for_each_path(driven, t_end)
        found.append((_seconds_for_each_path(plain, t_end) / ours, theirs / ours))
    against_none, against_neuron = map(statistics.median, zip(*found, strict=True))
    yield ["Hay's cell with 1,000 Poisson synapses and every channel random, against none", f"**{against_none:.2f}**"]
    yield ["The same, against NEURON with those synapses and no channel noise", f"**{against_neuron:.2g}**"]


def driven_cell():
    """`regular-spiking` with no current step. It fires at 10 Hz, like its 800 exciting and 200 inhibiting synapses."""
    sections = cs.load_model("regular-spiking").with_parameters(I_app=0).to_dict()
    sections["parameters"] |= {"rate": 0.01}
    sections["inputs"] = {
        "exciting": {"kind": "spikes", "rate": "rate"},
        "inhibiting": {"kind": "spikes", "rate": 0.01},
    }
    sections["synapses"] = {  # in nS
        "g_e": {"input": "exciting", "count": 800, "weight": 1.35, "decay": 2.7},
        "g_i": {"input": "inhibiting", "count": 200, "weight": 1.5, "decay": 10.5},
    }
    sections["continuous"]["V"]["derivative"] += " - 100 * (g_e * V + g_i * (V + 75)) / area / C"
    return cs.Model(**sections)


def variance_saved(scale):
    options = {"t_end": 1200, "burn_in": 200, "method": "stepped", "time_step": 0.025, "step": "5%", "seed": 1}
    rows = cs.compare(driven_cell(), "firing_rate", "rate", replicates=max(int(400 * scale), 20), **options).table
    best = rows.loc[rows.variance_reduction.idxmax()]
    saved = (
        f"**{best.variance_reduction:.2g}** ({best.variance_reduction_low:.2g} to {best.variance_reduction_high:.2g})"
    )
    return [f"Variance saved on d(firing rate)/d(input rate) at a step of 5%, at {best['mean']:.2g} Hz", saved]
