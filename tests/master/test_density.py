import math

import numpy as np
import pytest
from scipy import stats

import coupledsens as cs
from tests.helpers import flow, network

PLANAR = cs.load_model("morris-lecar-planar")
FULL = cs.load_model("morris-lecar")


@pytest.mark.parametrize(
    ("model", "parameter", "expected"),
    [
        (PLANAR, "I_app", [10.8106, 92.502, 891.82, 0.12038, -1.0301, -50.55]),
        (PLANAR, "g_K", [-0.2493, 2.133, 421.1]),
        (PLANAR, "phi_n", [148.2, -1268, -16280]),
        (PLANAR, "C", [-0.2442, 2.090, 56.6]),
        (PLANAR.with_parameters(I_app=75), "I_app", [6.6809, 149.681, 6494.2, 0.2172, -4.868, -722.7]),
        (FULL.with_parameters(N_K=1, N_Ca=1), None, [13.7249, 72.860, 1046.79]),
        (FULL.with_parameters(N_K=2, N_Ca=2), None, [12.0973, 82.663, 1347.85]),
        (FULL.with_parameters(N_K=5, N_Ca=5), None, [9.9662, 100.339, 1861.56]),
    ],
)
def test_the_reference_table(model, parameter, expected):
    table = cs.density(model, parameters=parameter).table.tail(len(expected))
    np.testing.assert_allclose(table.value, expected, rtol=1e-3)
    assert (table.error < 2e-3 * table.value.abs()).all()


def test_a_difference_in_the_channel_count():
    values = cs.density(PLANAR, parameters="N_K").table.value[3:]
    assert list(values) == [
        pytest.approx(-0.00409, abs=1e-5),
        pytest.approx(0.0350, abs=1e-4),
        pytest.approx(-4.757, rel=1e-3),
    ]


def test_channels_at_a_time_are_binomial():
    law = cs.density("two-state-channel", time=0.3).density
    np.testing.assert_allclose(
        law.probability, stats.binom.pmf(law.channel_O, 100, (1 - math.exp(-0.9)) / 3), atol=1e-12
    )


def test_a_telegraph_process_has_a_beta_density():
    model = network(("-> X", "3 * (1 - X)"), ("X ->", "2 * X"), species={"X": 0}, continuous={"y": flow(0.5, "X - y")})
    result = cs.density(model, ["final(y)", "final(y^2)"])
    np.testing.assert_allclose(result.table.value, [0.6, 0.4], rtol=1e-5)
    marginal = result.density.groupby("y").density.sum()
    np.testing.assert_allclose(marginal, stats.beta.pdf(marginal.index, 3, 2), atol=0.01)
    mean = 0.6 + 0.15 * math.exp(-5) - 0.25 * math.exp(-1)
    assert cs.density(model, "final(y)", time=1).table.value[0] == pytest.approx(mean, rel=1e-4)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (FULL, "1,681 discrete states"),
        ("hodgkin-huxley", r"about 10\^34"),
        ("gene-expression", "infinitely many"),
        (FULL.with_stochastic("K"), "at most one continuous variable"),
        (cs.load_model("resurgent-sodium").with_parameters(N=1), "timed input"),
    ],
)
def test_refusals_give_the_size_or_the_reason(model, message):
    with pytest.raises(cs.InputError, match=message):
        cs.density(model)
