"""Spike trains and synapses, against Campbell's theorem and other closed forms."""

import math

import numpy as np
import pytest

import coupledsens as cs
from tests.helpers import assert_estimates, flow, quietly

METHODS = [{"method": "exact"}, {"method": "stepped", "time_step": 0.02}]
POISSON, MOMENTS = {"kind": "spikes", "rate": "r"}, ["final(g)", "variance(final(g))"]
RUN = {"t_end": 20, "replicates": 4000, "seed": 1}
TREE = {
    "resistivity": 100,
    "sites": {"tip": {"section": "dend", "position": 1}},
    "sections": [
        {"name": "soma", "length": 10, "diameter": 10},
        {"name": "dend", "parent": "soma", "length": 300, "diameter": 1, "compartments": 3},
    ],
}


def driven(source=POISSON, **synapse):
    return cs.Model(
        parameters={"r": 0.1, "w": 0.5, "p": 0.6, "tau": 2, "n": 20},
        inputs={"afferents": source},
        synapses={"g": {"input": "afferents", "count": "n", "weight": "w", "decay": "tau"} | synapse},
        continuous={"charge": flow(0, "g")},
    )


@pytest.mark.parametrize("options", METHODS)
def test_campbells_theorem(options):
    """The mean is the rate times the area of one event, and the variance the rate times that of its square."""
    result = cs.simulate(driven(release_probability="p"), MOMENTS, **RUN, **options)
    assert_estimates(result, 1.2 * 0.5 * 2, 1.2 * 0.25 * 2 / 2)


@pytest.mark.parametrize("options", METHODS)
@pytest.mark.parametrize("rise", [0.5, 2, 1.9999999])
def test_the_weight_is_the_peak_of_one_event(options, rise):
    model = driven({"kind": "spikes", "times": [1.003]}, count=1, rise=rise, delay=0.5)
    peak_at = 2 if rise > 1.9 else math.log(2 / rise) / (1 / rise - 0.5)
    table = cs.simulate(model, ["final(g)", "maximum(g)"], t_end=1.503 + peak_at, **options).table
    assert list(table["mean"]) == pytest.approx([0.5, 0.5], rel=1e-3)


@quietly
@pytest.mark.parametrize("options", METHODS)
def test_each_parameter_has_a_derivative(options):
    result = cs.sensitivity(
        driven(release_probability="p"),
        "average(g)",
        ["r", "w", "p", "tau", "n"],
        burn_in=20,
        **RUN | {"t_end": 60, "replicates": 400},
        **options,
    )
    assert_estimates(result, 12, 2.4, 2, 0.6, 0.06)


@quietly
@pytest.mark.parametrize("parameter", ["r", "p"])
def test_paths_share_all_the_events_that_they_can(parameter):
    """Only the extra events differ, so the difference has their variance."""
    model, step = driven(release_probability="p"), {"r": 0.01, "p": 0.06}[parameter]
    table = cs.sensitivity(
        model,
        "final(g)",
        parameter,
        step=step,
        coupler="aligned" if parameter == "p" else "crn",
        method="stepped",
        spike_variable="charge",
        spike_threshold=3,
        spike_rearm=1,
        **RUN,
    ).table
    assert table.variance[0] * step**2 == pytest.approx(0.12 * 0.25, rel=0.2)


@pytest.mark.parametrize("options", [*METHODS, {"method": "mean-field"}])
def test_a_rate_that_varies_in_time(options):
    model = driven(POISSON | {"rate": "r * (1 + sin(t)) * pulse(t, 0, 2 * pi)"}, decay=0.5)
    table = cs.simulate(model, "final(charge)", **RUN, **options).table
    assert table["mean"][0] == pytest.approx(
        20 * 0.1 * 2 * math.pi * 0.25, abs=4 * np.nan_to_num(table.std_error[0]) + 1e-3
    )


def test_a_rate_that_follows_a_waveform():
    sections = driven(POISSON | {"rate": 0}, decay=0.5).to_dict()
    sections["inputs"] = {"afferents": POISSON | {"rate": "r * level"}}
    sections["inputs"]["level"] = {"kind": "waveform", "times": [0, 5, 10], "values": [0, 2, 0]}
    assert_estimates(cs.simulate(cs.Model(**sections), "final(charge)", **RUN), 20 * 0.1 * 10 * 0.25)


