"""A membrane's integrated hazards in lanes, against SciPy fed the same random numbers."""

import itertools
import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import coupledsens as cs
from coupledsens.simulator.exact.abreast.engine import Abreast
from tests.helpers import flow, network, quietly

MASK, GOLDEN = 2**64 - 1, 0x9E3779B97F4A7C15
T_END = 12
PATCH = network(
    ("-> A", "(3 - A) * exp(2 * V)"),
    ("A ->", "A * 2 * exp(-V)"),
    ("-> B", "(2 - B) * 0.3 * exp(2 * V)"),
    ("B ->", "B / (1 + exp(V))"),
    species={"A": 0, "B": 0},
    parameters={"k": 1},
    continuous={"V": flow(0, "k * (1 + pulse(t, 4, 8)) - V - 2 * A * (V + 1) + B * (1 - V)")},
)


def scrambled(z):
    z = ((z ^ z >> 30) * 0xBF58476D1CE4E5B9) & MASK
    z = ((z ^ z >> 27) * 0x94D049BB133111EB) & MASK
    return z ^ z >> 31


def uniforms(key, replicate, clock):
    counter = scrambled((scrambled((key + replicate * GOLDEN) & MASK) + clock * GOLDEN) & MASK)
    while True:
        yield (scrambled(counter) >> 12) / 2**52
        counter = (counter + GOLDEN) & MASK


def replay(key, replicate, k, coupling):
    """V at the end. With `crn` one clock runs at the total propensity."""
    t, v, counts, streams = 0.0, 0.0, np.zeros(2), [uniforms(key, replicate, clock) for clock in range(4)]
    left = np.array([-math.log1p(-next(own)) for own in streams[: 1 if coupling == "crn" else 4]])
    marks = itertools.islice(streams[1], 1, None)

    def propensities(v):
        a, b = counts
        return np.array(
            [(3 - a) * math.exp(2 * v), 2 * a * math.exp(-v), 0.3 * (2 - b) * math.exp(2 * v), b / (1 + math.exp(v))]
        )

    def slopes(_, y, drive):
        hazards = [propensities(y[0]).sum()] if coupling == "crn" else propensities(y[0])
        return [drive - y[0] - 2 * counts[0] * (y[0] + 1) + counts[1] * (1 - y[0]), *np.negative(hazards)]

    def tick(_, y, drive):
        return min(y[1:])

    tick.terminal = True
    while t < T_END:
        span, drive = (t, min(edge for edge in (4, 8, T_END) if edge > t)), k * (1 + (4 <= t < 8))
        found = solve_ivp(slopes, span, [v, *left], "DOP853", args=(drive,), events=tick, rtol=1e-11, atol=1e-13)
        t, v, left = found.t[-1], found.y[0, -1], found.y[1:, -1]
        if len(found.t_events[0]):
            fired = clock = left.argmin()
            if coupling == "crn":
                fired = np.searchsorted(propensities(v).cumsum(), next(marks) * propensities(v).sum())
            left[clock] = -math.log1p(-next(streams[clock]))
            counts[fired // 2] += 1 - 2 * (fired % 2)
    return v


@quietly
@pytest.mark.parametrize("coupling", ["crn", "crp"])
def test_paths_are_those_of_scipy(coupling, monkeypatch):
    keys, simulate = [], Abreast.simulate
    monkeypatch.setattr(Abreast, "simulate", lambda self, batch: keys.append(batch.key[0]) or simulate(self, batch))
    options = {"t_end": T_END, "step": 0.2, "replicates": 10, "bias_check": False, "seed": 1, "jobs": 1}
    found = cs.sensitivity(PATCH, "final(V)", "k", coupler=coupling, **options).samples.to_numpy()
    expected = [[replay(int(keys[0]) & MASK, replicate, k, coupling) for k in (0.9, 1.1)] for replicate in (0, 1, 9)]
    np.testing.assert_allclose(found[[0, 1, 9], 1:], expected, atol=2e-5)


@quietly
@pytest.mark.parametrize("coupling", ["crn", "crp", "aligned"])
def test_a_pair_does_not_depend_on_its_neighbours(coupling):
    options = {"t_end": 300, "coupler": coupling, "replicates": 11, "bias_check": False, "seed": 1}
    together, alone = (cs.sensitivity("morris-lecar", "final(V)", "I_app", batch_size=n, **options) for n in (11, 1))
    assert together.table.engine[0] == "abreast" and together.samples.equals(alone.samples)


@quietly
def test_aligned_intervals_stay_together_when_spikes_have_drifted_apart():
    cell = cs.load_model("morris-lecar").with_parameters(N_K=2000, N_Ca=2000, I_app=130)
    options = {"t_end": 1300, "burn_in": 0, "step": 4, "replicates": 32, "bias_check": False, "seed": 1}
    aligned, crp = (
        cs.sensitivity(cell, "isi(12)", "I_app", coupler=own, **options).table for own in ("aligned", "crp")
    )
    assert aligned.engine[0] == "abreast" and aligned.variance[0] < crp.variance[0] / 3


@quietly
@pytest.mark.parametrize(("model", "engine"), [("morris-lecar", "thinning"), ("gene-expression", "direct")])
def test_one_replicate_leaves_the_lanes(model, engine):
    assert cs.simulate(model, t_end=10, replicates=1).table.engine[0] == engine
