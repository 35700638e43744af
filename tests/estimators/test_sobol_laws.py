"""Sobol indices under other laws than the uniform, of groups, and of outputs that are undefined on some paths."""

import json
import math
import pickle

import numpy as np
import pytest
from scipy import stats

import coupledsens as cs
from coupledsens.api.ranges import draws_of, ranges_of
from coupledsens.estimators.sobol import _linear_errors
from tests.helpers import assert_near, experiment, flow, network, quietly

PRODUCT = network(
    ("-> X", "a * b + c"), ("Y ->", "Y"), species={"X": 0, "Y": "N"}, parameters={"a": 2, "b": 3, "c": 1, "N": 10}
)
LINEAR = {"method": "linear-noise", "t_end": 1, "seed": 1}


def assert_indices(result, **truths):
    """Each truth is a first-order and a total index. A share's error counts against 1."""
    rows = result.table.set_index("parameter")
    assert set(rows.index) == set(truths)
    for label, pair in truths.items():
        for column, truth in zip(("first_order", "total"), pair, strict=True):
            error = (rows.loc[label, f"{column}_high"] - rows.loc[label, f"{column}_low"]) / 4
            assert_near(1 + rows.loc[label, column], 1 + truth, error, slack=1e-12)


def checked(given, label="a"):
    return ranges_of(experiment(PRODUCT, t_end=1), {label: given})[label]


@quietly
@pytest.mark.parametrize("method", ["exact", "stepped", "linear-noise"])
def test_the_indices_of_a_product_follow_from_the_moments_of_its_laws(method):
    a, b, c = stats.loguniform(1, 8), stats.norm(12, 2), stats.poisson(60)
    ranges = {"a": "1:8:log", "b": "normal:12:2", "c": c}
    result = cs.sobol(PRODUCT, "final(X)", ranges, replicates=128, **LINEAR | {"method": method})
    parts = np.array([a.var() * b.mean() ** 2, b.var() * a.mean() ** 2, c.var(), a.var() * b.var()])
    of_a, of_b, of_c, both = parts / parts.sum()
    assert_indices(result, a=(of_a, of_a + both), b=(of_b, of_b + both), c=(of_c, of_c))
    rows = {row["parameter"]: row for row in json.loads(result.to_json())["results"]}
    assert [[rows[label][key] for key in ("range", "range_low", "range_high")] for label in "abc"] == [
        ["1:8:log", 1, 8],
        ["normal:12:2", None, None],
        ["poisson:60:0", 0, None],
    ]


def test_a_group_takes_in_the_interactions_of_its_members():
    """The variances of a, b, their interaction and c are 3, 4 / 3, 1 / 9 and 3."""
    ranges = {"a": "1:3", "c": "0:6", "b": "2:4"}
    result = cs.sobol(PRODUCT, "final(X)", ranges, groups={"ab": "b, a"}, replicates=64, **LINEAR)
    assert_indices(result, ab=(40 / 67, 40 / 67), c=(27 / 67, 27 / 67))
    assert result.table.range.tolist() == ["a=1:3, b=2:4", "0:6"]
    assert result.settings["groups"] == {"ab": ["a", "b"]} and result.settings["ranges"]["a"] == [1, 3]


def test_the_control_variate_has_mean_0_with_groups():
    own = experiment(PRODUCT, t_end=1, seed=1)
    ranges = ranges_of(own, {"a": "1:3", "c": "normal:9:1", "b": "2:4:log"})
    draws = draws_of(own, ranges, {"ac": ["a", "c"]}, 1, None)
    values = np.array([[p["a"] * p["b"] + p["c"] for p in draws.points(replicate)] for replicate in range(512)])
    for errors in np.vstack(_linear_errors(values, draws, draws.scores(range(512)))):
        assert_near(errors.mean(), 0, stats.sem(errors.reshape(-1, 64).mean(axis=0)))


@quietly
def test_salib_agrees_on_groups_of_mixed_laws():
    from SALib.analyze.sobol import analyze
    from SALib.sample.sobol import sample

    problem = {"num_vars": 3, "names": ["a", "b", "c"], "groups": ["ac", "b", "ac"]}
    problem |= {"bounds": [[1, 4], [12, 2], [0, 20]], "dists": ["logunif", "norm", "unif"]}
    a, b, c = sample(problem, 2**13, calc_second_order=False, seed=1).T
    theirs = analyze(problem, a * b + c, calc_second_order=False, num_resamples=2, seed=1)
    ranges = {"a": "1:4:log", "b": "normal:12:2", "c": (0, 20)}
    result = cs.sobol(PRODUCT, "final(X)", ranges, groups={"ac": ["a", "c"]}, replicates=128, t_end=1, seed=1)
    assert_indices(result, **dict(zip(["ac", "b"], zip(theirs["S1"], theirs["ST"], strict=True), strict=True)))


@pytest.mark.parametrize(
    ("given", "text"),
    [
        (stats.lognorm(0.5, scale=2), "lognorm:0.5:0:2"),
        (stats.norm(scale=1 / 3, loc=8), f"normal:8:{1 / 3}"),
        (stats.binom(p=0.25, n=9), "binom:9:0.25:0"),
        (" Gamma : 2 ", "gamma:2:0:1"),
        ((1, 100, "log"), "1:100:log"),
    ],
)
def test_a_setting_reproduces_its_law(given, text):
    uniforms = np.linspace(0, 0.999, 20)
    assert checked(given).setting == text
    assert np.array_equal(checked(given).values(uniforms), checked(text).values(uniforms))
    assert np.isfinite(checked(given).values(uniforms)).all()


