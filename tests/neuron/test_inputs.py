"""Synapses, events, played values and noise, against NEURON."""

import math

import numpy as np
import pytest
from neuron import h

import coupledsens as cs
from tests.helpers import assert_estimates, assert_near, quietly
from tests.neuron.cells import assert_same_voltage, kept, leaky, notes, run_neuron, stimulus

pytestmark = pytest.mark.usefixtures("mechanisms")


def netstim(start=1, interval=3, number=3, noise=0):
    source = kept(h.NetStim())
    source.start, source.interval, source.number, source.noise = start, interval, number, noise
    return source


def connect(source, target, weight, delay=0.0):
    link = kept(h.NetCon(source, kept(target)))
    link.weight[0], link.delay = weight, delay
    return link


def with_dendrite():
    soma, dendrite = leaky("soma"), leaky("dend", length=300, diameter=1.5, nseg=5)
    dendrite.connect(soma(1))
    return soma, dendrite


def test_linear_synapses_in_a_compartment_share_their_states():
    soma, dendrite = with_dendrite()
    sources = netstim(start=0), netstim(2.5, 1.1)
    for i in range(30):
        synapse = h.Exp2Syn(dendrite([0.1, 0.5, 0.9, 1][i % 4]))
        synapse.tau1, synapse.tau2, synapse.e = 0.3, 2, -80 * (i % 5 == 0)
        connect(sources[i % 2], synapse, 2e-4 * (1 + i / 10), delay=0.1 * (i % 7))
    model = assert_same_voltage(soma)
    assert len(model.to_dict()["continuous"]) == 1 + 2 * 2  # one pair for each reversal potential
    for link in h.List("NetCon"):
        link.weight[0] *= 2
        link.syn().tau2 = 4
    changed = model.with_parameters(weight_Exp2Syn=2 * model.parameters["weight_Exp2Syn"], tau2_Exp2Syn=4)
    ours = cs.simulate(changed, "final(V)", t_end=10, method="mean-field").table["mean"][0]
    assert ours == pytest.approx(run_neuron(soma(0.5)._ref_v, 10)[-1], abs=0.01)


@pytest.mark.parametrize("is_tree", [False, True])
def test_a_kinetic_synapse_with_a_state_for_each_connection(is_tree):
    soma, dendrite = with_dendrite() if is_tree else [leaky("soma")] * 2
    for length in (0.4, 0.7):
        synapse = h.Pulsed(dendrite(0.5))
        synapse.length = length
        connect(netstim(0, 2, 2), synapse, 1), connect(netstim(3.3, 0.2, 2), synapse, 0.5, delay=length)
    assert_same_voltage(soma, tolerance=0.02)


def test_queued_events_and_at_time():
    soma, dendrite = with_dendrite()
    link = connect(None, h.ExpSyn(soma(0.5)), 0.003)
    kept(h.FInitializeHandler(lambda: [link.event(time) for time in (0.7, 4, 4.5)]))
    for onset, count, tau in ((1, 2, 2), (1.5, 2, 1), (2.5, 3, 2), (2.8, 3, 2)):  # two forms, the first in two layers
        synapse = kept(h.Timed(dendrite(0.3)))
        synapse.onset, synapse.count, synapse.tau = onset, count, tau
    assert_same_voltage(soma, tolerance=0.02)


def test_many_synapses_with_their_own_onsets():
    soma, dendrite = with_dendrite()
    for i in range(12):
        synapse = kept(h.AlphaSynapse(dendrite((i + 0.5) / 12)))
        synapse.onset, synapse.tau, synapse.gmax = 3 + 0.37 * i, 0.5, 0.002
    assert_same_voltage(soma)


def played(soma, *arguments):
    kept(h.Vector([0, 0.04, 0.04, -0.02])).play(stimulus(soma(0.5), 0, 0)._ref_amp, *arguments)


def changes_one_segment(soma):
    soma.nseg = 3
    kept(h.Vector([-50, -20, -70])).play(soma(0.9)._ref_e_pas, 3)


