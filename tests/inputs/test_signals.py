"""Waveforms and noise, against closed forms."""

import math
import pickle
import tomllib

import numpy as np
import pytest

import coupledsens as cs
from tests.helpers import assert_estimates, flow, quietly

METHODS = [{"method": "exact"}, {"method": "stepped", "time_step": 0.02}]
NOISE = {"kind": "ornstein-uhlenbeck", "mean": "m", "sd": "sigma", "time_constant": "tau"}


def filtering(entry, derivative="w - V", **sections):
    return cs.Model(inputs={"w": entry}, continuous={"V": flow(0, derivative)}, **sections)


def noisy(**changes):
    return filtering(NOISE | changes, "(w - V) / 2", parameters={"m": 1, "sigma": 3, "tau": 4})


@pytest.mark.parametrize("options", METHODS)
@pytest.mark.parametrize(
    ("interpolation", "area", "last"), [("linear", 2 + 3.5 + 5 + 1.5, 3), ("step", 4 + 10 + 1.5, 3)]
)
def test_a_waveform_is_integrated_exactly(options, interpolation, area, last):
    times, values = [1, 2, 3, 3, 4], [2, 5, 5, 5 + 2 * (interpolation == "linear"), 3]
    model = filtering({"kind": "waveform", "times": times, "values": values, "interpolation": interpolation}, "w")
    table = cs.simulate(model, ["final(V)", "final(w)"], t_end=4.5, **options).table
    assert list(table["mean"]) == pytest.approx([area + 5 * (interpolation == "linear"), last], rel=1e-9)


@quietly
def test_a_pulse_between_two_time_steps_is_not_lost():
    model = filtering({"kind": "waveform", "times": [1.001, 1.002, 1.003], "values": [0, 1000, 0]})
    found = cs.simulate(model, "final(V)", t_end=2, method="stepped", time_step=0.05).table["mean"][0]
    assert found == pytest.approx(math.exp(-0.998), rel=0.025)  # it may move by half a step


@pytest.mark.parametrize("options", METHODS)
def test_a_waveforms_numbers_have_derivatives(options):
    entry = {"kind": "waveform", "times": [0, "onset"], "values": [0, "level"], "interpolation": "step"}
    model = filtering(entry, parameters={"onset": 1.003, "level": 2})
    table = cs.sensitivity(model, "final(V)", ["onset", "level"], t_end=3, step=1e-3, **options).table
    assert list(table.estimate) == pytest.approx([-2 * math.exp(-1.997), 1 - math.exp(-1.997)], rel=0.01)


def test_a_million_points_cost_no_epochs_and_are_stored(tmp_path):
    times = np.linspace(0, 100, 1_000_000)
    model = filtering({"kind": "waveform", "times": times, "values": np.sin(times)})
    expected = (math.sin(100) - math.cos(100)) / 2
    for options in METHODS:
        assert cs.simulate(model, "final(V)", t_end=100, **options).table["mean"][0] == pytest.approx(
            expected, rel=1e-3
        )
    short = filtering({"kind": "waveform", "interval": 0.1, "values": np.cos(np.arange(50))})
    cs.simulate(short, "final(V)", t_end=1).save(tmp_path / "run.npz")
    assert cs.load_result(tmp_path / "run.npz").model == short == cs.Model(**tomllib.loads(short.to_toml()))
    assert pickle.loads(pickle.dumps(model)) == model and short.to_dict()["format_version"] == 3


@pytest.mark.parametrize("options", METHODS)
def test_filtered_noise_has_its_variance(options):
    outputs = ["final(V)", "variance(final(V))", "variance(final(w))"]
    result = cs.simulate(noisy(), outputs, t_end=20, replicates=6000, seed=1, record=0, **options)
    assert_estimates(result, 1, 9 * 4 / (4 + 2), 9)


@quietly
def test_noise_starts_from_its_stationary_law_or_where_it_is_told():
    options = {"t_end": 0.5, "replicates": 4000, "seed": 1, "method": "stepped", "record": 0}
    assert_estimates(cs.simulate(noisy(), "variance(final(w))", **options), 9)
    told = cs.simulate(noisy(initial=10, resolution=0.001), ["final(w)", "variance(final(w))"], **options)
    assert_estimates(told, 1 + 9 * math.exp(-1 / 8), 9 * (1 - math.exp(-1 / 4)))


