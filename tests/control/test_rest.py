"""Long time steps while a cell waits for its stimulus."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import coupledsens as cs
from coupledsens.model.description import system_of
from coupledsens.model.initial import initial_law
from coupledsens.simulator.stepping.rest import passive_band
from tests.helpers import assert_near, flow, quietly


def waiting(holding=0.0, area=10_000):
    """The squid's membrane, with a step of current at 400 ms."""
    sections = cs.load_model("hodgkin-huxley").with_parameters(N_Na=60 * area, N_K=18 * area).to_dict()
    voltage = sections["continuous"]["V"]
    voltage["derivative"] = voltage["derivative"].replace("I_app", f"({holding} + I_app * (t > onset))")
    sections["parameters"]["onset"] = 400
    return cs.Model(**sections)


OPTIONS = {"t_end": 408, "burn_in": 0, "method": "stepped", "seed": 1}


def rests(result):
    return any("rests until 400" in note for note in result.notes)


@quietly
def test_the_answers_are_those_of_short_steps():
    outputs = ["first_spike_time", "sd(first_spike_time)"]
    ours = cs.simulate(waiting(), outputs, replicates=4000, record=0, **OPTIONS)
    given = cs.simulate(
        waiting(), outputs, replicates=2000, record=0, time_step=ours.table.time_step[0], **OPTIONS | {"seed": 2}
    )
    assert rests(ours) and not rests(given)
    assert "rested, well before 400 ms" in ours.methods_paragraph() and "rested" not in given.methods_paragraph()
    for own, other, offset in zip(ours.table.itertuples(), given.table.itertuples(), (400, 0), strict=True):
        assert_near(own.mean - offset, other.mean - offset, np.hypot(own.std_error, other.std_error), power=0.03)


def test_the_onset_itself_has_a_slope_of_one():
    result = cs.sensitivity(waiting(), "first_spike_time", "onset", step=4, replicates=64, **OPTIONS)
    assert rests(result)
    assert_near(result.table.estimate[0], 1, result.table.std_error[0], power=0.01)


@quietly
@pytest.mark.parametrize("model", [waiting(holding=10), waiting(area=100)], ids=["driven", "by its noise"])
def test_a_cell_that_fires_early_gets_short_steps_throughout(model):
    ours = cs.simulate(model, "spike_count", replicates=64, **OPTIONS)
    given = cs.simulate(model, "spike_count", replicates=64, time_step=ours.table.time_step[0], **OPTIONS)
    assert not rests(ours) and ours.table["mean"][0] > 2
    assert_near(ours.table["mean"][0], given.table["mean"][0], ours.table.std_error[0], power=0.1)


@quietly
@pytest.mark.parametrize("options", [{"outputs": "average(V)"}, {"outputs": "final(V)", "at": [10, 408]}])
def test_a_stretch_that_is_read_keeps_its_steps(options):
    result = cs.simulate(waiting(), replicates=16, **OPTIONS | options)
    assert not any("rests" in note for note in result.notes)


def test_a_checkpoint_resumes_with_the_same_steps(tmp_path):
    options = {"record": 0, **OPTIONS}
    cs.simulate(waiting(), "first_spike_time", replicates=16, checkpoint=tmp_path, **options)
    resumed = cs.simulate(waiting(), "first_spike_time", replicates=32, checkpoint=tmp_path, **options)
    assert rests(resumed)
    assert resumed.samples.equals(cs.simulate(waiting(), "first_spike_time", replicates=32, **options).samples)


@quietly
def test_the_check_of_linear_noise_starts_again_too():
    options = OPTIONS | {"method": "linear-noise", "replicates": 32}
    assert cs.simulate(waiting(area=100), "first_spike_time", **options).table["flags"][0] == "nonlinear"


def gates(v):
    """The steady states and decay rates of the squid's m, h and n."""
    opening = [0.1 * (v + 40) / -np.expm1(-(v + 40) / 10), 0.07 * np.exp(-(v + 65) / 20)]
    opening += [0.01 * (v + 55) / -np.expm1(-(v + 55) / 10)]
    closing = [4 * np.exp(-(v + 65) / 18), 1 / (1 + np.exp(-(v + 35) / 10)), 0.125 * np.exp(-(v + 65) / 80)]
    return np.divide(opening, np.add(opening, closing)), np.add(opening, closing)


def current(v, m, h, n):
    return 120 * m**3 * h * (v - 50) + 36 * n**4 * (v + 77) + 0.3 * (v + 54.4)


@quietly
@pytest.mark.parametrize(
    ("holding", "start"),
    [(2.6, -65), (current(-59.4, *gates(-59.4)[0]), -59.39)],
    ids=["one spike at the start", "an unstable rest"],
)
def test_a_spike_that_long_steps_would_damp_is_found(holding, start):
    def slopes(_, state):
        steady, decay = gates(state[0])
        return [holding - current(*state), *decay * (steady - state[1:])]

    found = solve_ivp(slopes, (0, 400), [start, *gates(start)[0]], events=lambda _, y: y[0], rtol=1e-9, atol=1e-10)
    sections = waiting(holding, area=1e11).to_dict()
    sections["continuous"]["V"]["initial"] = start
    result = cs.simulate(cs.Model(**sections), "first_spike_time", precision="2%", **OPTIONS)
    assert result.table["mean"][0] == pytest.approx(found.t_events[0][0], rel=0.05)
    assert found.t_events[0][0] < 350


