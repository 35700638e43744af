"""The linear-noise method in each verb: its check, its maps, its screen, and what it refuses."""

import json

import numpy as np
import pytest

import coupledsens as cs
from tests.helpers import assert_near, flow, network, quietly

LINEAR = {"method": "linear-noise", "seed": 1}
ALONE = LINEAR | {"replicates": 0}
CELL = cs.load_model("regular-spiking")
JITTER = "sd(first_spike_time)"


def test_the_check_passes_a_large_cell_and_flags_a_small_one():
    row = cs.simulate(CELL, JITTER, **LINEAR).table.iloc[0]
    assert row["flags"] == "" and row.check_sd_low < row["mean"] < row.check_sd_high and np.isnan(row.ci_low)
    with pytest.warns(cs.DiagnosticWarning, match="its noise is not linear"):
        assert cs.simulate(CELL.with_parameters(N_M=10), JITTER, **LINEAR).table["flags"][0] == "nonlinear"
    assert cs.simulate(CELL, JITTER, **ALONE).table["flags"][0] == "unchecked"


def test_a_spike_that_paths_may_lose_is_flagged():
    with pytest.warns(cs.DiagnosticWarning, match="undefined on"):
        assert cs.simulate(CELL, JITTER, t_end=40.9, **LINEAR).table["flags"][0] == "nonlinear"


def test_the_mean_path_is_recorded():
    ours, theirs = (cs.simulate(CELL, "isi(1)", times=16, **own) for own in (ALONE, {"method": "mean-field"}))
    assert list(ours.spike_times.t) == pytest.approx(list(theirs.spike_times.t), rel=1e-5)
    assert list(ours.trajectories.V) == pytest.approx(list(theirs.trajectories.V), abs=0.01)


@quietly
def test_a_scan_flags_the_points_near_threshold():
    rows = cs.scan(CELL, JITTER, {"I_app": [0.4, 0.585, 1]}, **LINEAR).table
    assert list(rows["flags"]) == ["undefined", "nonlinear", ""]
    rows = cs.scan(CELL, JITTER, {"I_app": [0.75, 1]}, parameters="g_M", **ALONE).table
    assert rows.estimate[0] == pytest.approx(4.066, rel=1e-3)


def test_sobol_indices_of_a_mean_and_of_a_variance():
    model = network(("-> X", "a + 2 * b"), species={"X": 0}, parameters={"a": 1000, "b": 1000})
    rows = cs.sobol(
        model, ["final(X)", "variance(final(X))"], {"a": "10%", "b": "10%"}, t_end=1, replicates=64, **LINEAR
    ).table
    for row, truth in zip(rows.itertuples(), [0.8, 0.2] * 2, strict=True):
        assert_near(row.total, truth, (row.total_high - row.total) / 2)
    assert rows.noise_share[0] == pytest.approx(3000 / (3000 + 5 * 200**2 / 12), rel=0.05)


def test_second_derivatives_and_given_steps():
    model = network(("-> X", "k^3"), species={"X": 0}, parameters={"k": 10})
    options = ALONE | {"t_end": 1}
    assert cs.sensitivity(model, "variance(final(X))", "k", order=2, **options).table.estimate[0] == pytest.approx(60)
    assert cs.sensitivity(model, "final(X)", "k", step=2, **options).table.estimate[0] == pytest.approx(301)


def test_a_regions_share_is_what_it_gives_alone():
    cell = cs.load_model("pyramidal-cell")
    regions, compartments = (
        cs.noise(cell, "first_spike_time", by=by, replicates=0) for by in ("region", "compartment")
    )
    rows, apical = regions.table.set_index("place"), compartments.table.section.str.match("trunk|oblique|tuft")
    assert rows.share.sum() == pytest.approx(1)
    assert compartments.table.share[apical].sum() == pytest.approx(rows.share["apical"])
    alone = cell.with_stochastic("Na", "Kd", "M", regions=["apical"])
    row = cs.simulate(
        alone, "variance(first_spike_time)", t_end=21, time_step=0.05, replicates=1000, seed=1
    ).table.iloc[0]
    assert_near(row["mean"], rows.share["apical"] * rows.variance["apical"], row.std_error, power=0.06)
    for result in (regions, compartments):
        assert all(words in result.to_html() for words in ("Where the noise is made", "When the noise enters"))


