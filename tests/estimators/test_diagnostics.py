import numpy as np
import pytest

import coupledsens as cs
from tests.helpers import network


def test_a_tiny_step_is_not_trusted():
    with pytest.warns(cs.DiagnosticWarning, match="cannot be trusted; raise --step"):
        options = {"step": 1e-4, "coupler": "crp", "replicates": 30, "t_end": 50_000, "bias_check": False, "seed": 1}
        result = cs.sensitivity("morris-lecar-planar", ["firing_rate", "isi_mean"], **options)
    assert all("few pairs differ" in flags for flags in result.table["flags"])
    assert result.to_dict()["warnings"] == result.warnings != []


def test_a_deterministic_spike_count_has_no_derivative():
    with pytest.warns(cs.DiagnosticWarning, match="whole steps"):
        cs.sensitivity("morris-lecar-planar", "firing_rate", t_end=300, method="mean-field", bias_check=False)


@pytest.mark.filterwarnings("ignore:.*of the variance")
def test_undefined_paths_are_counted():
    with pytest.warns(cs.DiagnosticWarning, match="undefined on .* of 200 paths.*raise --t-end"):
        result = cs.simulate("morris-lecar", ["isi_variance", "spike_count"], t_end=330, replicates=200, seed=1)
    assert 0 < result.table.undefined[0] == (result.samples.spike_count < 3).sum() < 200
    assert result.table["mean"][0] == pytest.approx(np.nanmean(result.samples.isi_variance))
    with pytest.warns(cs.DiagnosticWarning, match="no estimate"):
        assert cs.simulate("morris-lecar", "isi_variance", t_end=10, seed=1).to_dict()["results"][0]["mean"] is None


@pytest.mark.parametrize(
    ("model", "output", "options", "message"),
    [
        (network(("-> X", 1), species={"X": 0}), "final(exp(4 * X))", {"t_end": 3}, "carry .* of the variance"),
        ("birth-death", "average(X)", {"burn_in": 2}, "burn-in looks too short"),
        ("morris-lecar", "stationary_isi_mean", {"t_end": 1000}, "no spike in it"),
        ("morris-lecar", "firing_rate", {"spike_rearm": -80, "t_end": 1000}, "raise --spike-rearm"),
    ],
)
@pytest.mark.filterwarnings("ignore::coupledsens.DiagnosticWarning")
def test_each_sign_of_trouble(model, output, options, message):
    with pytest.warns(cs.DiagnosticWarning, match=message):
        cs.simulate(model, output, replicates=200, seed=1, **options)


@pytest.mark.parametrize("model", ["birth-death", "gene-expression", "two-state-channel", "morris-lecar"])
def test_a_healthy_run_shows_none(model):
    result = cs.sensitivity(model, replicates=300, seed=1)
    assert result.warnings == [] and set(result.table["flags"]) == {""}
