import math

import numpy as np
import pytest

import coupledsens as cs
from tests.helpers import assert_estimates, flow, network, quietly

each_method = pytest.mark.parametrize("method", ["exact", "rtc", "gillespie"])
each_solver = pytest.mark.parametrize("method", ["exact", "mean-field"])


@each_method
def test_a_propensity_that_starts_at_zero(method):
    model = network(("-> X", "a"), species={"X": 0}, expressions={"a": "t"})
    assert_estimates(
        cs.simulate(model, ["final(X)", "final(X == 0)"], t_end=2, method=method, replicates=5000, seed=1),
        2,
        math.exp(-2),
    )


@each_method
def test_an_extinct_path_runs_on(method):
    model = network(("X -> 2 X", "2 * X"), ("X ->", "X"), species={"X": 1}, continuous={"y": flow(1, "-y")})
    result = cs.simulate(
        model, ["final(X)", "final(X == 0)", "final(y)"], t_end=1, method=method, replicates=5000, seed=1
    )
    assert_estimates(result, math.e, 0.3873, 1 / math.e, slack=1e-5)


@each_solver
@pytest.mark.parametrize(
    "stimulus",
    ["pulse(t, 500, 500.5)", "(t >= 500) * (t < 500.5)", "(abs(t - 500.25) < 0.25)", "pulse(t % 300, 200, 200.5)"],
)
def test_no_step_passes_over_a_stimulus(stimulus, method):
    model = cs.Model(continuous={"V": flow(0, f"-V + 100 * {stimulus}")})
    path = cs.simulate(model, "final(V)", t_end=900, times=[500.5], method=method).trajectories
    assert path.V[0] == pytest.approx(100 * (1 - math.exp(-0.5)), rel=1e-5)


@each_solver
def test_no_step_passes_over_a_smooth_brief_stimulus(method):
    model = cs.Model(continuous={"charge": flow(0, "exp(-((t - 700) / 0.01)^2)")})
    assert cs.simulate(model, t_end=1000, method=method).table["mean"][0] == pytest.approx(
        0.01 * math.pi**0.5, rel=1e-4
    )


@pytest.mark.parametrize("method", ["exact", "rtc", "mean-field"])
@pytest.mark.parametrize(
    ("peak", "area"),
    [("exp(-((V - 3) / 0.001)^2)", math.pi**0.5), ("(abs(V - 3) < 0.001)", 2), ("1 / cosh((V - 3) / 0.001)", math.pi)],
)
def test_no_bound_or_quadrature_misses_a_narrow_peak(peak, area, method):
    model = network(("-> X", f"0.1 + 14000 * {peak}"), species={"X": 0}, continuous={"V": flow(0, "10 - V")})
    result = cs.simulate(model, "final(X)", t_end=5, method=method, replicates=1500, seed=1)
    assert_estimates(result, 0.5 + 14 * area / 7, slack=1e-4)  # V passes 3 at a speed of 7


@each_method
def test_mass_action_stops_and_a_careless_propensity_is_named(method):
    model = cs.Model(species={"X": 9, "Y": 0}, reactions=[{"equation": "2 X -> Y", "rate_constant": 1}])
    assert set(cs.simulate(model, "final(X)", t_end=100, method=method, seed=1).samples["final(X)"]) == {1}
    with pytest.raises(cs.RunError, match="'2 X -> Y' would make X negative"):
        cs.simulate(network(("2 X -> Y", "X^2"), species={"X": 9, "Y": 0}), t_end=100, method=method, seed=1)


@each_method
@pytest.mark.parametrize(
    ("propensity", "fault"), [("1 - t", r"negative.*t = 1,"), ("sqrt(1 - t)", r"nan.*t = 1,"), ("2.5 - X", "negative")]
)
def test_a_bad_propensity_is_named_with_time_replicate_and_seed(propensity, fault, method):
    with pytest.raises(cs.RunError, match=rf"reaction '-> X'.*{fault}.* replicate 0, seed 5"):
        cs.simulate(network(("-> X", propensity), species={"X": 0}), t_end=200, method=method, replicates=1, seed=5)


@each_solver
def test_a_variable_that_blows_up_is_named(method):
    with pytest.raises(cs.RunError, match=r"variable x.*t = (1|0.9999).*seed 5"):
        cs.simulate(cs.Model(continuous={"x": flow(1, "x^2")}), t_end=2, method=method, seed=5)


def test_an_explosion_stops_at_the_jump_limit():
    with pytest.raises(cs.RunError, match=r"limit of 1,000,000,000 jumps.*--max-jumps"):
        cs.simulate(network(("X -> 2 X", "50 * X"), species={"X": 1}), t_end=100, seed=1)
    with pytest.raises(cs.RunError, match="limit of 100 jumps"):
        cs.simulate("birth-death", max_jumps=100, seed=1)


@each_method
@pytest.mark.parametrize("model", ["morris-lecar", "morris-lecar-planar", "birth-death"])
def test_recording_changes_no_path(model, method):
    few, many = (cs.simulate(model, t_end=1000, times=n, method=method, replicates=3, seed=1) for n in (2, 1001))
    assert few.samples.equals(many.samples)
    assert (few.trajectories.iloc[-1] == many.trajectories.iloc[-1]).all()


@quietly  # it says that rises go uncounted
@each_solver
def test_a_ragged_spike_counts_once_and_is_timed_on_the_path(method):
    model = cs.Model(continuous={"V": flow(-50, "50 * sin(t) + 400 * cos(40 * t)")})
    found = cs.simulate(model, t_end=4 * math.pi, method=method, tolerance=1e-9).spike_times.t
    times = np.linspace(0, 3, 3_000_001)
    first = times[np.argmax(-50 * np.cos(times) + 10 * np.sin(40 * times) >= 0)]
    assert list(found) == pytest.approx([first, first + 2 * math.pi], abs=2e-6)


@each_solver
def test_integrate_and_fire(method):
    model = cs.Model(
        parameters={"drive": 2},
        continuous={"V": flow(0, "drive - V")},
        events=[{"when": "V >= 1", "set": {"V": 0}}],
        spikes={"threshold": 1, "rearm": 0.5},
    )
    found = cs.simulate(model, t_end=7, method=method).spike_times.t
    np.testing.assert_allclose(found, math.log(2) * np.arange(1, 11), rtol=1e-5)
    assert cs.sensitivity(model, "isi_mean", "drive", t_end=7, method=method).table.estimate[0] == pytest.approx(
        -0.5, rel=1e-3
    )


@quietly
def test_events_cascade_and_bad_ones_are_named():
    events = [{"when": "t == 1", "set": {"A": "B + 1", "B": "A + 5"}}, {"when": "B > 4", "set": {"A": "10 * A"}}]
    assert list(cs.simulate(cs.Model(species={"A": 0, "B": 0}, events=events), t_end=1).table["mean"]) == [10, 5]
    with pytest.raises(cs.RunError, match=r"set A to 0\.5"):
        cs.simulate(cs.Model(species={"A": 0}, events=[{"when": "t > 1", "set": {"A": 0.5}}]), t_end=2)


def test_a_discontinuity_is_located_at_the_tightest_tolerance():
    model = cs.Model(continuous={"V": flow(0, "where(V < 0.0007, 1, 2)")})
    assert cs.simulate(model, "final(V)", t_end=1, tolerance=1e-13).table["mean"][0] == pytest.approx(1.9993, 1e-12)
