"""Thinning where the voltage is not linear between jumps."""

import math

import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp

import coupledsens as cs
from tests.helpers import assert_estimates, engine, flow, network, quietly


def switched(derivative, start=-1, rate="1"):
    """X turns on once."""
    return network(("-> X", f"{rate} * (1 - X)"), species={"X": 0}, continuous={"V": flow(start, derivative)})


def logistic(v, drive, t):
    """The solution of V' = drive - exp(V), in which exp(-V) is linear."""
    return -math.log(1 / drive + (math.exp(-v) - 1 / drive) * math.exp(-drive * t))


LOGISTIC = switched("1 + 4 * X - exp(V)")


@quietly
@pytest.mark.parametrize("tolerance", [1e-3, 1e-6, 1e-9])
def test_paths_follow_the_closed_form_to_the_tolerance(tolerance):
    assert engine(LOGISTIC, cs.Independent(), tolerance=tolerance) == "thinning"
    outputs = ["average(X)", "final(V)", "average(V)", "first_spike_time"]
    options = {"t_end": 12, "burn_in": 0, "spike_threshold": 1, "spike_rearm": 0, "tolerance": tolerance}
    result = cs.simulate(LOGISTIC, outputs, replicates=5, record=5, times=40, seed=1, **options)
    for replicate, (on, *found) in enumerate(result.samples.iloc[:, :4].to_numpy()):
        jump = 12 * (1 - on)
        before = logistic(-1, 1, jump)

        def voltage(t, jump=jump, before=before):
            return logistic(-1, 1, t) if t < jump else logistic(before, 5, t - jump)

        spike = jump + math.log((math.exp(-before) - 0.2) / (math.exp(-1) - 0.2)) / 5
        mean = quad(voltage, 0, 12, points=[jump], epsabs=1e-12)[0] / 12
        np.testing.assert_allclose(found, [voltage(12), mean, spike], atol=10 * tolerance, rtol=0)
        path = result.trajectories.query(f"replicate == {replicate}")
        np.testing.assert_allclose(path.V, path.t.map(voltage), atol=20 * tolerance, rtol=0)


def test_a_steep_rate_is_followed_along_a_flow_that_speeds_up():
    model = switched("6 / (1 + exp(-2 * V)) - V / 2", start=-1.2, rate="exp(V / 2) / 8")
    assert engine(model, cs.Independent()) == "thinning"
    hazard = solve_ivp(
        lambda _, y: [6 / (1 + math.exp(-2 * y[0])) - y[0] / 2, math.exp(y[0] / 2) / 8], (0, 2), [-1.2, 0], rtol=1e-10
    ).y[1, -1]
    result = cs.simulate(model, "final(X)", t_end=2, replicates=40_000, seed=1)
    assert_estimates(result, -math.expm1(-hazard), power=0.01)


def test_no_step_passes_over_a_narrow_obstacle():
    model = switched("1 - V / 100 - 0.6 * (tanh(V - 40) - tanh(V - 43))", start=0)
    assert engine(model, cs.Independent()) == "thinning"
    found = cs.simulate(model, "final(V)", t_end=1e4, replicates=2, seed=1).table["mean"][0]
    assert 39 < found < 41 and 1 - found / 100 == pytest.approx(
        0.6 * (math.tanh(found - 40) - math.tanh(found - 43)), 1e-3
    )


@pytest.mark.parametrize(
    "derivative", ["exp(V) - X", "1 - V - 3 * (V > 0.5) * V", "2 - exp(V) * X * X", "sin(t) - exp(V)"]
)
def test_a_flow_that_is_unbounded_rough_or_driven_is_no_membrane(derivative):
    assert engine(switched(derivative), cs.Independent()) == "boxed"


def test_several_curves_and_a_pulse_have_the_general_law():
    """One of the general engine's trial steps overflows in sinh just past a landmark, and must be cut short."""
    sections = cs.load_model("morris-lecar").with_parameters(N_K=6, N_Ca=6).to_dict()
    sections["continuous"]["V"]["derivative"] += (
        " + 3 * pulse(t, 40, 90) - K_fraction * 2 * tanh(V / 30) - sinh(V / 50)"
    )
    model, outputs = cs.Model(**sections), ["average(V)", "final(K_open)", "spike_count"]
    assert engine(model, cs.Independent(), t_end=200) == "thinning"
    fast, general = (
        cs.simulate(model, outputs, t_end=200, burn_in=0, replicates=2000, fast_paths=f, seed=int(f)).table
        for f in (True, False)
    )
    assert (abs(fast["mean"] - general["mean"]) < 4 * np.hypot(fast.std_error, general.std_error)).all()