def test_laws_without_a_name_are_told_apart():
    first, again, other = (checked(stats.rv_discrete(values=([1, 2], [p, 1 - p]))) for p in (0.3, 0.3, 0.30001))
    assert first.setting == again.setting != other.setting


@pytest.mark.skipif(not hasattr(stats, "truncate"), reason="this SciPy has no new-style distributions")
def test_a_new_style_distribution():
    assert checked(stats.Normal(mu=8, sigma=1)).setting == "normal:8:1"
    law = checked(stats.truncate(stats.Normal(mu=2, sigma=1), 1, 3))
    assert (law.low, law.high, law.values(np.array(0.5))) == pytest.approx((1, 3, 2))


@pytest.mark.parametrize("given", ["2:50:log", "normal:20:3", stats.gamma(9)])
def test_counts_stay_whole(given):
    values = checked(given, "N").values(np.linspace(0.01, 0.99, 50))
    assert (values % 1 == 0).all() and len(set(values)) > 5


def test_a_checkpoint_knows_the_law(tmp_path):
    options = {"t_end": 1, "seed": 1, "replicates": 64, "checkpoint": tmp_path}
    first, again = (
        cs.sobol(PRODUCT, "final(X)", {"a": law}, **options) for law in (stats.gamma(9, 0, 9), "gamma:9:0:9")
    )
    assert first.table.total.equals(again.table.total)
    with pytest.raises(cs.InputError, match=r"ranges\.a"):
        cs.sobol(PRODUCT, "final(X)", {"a": "gamma:9:0:8"}, **options)


@pytest.mark.parametrize(
    ("ranges", "groups", "words"),
    [
        ({"a": "0:1:log"}, None, "logarithmic"),
        ({"a": "1:2:3"}, None, "write LOW:HIGH"),
        ({"a": "normal:1"}, None, "normal:MEAN:SD"),
        ({"a": "normal:1:-1"}, None, "SD above 0"),
        ({"a": "lognormal:1"}, None, "did you mean 'lognorm'"),
        ({"a": "beta:1"}, None, "beta:a:b:loc:scale"),
        ({"a": stats.norm}, None, "its arguments"),
        ({"a": stats.norm([1, 2])}, None, "one number"),
        ({"a": stats.multivariate_normal([1, 2])}, None, "one number"),
        ({"N": "normal:10:0.01"}, None, "gives only 10"),
        ({"b": "2:4", "a": "normal:2:1"}, None, r"the range of a \(normal:2:1\): at a = -.*negative.*truncnorm"),
        ({"a": "1:2"}, {"g": "a,b"}, "b has no range"),
        ({"a": "1:2"}, {"g": "a", "h": "a"}, "already in the group g"),
        ({"a": "1:2"}, {"g": []}, "empty"),
        ({"a": "1:2"}, {"b": "a"}, "a parameter has that name"),
        ({"a": "1:2"}, ["a"], "name each group"),
    ],
)
def test_bad_laws_and_groups_are_refused_before_anything_runs(ranges, groups, words):
    with pytest.raises(cs.InputError, match=words):
        cs.sobol(PRODUCT, "final(X)", ranges, groups=groups, t_end=1e12, seed=1)


def test_later_draws_are_checked_as_they_are_made_on_any_worker():
    own = experiment(PRODUCT, t_end=1, seed=1)
    draws = draws_of(own, ranges_of(own, {"a": "gamma:9"}), {}, 2, None)
    bad = ranges_of(own, {"a": "normal:0:1"})
    draws = pickle.loads(pickle.dumps(type(draws)(bad, draws.groups, 1, 2, draws.check, draws.checked)))
    with pytest.raises(cs.InputError, match="the range of a"):
        for replicate in range(draws.checked, draws.checked + 64):
            draws.points(replicate)


RAMP = cs.Model(parameters={"a": 1, "b": 1}, continuous={"y": flow(0, "a")})


def test_a_heavy_tail_is_flagged():
    with pytest.warns(cs.DiagnosticWarning, match="carry .* of the scatter"):
        cs.sobol(RAMP, "final(y + b)", {"a": "lognorm:3", "b": "0:1"}, t_end=1, replicates=128, seed=1)


def test_a_time_that_has_not_come_counts_as_the_end():
    """min(1 / a, 1), with a on [0.5, 2]."""
    words = r"undefined on \d+ of 512 paths.*end of the window, 1; a most decides.*raise --t-end"
    with pytest.warns(cs.DiagnosticWarning, match=words):
        result = cs.sobol(RAMP, "first_time(y > 1)", {"a": "0.5:2", "b": "1:2"}, t_end=1, replicates=128, seed=1)
    assert_indices(result, a=(1, 1), b=(0, 0))
    assert_near(result.table["mean"][0], (0.5 + math.log(2)) / 1.5, math.sqrt(result.table.variance[0] / 256))
    assert set(result.table["flags"]) == {"undefined"}


def test_another_undefined_value_counts_as_the_mean_of_the_rest():
    """It is b where a > 1, so about its mean it is the product of a fair coin and a term of mean 0."""
    output, ranges = "final(b + 1e-9 * sqrt(y - 1))", {"a": "0:2", "b": "1:2"}
    with pytest.warns(cs.DiagnosticWarning, match="the mean of the rest.*; a most decides"):
        result = cs.sobol(RAMP, output, ranges, t_end=1, replicates=640, seed=1)
    assert_indices(result, a=(0, 0.5), b=(0.5, 1))


def test_an_output_that_is_never_defined_is_an_error():
    with pytest.raises(cs.InputError, match=r"undefined on all .*raise --t-end"):
        cs.sobol(RAMP, "first_time(y > 9)", {"a": "1:2"}, t_end=1, precision="5%", seed=1)
