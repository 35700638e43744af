"""Live NEURON cells, against NEURON itself."""

import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
from neuron import h, load_mechanisms

import coupledsens as cs
from tests.helpers import assert_near, quietly


@pytest.fixture(scope="session")  # NEURON loads a name only once, and a worker may come back to this file
def mechanisms(tmp_path_factory):
    folder = tmp_path_factory.mktemp("nmodl")
    shutil.copytree(Path(__file__).parents[1] / "fixtures" / "nmodl", folder, dirs_exist_ok=True)
    subprocess.run([Path(sys.executable).with_name("nrnivmodl")], cwd=folder, check=True, capture_output=True)
    load_mechanisms(str(folder))


def section(name, *inserted, length=20, diameter=20, nseg=1):
    made = h.Section(name=name)
    made.L, made.diam, made.nseg = length, diameter, nseg
    for mechanism in inserted:
        made.insert(mechanism)
    return made


def stimulus(segment, amplitude):
    clamp = h.IClamp(segment)
    clamp.delay, clamp.dur, clamp.amp = 3, 45, amplitude
    return clamp


def run_neuron(reference, t_end=60):
    h.usetable_hh, h.dt = 0, 5e-4
    trace, solver = h.Vector().record(reference), h.ParallelContext()
    solver.set_maxstep(10)
    h.finitialize(-65)
    solver.psolve(t_end)
    return np.array(trace)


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
    assert len(assert_same_spikes(soma).parameters) < 30


@quietly
def test_a_voltage_clamp_passes_the_same_current():
    soma = section("soma", "hh")
    clamp = h.SEClamp(soma(0.5))
    clamp.rs, clamp.dur1, clamp.amp1, clamp.dur2, clamp.amp2 = 0.1, 1, -65, 9, -10
    paths = cs.simulate(cs.from_neuron(soma), t_end=5, method="mean-field", times=[1.5, 2, 5]).trajectories
    assert list(paths.i_clamp) == pytest.approx(run_neuron(clamp._ref_i, 5)[[3000, 4000, 10000]], rel=5e-3)


@pytest.mark.parametrize(
    ("name", "words"), [("noisy", "draws random numbers"), ("opaque", "VERBATIM"), ("ExpSyn", "point process")]
)
def test_what_cannot_be_read_is_named_and_can_be_left_out(mechanisms, name, words):
    soma = section("soma", "hh")
    _kept = h.ExpSyn(soma(0.5)) if name == "ExpSyn" else soma.insert(name)
    with pytest.raises(cs.InputError, match=words) as caught:
        cs.from_neuron(soma)
    assert f"leave_out=['{name}']" in str(caught.value)
    assert f"{name}: left out, as asked" in cs.from_neuron(soma, leave_out=[name]).to_dict()["notes"]
