"""Live NEURON cells, against NEURON itself."""

import tomllib

import numpy as np
import pytest
from neuron import h

import coupledsens as cs
from tests.helpers import assert_near, quietly
from tests.neuron.cells import assert_same_voltage, kept, leaky, notes, run_neuron, section, stimulus


def assert_same_spikes(soma):
    model = cs.Model(**tomllib.loads(cs.from_neuron(soma).to_toml()))
    voltage = run_neuron(soma(0.5)._ref_v)
    expected = h.dt * np.flatnonzero((voltage[:-1] < 0) & (voltage[1:] >= 0))
    found = cs.simulate(model, "spike_count", t_end=60, method="mean-field", times=0).spike_times.t
    assert len(expected) > 2 and list(found) == pytest.approx(expected, rel=2e-3)
    return model


@quietly
def test_the_squid_soma():
    soma = section("soma", "hh")
    clamp = stimulus(soma(0.5), 0.15)
    before = soma.psection()["density_mechs"]
    model = cs.from_neuron(soma, single_channel_conductance={"hh_k": 10})
    assert soma.psection()["density_mechs"] == before and soma.n3d() == 0 and clamp.amp == 0.15
    assert (model.parameters["N_hh_na"], model.parameters["N_hh_k"]) == (75398, 45239)
    result = cs.simulate(model, "first_spike_time", t_end=10, method="stepped", seed=1)
    assert "the single-channel conductance of hh_na is 20 pS, the default" in result.notes
    mean = cs.simulate(assert_same_spikes(soma), "first_spike_time", t_end=10, method="mean-field").table["mean"][0]
    assert result.table.variance[0] > 0
    assert_near(result.table["mean"][0], mean, result.table.std_error[0], slack=0.002)


@quietly
@pytest.mark.parametrize("shell", ["pool", "buffer"])
def test_calcium_schemes_and_starts(mechanisms, shell):
    soma = section("soma", "hh", "ghkca", shell, "scheme", "linear")
    _clamp = stimulus(soma(0.5), 0.25)
    model = assert_same_spikes(soma)
    assert set(model.to_dict()["channels"]) == {"hh_na", "hh_k", "ghkca", "scheme", "linear"}
    assert any(f"{shell} stay deterministic" in note for note in model.to_dict()["notes"])
    calcium = cs.simulate(model, "final(cai)", t_end=30, method="mean-field").table["mean"][0]
    assert calcium == pytest.approx(run_neuron(soma(0.5)._ref_cai, 30)[-1], rel=0.01)


@quietly
def test_a_tree_with_tapers_points_and_gradients(mechanisms):
    soma, axon = section("soma", "hh"), section("axon", "hh", length=200, diameter=1, nseg=5)
    dendrites = [section(f"dend[{i}]", "pas", "ghkca", "pool", length=150, diameter=2, nseg=9) for i in range(3)]
    axon.connect(soma(0.5))
    dendrites[0].connect(soma(0))
    dendrites[1].connect(dendrites[0](1), 1)
    dendrites[2].connect(dendrites[1](0.3))
    for x, diameter in ((0, 3), (40, 1), (90, 2)):
        dendrites[2].pt3dadd(x, x / 2, 0, diameter)
    for segment in dendrites[1]:
        segment.diam, segment.g_pas = 1 + 2 * segment.x, 1e-4 * (1 + 9 * segment.x)
    axon.Ra, axon.gnabar_hh, dendrites[0].cm = 200, 0.2, 2
    _clamp = stimulus(soma(0.5), 0.5)
    assert len(assert_same_spikes(soma).parameters) < 33


@quietly
def test_a_voltage_clamp_passes_the_same_current():
    soma = section("soma", "hh")
    clamp = h.SEClamp(soma(0.5))
    clamp.rs, clamp.dur1, clamp.amp1, clamp.dur2, clamp.amp2 = 0.1, 1, -65, 9, -10
    paths = cs.simulate(cs.from_neuron(soma), t_end=5, method="mean-field", times=[1.5, 2, 5]).trajectories
    assert list(paths.i_clamp) == pytest.approx(run_neuron(clamp._ref_i, 5)[[3000, 4000, 10000]], rel=5e-3)


