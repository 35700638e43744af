"""The linear-noise method against reference values, closed forms, and exact or stepped paths."""

import math

import numpy as np
import pytest
from scipy.linalg import expm

import coupledsens as cs
from coupledsens.linear import path
from tests.helpers import assert_near, flow, network, quietly
from tests.published import PUBLIC, needs_public

ALONE = {"method": "linear-noise", "replicates": 0}
JITTERS = ["sd(first_spike_time)", "sd(isi(1))"]


def means(model, outputs, **options):
    return list(cs.simulate(model, outputs, record=0, **ALONE | options).table["mean"])


def slopes(model, outputs, parameters, **options):
    return list(cs.sensitivity(model, outputs, parameters, **ALONE | options).table.estimate)


def by_differences(formula, values):
    """A closed form's derivative in each of its arguments."""
    nudged = lambda label, side: formula(**values | {label: values[label] * (1 + side * 1e-6)})  # noqa: E731
    return [(nudged(label, 1) - nudged(label, -1)) / (2e-6 * values[label]) for label in values]


def test_the_reference_values():
    assert means("regular-spiking", JITTERS) == pytest.approx([0.2392, 0.7674], rel=3e-4)
    shares = cs.noise("regular-spiking", ["first_spike_time", "isi(1)"], **ALONE).table.set_index(["output", "channel"])
    assert list(shares.share.unstack()[["Na", "Kd", "M"]].to_numpy().ravel()) == pytest.approx(
        [0.0154, 0.0017, 0.9829, 0.00465, 0.00290, 0.99245], abs=5e-5
    )
    expected = [0.05469, -0.04487, -1.597, 7.750, 4.066, 0.2388, 0.3169, -0.2492, -8.666, 45.35, 24.31, 0.8079]
    assert slopes("regular-spiking", JITTERS, ["v_T", "v_L", "I_app", "g_L", "g_M", "C"]) == pytest.approx(
        expected, rel=2e-3
    )


@pytest.mark.parametrize("seed", range(3))
def test_a_generated_linear_network_has_its_exact_moments(seed):
    """Molecules that move and die on their own stay multinomial, and those that are born are Poisson."""
    draws, size, start, t_end = np.random.default_rng(seed), 5, 40, 1.3
    rates = (
        draws.uniform(0.1, 3, (size, size))
        * 10.0 ** draws.integers(-1, 4, (size, size))
        * (draws.random((size, size)) < 0.6)
    )
    moves = [(f"S{i} -> S{j}" if i != j else f"S{i} ->", f"{rates[i, j]} * k * S{i}") for i, j in np.argwhere(rates)]
    species = {f"S{i}": start * (i == 0) for i in range(size)}
    model = network(("-> S1", "birth"), *moves, species=species, parameters={"k": 1, "birth": 7})

    def moments(k, birth):
        generator = np.zeros((size + 1, size + 1))
        generator[:size, :size] = k * (rates - np.diag(rates.diagonal() + rates.sum(axis=1)))
        generator[size, 1] = birth
        chance, born = expm(generator * t_end)[[0, size], :2].sum(axis=1)
        return np.array([start * chance + born, start * chance * (1 - chance) + born])

    outputs = ["final(S0 + S1)", "variance(final(S0 + S1))"]
    assert means(model, outputs, t_end=t_end) == pytest.approx(moments(1, 7), rel=1e-4)
    expected = np.transpose(by_differences(moments, dict(model.parameters))).ravel()
    assert slopes(model, outputs, ["k", "birth"], t_end=t_end) == pytest.approx(expected, rel=2e-3, abs=1e-7)


