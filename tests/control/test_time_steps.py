"""Time steps that we choose give right numbers or a flag: on the faults of release 0.2.0, and on generated models."""

import functools
import math
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import coupledsens as cs
from tests.helpers import assert_estimates, assert_near, flow, network, quietly
from tests.published import PUBLIC, needs_public

FILES = Path(__file__).parents[1] / "fixtures" / "faults"
STEPPED = {"method": "stepped", "seed": 1}


def test_a_messenger_that_lives_briefly_gives_the_fano_factor():
    result = cs.simulate(FILES / "stepped_gene.toml", "fano(final(P))", t_end=100, precision="5%", **STEPPED)
    assert_estimates(result, 1 + 50 / 10.1, power=0.03)
    assert "from the lifetime of M" in result.notes[-1] and "intervals allow for" in repr(result)


def test_the_time_step_suits_every_point_of_a_scan_and_of_a_range():
    model, options = FILES / "stepped_far_range.toml", {"t_end": 100, **STEPPED}
    table = cs.scan(model, "final(B)", {"d": "0.1:100:4:log"}, precision="2%", **options).table
    for row, truth in zip(table.itertuples(), (9995, 1000, 100, 10), strict=True):
        assert_near(row.mean, truth, row.std_error)
    table = cs.sobol(model, "final(B)", {"d": "5:15", "k": "500:1500"}, replicates=512, **options).table
    for row, truth in zip(table.itertuples(), (0.577, 0.468), strict=True):
        assert_near(row.total, truth, (row.total_high - row.total) / 2)


def test_a_given_step_that_is_longer_than_a_lifetime_is_flagged():
    with pytest.warns(cs.DiagnosticWarning, match="lives for 0.01, less than the time step, 0.5"):
        model = cs.load_model(FILES / "stepped_far_range.toml").with_parameters(d=100)
        result = cs.simulate(model, "final(B)", t_end=100, time_step=0.5, **STEPPED)
    assert "time step" in result.table["flags"][0] and "do not include" in repr(result)


@quietly
def test_a_lifetime_that_no_affordable_step_resolves_is_flagged():
    model = network(("-> A", 3e4), ("A -> B", "1e9 * A"), ("B ->", "3e4 * B"), species={"A": 0, "B": 0})
    assert "time step" in cs.simulate(model, "final(B)", t_end=1, **STEPPED).table["flags"][0]


@quietly
def test_a_tail_of_an_index_is_flagged():
    ranges = dict.fromkeys("kg", "0.001:1")
    table = cs.sobol(FILES / "sobol_ratio.toml", "final(y)", ranges, t_end=1, replicates=128, seed=5).table
    assert set(table["flags"]) == {"heavy tail"}


@quietly
def test_a_count_that_meets_a_level():
    """The counter's resets are every twentieth point of a Poisson process."""
    events = [{"when": "X >= 20", "set": {"X": 0, "D": "D + 1"}}]
    counter = network(("-> X", "k"), species={"X": 0, "D": 0}, parameters={"k": 10}, events=events)
    assert_estimates(cs.simulate(counter, "final(D)", t_end=100, precision="1%", **STEPPED), 49.525, power=0.006)
    assert_estimates(cs.sensitivity(counter, "final(D)", "k", t_end=100, precision="2%", **STEPPED), 5, power=0.011)
    rising = network(("-> X", 10), species={"X": 0})
    assert_estimates(cs.simulate(rising, "first_time(X >= 20)", t_end=100, replicates=4000, **STEPPED), 2, power=0.005)


def resurgent_cell(count):
    """A membrane whose sodium scheme keeps its equilibrium at any step, but not its response to a depolarisation."""
    document = cs.load_model("resurgent-sodium").to_dict()
    [(label, channel)], expressions = document["channels"].items(), document["expressions"]
    del expressions["V"]
    slope = f"(-80 - V) / 2 + 30 * pulse(t, 1, 4) + 10 * {label}_fraction * (60 - V)"
    sections = {"parameters": document["parameters"], "expressions": expressions, "time_unit": "ms"}
    return cs.Model(**sections, continuous={"V": flow(-80, slope)}, channels={label: channel | {"count": count}})


def test_a_fast_scheme_is_resolved_though_a_longer_step_would_agree_with_a_long_one():
    truth = cs.simulate(resurgent_cell(1), "average(V)", t_end=10, method="mean-field").table["mean"][0]
    row = cs.simulate(resurgent_cell(10**7), "average(V)", t_end=10, replicates=16, **STEPPED).table.iloc[0]
    assert row.time_step < 0.01 and row.ci_low < truth < row.ci_high < row.ci_low + 0.5