def as_a_scheme(sections):
    """Sodium's three m gates as a Markov chain, with h held at 0.6."""
    m = sections["channels"]["Na"]["gates"]["m"]
    steps = [
        {
            "from": f"s{i}",
            "to": f"s{i + 1}",
            "rate": f"{3 - i} * ({m['opening']})",
            "reverse": f"{i + 1} * ({m['closing']})",
        }
        for i in range(3)
    ]
    sections["channels"]["Na"] = {
        "count": 100,
        "states": ["s0", "s1", "s2", "s3"],
        "conducting": ["s3"],
        "transitions": steps,
    }
    sections["parameters"]["g_Na"] *= 0.6
    return sections


@pytest.mark.parametrize("mean_field", [False, True])
@pytest.mark.parametrize("is_scheme", [False, True])
def test_the_band_ends_where_sodiums_gain_is_the_conductance(mean_field, is_scheme):
    model = cs.Model(**(as_a_scheme if is_scheme else dict)(waiting().to_dict()))
    system = system_of(model, mean_field=mean_field)
    start = dict(zip(system.variables, initial_law(system, model.parameters).mean[:, None], strict=True))
    [[_, top]] = passive_band(system, "V", {**model.parameters, **start, "t": 1.0}, 0.0, 1e6, 1e-3)
    v = np.arange(-65, -56, 0.001)
    m, h, n = gates(v)[0]
    sodium = 120 * m**3 * (0.6 if is_scheme else h)
    truth = v[np.argmax(3 * sodium * np.gradient(np.log(m), v) * (50 - v) > sodium + 36 * n**4 + 0.3)]
    assert truth - 0.2 < top <= truth + 0.01


@quietly
def test_the_interval_allows_for_noise_that_a_slow_membrane_remembers():
    model = cs.Model(
        time_unit="ms",
        continuous={"V": {"initial": -70, "derivative": "(-70 - V) / 50 + A_fraction - 0.5 + 0.001 * (t > 800)"}},
        channels={"A": {"count": 1000, "gates": {"n": {"opening": 5, "closing": 5}}}},
        spikes={"threshold": 0, "rearm": -20},
    )
    options, truth = {"method": "stepped", "t_end": 801, "record": 0}, (0.25 / 1000 * 50 / 10.02) ** 0.5
    results = [cs.simulate(model, "sd(final(V))", precision="3%", seed=seed, **options) for seed in range(8)]
    assert all("rested" in result.methods_paragraph() for result in results)
    errors = [(result.table["mean"][0] - truth) / result.table.std_error[0] for result in results]
    assert abs(np.mean(errors)) < 4 / len(errors) ** 0.5


def quiet_cell(slope, steady_state="0.5", **sections):
    """It has no noise but that of `sections`, and a small pulse at 1,000 ms."""
    voltage = {"V": {"initial": -64.99, "derivative": f"{slope} + 0.01 * (t > 1000)"}}
    gate = {"steady_state": steady_state, "time_constant": 1}
    channels = {"K": {"count": 1000, "stochastic": False, "gates": {"z": gate}}}
    continuous = voltage | sections.pop("continuous", {})
    return cs.Model(time_unit="ms", continuous=continuous, channels=channels, **sections)


@pytest.mark.parametrize(
    "model",
    [
        quiet_cell("-(V + 65) - 7 * (2 * K_z - 1)", "0.5 * (1 + tanh(c))", continuous={"c": flow(0, "V + 65 - c")}),
        quiet_cell("-4 * (V + 65) - 30 * (2 * K_z - 1)", "0.5 * (1 + tanh(V + 65))"),
    ],
    ids=["through calcium", "strong and fast"],
)
def test_long_steps_invent_no_oscillation_in_a_stable_loop(model):
    """It has decayed by the time of the pulse, which the loop's gain of 7 or more holds to about 0.005 mV."""
    result = cs.simulate(model, "maximum(abs(V + 65))", method="stepped", burn_in=1000, t_end=1030)
    assert 0.001 < result.table["mean"][0] < 0.006


def test_an_oscillator_under_a_quiet_voltage_keeps_its_radius():
    growth = "0.1 * (0.1 - x^2 - y^2)"
    circle = {"x": flow(0.001, f"{growth} * x - 5 * y"), "y": flow(0, f"{growth} * y + 5 * x")}
    model = quiet_cell("-0.1 * (V + 65)", continuous=circle)
    result = cs.simulate(model, "maximum(x)", method="stepped", burn_in=1000, t_end=1080)
    assert result.table["mean"][0] == pytest.approx(0.1**0.5, rel=0.005)


def test_a_switch_of_reactions_flips_while_the_cell_waits():
    births = "4 + 60 * X^4 / (X^4 + 26^4)"
    reactions = [{"equation": "-> X", "propensity": births}, {"equation": "X ->", "propensity": "X"}]
    model = quiet_cell("-0.1 * (V + 65) + 0.001 * X", species={"X": 4}, reactions=reactions)
    x = np.arange(160.0)
    up = (4 + 60 * x**4 / (x**4 + 26**4)) * (x < 159)
    truth = expm(1005 * (np.diag(up[:-1], 1) + np.diag(x[1:], -1) - np.diag(up + x)))[4, 26:].sum()
    row = cs.simulate(model, "probability(final(X) > 25)", method="stepped", t_end=1005, replicates=1500, seed=1).table
    assert_near(row["mean"][0], truth, row.std_error[0], power=0.15)