@quietly
def test_each_parameter_of_a_noise_has_a_derivative_from_shared_draws():
    """A time constant of 4 is where the resolution changes, so its two sides meet the noise at different ones."""
    options = {"t_end": 20, "replicates": 4000, "seed": 1, "method": "stepped", "step": 0.1}
    assert_estimates(cs.sensitivity(noisy(), "variance(final(V))", ["sigma", "tau"], **options), 4, 0.5, power=0.12)
    assert cs.sensitivity(noisy(), "final(V)", "m", **options).table.estimate[0] == pytest.approx(1, abs=1e-3)


def test_frozen_noise_is_the_same_whatever_the_seed_method_and_length():
    model, times = noisy(frozen=7), [1, 2, 5]
    runs = [
        cs.simulate(model, "final(V)", t_end=t_end, times=times, seed=seed, **options).trajectories.V
        for seed, t_end, options in ((1, 5, METHODS[0]), (2, 50, METHODS[1]), (3, 9, {"method": "mean-field"}))
    ]
    np.testing.assert_allclose(runs[1:], [runs[0]] * 2, atol=0.01)
    other = cs.simulate(noisy(frozen=8), "final(V)", t_end=5, times=times).trajectories.V
    assert abs(other - runs[0]).min() > 0.05


def test_by_mean_field_fresh_noise_is_its_mean():
    found = cs.simulate(noisy(), "final(V)", t_end=2, method="mean-field").table["mean"][0]
    assert found == pytest.approx(1 - math.exp(-1))


@pytest.mark.parametrize("method", ["exact", "stepped"])
def test_a_waveform_drives_a_reaction(method):
    model = cs.Model(
        inputs={"w": {"kind": "waveform", "times": [0, 2, 4], "values": [0, 30, 0]}},
        species={"X": 0},
        reactions=[{"equation": "-> X", "propensity": "w"}],
    )
    result = cs.simulate(model, ["final(X)", "variance(final(X))"], t_end=5, replicates=2000, method=method, seed=1)
    assert_estimates(result, 60, 60)


SAVED = {
    "plain": b"0,0\n0.5,2.5\n1,-1\n",
    "a title and headings": b"Cell 7, sweep 2\n\ntime (ms),I (nA)\n0,0\n0.5,2.5\n1,-1\n\n",
    "semicolons and decimal commas": "Zeit;Strom (µA)\r\n0;0\r\n0,5;2,5\r\n1;-1\r\n;\r\n".encode("cp1252"),
    "tabs in UTF-16": "t\tI\n0\t0\n0,5\t2,5\n1\t−1\n".encode("utf-16"),
    "spaces": b"# made by a rig\n 0  0\n 5e-1 2,5\n 1 -1.0  # end\n",
    "quotes": b'\xef\xbb\xbf"t","I"\n"0","0"\n"0,5","2,5"\n"1","-1"\n',
    "some quotes": b't,I\n0,0\n"0,5","2,5"\n1,-1\n',
    "trailing commas": b"0, 0,\n0.5, 2.5,\n1, -1,\n",
    "time last": b"current,time\n0,0\n2.5,0.5\n-1,1\n",
    "time last, with units": b"I (nA)  t (ms)\n0 0\n2.5 0.5\n-1 1\n",
    "headings in a comment": b"# I,Time_ms\n0,0\n2.5,0.5\n-1,1\n",
    "a row of units": b"rate,2\nI,t\nnA,ms\n0,0\n2.5,0.5\n-1,1\n",
    "a temperature": b"Zeit;T\n0;0\n0,5;2,5\n1;-1\n",
    "text": b'cell,t,I,note\na,0,0,"on, at last"\na,0.5,2.5,step 2\na,1,-1\n',
}


@pytest.mark.parametrize("form", SAVED)
def test_files_as_people_save_them(tmp_path, form):
    (tmp_path / "trace.csv").write_bytes(SAVED[form])
    (tmp_path / "model.toml").write_text('[inputs.w]\nkind = "waveform"\nfile = "trace.csv"\n')
    entry = cs.load_model(tmp_path / "model.toml").to_dict()["inputs"]["w"]
    assert (entry["times"], entry["values"]) == ([0, 0.5, 1], [0, 2.5, -1])


@pytest.mark.parametrize(
    "content",
    [
        "sweep,time,current\n1,0,5\n2,10,6\n",
        "current,Time [ms],other\n5,0,#N/A\n6,10,\n",
        "x,current\nms,nA\n0,5\n10,6\n",
        "t,V,t,current\n1,2,0,5\n3,4,10,6\n",
    ],
)
def test_a_named_column_has_its_own_times(tmp_path, content):
    (path := tmp_path / "trace.csv").write_text(content)
    entry = filtering({"kind": "waveform", "file": path, "column": "current"}).to_dict()["inputs"]["w"]
    assert (entry["times"], entry["values"]) == ([0, 10], [5, 6])


