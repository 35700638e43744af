import numpy as np
import pytest

import coupledsens as cs
from tests.helpers import assert_estimates, assert_near, quietly


@pytest.mark.parametrize("model", ["morris-lecar", "morris-lecar-planar"])
def test_running_statistics_equal_those_of_the_stored_path(model):
    own = {
        "firing_rate": lambda path: len(path.spike_times) / 2.5,
        "spike_count": lambda path: len(path.spike_times),
        "first_spike_time": lambda path: path.spike_times[0],
        "isi_mean": lambda path: np.diff(path.spike_times).mean(),
        "isi_variance": lambda path: np.diff(path.spike_times).var(ddof=1),
        "isi_cv": lambda path: np.diff(path.spike_times).std(ddof=1) / np.diff(path.spike_times).mean(),
        "final(V * K_open)": lambda path: path["V * K_open"][-1],
        "average(V)": lambda path: np.trapezoid(path["V"], path.times) / 2500,
    }
    functions = [cs.PathFunction(function, name=f"own {name}", times=100_001) for name, function in own.items()]
    samples = cs.simulate(model, [*own, *functions], burn_in=500, t_end=3000, replicates=4, seed=1).samples
    for name in own:
        np.testing.assert_allclose(samples[name], samples[f"own {name}"], rtol=1e-5 if "average" in name else 1e-10)


def test_a_plain_function_works_with_a_coupler():
    def peak(path):
        return path["X"][-1]

    table = cs.sensitivity("birth-death", [peak, "final(X)"], coupler="cfd", replicates=200, seed=1).table
    assert table.estimate[0] == table.estimate[1] and table.output[0] == "peak"


def test_pooled_intervals_are_free_of_the_short_window_bias():
    outputs = ["stationary_isi_mean", "stationary_isi_variance", "stationary_isi_cv"]
    options = {"burn_in": 700, "t_end": 1100, "replicates": 16_000, "seed": 1}
    model = cs.load_model("morris-lecar").with_parameters(N_K=5, N_Ca=5)
    assert_estimates(cs.simulate(model, outputs, **options), 100.339, 1861.56, 1861.56**0.5 / 100.339, power=0.03)
    with pytest.warns(cs.DiagnosticWarning, match="undefined"):
        row = cs.simulate(model, "isi_variance", **options).table.iloc[0]
    assert row["mean"] < 1861.56 - 8 * row.std_error


@quietly
def test_pooled_intervals_have_the_right_standard_error():
    model = cs.load_model("morris-lecar").with_parameters(N_K=2, N_Ca=2)
    rows = [
        cs.simulate(model, "stationary_isi_cv", burn_in=600, t_end=1600, record=0, jobs=1, seed=seed).table.iloc[0]
        for seed in range(200)
    ]
    scores = np.array([(row["mean"] - 1347.85**0.5 / 82.663) / row.std_error for row in rows])
    assert_near(scores.std(), 1, 400**-0.5)
