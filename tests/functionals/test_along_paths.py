"""Numbered spikes, extremes, first times and statistics over trials, against closed forms."""

import math

import numpy as np
import pytest

import coupledsens as cs
from tests.helpers import COUPLINGS, assert_estimates, assert_near, flow, network, quietly

POISSON = network(("-> X", "k"), species={"X": 0}, parameters={"k": 2.0})
OSCILLATOR = cs.Model(continuous={"V": flow(0, "w * U"), "U": flow(1, "-w * V")}, parameters={"w": 2.0})


@pytest.mark.parametrize(("method", "error"), [("exact", 1e-5), ("mean-field", 1e-6), ("stepped", 2e-3)])
def test_extremes_and_crossings_are_found_between_steps(method, error):
    expected = {
        "maximum(V)": 1,
        "minimum(3 * V + 1)": -2,
        "maximum(V * U)": 0.5,
        "first_time(V > 0.5 and U < 0)": math.pi / 4,
        "first_time(V < -0.99)": (math.pi + math.asin(0.99)) / 2,
        "first_time(t >= 1.25)": 1.25,
        "spike_time(2)": (2 * math.pi + math.pi / 6) / 2,
        "isi(2)": math.pi,
    }
    options = {"t_end": 8, "method": method, "spike_threshold": 0.5, "spike_rearm": 0}
    assert list(cs.simulate(OSCILLATOR, list(expected), **options).table["mean"]) == pytest.approx(
        list(expected.values()), rel=error
    )


def test_the_burn_in_hides_what_came_before():
    table = cs.simulate(OSCILLATOR, ["maximum(V)", "first_time(V > 0)"], t_end=3, burn_in=1).table
    assert list(table["mean"]) == pytest.approx([math.sin(2), 1], rel=1e-5)


@quietly
@pytest.mark.parametrize("method", ["exact", "rtc", "gillespie", "stepped", "piecewise-constant", "multilevel"])
def test_a_poisson_process(method):
    expected = {
        "first_time(X >= 3)": 1.5,
        "first_time(X > 3)": 2,
        "maximum(X)": 20,
        "variance(final(X))": 20,
        "fano(final(X))": 1,
        "sd(first_time(X >= 3))": math.sqrt(3) / 2,
        "cv(first_time(X >= 1))": 1,
        "probability(first_time(X >= 1) < 0.5)": 1 - math.exp(-1),
    }
    size = {"precision": "4%"} if method == "multilevel" else {"replicates": 4000}
    slack = 0.01 * (method == "stepped")
    assert_estimates(
        cs.simulate(POISSON, list(expected), t_end=10, method=method, seed=1, **size), *expected.values(), slack=slack
    )


@quietly
@pytest.mark.parametrize("coupling", COUPLINGS)
def test_their_derivatives(coupling):
    expected = {"first_time(X >= 3)": -0.75, "variance(final(X))": 10, "probability(final(X) > 20)": 0.888}
    pairs = 200_000 if coupling == "independent" else 60_000
    result = cs.sensitivity(
        POISSON, list(expected), "k", t_end=10, step=0.2, coupler=coupling, replicates=pairs, seed=1
    )
    assert_estimates(result, *expected.values(), slack=0.01)


@pytest.mark.parametrize("method", ["exact", "rtc", "stepped", "shielded", "langevin"])
@quietly
def test_a_membrane_peaks_where_its_recorded_path_does(method):
    outputs = ["maximum(V)", "minimum(V)", "spike_time(1)", "first_spike_time", "isi(1)"]
    result = cs.simulate("hodgkin-huxley", outputs, t_end=50, replicates=3, times=50001, method=method, seed=1)
    paths, samples = result.trajectories.groupby("replicate").V, result.samples
    assert np.allclose(samples["maximum(V)"], paths.max(), atol=0.2)
    assert np.allclose(samples["minimum(V)"], paths.min(), atol=0.2)
    assert list(samples["spike_time(1)"]) == list(samples["first_spike_time"])
    assert np.allclose(samples["isi(1)"], result.spike_times.groupby("replicate").t.apply(lambda t: np.diff(t)[0]))


def test_a_variance_is_the_samples_own_even_beside_a_large_mean():
    result = cs.simulate(POISSON, ["final(X)", "variance(final(X + 1e4))"], t_end=1, replicates=30, seed=1)
    assert result.table["mean"][1] == pytest.approx(result.table["variance"][0], rel=1e-6)


def test_a_probability_that_was_never_seen_still_has_an_interval():
    row = cs.simulate(POISSON, "probability(final(X) > 100)", t_end=1, replicates=100, seed=1).table.iloc[0]
    assert (row["mean"], row.ci_low, row.ci_high) == (0, 0, pytest.approx(0.037, abs=1e-3))


def test_a_time_past_the_end_decides_a_comparison_only_if_it_can():
    outputs = ["probability(first_time(X >= 1) <= 0.5)", "probability(first_time(X >= 1) < 2)", "sd(first_time(X > 0))"]
    with pytest.warns(cs.DiagnosticWarning, match="undefined on"):
        table = cs.simulate(POISSON, outputs, t_end=0.5, replicates=2000, seed=1).table
    assert_near(table["mean"][0], 1 - math.exp(-1), table.std_error[0])
    assert list(table.undefined > 0) == [False, True, True]


def test_the_spread_of_a_users_function():
    output = cs.over_trials("variance", lambda path: path["X"][-1])
    assert_estimates(cs.simulate(POISSON, output, t_end=1, replicates=1000, seed=1), 2)


@pytest.mark.parametrize(
    ("output", "words"),
    [
        ("isi(0)", "counts from 1"),
        ("spike_time(1.5)", "counts from 1"),
        ("first_time(V)", "needs a condition"),
        ("first_time(V == 1)", "write >= or <="),
        ("sd(stationary_isi_mean)", "pooled over paths"),
        ("variance(sd(final(V)))", "pooled over paths"),
        ("probability(spike_count)", "must compare an output"),
        ("probability(spike_count > V)", r"write final\(V\)"),
    ],
)
def test_mistakes_are_named(output, words):
    with pytest.raises(cs.InputError, match=words):
        cs.simulate(OSCILLATOR, output, t_end=1)


def test_the_master_equation_refuses_what_needs_a_path():
    with pytest.raises(cs.InputError):
        cs.density("birth-death", "maximum(X)")
