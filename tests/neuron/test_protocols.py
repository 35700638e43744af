"""How a cell starts, and what else acts on it."""

import numpy as np
import pytest
from neuron import h

import coupledsens as cs
from tests.helpers import quietly
from tests.neuron.cells import assert_same_voltage, kept, leaky, notes, run_neuron, section, stimulus


@quietly
def test_the_cell_its_time_and_its_recordings_stay_as_they_were():
    soma, calls = section("soma", "hh"), []
    stimulus(soma(0.5), 0.2, 1)
    kept(h.FInitializeHandler(lambda: calls.append(1)))
    trace = h.Vector().record(soma(0.5)._ref_v)
    h.init(), h.continuerun(3)
    before = soma.psection(), h.t, h.dt, list(trace), h.usetable_hh, h.v_init
    cs.from_neuron(soma, v_init=-70, settle=2)
    assert (soma.psection(), h.t, h.dt, list(trace), h.usetable_hh, h.v_init) == before and calls == [1]


@pytest.mark.parametrize("body", ["forall e_pas = -80\n finitialize(v_init)", "finitialize(-80)"])
def test_the_models_own_init(body):
    h(f"proc init() {{ {body} }}")
    soma = leaky("soma")
    assert "works out" not in notes(assert_same_voltage(soma))
    assert cs.from_neuron(soma, init=False).parameters["v_init"] == -65
    assert cs.from_neuron(soma, init=lambda: h.finitialize(-42)).parameters["v_init"] == -42


def test_a_parameter_that_init_derives_is_said_to_be_fixed():
    h("proc init() { finitialize(v_init)\n fcurrent()\n forall e_pas = v + (ina + ik + il_hh) / g_pas }")
    assert "init() works out e_pas from other values" in notes(assert_same_voltage(leaky("soma", "hh")))


def test_an_init_that_ignores_v_init_or_overruns_or_fails():
    soma = leaky("soma")
    h("proc init() { finitialize(-80) }")
    with pytest.warns(cs.DiagnosticWarning, match="starts the cell at -80 mV"):
        cs.from_neuron(soma, v_init=-60)
    for body, words in (("finitialize(-65)\n t = 7", "ends at t = 7"), ('execerror("no luck")', "no luck")):
        h(f"proc init() {{ {body} }}")
        with pytest.raises(cs.InputError, match=words):
            cs.from_neuron(soma)


@quietly
def test_settling_before_time_0():
    soma, dendrite = section("soma", "hh"), leaky("dend", length=300, diameter=1, nseg=3)
    dendrite.connect(soma(1))
    stimulus(soma(0.5), 0.05, 1)
    with pytest.warns(cs.DiagnosticWarning, match="starts where it settled in NEURON, whatever the parameters"):
        model = cs.from_neuron(soma, settle=30)
    kept(h.FInitializeHandler(lambda: setattr(h.IClamp[0], "delay", 31)))
    ours = cs.simulate(model, "final(V)", t_end=4, method="mean-field", times=[0, 2, 4]).trajectories.V
    np.testing.assert_allclose(ours, run_neuron(soma(0.5)._ref_v, 34.1)[[60_000, 64_000, 68_000]], atol=0.01)


def test_an_init_that_finds_the_steady_state_is_said_to_be_fixed():
    h("proc init() { finitialize(v_init)\n t = -1e9\n dt = 1e8\n while (t < -1e8) fadvance()\n t = 0\n dt = 0.001 }")
    with pytest.warns(cs.DiagnosticWarning, match="starts where it settled"):
        assert cs.from_neuron(leaky("soma")).parameters["v_init"] == pytest.approx(-50)


def test_fstim():
    soma = leaky("soma")
    h.fstim(1, sec=soma), h.fstim(0, 0.5, 1, 100, 0.02, sec=soma)
    assert assert_same_voltage(soma).parameters["stimulus_amp"] == 0.02


def test_a_point_process_that_nmodl_describes():
    soma, dendrite = leaky("soma"), leaky("dend", length=200, diameter=1, nseg=3)
    dendrite.connect(soma(1))
    synapse = kept(h.AlphaSynapse(dendrite(1)))
    synapse.onset, synapse.tau, synapse.gmax = 2, 1, 0.005
    assert_same_voltage(soma)


def test_nothing_harmless_is_refused():
    soma, source = leaky("soma", "extracellular"), kept(h.NetStim())
    kept([h.APCount(soma(0.5)), h.VClamp(soma(0.5)), h.AlphaSynapse(soma(0.5)), h.ExpSyn(soma(0.5))])
    source.start = -1
    kept(h.NetCon(source, kept(h.Exp2Syn(soma(0.5))))).weight[0] = 1
    kept(h.NetCon(soma(0.5)._ref_v, None, sec=soma))
    noise = kept(h.Random(1))
    noise.normal(0, 1), noise.play(stimulus(soma(0.5), 0, delay=1e9)._ref_amp)
    assert "pass no current and receive no event: 1 " in notes(assert_same_voltage(soma))


def linear_mechanism(soma):
    c, g, y, b = kept((h.Matrix(1, 1), h.Matrix(1, 1), h.Vector(1), h.Vector([-0.04])))
    kept(h.LinearMechanism(c, g, y, b, 0.5, sec=soma))


def field(soma):
    soma.insert("extracellular")
    soma.e_extracellular = 10


def autapse(soma):
    kept(h.NetCon(soma(0.5)._ref_v, kept(h.ExpSyn(soma(0.5))), sec=soma))


def event_that_sets(name, value=-40):
    return lambda soma: kept(h.FInitializeHandler(lambda: h.CVode().event(2, lambda: setattr(soma, name, value))))


def spike_callback(soma):
    kept(h.NetCon(soma(0.5)._ref_v, None, sec=soma)).record(lambda: setattr(soma, "e_pas", -70))


@pytest.mark.parametrize(
    ("add", "words"),
    [
        (linear_mechanism, "LinearMechanism"),
        (field, "extracellular"),
        (autapse, r"ExpSyn\[\d+\]: its events come from a cell's spikes"),
        (event_that_sets("v"), "v: .* sets it during the run"),
        (event_that_sets("m_hh", 0.9), "m_hh: .* sets it during the run"),
        (event_that_sets("diam", 5), "diam: .* sets it during the run"),
        (event_that_sets("Ra", 5), "Ra: .* sets it during the run"),
        (event_that_sets("cm", 5), "cm: .* sets it during the run"),
        (spike_callback, "e_pas: something sets it when the cell fires"),
    ],
)
def test_what_cannot_be_brought_is_refused_by_name(add, words):
    add(soma := leaky("soma", "hh"))
    with pytest.raises(cs.InputError, match=words):
        cs.from_neuron(soma)


def test_without_a_copy_of_the_process_the_model_says_that_it_is_unchecked(monkeypatch):
    for module in ("reading", "cell", "protocol"):
        monkeypatch.setattr(f"coupledsens.formats.neuron.{module}.CAN_COPY", False)
    with pytest.warns(cs.DiagnosticWarning, match="not checked against NEURON"):
        assert_same_voltage(leaky("soma", "hh"), tolerance=0.1)