def test_averages_first_times_and_peaks_of_birth_and_death():
    model = network(
        ("-> X", "b * (t < stop)"), ("X ->", "d * X"), species={"X": 0}, parameters={"b": 1e4, "d": 2, "stop": 50}
    )
    outputs = ["average(X)", "variance(average(X))", "fano(final(X))"]
    window = 20 * 2  # in lifetimes
    expected = [5000, 2 * 5000 * (window - 1 + math.exp(-window)) / window**2, 1]
    assert means(model, outputs, t_end=40, burn_in=20) == pytest.approx(expected, rel=1e-4)
    outputs = ["first_time(X >= 2500)", "sd(first_time(X >= 2500))"]
    assert means(model, outputs, t_end=3) == pytest.approx([math.log(2) / 2, 50 / 5000], rel=1e-4)
    brief = model.with_parameters(stop=0.4)
    peak = lambda b, d, stop: b / d * (1 - math.exp(-d * stop))  # noqa: E731
    expected = by_differences(peak, dict(brief.parameters))
    assert slopes(brief, "maximum(X)", ["b", "d", "stop"], t_end=3) == pytest.approx(expected, rel=1e-4)
    assert slopes(brief, "minimum(-X)", "stop", t_end=3) == pytest.approx([-expected[2]], rel=1e-4)


def test_mass_action_takes_the_law_of_large_counts():
    model = cs.Model(species={"X": 1000}, reactions=[{"equation": "2 X ->", "rate_constant": 1e-3}])
    left = 1 / 3  # of the molecules, at t = 1; van Kampen's expansion gives the variance
    expected = [1000 * left, 1000 * 2 / 3 * left * (1 - left**3)]
    assert means(model, ["final(X)", "variance(final(X))"], t_end=1) == pytest.approx(expected, rel=1e-5)


def test_a_channel_is_a_whole_scheme_and_starts_at_random():
    gates = {"n": {"power": 4, "opening": 1, "closing": 2}}
    model = cs.Model(channels={"K": {"count": 1000, "gates": gates}})
    chance = (1 / 3) ** 4
    for t_end in (0.01, 5):
        assert means(model, "variance(final(K_open))", t_end=t_end) == pytest.approx(
            [1000 * chance * (1 - chance)], rel=1e-4
        )


LEAKY = cs.Model(
    parameters={"drive": 2, "tau": 10, "top": 1, "reset": -0.5, "sd": 0.002},
    inputs={"noise": {"kind": "ornstein-uhlenbeck", "sd": "sd", "time_constant": 3}},
    continuous={"V": flow(0, "(drive + noise - V) / tau")},
    events=[{"when": "V >= top", "set": {"V": "reset"}}],
    spikes={"threshold": "top", "rearm": "top - 0.1"},
)


def test_resets_and_a_threshold_that_moves():
    values = {label: LEAKY.parameters[label] for label in ("drive", "tau", "top", "reset")}

    def third(drive, tau, top, reset):
        return tau * (math.log(drive / (drive - top)) + 2 * math.log((drive - reset) / (drive - top)))

    def final(drive, tau, top, reset):
        return drive - (drive - reset) * math.exp((third(drive, tau, top, reset) - 30) / tau)

    expected = by_differences(third, values) + by_differences(final, values)
    assert slopes(LEAKY, ["spike_time(3)", "final(V)"], list(values), t_end=30) == pytest.approx(expected, rel=1e-4)


def test_a_regular_cell_has_the_stationary_variance_of_exact_paths():
    outputs, window = ["stationary_isi_mean", "stationary_isi_variance"], {"t_end": 150, "burn_in": 30}
    rows = cs.simulate(LEAKY, outputs, replicates=600, seed=1, record=0, **window).table
    for linear, row in zip(means(LEAKY, outputs, **window), rows.itertuples(), strict=True):
        assert_near(row.mean, linear, row.std_error)


def test_a_flow_that_jumps_with_the_state():
    model = cs.Model(parameters={"a": 1, "b": 3, "edge": 2}, continuous={"x": flow(0, "where(x < edge, a, b * x)")})
    final = lambda a, b, edge: edge * math.exp(b * (2.5 - edge / a))  # noqa: E731
    expected = by_differences(final, dict(model.parameters))
    assert slopes(model, "final(x)", ["a", "b", "edge"], t_end=2.5) == pytest.approx(expected, rel=1e-4)


