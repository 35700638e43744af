"""eFEL's features, against a spike of known shape and against the library on a fine trace."""

import math
import tomllib

import efel
import numpy as np
import pytest

import coupledsens as cs
from tests.helpers import assert_near, flow, quietly

BUMP = "-2 * (t - centre) / width^2 * height * exp(-((t - centre) / width)^2)"


def bump(scale=1.0, **sections):
    """A Gaussian spike of 100 mV from -70, in ms and mV or at that scale of both."""
    parameters = {"centre": 5 * scale, "width": 0.5 * scale, "height": 100 * scale}
    return cs.Model(parameters=parameters, continuous={"V": flow(-70 * scale, BUMP)}, **sections)


@pytest.mark.parametrize("method", ["mean-field", "stepped"])
def test_a_width_and_its_slopes(method):
    options = {"t_end": 10, "method": method} | ({"time_step": 0.01} if method == "stepped" else {})
    rows = cs.sensitivity(bump(), "efel(AP_width)", ["width", "height"], **options).table  # where it passes -20 mV
    root = math.sqrt(math.log(2))
    assert rows["mean"][0] == pytest.approx(root, rel=1e-3) and rows.unit[0].startswith("ms")
    for row, truth in zip(rows.itertuples(), (2 * root, 0.5 / root / 100), strict=True):
        assert_near(row.estimate, truth, row.std_error, power=0.01)


def test_seconds_and_volts_and_settings():
    model = bump(1e-3, time_unit="s", units={"V": "V"}, spikes={"rearm": -0.03})
    outputs = ["efel(peak_voltage)", "efel(AP_width, Threshold=5)"]
    expected = [30, math.sqrt(math.log(100 / 75))]
    assert list(cs.simulate(model, outputs, t_end=0.01).table["mean"]) == pytest.approx(expected, rel=5e-4)
    assert efel.get_settings().Threshold == -20


def test_a_cell_against_the_library_on_its_own_trace():
    names, options = ["AP_duration_half_width", "AHP_depth_abs", "time_to_first_spike", "voltage_base"], {"t_end": 80}
    result = cs.simulate(
        "regular-spiking", [f"efel({own})" for own in names], method="mean-field", times=160_001, **options
    )
    trace = {"T": result.trajectories.t, "V": result.trajectories.V, "stim_start": [20], "stim_end": [80]}
    efel.set_setting("interp_step", 5e-4)
    [theirs] = efel.get_feature_values([trace], names)
    efel.reset()
    assert list(result.table["mean"]) == pytest.approx([np.mean(theirs[own]) for own in names], rel=1e-3)


def test_a_jitter_is_that_of_linear_noise():
    row = cs.simulate(
        "regular-spiking",
        "sd(efel(time_to_first_spike, interp_step=0.01))",
        t_end=45,
        method="stepped",
        replicates=400,
        seed=1,
    ).table.iloc[0]
    assert_near(row["mean"], 0.2392, row.std_error)


def test_a_coarse_grid_and_a_missing_feature_are_flagged():
    options = {"t_end": 45, "method": "stepped", "replicates": 16, "seed": 1}
    with pytest.warns(cs.DiagnosticWarning):
        rows = cs.simulate(
            "regular-spiking", ["sd(efel(AP_width, interp_step=0.01))", "efel(AP_width, number=2)"], **options
        ).table
    assert "coarse trace" in rows["flags"][0] and rows["flags"][1] == "undefined" and rows.undefined[1] == 16


@quietly
def test_every_verb_that_samples_takes_a_feature():
    output, options = (
        "efel(peak_time, interp_step=0.02)",
        {"t_end": 60, "method": "stepped", "replicates": 8, "seed": 1},
    )
    times = cs.scan("regular-spiking", output, {"I_app": [0.75, 1]}, **options).table["mean"]
    assert times[0] == pytest.approx(40.8, abs=0.4) and times[1] < times[0] + 10
    first = output.replace(")", ", number=1)")
    assert cs.sobol("regular-spiking", first, {"I_app": "10%", "g_Kd": "10%"}, **options).table.parameter[0] == "I_app"
    assert cs.noise("regular-spiking", first, **options).table.channel[0] == "M"
    assert (cs.compare("regular-spiking", first, "I_app", **options).table.estimate < 0).all()
    course = cs.simulate("regular-spiking", first, at=[30, 60], **options).table
    assert list(course.undefined) == [8, 0]


@pytest.mark.parametrize(
    ("output", "message"),
    [
        ("efel(AP_widht)", "did you mean 'AP_width'"),
        ("efel(AP_width, treshold=1)", "'Threshold'"),
        ("efel(AP_width, interp_step=1e-9)", "raise interp_step"),
    ],
)
def test_unknown_names(output, message):
    with pytest.raises(cs.InputError, match=message):
        cs.simulate("regular-spiking", output)


def squid(stimulus):
    return cs.Model(**tomllib.loads(cs.load_model("hodgkin-huxley").to_toml().replace("(I_app - ", f"({stimulus} - ")))


@pytest.mark.parametrize(
    ("stimulus", "window"),
    [
        ("I_app * (t < 40)", "0 to 40"),
        ("where(t < 40, 0, I_app)", "40 to 60"),
        ("I_app * pulse(t, 10, 40)", "10 to 40"),
    ],
)
def test_the_stimulus_is_found_and_said(stimulus, window):
    outputs = ["efel(mean_frequency)", "efel(depol_block_bool)"]
    result = cs.simulate(squid(stimulus), outputs, t_end=60, burn_in=0, method="mean-field")
    assert any(f"from {window} ms" in note for note in result.notes)
    assert 65 < result.table["mean"][0] < 125 and result.table["mean"][1] == 0


def test_spikes_count_from_the_burn_in_and_beyond_the_stimulus_unless_strict():
    outputs = [
        "spike_count",
        "efel(spike_count, stim_end=35)",
        "efel(spike_count, stim_end=35, strict_stiminterval=True)",
    ]
    found = cs.simulate("hodgkin-huxley", outputs, burn_in=10, t_end=55, method="mean-field").table["mean"]
    assert list(found) == [3, 3, 2]
