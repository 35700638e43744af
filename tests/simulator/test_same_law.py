"""Each fast exact engine against the general one."""

import math

import numpy as np
import pytest

import coupledsens as cs
from tests.helpers import COUPLINGS, assert_estimates, assert_near, flow, network, quietly
from tests.models import MEMBRANE, POOL, ring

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
        *((MEMBRANE, "final(V)", coupling, "abreast") for coupling in ("crn", "crp", "cfd")),
        (ring(4), "maximum(S1)", "independent", "direct"),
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
@pytest.mark.parametrize(("size", "engine"), [(4, "abreast"), (70, "direct")])
@pytest.mark.parametrize("coupling", COUPLINGS)
def test_control_variates_keep_a_networks_mean_and_cut_its_variance(size, engine, coupling):
    """Species are made and lost apart from each other, so the mean is known."""
    steps = [step for i in range(size // 2) for step in ((f"-> S{i}", 6 / (1 + i)), (f"S{i} ->", f"k * S{i}"))]
    model = network(*steps, species={f"S{i}": 0 for i in range(size // 2)}, parameters={"k": 1})
    options = {"t_end": 2, "coupler": coupling, "step": 0.4, "replicates": 1000, "bias_check": False, "seed": 1}
    plain, controlled = (
        cs.sensitivity(model, "final(S0)", "k", control_variates=on, **options) for on in (False, True)
    )
    low, high = (6 * -math.expm1(-2 * k) / k for k in (0.8, 1.2))
    assert_estimates(controlled, (high - low) / 0.4, power=0.005)
    assert controlled.table.engine[0] == engine and controlled.table.variance[0] < plain.table.variance[0] / 50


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