def test_a_train_of_pulses_and_a_waveform():
    model = cs.Model(
        parameters={"period": 1.1, "width": 0.01, "height": 4},
        inputs={"ramp": {"kind": "waveform", "times": [0, 1, 3], "values": [0, "height", 0]}},
        continuous={"x": flow(0, "t * (t - period * floor(t / period) < width) + ramp")},
    )
    final = lambda period, width, height: sum(width * (k * period + width / 2) for k in range(10)) + 1.5 * height  # noqa: E731
    expected = by_differences(final, dict(model.parameters))
    assert slopes(model, "final(x)", list(model.parameters), t_end=10.5) == pytest.approx(expected, rel=1e-4)


def test_random_inputs_add_their_own_terms():
    shot = {"input": "poisson", "count": 30, "release_probability": 0.4}
    model = cs.Model(
        inputs={
            "noise": {"kind": "ornstein-uhlenbeck", "sd": 3, "time_constant": 2},
            "poisson": {"kind": "spikes", "rate": 0.5},
            "given": {"kind": "spikes", "times": [58, 59]},
        },
        synapses={
            "fast": shot | {"decay": 1, "weight": 2},
            "slow": shot | {"decay": 3, "count": 10, "release_probability": 1},
            "timed": {"input": "given", "count": 5, "decay": 2, "weight": 3, "release_probability": 0.2},
        },
        continuous={"x": flow(0, "(noise - x) / 5")},
    )
    trains = 0.5 * (30 * 0.8**2 / 2 + 10 * 3 / 2 + 2 * 10 * 0.8 * 3 / 4)  # Campbell's theorem, with ten trains shared
    expected = {
        "noise": 9 * 2 / (2 + 5),
        "poisson": trains,
        "fast": 0.5 * 30 * 4 * 0.4 * 0.6 / 2,
        "timed": 5 * 9 * 0.2 * 0.8 * (math.exp(-2) + math.exp(-1)),
    }
    rows = cs.noise(model, "final(x + fast + slow + timed)", t_end=60, **ALONE).table
    assert dict(zip(rows.channel, rows.share * rows.variance, strict=True)) == pytest.approx(expected, rel=1e-4)


def test_a_tree_agrees_with_stepped_paths_and_with_mean_fields():
    axon, outputs = (
        cs.load_model("hodgkin-huxley-axon").with_parameters(gamma=0.2),
        ["first_spike_time", "average(V@far - V)"],
    )
    spreads = [f"sd({output})" for output in outputs]
    rows = cs.simulate(axon, spreads, replicates=600, time_step=0.02, record=0, seed=1).table
    for linear, row in zip(means(axon, spreads), rows.itertuples(), strict=True):
        assert_near(row.mean, linear, row.std_error)
    names = ["d", "R_a", "C", "g_K", "I_app"]
    fields = cs.sensitivity(axon, outputs, names, method="mean-field", time_step=0.002).table.estimate
    assert slopes(axon, outputs, names) == pytest.approx(list(fields), rel=5e-3)


def test_one_noise_drives_every_compartment_alike():
    sections = [{"name": "soma", "length": 400, "diameter": 1, "compartments": 11}]
    model = cs.Model(
        morphology={"resistivity": 100, "sections": sections},
        inputs={"noise": {"kind": "ornstein-uhlenbeck", "sd": 3, "time_constant": 2}},
        continuous={"V": flow(0, "(noise - V) / 5 + I_axial")},
    )
    assert means(model, "variance(final(V))", t_end=60) == pytest.approx([9 * 2 / 7], rel=1e-4)


