"""Inputs on which release 0.1.0 gave a wrong number or no answer, each with its right value."""

import errno
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest

import coupledsens as cs
from tests.helpers import assert_estimates, assert_near, flow, network, quietly

FILES = Path(__file__).parent / "fixtures" / "faults"


@quietly
@pytest.mark.parametrize("method", ["exact", "mean-field", "stepped"])
@pytest.mark.parametrize(
    ("file", "output", "t_end", "right"),
    [
        ("femtolitre.xml", "final(b/c)", 5, 0.0002323),
        ("graze.toml", "final(n)", 125, 20),
        ("equality_trigger.toml", "final(X)", 11, 4),
        ("nan_rate.toml", "final(X)", 1, 1.28),
        ("sbml_event_resizes.xml", "final(X)", 5, 40),
    ],
)
def test_integration_and_events(method, file, output, t_end, right):
    many = {"replicates": 1000} if file == "nan_rate.toml" else {}
    assert_estimates(cs.simulate(FILES / file, output, t_end=t_end, method=method, seed=1, **many), right, slack=1e-3)


@pytest.mark.parametrize("method", ["langevin", "stepped"])
def test_a_default_time_step_resolves_a_train_of_pulses(method):
    assert_estimates(cs.simulate(FILES / "langevin_train.toml", t_end=1000, method=method, seed=1), 12644, power=0.002)


def test_a_cascade_that_creeps_away_from_zero():
    result = cs.simulate(FILES / "hill_cascade.toml", "final(X6)", t_end=1, method="mean-field")
    assert result.table["mean"][0] == pytest.approx(3.43017, abs=1e-5)


def test_the_master_equation_waits_for_a_late_pulse():
    assert cs.density(FILES / "density_late_pulse.toml", "final(O)", time=1502).table.value[0] == pytest.approx(
        0.159, abs=5e-4
    )


@quietly
@pytest.mark.parametrize(
    ("file", "output", "parameter", "options", "right"),
    [
        ("late_onset.toml", "final(V)", "t_on", {"t_end": 1002, "precision": "2%"}, 23.254),
        ("../cell.nml", "first_spike_time", "stimulus_delay", {"t_end": 20, "method": "mean-field"}, 1),
        ("volume_as_count.xml", "final(P)", "c", {"t_end": 100, "precision": "2%"}, 30),
        ("rheobase.toml", "isi_mean", "I", {"t_end": 1000, "precision": "1%"}, -49.34),
        ("event_dose.toml", "final(A)", "D", {"t_end": 11}, 0.368),
        ("rate_zero_pulse.toml", "final(X)", "k", {"t_end": 30}, 10),
    ],
)
def test_steps(file, output, parameter, options, right):
    assert_estimates(cs.sensitivity(FILES / file, output, parameter, seed=1, **options), right, slack=1e-3)


def test_a_rounded_parameter_is_named():
    with pytest.raises(cs.InputError, match="rounds k in floor"):
        cs.sensitivity(FILES / "rounded_start.toml", "final(A)", "k", t_end=1, precision="2%")


@quietly
def test_a_threshold_can_move_with_a_parameter():
    options = {"outputs": "firing_rate", "parameters": "V_th", "t_end": 500, "seed": 1}
    assert any(
        "--spike-threshold V_th" in text for text in cs.sensitivity(FILES / "lif_threshold.toml", **options).warnings
    )
    moving = cs.sensitivity(FILES / "lif_threshold.toml", spike_threshold="V_th", precision="3%", **options)
    assert moving.table.estimate[0] == pytest.approx(-10.4, abs=0.4)  # a count of spikes moves in stairs


@quietly
@pytest.mark.parametrize(
    ("file", "voltage"),
    {
        "si_number": -54.17,
        "si_value": -53.54,
        "custom_unit": -54.17,
        "two_vshifts": -54.17,
        "and_or": -38.24,
        "pow_chain": -64.00,
        "default_case_first": -38.24,
        "ks_scaling": -43.33,
    }.items(),
)
def test_lems_types_agree_with_jneuroml(file, voltage):
    result = cs.simulate(FILES / f"lems_{file}.xml", "final(V)", method="mean-field")
    assert result.table["mean"][0] == pytest.approx(voltage, abs=0.01)


