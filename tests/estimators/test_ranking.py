"""Every parameter at once, and steps that must not span a stair."""

import math

import numpy as np
import pytest

import coupledsens as cs
from tests.helpers import assert_near, flow, network, quietly
from tests.published import cell_file, needs_public

# It spikes at t = (2 pi k / a)^2, so with n spikes in the window the mean interval is (2 pi / a)^2 (n + 1).
SLOWING = network(
    ("-> X", 1),
    species={"X": 0},
    parameters={"a": 2 * math.pi * 9.5, "idle": 1},
    continuous={"V": flow(1, "a * cos(a * sqrt(t + 1e-4)) / (2 * sqrt(t + 1e-4)) + 1e-4 * X")},
    spikes={"threshold": 1 - math.sin(2 * math.pi * 0.095), "rearm": 0},
)


def test_a_parameter_without_effect_does_not_hold_up_a_ranking():
    model = network(
        ("-> X", "k"), ("-> Y", "j * (X + 1)"), species={"X": 0, "Y": 0}, parameters={"k": 9, "j": 1, "idle": 1}
    )
    table = cs.sensitivity(
        model, "final(X + 0.001 * Y)", "all", t_end=1, precision="3%", method="stepped", seed=1
    ).table
    assert list(table.parameter) == ["k", "j", "idle"] and "budget" not in " ".join(table["flags"])
    assert np.all(table.elasticity_high - table.elasticity <= 0.04)


@quietly
def test_a_ranking_has_the_closed_form_elasticities():
    table = cs.sensitivity("birth-death", "final(X)", "all", precision="2%", seed=1).table.set_index("parameter")
    truths = {"birth": 1, "death": -1 + 5 * math.exp(-5) / (1 - math.exp(-5))}
    for parameter, truth in truths.items():
        row = table.loc[parameter]
        assert_near(row.elasticity, truth, (row.elasticity_high - row.elasticity) / 1.96)
        assert row.effect_high - row.effect <= 0.02 * table.effect.abs().max()  # which is what the precision asks


@quietly
@pytest.mark.parametrize("parameters", ["a", "all"])
def test_the_slope_of_a_mean_interval_is_not_its_trend_over_stairs(parameters):
    row = cs.sensitivity(SLOWING, "isi_mean", parameters, t_end=1, precision="5%", seed=1).table.iloc[0]
    assert row.elasticity == pytest.approx(-2, rel=0.01)  # the trend is about -1
    assert "whole spikes" not in row["flags"]


def test_a_given_step_over_a_stair_is_flagged():
    with pytest.warns(cs.DiagnosticWarning, match="trend over a stair"):
        cs.sensitivity(SLOWING, "isi_mean", "a", t_end=1, step="21%", replicates=20, bias_check=False, seed=1)


@quietly
def test_an_output_that_few_paths_define_does_not_hold_up_a_ranking():
    model = network(("-> X", "k"), species={"X": 0}, parameters={"k": 0.3})
    result = cs.sensitivity(model, "first_time(X >= 1)", "all", t_end=1, precision="1%", seed=1)
    assert result.table.replicates[0] == 64 and "no precision is sought" in result.warnings[0]


@quietly
def test_a_conductance_of_zero_is_not_made_negative():
    model = cs.load_model("morris-lecar").with_parameters(g_Ca=0)
    result = cs.sensitivity(model, "final(V)", "g_Ca", t_end=50, replicates=20, coupler="cfd", seed=1)
    assert "one-sided (forward) difference, because a conductance of 0" in result.warnings[0]


@needs_public
@quietly
def test_a_published_cell_of_a_million_channels_ranks_as_its_mean_field_does():
    question, options = (cell_file("pospischil_RS"), "first_spike_time", "all"), {"t_end": 340, "precision": "5%"}
    noisy = cs.sensitivity(*question, method="auto", seed=1, **options).table.set_index("parameter")
    quiet = cs.sensitivity(*question, method="mean-field", **options).table.set_index("parameter")
    assert list(noisy.index[:5]) == list(quiet.index[:5]) and "budget" not in " ".join(noisy["flags"])
    np.testing.assert_allclose(noisy.elasticity[:5], quiet.elasticity[:5], rtol=0.02)