def test_checkpoints_change_nothing_and_keep_the_tape_short(monkeypatch):
    outputs = ["spike_time(2)", *JITTERS, "sd(average(V))"]
    whole = slopes("regular-spiking", outputs, "g_M")
    monkeypatch.setattr(path, "TAPE_BYTES", 0)
    monkeypatch.setattr(path._kept, "tape", None)
    assert slopes("regular-spiking", outputs, "g_M") == pytest.approx(whole, rel=1e-12)
    assert len(path._kept.tape.entries) < 100  # of about 1,500 steps


@needs_public
@quietly
@pytest.mark.parametrize(
    ("cell", "truths", "errors"), [("olfactory_granule", [0.0890, 1.584], [0.0010, 0.019]), ("hay_l5", [0.16], [0.02])]
)
def test_published_cells(cell, truths, errors):
    [entry] = (PUBLIC / "neuroml-trees" / cell).rglob("LEMS_*")
    for linear, truth, error in zip(means(entry, JITTERS[: len(truths)]), truths, errors, strict=True):
        assert_near(truth, linear, error, power=0.15)


@pytest.mark.parametrize("peak", [-10, 20])
def test_an_upstroke_that_outruns_the_clock(peak):
    """The adaptive exponential cell of Brette and Gerstner (2005). Beyond -20 mV its upstroke takes no time."""
    slopes_of = {
        "V": "(-30 * (V + 70.6) + 60 * exp((V + 50.4) / 2) - w + 1000) / 281",
        "w": "(4 * (V + 70.6) - w) / 144",
    }
    model = cs.Model(
        parameters={"b": 80.5, "peak": peak},
        continuous={"V": flow(-70.6, slopes_of["V"]), "w": flow(0, slopes_of["w"])},
        events=[{"when": "V >= peak", "set": {"V": -70.6, "w": "w + b"}}],
        spikes={"threshold": "peak", "rearm": -60},
    )
    low = cs.sensitivity(model.with_parameters(peak=-22), "spike_time(3)", "b", t_end=100, method="mean-field")
    assert slopes(model, "spike_time(3)", "b", t_end=100) == pytest.approx(list(low.table.estimate), rel=2e-3)


@quietly
def test_corners_are_flagged_and_one_sided_differences_are_of_second_order():
    model = network(
        ("-> X", "1000 + 5 * max(z, 0)"), ("-> Y", "k"), species={"X": 0, "Y": 0}, parameters={"z": 0, "k": 0}
    )
    for output, parameter in (("final(X)", "z"), ("sd(final(Y))", "k")):
        assert "bias" in cs.sensitivity(model, output, parameter, t_end=1, **ALONE).table["flags"][0]
    model = cs.Model(parameters={"P": 100}, continuous={"x": flow(0, "pulse(t - P * floor(t / P), 50, 51) - x / 20")})
    wraps, ends = (slopes(model, "final(x)", "P", t_end=t_end)[0] for t_end in (1000, 990))
    assert wraps == pytest.approx(ends * math.exp(-10 / 20), rel=5e-3)


def test_a_reset_in_a_tree_agrees_with_stepped_paths():
    sections = [{"name": "soma", "length": 20, "diameter": 20}]
    sections += [{"name": "dendrite", "parent": "soma", "length": 300, "diameter": 2, "compartments": 5}]
    gates = {"n": {"power": 2, "steady_state": "1 / (1 + exp(-(V + 43) / 15))", "time_constant": 4}}
    model = cs.Model(
        morphology={"resistivity": 100, "sections": sections},
        continuous={"V": flow(-65, "I_axial + 1.5e4 * soma / area - 0.1 * (V + 65) - K_fraction * (V + 77)")},
        channels={"K": {"count": "5 * area", "gates": gates}},
        events=[{"when": "soma and V > -55", "set": {"V": -65}}],
        spikes={"threshold": -55, "rearm": -60},
    )
    row = cs.simulate(model, "sd(spike_time(3))", t_end=13, time_step=0.01, replicates=500, seed=1).table.iloc[0]
    assert_near(row["mean"], means(model, "sd(spike_time(3))", t_end=13)[0], row.std_error)