def test_one_column_is_not_both_times_and_values(tmp_path):
    (path := tmp_path / "trace.csv").write_text("current,x\n1,0\n2,10\n")
    with pytest.raises(cs.InputError, match="column 1 holds the times"):
        filtering({"kind": "waveform", "file": path, "column": "current"})


@pytest.mark.parametrize("output", ["maximum(w)", "sd(minimum(2 * w + V))", "first_time(w > -50)"])
def test_levels_of_a_noise_warn_of_its_grid(output):
    options = {"t_end": 1, "replicates": 200, "seed": 1, "method": "stepped", "time_step": 0.02}
    with pytest.warns(cs.DiagnosticWarning) as caught:
        cs.simulate(noisy(), output, **options)
        cs.simulate(noisy(resolution=0.01), output, **options)
        cs.simulate(noisy(), ["maximum(V)", "average(w)"], **options)
    assert sum("give inputs.w a `resolution`" in str(own.message) for own in caught) == 1


def test_a_reason_for_the_slower_engine_is_given_once():
    result = cs.simulate(noisy(), "final(V)", t_end=1, replicates=200, seed=1)
    assert "".join(result.notes).count("has inputs or synapses") == 1


@pytest.mark.parametrize(
    ("content", "words"),
    [
        *((f"t,I\n{cell},1\n1,2\n2,1\n", "line 2: .* column 1") for cell in ("#DIV/0!", "#N/A", "NaN", "", "abc")),
        ("t,I\n0,1\n#REF!,2\n2,1\n", "line 3"),
        ("0,1.#INF\n1,2\n2,1\n", "line 1"),
        ("0,1\n1,2\n2,5,1,5\n3,1\n", "line 3: expected 2 columns"),
        ("t,I\n0,0\n1,\n2,1\n", "line 3"),
        ("0,\n1,2\n2,1\n", "line 1"),
        ("0,NaN\n1,2\n2,1\n", "line 1"),
        ("0,0\n1,nan\n", "line 2"),
        ("0,0\n2,1\n1,1\n", "line 3: the time 1 comes after 2"),
        ("0,0,0\n1,1,1\n", "3 columns"),
        ("0\n1\n", "interval"),
        ("only words\n", "no line of numbers"),
    ],
)
def test_a_bad_file_names_the_place(tmp_path, content, words):
    (tmp_path / "trace.csv").write_text(content)
    with pytest.raises(cs.InputError, match=rf"inputs\.w: .*trace\.csv: .*{words}"):
        filtering({"kind": "waveform", "file": tmp_path / "trace.csv"})


@pytest.mark.parametrize(
    ("entry", "words"),
    [
        ({"kind": "waveform", "times": [0, 2, 1], "values": [0, 0, 0]}, r"inputs.w: times\[3\] is 1"),
        ({"kind": "waveform", "times": [0, 1], "values": [0]}, "a value for each time"),
        ({"kind": "waveform", "times": [0, 1], "values": np.array([0, np.nan])}, r"inputs.w.values\[2\]"),
        ({"kind": "ornstein-uhlenbeck", "sd": 1, "time_constant": 0}, "`resolution`"),
        ({"kind": "ornstein-uhlenbeck", "sd": 1, "time_constant": 1, "frozen": True}, "wants a seed"),
        ({"kind": "wavefrom"}, "did you mean 'waveform'"),
        ({"kind": "ornstein-uhlenbeck", "sd": -1, "time_constant": 1}, "inputs.w: sd must be 0 or more"),
        ({"kind": "ornstein-uhlenbeck", "sd": "V", "time_constant": 1}, "cannot depend on 'V'"),
    ],
)
def test_bad_inputs(entry, words):
    with pytest.raises(cs.InputError, match=words):
        filtering(entry)


@pytest.mark.parametrize("method", ["shielded", "multilevel"])
def test_a_method_that_takes_no_inputs_says_so(method):
    model = cs.Model(
        **noisy().to_dict() | {"channels": {"K": {"count": 5, "gates": {"n": {"opening": 1, "closing": 1}}}}}
    )
    with pytest.raises(cs.InputError, match="takes no inputs"):
        cs.simulate(model, "final(V)", t_end=1, method=method, precision="5%")
    with pytest.raises(cs.InputError, match="takes no inputs"):
        cs.density(model, "final(V)")