def dipping(depth):
    """A gate whose steady state is `depth` below 0 from V = 1 on."""
    gate = {"steady_state": f"max(1 - V, -{depth})", "time_constant": 1}
    return cs.Model(continuous={"V": flow(0, 1)}, channels={"K": {"count": 200, "gates": {"n": gate}}})


@pytest.mark.parametrize("method", ["exact", "stepped"])
def test_a_rate_that_dips_negligibly_counts_as_zero(method):
    options = {"t_end": 2, "method": method, "replicates": 200, "seed": 1}
    result = cs.simulate(dipping(1e-3), "final(K_fraction)", **options)
    assert_estimates(result, (1 - 1 / math.e) / math.e, slack=2e-3)
    assert "channel K dips below 0" in result.notes[0] and result.model == dipping(1e-3)
    with pytest.raises(cs.RunError, match="turned negative"):
        cs.simulate(dipping(0.1), "final(K_fraction)", **options)


@needs_public
@quietly
def test_a_published_tree_whose_rates_dip_runs():
    result = cs.simulate(PUBLIC / "neuroml-trees/golgi/NeuroML2/LEMS_Golgi.xml", t_end=50, **STEPPED)
    assert result.table["mean"][0] > 0 and any("dips below 0" in note for note in result.notes)


def agrees_or_is_flagged(result, truths, errors):
    for row, truth, error in zip(result.table.itertuples(), truths, errors, strict=True):
        if "time step" not in row.flags:
            assert_near(row.mean, truth, math.hypot(row.std_error, error))
    return "time step" not in "".join(result.table["flags"])


def linear_network(random):
    """Three species in a chain, each converted or made from the one before; and the last one's mean and variance."""
    decays = 10 ** random.uniform(-3, 3, 3)
    decays[random.integers(3)] = 10 ** random.uniform(2, 3)
    reactions, changes = [("-> X0", 30 * max(decays[0], 1))], [(None, np.eye(3)[0], 30 * max(decays[0], 1))]
    for i in range(3):
        is_converted = bool(i < 2 and random.random() < 0.5 and decays[i] > decays[i + 1] / 5)
        reactions.append((f"X{i} -> " + f"X{i + 1}" * is_converted, f"{decays[i]} * X{i}"))
        changes.append((i, np.eye(4)[i + 1, :3] * is_converted - np.eye(3)[i], decays[i]))
        if i < 2 and not is_converted:
            rate = max(decays[i + 1], 1) * random.uniform(0.5, 3)
            reactions.append((f"X{i} -> X{i} + X{i + 1}", f"{rate} * X{i}"))
            changes.append((i, np.eye(3)[i + 1], rate))
    system = np.zeros((13, 13))  # of the means, the covariances, and a constant
    for source, change, rate in changes:
        system[:12, 12 if source is None else source] += rate * np.append(change, np.outer(change, change))
    system[3:12, 3:12] = np.kron(system[:3, :3], np.eye(3)) + np.kron(np.eye(3), system[:3, :3])
    moments = expm(2 * system)[:, 12]
    return network(*reactions, species={f"X{i}": 0 for i in range(3)}), moments[2], moments[11]


@quietly
def test_generated_networks_agree_with_their_moment_equations():
    unflagged = 0
    for seed in range(10):
        model, *truths = linear_network(np.random.default_rng(seed))
        result = cs.simulate(model, ["final(X2)", "variance(final(X2))"], t_end=2, replicates=1600, **STEPPED)
        unflagged += agrees_or_is_flagged(result, truths, (0, 0))
    assert unflagged >= 8


def generated_cell(random):
    """A membrane with a gated channel and a three-state cycle, whose rates are anywhere in six decades."""
    a, b, c, d = 10 ** random.uniform(-3, 3, 4)
    cycle = [("C", "O", f"{b} * exp((V + 60) / 30)"), ("O", "I", c), ("I", "C", d)]
    scheme = {"states": ["C", "O", "I"], "conducting": ["O"], "initial": {"C": 20}}
    channels = {
        "K": {"count": 10, "gates": {"n": {"opening": f"{a} * exp((V + 60) / 20)", "closing": a}}},
        "Na": scheme | {"count": 20, "transitions": [{"from": x, "to": y, "rate": rate} for x, y, rate in cycle]},
    }
    slope = "(-60 - V) + K_fraction * (-90 - V) + Na_fraction * (50 - V)"
    return cs.Model(time_unit="ms", continuous={"V": flow(-60, slope)}, channels=channels)