def test_frozen_trains_are_the_same_in_each_trial_and_release_is_not():
    frozen = POISSON | {"frozen": 3}
    first, second = (cs.simulate(driven(frozen), "final(g)", t_end=t, times=[5]).trajectories.g[0] for t in (6, 70))
    assert first == pytest.approx(second) and first > 0
    whole = cs.simulate(driven(frozen), "final(charge)", t_end=20).table["mean"][0]
    assert_estimates(cs.simulate(driven(frozen, release_probability="p"), "final(charge)", **RUN), 0.6 * whole)


def test_a_regular_train_with_a_number_of_events():
    source = {"kind": "spikes", "rate": 0.5, "start": 1, "regularity": 0.75, "number": 3}
    outputs = ["final(charge)", "first_time(charge > 0.55 * 0.005)", "first_time(charge > 2.5 * 0.005)"]
    result = cs.simulate(driven(source, count=1, decay=0.01), outputs, **RUN | {"replicates": 1000})
    assert result.table["mean"][0] == pytest.approx(3 * 0.005)
    np.testing.assert_allclose(result.table["mean"][1:], [1.508, 5.507], atol=4 * result.table.std_error[2])


@pytest.mark.parametrize("options", METHODS)
def test_depression_and_facilitation(options):
    times, first, left, share, total = [1, 3, 4, 9], 0.3, 1.0, 0.0, 0.0
    for gap in np.diff([0, *times]):
        share = first + share * (1 - first) * math.exp(-gap / 5)
        left = 1 - (1 - left) * math.exp(-gap / 8)
        total, left = total + left * share / first, left * (1 - share)
    model = driven({"kind": "spikes", "times": times}, count=2, utilisation=first, recovery=8, facilitation=5)
    assert cs.simulate(model, "final(charge)", t_end=50, **options).table["mean"][0] == pytest.approx(
        2 * total, rel=1e-4
    )


def test_a_block_reads_the_voltage():
    model = driven({"kind": "spikes", "times": [0]}, count=1, block="1 / (1 + charge)")
    found = cs.simulate(model, "final(charge)", t_end=60).table["mean"][0]
    assert found + found**2 / 2 == pytest.approx(1)


def test_a_synapse_with_a_memory_that_sends_itself_events():
    """A pulse of 2 ms, which a second event does not prolong."""
    machine = {
        "input": "afferents",
        "memory": {"on": 0},
        "on_event": {"on": "flag == 0", "level": "flag == 0"},
        "send": [{"when": "flag == 0 and not on", "delay": 2}],
    }
    model = cs.Model(
        inputs={"afferents": {"kind": "spikes", "times": [1, 2, 6]}},
        synapses={"pulses": machine},
        continuous={"level": flow(0, 0), "charge": flow(0, "level")},
    )
    for options in METHODS:
        assert cs.simulate(model, "final(charge)", t_end=10, **options).table["mean"][0] == pytest.approx(4)


def on_a_tree(source, **place):
    return cs.Model(
        parameters={"r": 0.1},
        morphology=TREE,
        inputs={"afferents": source},
        synapses={"g": {"input": "afferents", "weight": "1 + distance / 100", "decay": 2} | place},
        continuous={"V": flow(0, "I_axial + 10 * g * (60 - V) / area - 0.1 * V")},
    )


def test_synapses_in_a_region_are_spread_by_area():
    result = cs.simulate(
        on_a_tree(POISSON, region="dend", count=3000), ["final(g@tip)", "final(g)"], t_end=20, replicates=64, seed=1
    )
    assert result.table["mean"][0] == pytest.approx(1000 * 0.1 * 2 * 3.6, rel=0.02) and result.table["mean"][1] == 0


def test_a_tree_gives_the_same_by_exact_paths_and_by_time_steps():
    model = on_a_tree(POISSON | {"frozen": 1}, site="tip", count=5)
    exact, stepped = (
        cs.simulate(model, ["final(V)", "final(V@tip)"], t_end=30, **own).table["mean"] for own in METHODS
    )
    assert exact[1] > exact[0] > 1 and list(stepped) == pytest.approx(list(exact), rel=1e-3)


