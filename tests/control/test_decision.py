"""The controller on made-up samples. No path is simulated: a world with known errors hands out normal numbers."""

import math
from dataclasses import dataclass, replace

import numpy as np
import pytest
from scipy.stats import binomtest

import coupledsens as cs
from coupledsens.control.decision import MOST_HALVINGS, MOST_MOVES, Limits, Rung, Trial, decide, decide_time_step
from coupledsens.control.forecast import Ahead, limit_buys
from coupledsens.control.loop import Inquiry, settle
from coupledsens.control.start import derivative_question
from coupledsens.control.targets import OfLargest, OfLargestEffect, each_its_own
from coupledsens.control.time_step import TimeSteps
from coupledsens.estimators.budget import Budget, Error, leveraged
from coupledsens.estimators.goal import Amount, Goal, Stop
from coupledsens.estimators.stencils import Difference, Stencil
from coupledsens.replicates.samples import Samples
from tests.helpers import experiment, network

LIMITS = Limits(fewest=100, most=10**6, work=1e12)
PERCENT = Amount(0.01, True)


def trial(count=100, rung=None, **budget):
    return Trial(rung or Rung(), count, 1.0, (Budget(**{"estimate": 1.0, "total": 0.1} | budget),))


def chosen(*trials, target=0.01, limits=LIMITS, allows=lambda rung: True):
    return decide(trials, np.array([target]), limits, allows)


def test_an_error_too_uncertain_to_see_counts_as_large():
    assert leveraged(Error(0.0, 1.5), size=100, growth=16).size == pytest.approx(0.1)
    assert leveraged(Error(3.0, 0.0), size=100, growth=16).size == pytest.approx(0.2, rel=1e-3)
    assert leveraged(Error(100.0, 0.0), size=100, growth=16).size == pytest.approx(40)


def test_a_run_ends_at_its_target_and_nears_it_in_bounded_rounds():
    assert chosen(trial(total=0.0099)).replicates == 100
    far = chosen(trial())
    assert (far.rung, far.replicates) == (Rung(), 400) and far.work == pytest.approx(9900, abs=1)
    assert chosen(trial(count=8)).replicates == 100


@pytest.mark.parametrize(("error", "halvings"), [(0.005, 0), (0.02, 1), (0.09, 2)])
def test_the_time_step_is_halved_as_often_as_costs_least(error, halvings):
    choice = chosen(trial(total=math.hypot(0.1, error), time_step=Error(error, 1e-4)))
    assert (choice.rung.halvings, choice.rung.attempt) == (halvings, min(halvings, 1))


def test_the_time_step_is_doubled_once_if_the_usual_error_would_do_and_none_larger_is_seen():
    unseen = trial(time_step=Error(1e-4, 5e-3))
    assert [chosen(unseen, target=target).rung.halvings for target in (0.02, 0.003)] == [-1, 0]
    assert chosen(trial(time_step=Error(6e-3, 1e-4)), target=0.02).rung.halvings == 0
    assert chosen(trial(rung=Rung(halvings=-1)), unseen, target=0.02).rung.halvings == 0


def test_an_error_that_chance_explains_moves_nothing():
    assert chosen(trial(time_step=Error(0.03, 0.02))).rung == Rung()


def test_a_step_widens_for_less_variance_but_never_to_one_that_was_spoilt():
    narrow = trial(usual_bias=2e-5, bias=Error(0.0, 0.01), step=Error(0.0, 0.002), variance_power=2)
    assert chosen(narrow).rung.width == 3
    straight = trial(usual_bias=1e-4, bias=Error(0.0, 1e-7), step=Error(0.0, 1e-7), variance_power=2)
    assert chosen(straight, target=0.003).rung.width == 2  # at 16% of the scale, a bend of 0.8% could hide
    assert chosen(trial(rung=Rung(width=2), is_spoilt=True), narrow).rung.width == 1
    assert chosen(trial(total=1e-4, is_spoilt=True)).rung.width == -1


