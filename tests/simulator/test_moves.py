"""The whole-number moves of a time step."""

import numpy as np
import pytest
from scipy import stats

import coupledsens as cs
from coupledsens.compiler.kernel import Kernel
from coupledsens.compiler.memory import lane_array
from coupledsens.simulator.stepping.noise import Noise, amount
from tests.helpers import assert_estimates, quietly


@Kernel
def _move(noise, skewed, moments, moved):
    for slot in range(len(moved)):
        moved[slot] = amount(noise, slot, slot, (moments[0], moments[1], moments[2]), skewed, moments[3], moments[4])


def cumulants(source, there, target, back):
    def binomial(n, p):
        return n * p * np.array([1, 1 - p, (1 - p) * (1 - 2 * p)])

    return binomial(source, there) + [-1, 1, -1] * binomial(target, back)


def moves(tails, source, there, target, back, skewed=True):
    """In single precision, for each tail."""
    bulk, remainders, moved = (lane_array((len(tails),), 4, np.float32) for _ in range(3))
    moments = lane_array((5,), 4, np.float32)
    bulk.T[:], moments.T[:] = tails, (*cumulants(source, there, target, back), -target, source)
    remainders.T[:] = np.arange(len(tails)) * 0.6180339887 % 1
    _move(Noise(True, True, True, None, bulk, remainders), skewed, moments, moved)
    return np.asarray(moved[:, 0])


EVEN = np.linspace(-1, 1, 200_001)[:-1] + 5e-6


@pytest.mark.parametrize(("source", "target"), [(1, 0), (0, 1), (1, 1), (2, 0), (0, 2)])
@pytest.mark.parametrize(("there", "back"), [(0.02, 0.3), (0.5, 0.5), (0.93, 0.01)])
def test_two_channels_move_by_their_exact_law(source, there, target, back):
    law = np.convolve(
        stats.binom.pmf(range(source + 1), source, there), stats.binom.pmf(range(target + 1), target, back)[::-1]
    )
    seen = np.bincount((moves(EVEN, source, there, target, back) + target).astype(int), minlength=len(law))
    np.testing.assert_allclose(seen / len(EVEN), law, atol=2e-5)


@pytest.mark.parametrize(
    ("source", "there", "target", "back"), [(30, 0.1, 0, 0.5), (3, 0.9, 40, 0.01), (7, 0.2, 5, 0.3)]
)
@pytest.mark.parametrize("skewed", [False, True])
def test_a_few_have_the_mean_and_variance_of_their_binomials(source, there, target, back, skewed):
    moved = moves(EVEN, source, there, target, back, skewed).astype(float)
    assert -target <= moved.min() and moved.max() <= source and (np.diff(moved[EVEN > 0]) <= 0).all()
    np.testing.assert_allclose([moved.mean(), moved.var()], cumulants(source, there, target, back)[:2], atol=2e-4)


@pytest.mark.parametrize(
    "move", [(30, 0.01, 10, 0.005), (10, 0.01, 30, 0.012), (35, 0.02, 5, 0.02), (400, 0.02, 90, 0.01)]
)
def test_a_skewed_move_has_its_third_moment(move):
    assert stats.moment(moves(EVEN, *move).astype(float), 3) == pytest.approx(cumulants(*move)[2], rel=0.1)


@pytest.mark.parametrize("mean", [1.1, 1.25, 1.6, 2, 2.5, 3.3])
def test_a_count_that_gains_one_or_two_in_a_step_does_not_stay_even(mean):
    moved = moves(EVEN, 10**4, mean / 10**4, 0, 0).astype(float)
    assert 0.05 < (moved % 2).mean() < 0.95 and (np.diff(moved[EVEN > 0]) <= 0).all()
    np.testing.assert_allclose([moved.mean(), moved.var()], mean, rtol=1e-3)


@pytest.mark.parametrize("other", [0, 50])
def test_a_rare_move_keeps_its_chance_in_single_precision(other):
    tails = 2e-8 * np.array([0.999, 1.001])  # either side of a chance of 1e-8
    assert list(moves(tails, 1000, 1e-11, other, 0)) == [1, 0]
    assert list(moves(-tails, other, 0, 1000, 1e-11)) == [-1, 0]


@quietly
@pytest.mark.parametrize("count", [1000, 2**22 - 1, 2**24 + 1, 10**13 + 1])
@pytest.mark.parametrize("speed", [1, 1e60])
def test_any_number_of_channels_at_any_speed_is_conserved_and_binomial(count, speed):
    gates = {"n": {"power": 2, "opening": 3 * speed, "closing": speed}}
    model = cs.Model(channels={"A": {"count": count, "gates": gates}})
    outputs = ["final(A_n0 + A_n1 + A_n2)", f"final(A_n2 - {count * 9 / 16})", f"final((A_n2 - {count * 9 / 16})^2)"]
    result = cs.simulate(model, outputs, t_end=3, method="stepped", time_step=0.02, replicates=1600, record=0, seed=1)
    assert set(result.samples[outputs[0]]) == {count}
    assert_estimates(result, count, 0, count * 63 / 256)