PLAYS = {
    "a ramp": lambda soma: played(soma, kept(h.Vector([0, 3, 5, 12])), 1),
    "steps": lambda soma: played(soma, kept(h.Vector([0, 3.0004, 5, 7]))),
    "a fixed interval": lambda soma: played(soma, 2),
    "an event": lambda soma: kept(
        h.FInitializeHandler(lambda: h.CVode().event(2, lambda: setattr(soma, "g_pas", 4e-3)))
    ),
    "one segment": changes_one_segment,
}


@pytest.mark.parametrize("case", PLAYS)
def test_played_values(case):
    h.tstop, h.dt, h.steps_per_ms = 10, 0.005, 200
    PLAYS[case](soma := leaky("soma"))
    stimulus(soma(0.5), 0.05)
    model = assert_same_voltage(soma)
    if case == "a ramp":
        with pytest.raises(cs.InputError, match="known only until 10"):
            cs.simulate(model, "final(V)", t_end=11)


MOMENTS, RUN = ["final(V)", "variance(final(V))"], {"t_end": 30, "replicates": 3000, "seed": 1, "method": "stepped"}
RESISTANCE = 1e5 / (400 * math.pi)  # Mohm, of the leaky soma, whose time constant is 1 ms


def test_a_played_random_number():
    h.tstop, h.dt, h.steps_per_ms, soma = 30, 0.025, 40, leaky("soma")
    noise = kept(h.Random(1))
    noise.normal(0.1, 0.04), noise.play(stimulus(soma(0.5), 0, 0)._ref_amp)
    result = cs.simulate(cs.from_neuron(soma), MOMENTS, **RUN)
    assert_estimates(result, -50 + 0.1 * RESISTANCE, 0.04 * RESISTANCE**2 * 0.025 / 2, slack=0.005)


def test_a_mechanism_that_draws_its_own_noise():
    kept(h.Wander((soma := leaky("soma"))(0.5)))
    model = cs.from_neuron(soma).with_parameters(tau_Wander=2)
    assert "and the voltage from 0 to 50 ms" in notes(model)
    assert_estimates(cs.simulate(model, MOMENTS, **RUN), -50 + 0.02 * RESISTANCE, (0.05 * RESISTANCE) ** 2 * 2 / 3)


@pytest.mark.parametrize("noise", [1, 0.4])
def test_random_netstims_are_fresh_and_have_neurons_statistics(noise):
    soma, sources = leaky("soma"), [netstim(2, 4, 1e9, noise) for _ in range(3)]
    for source in sources:
        connect(source, h.ExpSyn(soma(0.5)), 0.001).syn().tau = 2  # long beside NEURON's step
    ours = cs.simulate(cs.from_neuron(soma), "average(V)", **RUN | {"t_end": 12}).table.iloc[0]
    trace, means = h.Vector().record(soma(0.5)._ref_v), []
    h.dt, h.steps_per_ms, h.tstop = 0.02, 50, 12
    for trial in range(400):
        for index, source in enumerate(sources):
            source.noiseFromRandom123(trial, index, 0)
        h.run()
        means.append(trace.mean())
    assert_near(ours["mean"], np.mean(means), math.hypot(ours.std_error, np.std(means) / 20), slack=0.02)
    assert ours.variance == pytest.approx(np.var(means), rel=4 * (3 / 400) ** 0.5)


@quietly
def test_another_random_source_is_recorded_with_a_warning():
    h.tstop = 10
    connect(kept(h.Jittery()), h.ExpSyn((soma := leaky("soma"))(0.5)), 0.01)
    with pytest.warns(cs.DiagnosticWarning, match="events of Jittery are 64 trials"):
        model = cs.from_neuron(soma)
    times = cs.simulate(model, "first_time(g_ExpSyn > 0)", replicates=1000, seed=1).table.iloc[0]
    assert_near(times["mean"], 2, 4 / (12 * 64) ** 0.5, power=0.1)
    assert times.variance > 0.8


def test_a_point_process_that_sets_the_voltage_is_no_recorder():
    kept(h.Resets((soma := leaky("soma"))(0.5)))
    with pytest.raises(cs.InputError, match="Resets: its NET_RECEIVE block sets the voltage"):
        cs.from_neuron(soma)