@quietly
def test_neuroml_rearms_at_its_threshold_and_reads_a_rate_that_needs_another():
    assert cs.simulate(FILES / "lems_rearm.xml", "spike_count", seed=1).table["mean"][0] == 5
    assert cs.load_model(FILES / "reverse_rate_needs_alpha.nml").to_dict()["channels"]


def test_values_come_as_mappings_series_and_generators():
    for values in ({"alpha": 5.0}, pd.Series({"alpha": 5.0})):
        assert_estimates(cs.sensitivity("two-state-channel", None, values, seed=1), 4.08, slack=1e-3)
    assert cs.load_model("two-state-channel").with_parameters(pd.Series({"alpha": 5})).parameters["alpha"] == 5
    for make in (np.random.default_rng, np.random.SeedSequence):
        assert len({cs.simulate("birth-death", seed=make(seed)).table["mean"][0] for seed in (1, 1, 2)}) == 2


def test_two_couplers_of_one_name_are_refused():
    class Mine(cs.CFD):
        pass

    with pytest.raises(cs.InputError, match="both called 'cfd'"):
        cs.compare("birth-death", couplers=[cs.CFD(), Mine()])


def test_a_backend_that_cannot_stream_is_refused():
    with joblib.parallel_config(backend="multiprocessing"), pytest.raises(cs.InputError, match="use backend='loky'"):
        cs.simulate("birth-death", jobs=2)


@pytest.mark.filterwarnings("ignore:flock not supported")
@quietly
@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK])
def test_a_checkpoint_works_where_there_are_no_locks(tmp_path, monkeypatch, code):
    fcntl = pytest.importorskip("fcntl")

    def refuse(*_):
        raise OSError(code, "no locks")

    monkeypatch.setattr(fcntl, "flock", refuse)
    cs.simulate("birth-death", checkpoint=tmp_path / "stored", seed=1)
    assert list(tmp_path.glob("stored/*/*.npz"))


@pytest.mark.parametrize("rate", ["V / (exp(V / 20) - exp(-V / 20))", "20 * exp(800 + V) / (2 + 2 * exp(800 + V))"])
def test_relatives_of_a_rate_that_is_zero_over_zero(rate):
    model = network(("-> X", rate), species={"X": 0}, continuous={"V": flow(0, 0)})
    assert_estimates(cs.simulate(model, "final(X)", t_end=1, replicates=400, seed=1), 10)


def test_a_condition_that_is_grazed_inside_a_propensity():
    model = network(("-> X", "10 * (V > 0.999)"), species={"X": 0}, continuous={"V": flow(0, "U"), "U": flow(1, "-V")})
    row = cs.simulate(model, "final(X)", t_end=125, replicates=200, seed=1).table.iloc[0]
    assert_near(row["mean"], 10 * 20 * 2 * np.arccos(0.999), row.std_error)


def test_conductances_that_add_up_are_never_stepped_below_zero():
    model = cs.Model(
        parameters={"g": 1e-3, "h": 1},
        continuous={"V": flow(1, "-(g + h) * V + X")},
        species={"X": 0},
        reactions=[{"equation": "-> X", "propensity": 1}],
    )
    assert cs.sensitivity(model, "final(V)", "g", t_end=1, precision="20%", seed=1).table.step[0] < 1e-3


def test_a_variable_that_rests_on_a_switch_and_barely_moves():
    slope = "where(x < 1e4, exp((1e4 - x) / 1e4) - 1, 0) - 1e-3 * t^3"
    result = cs.simulate(cs.Model(continuous={"x": flow(1e4, slope)}), t_end=1, method="mean-field", max_jumps=10_000)
    assert result.table["mean"][0] == pytest.approx(1e4 - 2.5e-4, abs=1e-6)