@quietly
def test_events_on_a_tree():
    model = cs.Model(
        morphology=TREE,
        continuous={"V": flow(0, "I_axial + 1e5 * 0.05 * soma / area - 0.1 * V"), "resets": flow(0, 0)},
        events=[{"when": "soma and V > 10", "set": {"V": 0, "resets": "resets + 1"}}],
    )
    outputs = ["final(resets)", "final(V@tip)", "final(resets@tip)"]
    exact, stepped = (
        cs.simulate(model, outputs, t_end=10, **own | {"time_step": 0.005} if "time_step" in own else own).table["mean"]
        for own in METHODS
    )
    assert exact[0] > 3 and exact[2] == 0 and list(stepped) == pytest.approx(list(exact), rel=2e-3)


@quietly
def test_noise_gives_each_input_a_share():
    sections = driven().to_dict()
    sections["inputs"]["background"] = {"kind": "ornstein-uhlenbeck", "sd": 1, "time_constant": 1}
    sections["channels"] = {"K": {"count": 2, "gates": {"n": {"opening": 1, "closing": 1}}}}
    table = cs.noise(cs.Model(**sections), "final(g + background + K_open)", method="stepped", **RUN).table
    for label, truth in (("background", 0.5), ("afferents", 0.25), ("K", 0.25)):
        row = table.set_index("channel").loc[label]
        assert abs(row.share - truth) < 2 * (row.share_high - row.share) < 0.1


@quietly
def test_reliability_of_one_jittered_spike():
    """Two spikes that are d apart correlate by exp(-d^2 / 4 w^2), and d is Gaussian."""
    model = cs.Model(
        parameters={"jitter": 1.5},
        inputs={"offset": {"kind": "ornstein-uhlenbeck", "sd": "jitter", "time_constant": 1e9}},
        continuous={"clock": flow(0, 1), "V": flow(-50, "20 * (clock > 10 + offset)")},
    )
    options = {"t_end": 25, "replicates": 2000, "seed": 1}
    assert_estimates(cs.simulate(model, "reliability(2)", **options), (1 + 1.5**2 / 4) ** -0.5, power=0.01)
    slope = cs.sensitivity(model, "reliability(2)", "jitter", step=0.1, **options)
    assert_estimates(slope, -1.5 / 4 * (1 + 1.5**2 / 4) ** -1.5)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: driven({"kind": "spikes", "times": [2, 1]}), r"inputs.afferents: times\[2\] is 1"),
        (lambda: driven().with_parameters(r=-1), "inputs.afferents: rate must be 0 or more"),
        (lambda: driven(POISSON | {"rate": "1 - t"}), "inputs.afferents: the rate is -"),
        (lambda: driven(input="afferent"), "synapses.g: unknown input of spikes 'afferent'; did you mean"),
        (lambda: driven(release_probability=1.5), "synapses.g: release_probability must be from 0 to 1"),
        (lambda: driven(weight="charge"), "synapses.g: weight: it cannot depend on 'charge'"),
        (lambda: driven(count=2.5), "count must be a whole number"),
        (lambda: driven(site="tip"), "no morphology"),
        (lambda: on_a_tree(POISSON, site="top"), "synapses.g: unknown site 'top'"),
        (lambda: driven({"kind": "spikes", "trains": [[1], [2]]}), "need 20 trains, and it has 2"),
        (lambda: driven({"kind": "spikes", "trains": [[1], [2]]}, count=1), "2 trains, and its synapses hear only 1"),
    ],
)
def test_bad_input_names_the_place(build, words):
    with pytest.raises(cs.InputError, match=words):
        cs.simulate(build(), "final(g)", t_end=5, replicates=2)


@quietly
@pytest.mark.parametrize("given", [{"trains": [[1], [2], [3]]}, {"trials": [[[1], [2], [3]], [[2], [3], [4]]]}])
def test_with_no_count_each_given_train_has_a_synapse(given):
    model = cs.Model(inputs={"a": {"kind": "spikes"} | given}, synapses={"g": {"input": "a", "decay": 1e9}})
    table = cs.simulate(model, ["final(g)", "final(g_count)"], t_end=5, replicates=4).table
    assert list(table["mean"]) == pytest.approx([3, 3])


def test_a_mean_field_of_plastic_synapses_is_refused():
    with pytest.raises(cs.InputError, match="no formula for the mean effect"):
        cs.simulate(driven(utilisation=0.5, recovery=10), "final(g)", t_end=5, method="mean-field")