def taper(nseg, end):
    soma, dendrite = leaky("soma", length=10, diameter=10), leaky("dend", nseg=nseg)
    dendrite.pt3dadd(0, 0, 0, 4), dendrite.pt3dadd(400, 0, 0, 0.4)
    dendrite.Ra = 200
    dendrite.connect(soma(1), end)
    stimulus(soma(0.5), 0.1, 0)
    return soma


def with_dendrite(end=0, **shape):
    soma, dendrite = leaky("soma", length=10, diameter=10), leaky("dend", **{"length": 400, "diameter": 1} | shape)
    dendrite.connect(soma(1), end)
    return soma, dendrite


def branch_on_a_boundary():
    (soma, dendrite), side = with_dendrite(end=1, nseg=2), leaky("side", diameter=10)
    side.connect(dendrite(0.5))
    stimulus(side(0.5), 0.2, 0)
    return soma


def many_like_branches():
    (soma, dendrite), twig = with_dendrite(nseg=3), leaky("twig", diameter=1)
    twig.connect(dendrite(1))
    dendrite.rallbranch, twig.rallbranch = 4, 2
    stimulus(twig(0.5), 0.02, 0)
    return soma


def clamp(segment, kind="SEClamp"):
    electrode = kept(getattr(h, kind)(segment))
    if kind == "SEClamp":
        electrode.dur1, electrode.amp1, electrode.rs = 100, 0, 1
    else:
        electrode.dur[0], electrode.amp[0], electrode.dur[1], electrode.amp[1] = 2, -65, 4, -20
    return segment.sec


def current_into_a_joint():
    soma, dendrite = with_dendrite()
    stimulus(dendrite(0), 0.1, 1), stimulus(dendrite(1), 0.05, 4)
    return soma


def pointed():
    soma = leaky("soma", nseg=3)
    for x, diameter in ((0, 0), (5, 10), (10, 10), (15, 0)):
        soma.pt3dadd(x, 0, 0, diameter)
    stimulus(soma(0.5), 0.02)
    return soma


SHAPES = {
    "joined by its 1 end": lambda: taper(1, 1),
    "the same in five parts": lambda: taper(5, 1),
    "a branch on a boundary": branch_on_a_boundary,
    "rallbranch": many_like_branches,
    "a clamp at the end of one compartment": lambda: clamp(leaky("soma", length=300, diameter=1)(0)),
    "a clamp at the end of a tree": lambda: clamp(with_dendrite()[1](1)),
    "two electrodes": lambda: clamp(leaky("soma")(0.5), "VClamp"),
    "a current into a joint": current_into_a_joint,
    "ends of no width": pointed,
}


@pytest.mark.parametrize("shape", SHAPES)
def test_awkward_shapes_and_electrodes(shape):
    assert_same_voltage(SHAPES[shape](), tolerance=0.03)


@quietly
def test_each_mechanism_has_one_factor_and_those_are_ranked():
    soma, axon = section("soma", "hh"), section("axon", "hh", "pas", length=100, diameter=2, nseg=9)
    axon.connect(soma(1))
    for segment in axon:
        segment.gnabar_hh *= 1 + segment.x
    stimulus(soma(0.5), 0.3, 1)
    model, options = cs.from_neuron(soma), {"t_end": 5, "method": "mean-field"}
    table = cs.sensitivity(model, "first_spike_time", **options).table
    assert set(table.parameter) == {"conductance_factor_hh", "conductance_factor_pas"} and list(table["rank"]) == [1, 2]
    for segment in (*soma, *axon):
        segment.gnabar_hh, segment.gkbar_hh, segment.gl_hh = (1.5 * g for g in (segment.gnabar_hh, 0.036, 3e-4))
    ours = cs.simulate(model.with_parameters(conductance_factor_hh=1.5), "first_spike_time", **options).table["mean"][0]
    assert ours == pytest.approx(5e-4 * np.argmax(run_neuron(soma(0.5)._ref_v, 5) > 0), rel=2e-3)
    assert "gnabar_hh" in model.parameters and "checked against NEURON: areas" in notes(model)