def test_a_regions_derivative_is_that_of_a_change_there_alone(tmp_path):
    sections = cs.load_model("pyramidal-cell").to_dict()
    text = json.dumps(sections).replace("g_M * ", "(g_M + more * basal) * ")
    local = cs.Model(**json.loads(text) | {"parameters": sections["parameters"] | {"more": 0}})
    result = cs.sensitivity("pyramidal-cell", None, "g_M", by="region", replicates=0)
    whole = cs.sensitivity(local, None, ["g_M", "more"], step=0.003, **ALONE).table.set_index("parameter").estimate
    assert list(result.table.query("place == 'basal'").estimate) == pytest.approx(list(whole["more"]), rel=2e-3)
    assert list(result.table.groupby("output").estimate.sum()) == pytest.approx(list(whole["g_M"]), rel=1e-3)
    result.save(tmp_path / "map.npz")
    assert "Where the parameter matters" in cs.load_result(tmp_path / "map.npz").to_html()


def test_a_ranking_screens_all_and_samples_its_leaders(tmp_path):
    options = {"method": "auto", "precision": "5%", "seed": 1, "checkpoint": tmp_path}
    rows, again = (cs.sensitivity(CELL, "isi(1)", "all", **options).table.set_index("parameter") for _ in range(2))
    sampled = rows[rows.method == "stepped"]
    assert set(sampled.index) == {"v_T", "v_L", "g_L"} and set(rows.method) == {"stepped", "linear-noise"}
    assert (sampled.ci_low < sampled.ci_high).all() and rows.drop(sampled.index).ci_low.isna().all()
    assert list(again.estimate) == list(rows.estimate)


@quietly
def test_a_ranking_of_a_small_cell_samples_everything():
    result = cs.sensitivity(CELL.with_parameters(N_M=10), JITTER, "all", method="auto", replicates=16, t_end=70, seed=1)
    assert set(result.table.method) == {"stepped"} and "with no screen" in " ".join(result.notes)


PLASTIC = {"inputs": {"a": {"kind": "spikes", "rate": 1}}}
PLASTIC |= {"synapses": {"g": {"input": "a", "decay": 1, "utilisation": 0.5, "recovery": 9}}}


@pytest.mark.parametrize(
    ("model", "output", "options", "message"),
    [
        (CELL, "firing_rate", {}, "cannot serve firing_rate; ask for stationary_firing_rate"),
        (CELL, "probability(spike_count > 2)", {}, "cannot serve probability"),
        (CELL, "final(V > 0)", {}, "a yes or no"),
        (CELL, "stationary_isi_variance", {"t_end": 300}, "does not fire regularly"),
        (CELL, "isi(9)", {}, r"isi\(9\): the mean path has 3 spikes"),
        (CELL, "isi(1)", {"checkpoint": "unused"}, "no batches"),
        ("hodgkin-huxley-axon", "average(V * V@far)", {}, "terms of one site"),
        (cs.Model(**PLASTIC), "final(g)", {"t_end": 1}, "synapses.g"),
        (
            cs.Model(continuous={"x": flow(0, 1)}, events=[{"when": "t == 1", "set": {"x": 0}}]),
            "final(x)",
            {"t_end": 2},
            "equality",
        ),
        (cs.Model(continuous={"x": flow(1, "where(x > 0, -1, 1)")}), "final(x)", {"t_end": 2}, "slides along a switch"),
        (cs.Model(continuous={"x": flow(1, "x^2")}), "final(x)", {"t_end": 2}, "cannot go on at t = 1"),
        (network(("-> X", "1 - t"), species={"X": 0}), "final(X)", {"t_end": 3}, "a rate is below 0"),
    ],
)
def test_what_it_cannot_serve_is_refused_by_name(model, output, options, message):
    with pytest.raises(cs.CoupledsensError, match=message):
        cs.simulate(model, output, **ALONE | options)
