import math

import numpy as np
import pytest
from scipy.linalg import solve_continuous_lyapunov

import coupledsens as cs
from tests.helpers import COUPLINGS, assert_estimates, quietly

COUNT, OPENING, CLOSING = 2000, 1.5, 1.0
CLAMPED = cs.Model(
    parameters={"N": COUNT, "a": OPENING},
    channels={"K": {"count": "N", "gates": {"n": {"power": 4, "opening": "a", "closing": CLOSING}}}},
)
P_OPEN = (OPENING / (OPENING + CLOSING)) ** 4
MOMENTS = ["final(K_open)", f"final((K_open - {COUNT * P_OPEN})^2)"]
STEPS = [f"K_n{n + up} -> K_n{n + 1 - up}" for n in range(4) for up in (0, 1)]


def shielded_variance():
    """The stationary covariance of a linear network solves a Lyapunov equation, here with one noisy edge."""
    generator = np.diag(OPENING * np.arange(4, 0, -1), 1) + np.diag(CLOSING * np.arange(1, 5), -1)
    generator -= np.diag(generator.sum(axis=1))
    edge = np.array([0, 0, 0, -1, 1])
    noise = 2 * 4 * CLOSING * COUNT * P_OPEN * np.outer(edge, edge)
    return solve_continuous_lyapunov(generator.T - 1, -noise)[4, 4]  # the -1 damps the conserved total


@pytest.mark.parametrize(
    ("options", "variance"),
    [
        ({"method": "shielded"}, shielded_variance()),
        ({"method": "shielded", "random_transitions": STEPS}, COUNT * P_OPEN * (1 - P_OPEN)),
        ({"method": "langevin"}, COUNT * P_OPEN * (1 - P_OPEN)),
    ],
)
def test_the_open_count_under_voltage_clamp(options, variance):
    replicates = 1500 if "random_transitions" in options else 8000
    result = cs.simulate(CLAMPED, MOMENTS, t_end=2, replicates=replicates, seed=1, **options)
    assert_estimates(result, COUNT * P_OPEN, variance, power=0.04)
    assert result.approximate and result.table.approximate.all()


def test_shielding_keeps_few_channels_positive_and_unbiased():
    result = cs.simulate(
        CLAMPED.with_parameters(N=2), "final(K_open)", t_end=5, method="shielded", replicates=8000, record=50, seed=1
    )
    states = result.trajectories.filter(like="K_n")
    assert (states >= 0).all(axis=None) and np.allclose(states.sum(axis=1), 2)
    assert_estimates(result, 2 * P_OPEN)


@pytest.mark.parametrize("method", ["shielded", "langevin"])
def test_couplings_work_with_approximations(method):
    result = cs.compare(CLAMPED, "final(K_open)", "a", t_end=1, method=method, replicates=1200, seed=1)
    slope = 4 * COUNT * P_OPEN * CLOSING / (OPENING * (OPENING + CLOSING))
    assert list(result.table.coupling) == COUPLINGS[: 4 if method == "shielded" else 2]
    assert_estimates(result, *[slope] * len(result.table))
    assert result.table.variance_reduction.iloc[-1] > 3


@pytest.mark.parametrize("method", ["shielded", "langevin"])
def test_the_squid_patch_fires_at_about_the_exact_rate(method):
    result = cs.simulate(
        "hodgkin-huxley", "stationary_isi_mean", burn_in=50, t_end=1050, method=method, replicates=20, seed=1
    )
    assert_estimates(result, 15.70, power=0.01, slack=0.02)


def test_langevin_warns_of_forty_calcium_channels():
    with pytest.warns(cs.DiagnosticWarning, match="too small for the Langevin"):
        cs.simulate("morris-lecar", method="langevin", replicates=10, seed=1)


def test_multilevel_is_unbiased_where_its_coarse_level_is_not():
    model = cs.load_model("birth-death").with_parameters(birth=2000)
    result = cs.simulate(model, ["final(X)", "average(X)"], t_end=10, method="multilevel", precision=2, seed=1)
    assert_estimates(result, 20000 * (1 - math.exp(-1)), 20000 * math.exp(-1), power=2e-4)
    assert abs(result.levels["mean"][0] - result.table["mean"][0]) > 20 * result.table.std_error[0]
    assert (result.table.ci_high - result.table["mean"] <= 2).all() and not result.approximate


def test_multilevel_gives_its_estimate_when_the_first_round_spends_the_budget():
    result = cs.simulate("birth-death", method="multilevel", precision="50%", budget=1, seed=1)
    assert_estimates(result, 100 * (1 - math.exp(-5)))


@quietly
def test_multilevel_on_a_hybrid_model():
    model = cs.load_model("morris-lecar-planar")
    result = cs.simulate(model, "final(V)", t_end=30, method="multilevel", precision=0.15, seed=1)
    assert_estimates(result, cs.density(model, "final(V)", time=30, cells=100).table.value[0], slack=1e-3)