@quietly
def test_generated_cells_agree_with_exact_paths():
    outputs, options, unflagged = ["final(V)", "variance(final(V))"], {"t_end": 3, "replicates": 6000, "record": 0}, 0
    for seed in range(10):
        model = generated_cell(np.random.default_rng(seed))
        exact = cs.simulate(model, outputs, seed=2, **options).table
        result = cs.simulate(model, outputs, **options, **STEPPED)
        unflagged += agrees_or_is_flagged(result, exact["mean"], exact.std_error)
    assert unflagged >= 8


def test_the_first_step_resolves_a_synapse():
    synapse = {"input": "events", "decay": 2, "rise": 2}
    inputs = {"events": {"kind": "spikes", "times": ["onset"]}}
    model = cs.Model(parameters={"onset": 10.3}, inputs=inputs, synapses={"g": synapse})
    row = cs.simulate(model, "maximum(g)", t_end=1000, method="stepped", precision="1%").table.iloc[0]
    assert row.ci_low < 1 < row.ci_high


def test_a_step_in_an_onset_spans_no_wave_of_the_rate():
    inputs = {"events": {"kind": "spikes", "rate": "0.025 * t * (1 + sin(t))", "start": "s"}}
    model = cs.Model(parameters={"s": 12}, inputs=inputs, synapses={"g": {"input": "events", "count": 3, "decay": 1e9}})
    assert_estimates(
        cs.sensitivity(model, "final(g)", "s", t_end=40, precision="8%", seed=1), -0.9 * (1 + math.sin(12))
    )


@quietly
def test_a_check_whose_steps_suppress_rare_spikes_does_not_vouch_for_the_step():
    """The squid's membrane just below its threshold, three times as fast. Most paths wait for the pulse."""
    sections = cs.load_model("hodgkin-huxley").with_parameters(N_Na=3e6, N_K=9e5, I_app=9, C=1 / 3).to_dict()
    flow = sections["continuous"]["V"]
    flow |= {"initial": -59.95, "derivative": flow["derivative"].replace("I_app", "(I_app + 3 * (t > 2000))")}
    for gate in (gate for channel in sections["channels"].values() for gate in channel["gates"].values()):
        gate |= {label: f"3 * ({gate[label]})" for label in ("opening", "closing")}
    model, options = cs.Model(**sections), {"method": "stepped", "t_end": 2010, "burn_in": 0, "record": 0}
    ours = cs.simulate(model, "first_spike_time", precision="1.2%", seed=1, **options).table.iloc[0]
    fine = cs.simulate(model, "first_spike_time", time_step=0.01, replicates=1000, seed=2, **options).table.iloc[0]
    assert_near(ours["mean"], fine["mean"], np.hypot(ours.std_error, fine.std_error), power=0.04)
    assert ours.time_step <= 0.0125


@quietly
def test_a_count_reaches_its_far_tail():
    model, x = network(("-> X", "10"), ("X ->", "X"), species={"X": 0}), np.arange(26.0)
    truth = 1 - expm(1000 * (np.diag(np.full(25, 10.0), 1) + np.diag(x[1:], -1) - np.diag(10 + x)))[0].sum()
    ask = functools.partial(cs.simulate, model, "probability(first_time(X >= 26) < 1000)", method="stepped", t_end=1000)
    row = ask(replicates=600, seed=1).table.iloc[0]
    assert_near(row["mean"], truth, row.std_error, power=0.25)
    assert "time step" in ask(time_step=0.05, replicates=16, seed=1).table["flags"][0]


def test_the_interval_of_an_oscillation_allows_for_its_phase():
    def slopes(_, state):
        return [-0.5 * state[0] - 4.15 * np.tanh(state[2]), 0.5 * (state[0] - state[1]), 0.5 * (state[1] - state[2])]

    loop = {"u": flow(0.01, "-0.5 * u - 4.15 * tanh(z)"), "c": flow(0, "0.5 * (u - c)"), "z": flow(0, "0.5 * (c - z)")}
    truth = solve_ivp(slopes, (0, 1005), [0.01, 0, 0], "DOP853", rtol=1e-10, atol=1e-12).y[0, -1]
    row = cs.simulate(cs.Model(continuous=loop), "final(u)", method="stepped", t_end=1005).table.iloc[0]
    assert abs(row["mean"] - truth) < 2 * row.std_error < 0.1
