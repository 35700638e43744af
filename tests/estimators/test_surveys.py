"""Scans, Sobol indices and noise shares."""

import json
import math

import numpy as np
import pytest
from click.testing import CliRunner

import coupledsens as cs
from coupledsens.cli.commands import program
from tests.helpers import assert_near, flow, network, quietly

PRODUCT = network(("-> X", "a * b"), ("-> Y", "c"), species={"X": 0, "Y": 0}, parameters={"a": 2, "b": 3, "c": 1})
CHANNELS = cs.Model(
    parameters={"N": 100},
    channels={
        "A": {"count": "N", "gates": {"a": {"opening": 1, "closing": 1}}},
        "B": {"count": "3 * N", "gates": {"b": {"opening": 1, "closing": 1}}},
        "C": {"count": "N", "gates": {"c": {"opening": 1, "closing": 1}}},
    },
)


def assert_shares(table, column, expected):
    for row, truth in zip(table.to_dict("records"), expected, strict=True):
        error = (row[f"{column}_high"] - row[f"{column}_low"]) / 4
        assert_near(1 + row[column], 1 + truth, error, slack=1e-12)  # a share's error counts against 1


@quietly
@pytest.mark.parametrize("method", ["exact", "stepped"])
def test_a_scan_follows_the_mean_more_smoothly_than_independent_runs(method):
    options = {"t_end": 10, "replicates": 200, "method": method, "seed": 1}
    coupled, apart = (
        cs.scan(PRODUCT, "final(X)", {"a": "1:2:21"}, coupler=coupler, **options).table
        for coupler in (None, "independent")
    )
    for table in (coupled, apart):
        assert (abs(table["mean"] - 30 * table.a) < 4 * table.std_error).all()
    assert np.diff(coupled["mean"]).std() < 0.4 * np.diff(apart["mean"]).std()


@pytest.mark.parametrize("coupler", [None, "cfd", "crp"])
def test_derivatives_over_a_grid(coupler):
    vary = {"a": [1, 2], "b": "1:100:3:log"}
    table = cs.scan(PRODUCT, "final(X)", vary, parameters="a", t_end=5, precision="2%", coupler=coupler, seed=1).table
    assert list(zip(table.a, table.b, strict=True)) == [(a, b) for a in (1, 2) for b in (1, 10, 100)]
    assert (abs(table.estimate - 5 * table.b) < 4 * table.std_error).all()
    assert (table.ci_high - table.estimate).max() <= 0.02 * table.estimate.max()


def test_a_count_is_scanned_in_whole_numbers():
    assert list(cs.scan(CHANNELS, "final(A_open)", {"N": "1:10:5:log"}, t_end=1, seed=1).table.N) == [1, 2, 3, 6, 10]


def test_the_ishigami_function():
    model = cs.Model(
        parameters={"x1": 0, "x2": 0, "x3": 0},
        continuous={"y": flow(0, "sin(x1) + 7 * sin(x2)^2 + 0.1 * x3^4 * sin(x1)")},
    )
    ranges = dict.fromkeys(model.parameters, (-math.pi, math.pi))
    table = cs.sobol(model, "final(y)", ranges, t_end=1, replicates=768, seed=1).table.sort_values("parameter")
    assert_shares(table, "first_order", [0.3139, 0.4424, 0])
    assert_shares(table, "total", [0.5576, 0.4424, 0.2437])
    assert (table.noise_share == 0).all()


@pytest.mark.parametrize("method", ["exact", "stepped"])
def test_noise_stays_out_of_the_indices_of_a_poisson_count(method):
    """With a on [1, 3] and b on [2, 4], the mean 2 a b has the variances 12, 16 / 3 and 4 / 9, and the noise 12."""
    ranges = {"a": "50%", "b": "2:4", "c": (1, 5)}
    table = cs.sobol(PRODUCT, "final(X)", ranges, t_end=2, precision="8%", method=method, seed=1).table
    whole = 12 + 16 / 3 + 4 / 9
    assert_shares(table, "first_order", [12 / whole, 16 / 3 / whole, 0])
    assert_shares(table, "total", [1 - 16 / 3 / whole, 1 - 12 / whole, 0])
    assert_shares(table, "noise_share", [12 / (12 + whole)] * 3)
    assert table.total.iloc[-1] == 0


@pytest.mark.parametrize("method", ["exact", "stepped"])
def test_independent_channels_share_the_variance_by_their_counts(method):
    table = cs.noise(CHANNELS, "final(A_open + B_open)", t_end=1, precision="5%", method=method, seed=1).table
    assert list(table.channel) == ["B", "A", "C"]
    assert_shares(table, "share", [0.75, 0.25, 0])
    assert_shares(table, "removed", [0.75, 0.25, 0])


@pytest.mark.parametrize(
    ("verb", "values", "words"),
    [
        (cs.scan, {"a": "2:1:5"}, "reversed"),
        (cs.scan, {"a": "1:1:5"}, "empty"),
        (cs.scan, {"a": []}, "empty"),
        (cs.scan, {"a": "0:1:5:log"}, "logarithmic"),
        (cs.scan, {"a": "-1:1:5"}, "at a = -1: the propensity of '-> X' would be negative"),
        (cs.scan, {"a": [1], "b": [1], "c": [1]}, "one or two"),
        (cs.scan, {"d": [1]}, "unknown parameter"),
        (cs.sobol, {"a": (3, 1)}, "reversed"),
        (cs.sobol, {"a": "120%"}, "would be negative"),
        (cs.sobol, {}, "name each parameter"),
    ],
)
def test_a_bad_range_is_refused_before_anything_runs(verb, values, words):
    with pytest.raises(cs.InputError, match=words):
        verb(PRODUCT, "final(X)", values, t_end=1e12)


@quietly
@pytest.mark.parametrize(
    "arguments",
    [
        ["scan", "--vary", "N=50:100:3"],
        ["scan", "--vary", "N=50,100", "--parameter", "N"],
        ["sobol", "--range", "N=20%"],
        ["noise"],
    ],
)
def test_each_verb_stores_reports_and_resumes(tmp_path, arguments):
    (tmp_path / "model.toml").write_text(CHANNELS.to_toml())
    files = {"--save": "run.npz", "--report": "run.html", "--csv": "run.csv", "--checkpoint": "folder"}
    command = [*arguments, str(tmp_path / "model.toml"), "--output", "final(A_open)", "--t-end", "1", "--json"]
    command += [word for flag, name in files.items() for word in (flag, str(tmp_path / name))]

    def rows(*more):
        results = json.loads(CliRunner().invoke(program, [*command, *more], catch_exceptions=False).stdout)["results"]
        return [{key: value for key, value in row.items() if key != "cpu_seconds"} for row in results]

    rows("--replicates", "10", "--seed", "1", "--jobs", "1")
    resumed = rows("--replicates", "40", "--batch-size", "7")
    assert len(cs.load_result(tmp_path / "run.npz").table) == len(resumed)
    assert "<img" in (tmp_path / "run.html").read_text()
    command = command[:-2]
    assert resumed == rows("--replicates", "40", "--seed", "1")
