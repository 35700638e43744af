"""What must hold for any small model: no dependence on units, agreement between engines, and right derivatives."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import coupledsens as cs
from tests.helpers import assert_estimates, assert_near, flow, network, quietly

rates = st.floats(0.3, 3)
scales = st.integers(-12, 12).map(lambda power: 10.0**power)


def hybrid(a, b, c, size=1.0, clock=1.0, shift=0.0):
    """A variable, in units of `size`, that a count drives and that sets its birth rate. Time is in units of `clock`."""
    return network(
        ("-> X", "on * 3 * a * (1 + tanh(V / size)) / clock"),
        ("X ->", "b * X / clock"),
        parameters={"a": a, "b": b, "c": c, "size": size, "clock": clock, "shift": shift},
        expressions={"on": "pulse(t, (shift + 1) * clock, (shift + 3) * clock)"},
        species={"X": 0},
        continuous={"V": flow(0, "(c * size * (X + on) - V) / clock")},
    )


@quietly
@settings(max_examples=8)
@pytest.mark.parametrize("method", ["rtc", "mean-field", "stepped"])
@given(rates, rates, rates, scales, scales, st.sampled_from([0, 7, 1000]))
def test_units_and_the_origin_of_time_change_no_path(method, a, b, c, size, clock, shift):
    def paths(size, clock, shift):
        options = {"time_step": 0.01 * clock} if method == "stepped" else {}
        model, window = hybrid(a, b, c, size, clock, shift), {"burn_in": shift * clock, "t_end": (shift + 4) * clock}
        outputs = ["final(V / size)", "average(X)", "maximum(V / size)"]
        return cs.simulate(model, outputs, method=method, replicates=4, seed=1, **window, **options).samples[outputs]

    shift *= method != "stepped"  # its idle steps would use up the noise
    assert np.allclose(paths(size, clock, shift), paths(1, 1, 0), rtol=2e-3, atol=1e-4)


@quietly
@settings(max_examples=4)
@given(rates, rates, rates)
def test_every_engine_agrees_with_the_master_equation(a, b, c):
    model = cs.Model(
        parameters={"a": a, "b": b, "c": c},
        continuous={"V": flow(0, "c * (1 - V) * K_fraction - V")},
        channels={"K": {"count": 5, "gates": {"n": {"opening": "a * exp(V)", "closing": "b"}}}},
    )
    truth, engines = cs.density(model, "average(V)").table.value[0], set()
    for outputs, options in [
        (["average(V)"], {}),
        (["final(V)"], {}),
        (["average(V)"], {"method": "rtc"}),
        (["average(V)"], {"method": "stepped"}),
        (["average(V)"], {"fast_paths": False}),
        (["average(V)", "average(V^2)"], {}),
    ]:
        row = cs.simulate(model, outputs, burn_in=15, t_end=100, replicates=100, seed=1, **options).table.iloc[0]
        assert_near(row["mean"], truth, row.std_error)
        engines.add(row.engine)
    assert engines == {"thinning", "tabulated", "stepped", "general", "boxed", "abreast"}


def dosed(rate, onset, duration, dose, volume, start, count, threshold):
    """The mean of the output below, at t = 6."""
    born = rate * volume * (math.exp(onset + duration - 6) - math.exp(onset - 6))
    return (born + count * math.exp(-0.6)) / volume + (start * math.exp(-6) + dose * math.exp(-1)) + threshold / 2


@quietly
@settings(max_examples=2)
@pytest.mark.parametrize("role", ["rate", "onset", "duration", "dose", "volume", "start", "count", "threshold"])
@given(st.sampled_from([1, 2]), st.sampled_from([1.0, 2.5]))
def test_an_automatic_step_suits_the_parameters_role(role, whole, real):
    values = {"rate": 20 * real, "onset": 2, "duration": whole, "dose": whole, "volume": whole, "start": real}
    values |= {"count": 40 * whole, "threshold": whole}
    model = network(
        ("-> X", "rate * volume * pulse(t, onset, onset + duration)"),
        ("X ->", "X"),
        ("Y ->", "0.1 * Y"),
        parameters=values,
        species={"X": 0, "Y": "count"},
        continuous={"A": flow("start", "-A"), "ramp": flow(0, 2), "when": flow(0, 0)},
        events=[{"when": "t >= 5", "set": {"A": "A + dose"}}, {"when": "ramp > threshold", "set": {"when": "t"}}],
    )
    high, low = (dosed(**values | {role: values[role] + change}) for change in (1e-6, -1e-6))
    result = cs.sensitivity(model, "final((X + Y) / volume + A + when)", role, t_end=6, precision="8%", seed=1)
    assert_estimates(result, round((high - low) / 2e-6, 7), slack=1e-3)