def test_the_search_is_bounded():
    hopeless = trial(total=0.5, time_step=Error(0.5, 0.0))
    assert chosen(replace(hopeless, rung=Rung(halvings=MOST_HALVINGS))).shortfall > 10
    assert chosen(*[hopeless] * (MOST_MOVES + 1)).rung == Rung()
    poor = chosen(trial(count=1000), limits=LIMITS._replace(work=1000))
    assert poor.replicates == 1000 and poor.shortfall == pytest.approx(10)


def test_a_given_number_of_replicates_keeps_a_time_step_whose_error_is_small_beside_theirs():
    def halvings(replicates):
        limits = Limits(replicates, replicates, 1e12)
        return decide_time_step(trial(time_step=Error(0.03, 1e-3)), limits, lambda rung: True).rung.halvings

    assert [halvings(count) for count in (100, 1000, 10_000)] == [0, 1, 2]


def test_each_kind_of_question_has_its_targets():
    slopes = [[Budget(100.0, 1.0)], [Budget(-2.0, 1.0)], [Budget(1.0, 1.0)], [Budget(5.0, 1.0)]]
    effects = OfLargestEffect(spreads=[1.0, 2.0, 1.0, 0.0], in_protocol=[True, False, False, False])
    assert np.ravel(effects(PERCENT, slopes)) == pytest.approx([1, 0.02, 0.04, math.inf])
    assert np.ravel(OfLargest(2)(PERCENT, [[own for [own] in slopes]])) == pytest.approx([1, 0.05, 1, 0.05])


def test_a_time_limit_is_told_in_what_it_buys():
    ahead = Ahead(length=10_000, is_known=False, estimates=73, unbegun=72, first_round=12)
    assert "about 11 of the 73 estimates" in limit_buys(ahead, 1.0, 2, spent=0, left=120, has_precision=True)
    ahead = ahead._replace(length=9 * 240, is_known=True, unbegun=0)
    assert "about 3 times as wide" in limit_buys(ahead, 1.0, 2, spent=0, left=120, has_precision=True)


@dataclass
class World:
    """In a runner's place. A path's value is 1 / k, off by `slip` times the square of the time step, plus noise."""

    slip: float
    noise: float
    seed: int

    def collect(self, job, count, label, waiting):
        step = job.numerics.time_step / 2.0**job.numerics.refinements
        means = np.array([1 / point.get("k", 1.0) for point in job.points]) * (1 + self.slip * step**2)
        random = np.random.default_rng([self.seed, int(job.key[-12:], 16)])
        values = means + self.noise * random.normal(size=(count, len(means)))
        arrays = {"output0": values[..., None], "controls": np.zeros((count, len(means), 0))}
        return Samples(range(count), arrays | {"work": np.full(count, 1 / step)})


@pytest.mark.parametrize(("slip", "halvings"), [(0, {0}), (50, {0, 1}), (4000, {2, 3, 4})])
def test_the_loop_covers_a_derivative_whatever_the_time_step_does(slip, halvings):
    model = network(("-> X", "1 / k"), species={"X": 0}, parameters={"k": 1})
    base = experiment(model, outputs="final(X)", t_end=1.28, method="stepped")
    question = derivative_question(base, [Stencil((Difference("k", 0.2, "central"),), {"k": 1.0})], [cs.CRN()], True)
    question = replace(question, time_steps=TimeSteps(0.01, True, "", (2.0,)))
    inquiry, errors = Inquiry([question], Goal(0.95, None, Amount(0.03, True), 1e12), each_its_own), []
    for seed in range(40):
        settlement = settle(World(slip, 0.1, seed), inquiry)
        [search], [[measurement]] = settlement.searches, settlement.answers
        found = measurement.estimate(0)
        assert settlement.ending(search).stop is Stop.DONE and found.half_width <= 0.03 * abs(found.estimate)
        assert search.trials[-1].rung.halvings in halvings
        errors.append((found.estimate + 1) / found.std_error)
    assert binomtest(int((np.abs(errors) < 1.97).sum()), len(errors), 0.95).pvalue > 1e-3
    assert abs(np.mean(errors)) < 3.3 / len(errors) ** 0.5 and np.std(errors) > 0.65
