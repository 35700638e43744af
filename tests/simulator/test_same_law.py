"""Each fast exact engine against the general one."""

import math

import numpy as np
import pytest

import coupledsens as cs
from tests.helpers import COUPLINGS, assert_near, flow, network, quietly


def ring(size):
    """With mass action and with another rate law."""
    steps = [
        (f"S{i} -> S{(i + 1) % size}", f"k * S{i}" if i % 2 else f"5 * k * S{i} / (3 + S{i})") for i in range(size)
    ]
    steps += [("-> S0", "4 * pulse(t, 1, 3)"), ("2 S1 ->", "0.1 * S1 * (S1 - 1)")]
    return network(*steps, species={f"S{i}": 3 for i in range(size)}, parameters={"k": 1})


MEMBRANE = cs.Model(
    parameters={"k": 1},
    continuous={"V": flow(0, "k * (1 + pulse(t, 1, 2)) - V - 6 * K_fraction * (V + 1)")},
    channels={"K": {"count": 6, "gates": {"n": {"power": 2, "opening": "exp(2 * V)", "closing": "2 * exp(-V)"}}}},
)
POOL = cs.Model(
    parameters={"k": 1},
    continuous={
        "V": flow(0, "2 * Ca_fraction * (1 - V) - 3 * K_fraction * V + 0.2 * sin(3 * t)"),
        "c": flow(0.1, "k * Ca_fraction - c"),
    },
    channels={
        "Ca": {"count": 30, "gates": {"m": {"power": 2, "opening": "3 * exp(V)", "closing": "2 / (1 + V^2)"}}},
        "K": {"count": 10, "gates": {"z": {"steady_state": "c^2 / (0.1 + c^2)", "time_constant": "1 + tanh(V)"}}},
    },
)
# Interval arithmetic cannot see that this rate is never negative, so the general engine takes those stretches.
UNBOUNDED = network(
    ("-> X", "k * 9 * (V^2 - V * abs(V) + 1e-9)"),
    species={"X": 0},
    parameters={"k": 1},
    continuous={"V": flow(1, "-U"), "U": flow(0, "V")},
)


@quietly
@pytest.mark.parametrize("coupling", ["crn", "crp"])
def test_a_large_network_takes_the_same_paths(coupling):
    options = {"t_end": 5, "coupler": coupling, "replicates": 20, "bias_check": False, "seed": 1}
    fast, general = (
        cs.sensitivity(ring(70), ["final(S1)", "average(S0)"], "k", fast_paths=f, **options) for f in (True, False)
    )
    assert (fast.table.engine[0], general.table.engine[0]) == ("direct", "general")
    assert np.allclose(fast.samples, general.samples)


@quietly
@pytest.mark.parametrize(
    ("model", "output", "coupling", "engine"),
    [
        *((ring(4), "average(S1)", coupling, "abreast") for coupling in ("crn", "crp", "cfd")),
        (ring(50), "final(S1)", "cfd", "direct"),
        (MEMBRANE, "final(V)", "cfd", "abreast"),
        (MEMBRANE, "average(V)", "cfd", "thinning"),
        (POOL, "final(V)", "cfd", "boxed"),
        (UNBOUNDED, "final(X)", "cfd", "boxed"),
    ],
)
def test_pairs_have_the_same_law(model, output, coupling, engine):
    options = {"t_end": 3.5, "coupler": coupling, "step": 0.4, "replicates": 2000, "bias_check": False, "seed": 1}
    fast, general = (cs.sensitivity(model, output, "k", fast_paths=f, **options) for f in (True, False))
    assert fast.table.engine[0] == engine
    for power in (1, 2):
        a, b = fast.samples**power, general.samples**power
        assert (abs(a.mean() - b.mean()) < 4 * np.hypot(a.sem(), b.sem())).all()


@pytest.mark.parametrize("model", [ring(4), MEMBRANE])
def test_a_replicate_does_not_depend_on_its_lane_or_on_recording(model):
    first, *others = (
        cs.simulate(
            model,
            "final(S1)" if "S1" in model.to_toml() else "final(V)",
            t_end=5,
            replicates=21,
            batch_size=size,
            record=kept,
            seed=1,
        )
        for size, kept in ((21, 0), (1, 0), (11, 21))
    )
    assert first.table.engine[0] == "abreast" and all(first.samples.equals(other.samples) for other in others)


def test_many_jumps_to_a_step_follow_the_mean_field():
    sections = POOL.to_dict()
    for channel in sections["channels"].values():
        channel["count"] *= 300
    model, outputs = cs.Model(**sections), ["final(V)", "average(c)"]
    limit = cs.simulate(model, outputs, t_end=3, method="mean-field").table["mean"]
    for method in ("exact", "gillespie"):
        table = cs.simulate(model, outputs, t_end=3, method=method, replicates=16, record=0, seed=1).table
        assert (abs(table["mean"] - limit) < 4 * table.std_error).all() and (table.std_error < 0.01 * limit).all()


def test_recording_changes_no_boxed_path():
    plain, recorded = (cs.simulate(POOL, "final(V)", t_end=3, replicates=5, record=count, seed=1) for count in (0, 5))
    assert plain.samples.equals(recorded.samples)


@quietly
@pytest.mark.parametrize("size", [4, 70])
@pytest.mark.parametrize("coupling", COUPLINGS)
def test_control_variates_keep_a_networks_mean(size, coupling):
    options = {"t_end": 3, "coupler": coupling, "step": 0.4, "replicates": 1500, "bias_check": False}
    plain, controlled = (
        cs.sensitivity(ring(size), "final(S1)", "k", control_variates=on, seed=on, **options).table.iloc[0]
        for on in (0, 1)
    )
    assert_near(controlled.estimate, plain.estimate, math.hypot(plain.std_error, controlled.std_error))


def test_control_variates_on_a_curved_membrane():
    options = {"burn_in": 600, "t_end": 2600, "step": 8, "replicates": 600, "bias_check": False, "seed": 1}
    plain, row = (
        cs.sensitivity(
            "morris-lecar-planar", "firing_rate", "I_app", coupler="independent", control_variates=on, **options
        ).table.iloc[0]
        for on in (False, True)
    )
    assert row.engine == "thinning" and row.variance < plain.variance / 5
    assert_near(row.estimate, 0.12038, row.std_error, slack=5e-4)
