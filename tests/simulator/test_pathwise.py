"""Paths against closed forms that are fed the same random draws."""

import math

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import brentq

import coupledsens as cs
from coupledsens.compiler.kernel import Kernel
from coupledsens.simulator.streams import exponential, new_streams, poisson, seed, stream_key, uniform
from tests.helpers import flow, network

EXPONENTIAL, UNIFORM = -1.0, -2.0  # a positive kind is a Poisson mean


@Kernel
def fill(streams, key, clock, kind, out):
    seed(streams, key, 0, 0)
    for i in range(len(out)):
        if kind > 0:
            out[i] = poisson(streams, clock, kind)
        else:
            out[i] = exponential(streams, clock) if kind == EXPONENTIAL else uniform(streams, clock)


def draws(kind, count, clock=0):
    """What replicate 0 of `simulate(seed=7)` draws from that clock's stream."""
    out = np.zeros(count)
    fill(new_streams(2), stream_key(7, 0, 0, 0, 0, 1), clock, kind, out)
    return out


@pytest.mark.parametrize(
    ("kind", "law"),
    [
        (EXPONENTIAL, stats.expon),
        (UNIFORM, stats.uniform),
        (3.0, stats.poisson(3)),
        (400.0, stats.poisson(400)),
    ],
)
def test_random_numbers_have_their_laws_far_into_the_tails(kind, law):
    edges = np.unique(law.ppf([1e-5, 1e-4, *np.linspace(0.001, 0.999, 200), 1 - 1e-4, 1 - 1e-5]))
    counts = np.bincount(np.searchsorted(edges, draws(kind, 4_000_000)), minlength=len(edges) + 1)
    assert stats.chisquare(counts, 4e6 * np.diff([0, *law.cdf(edges), 1])).pvalue > 1e-4


# V relaxes to 1 + 2 X. The switch X opens at rate V and closes at rate V^2, so both hazards are closed forms.
SWITCH = network(
    ("-> X", "(1 - X) * V"), ("X ->", "X * V^2"), species={"X": 0}, continuous={"V": flow(2, "1 + 2 * X - V")}
)


def switch_path(method, openings):
    """The opening times, and V at a time just after the last."""
    waits = [iter(draws(EXPONENTIAL, 100, clock)) for clock in (0, 1)]
    t, v, times = 0.0, 2.0, []
    for x in [0, 1] * openings:
        rest, target = 1 + 2 * x, next(waits[x if method == "rtc" else 0])

        def hazard(s, x=x, rest=rest, gap=v - rest, target=target):
            first, second = -math.expm1(-s), -math.expm1(-2 * s) / 2
            return (rest**2 * s + 2 * rest * gap * first + gap**2 * second if x else rest * s + gap * first) - target

        wait = brentq(hazard, 0, 50, xtol=1e-15)
        if len(times) == openings:
            return np.array(times), t + wait / 2, rest + (v - rest) * math.exp(-wait / 2)
        t, v = t + wait, rest + (v - rest) * math.exp(-wait)
        times += [t] * (1 - x)


@pytest.mark.parametrize("method", ["rtc", "gillespie"])
def test_jump_times_match_and_their_error_falls_with_the_tolerance(method):
    times, t_end, _ = switch_path(method, 20)
    counter = {"spike_variable": "X", "spike_threshold": 0.5, "spike_rearm": 0.5}
    errors = []
    for tolerance in (1e-4, 1e-7, 1e-10):
        found = cs.simulate(
            SWITCH, "spike_count", t_end=t_end, method=method, tolerance=tolerance, replicates=1, seed=7, **counter
        )
        errors.append(abs(found.spike_times.t - times).max())
        assert errors[-1] < 200 * tolerance
    assert errors[2] < errors[1] / 30 < errors[0] / 900


@pytest.mark.parametrize("method", ["rtc", "gillespie"])
@pytest.mark.parametrize("model", ["morris-lecar", "hodgkin-huxley"])
def test_the_tabulated_path_is_the_general_simulators(model, method):
    options = {"t_end": 150 if model == "morris-lecar" else 0.5, "method": method, "replicates": 5, "seed": 1}
    fast = cs.simulate(model, "final(V)", tolerance=1e-8, **options).samples
    general = cs.simulate(model, "final(V)", tolerance=1e-11, fast_paths=False, **options).samples
    np.testing.assert_allclose(fast, general, rtol=1e-4)
    assert not fast.equals(cs.simulate(model, "final(V)", tolerance=1e-8, fast_paths=False, **options).samples)


def test_piecewise_constant_reads_the_same_poisson_points():
    model = network(("-> X", "1 + t"), species={"X": 0})
    first = draws(EXPONENTIAL, 1)[0]
    options = {"t_end": 20, "replicates": 1, "seed": 7, "spike_variable": "X", "spike_threshold": 1}
    exact, frozen = (
        cs.simulate(model, "first_spike_time", method=method, **options) for method in ("rtc", "piecewise-constant")
    )
    assert exact.table["mean"][0] == pytest.approx(math.sqrt(1 + 2 * first) - 1)
    assert frozen.table["mean"][0] == pytest.approx(first)
    assert frozen.approximate and "APPROXIMATE" in repr(frozen) and frozen.to_dict()["results"][0]["approximate"]
