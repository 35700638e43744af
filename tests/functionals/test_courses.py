"""Outputs at many times, from the same paths."""

import json
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest

import coupledsens as cs
from tests.helpers import COUPLINGS, assert_near, flow, network, quietly
from tests.models import MEMBRANE

BIRTHS = network(("-> X", "b"), ("X ->", "d * X"), species={"X": 0}, parameters={"b": 200, "d": 1})
TIMES = np.array([0.5, 1, 2, 4])
MEANS = 200 * -np.expm1(-TIMES)
SLOPES = 200 * TIMES * np.exp(-TIMES) - MEANS  # in d


def assert_course(rows, truths, slack=0.0, power=0.05):
    assert list(rows["at"]) == list(TIMES)
    for (_, row), truth in zip(rows.iterrows(), truths, strict=True):
        assert_near(row.get("estimate", row["mean"]), truth, np.nan_to_num(row.std_error), slack * abs(truth), power)


@pytest.mark.parametrize(
    "method", ["exact", "rtc", "gillespie", "stepped", "langevin", "piecewise-constant", "linear-noise"]
)
@quietly
def test_means_and_variances(method):
    outputs = ["final(X)", "variance(final(X))", "average(X)"]
    rows = cs.simulate(BIRTHS, outputs, at=TIMES, method=method, replicates=3000, record=0, seed=1).table
    for output, truths in zip(outputs, (MEANS, MEANS, 200 - MEANS / TIMES), strict=True):
        assert_course(rows[rows.output == output], truths, slack=1e-3)
    assert list(rows.query("output == 'final(X)'").variance) == pytest.approx(
        list(rows.query("output == 'variance(final(X))'")["mean"]), rel=0.01
    )


def test_multilevel_means():
    rows = cs.simulate(BIRTHS, "final(X)", at=TIMES, method="multilevel", precision="0.5%", seed=1).table
    assert_course(rows, MEANS)


@pytest.mark.parametrize(
    ("method", "coupler"),
    [*(("exact", own) for own in COUPLINGS), ("stepped", "crn"), ("mean-field", None), ("linear-noise", None)],
)
def test_derivatives(method, coupler):
    options = {"replicates": 6000, "step": 0.1, "coupler": coupler} if coupler else {}
    rows = cs.sensitivity(BIRTHS, "final(X)", "d", at=TIMES, method=method, seed=1, **options).table
    assert_course(rows, SLOPES, slack=3e-3, power=0.1)


def test_a_precision_refers_to_the_largest_value_and_a_band_is_wider():
    options = {"at": "0:4:9", "precision": "2%", "seed": 1}
    rows, band = (cs.sensitivity(BIRTHS, "final(X)", "d", simultaneous=own, **options).table for own in (False, True))
    widths = (rows.ci_high - rows.ci_low) / 2
    assert widths.max() <= 0.02 * rows.estimate.abs().max() and widths[1] > 0.02 * abs(rows.estimate[1])
    assert ((band.ci_high - band.estimate) / band.std_error)[1:].min() > 2.75  # for nine intervals together


@quietly
@pytest.mark.parametrize("coupler", ["crp", "aligned"])
def test_each_time_is_as_if_the_window_ended_there(coupler):
    """A seed draws the same exact paths however long they are."""
    outputs = ["firing_rate", "isi_mean", "isi_variance", "first_spike_time", "isi(2)", "stationary_isi_cv"]
    outputs += [
        "average(V)",
        "maximum(V)",
        "first_time(V > 25)",
        "sd(final(V))",
        "probability(spike_count > 2)",
        "reliability(20)",
    ]
    outputs += [cs.PathFunction(lambda path: len(path.spike_times), name="own", times=0)]
    options = {"burn_in": 200, "replicates": 40, "coupler": coupler, "step": 4, "bias_check": False, "seed": 1}
    course = cs.sensitivity("morris-lecar", outputs, "I_app", at=[500, 1000], **options).table
    short = cs.sensitivity("morris-lecar", outputs, "I_app", t_end=500, **options).table
    assert list(course.query("at == 500").estimate) == pytest.approx(list(short.estimate), rel=2e-3, abs=1e-5)


@quietly
def test_pooled_replicates_give_the_same_answers_in_any_batches(tmp_path):
    outputs = ["final(V)", "sd(final(V))", "first_time(V > 0.3)", "probability(final(V) > 0)"]
    options = {"replicates": 1300, "record": 0, "seed": 1}
    plain = cs.simulate(MEMBRANE, outputs, t_end=1, **options).table
    cs.simulate(MEMBRANE, outputs, at=[1], checkpoint=tmp_path, **options | {"replicates": 700})
    pooled = [
        cs.simulate(MEMBRANE, outputs, at=[1], **options | own).table
        for own in ({"batch_size": 77}, {"checkpoint": tmp_path})
    ]
    assert list(pooled[0]["mean"]) == list(pooled[1]["mean"]) == pytest.approx(list(plain["mean"]), rel=1e-9)
    assert list(pooled[0].undefined) == list(plain.undefined) and plain.undefined[2] > 0
    assert list(pooled[0].std_error) == pytest.approx(list(plain.std_error), rel=0.13)  # four errors of 512 groups


def test_memory_does_not_grow_with_the_replicates():
    def peak(replicates):
        tracemalloc.start()
        cs.simulate(
            BIRTHS.with_parameters(b=2),
            "final(X)",
            at="0:1:20",
            replicates=replicates,
            batch_size=2000,
            record=0,
            jobs=1,
        )
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    peak(10)
    assert peak(200_000) < 1.2 * peak(10_000)


ROADRUNNER = """
import antimony, json, numpy, roadrunner
antimony.loadAntimonyString("-> X; a / (1 + Y^2); X -> Y; b * X; Y -> ; c * Y; X = 0; Y = 0; a = 5; b = 1; c = 0.3")
theirs = roadrunner.RoadRunner(antimony.getSBMLString(antimony.getMainModuleName()))
_, slopes, parameters, species = theirs.timeSeriesSensitivities(0, 4, 5)
print(json.dumps([numpy.ravel(slopes).tolist(), list(parameters), list(species)]))
"""


def test_libroadrunners_sensitivities():
    """In a process of its own, since it crashes one that has imported NEURON."""
    slopes, parameters, species = json.loads(subprocess.check_output([sys.executable, "-c", ROADRUNNER]))
    model = network(
        ("-> X", "a / (1 + Y^2)"),
        ("X -> Y", "b * X"),
        ("Y ->", "c * Y"),
        species={"X": 0, "Y": 0},
        parameters={"a": 5, "b": 1, "c": 0.3},
    )
    rows = cs.sensitivity(
        model, [f"final({own})" for own in species], parameters, at="0:4:5", method="mean-field"
    ).table
    ours = rows.set_index(["at", "parameter", "output"]).estimate.sort_index()
    assert list(ours) == pytest.approx(slopes, rel=1e-3, abs=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"at": "3,2"}, "increase"),
        ({"at": "0:5"}, "FROM:TO:POINTS"),
        ({"at": [9], "t_end": 5}, "after --t-end"),
        ({"at": [1, 3], "burn_in": 2}, "burn-in"),
    ],
)
def test_bad_times(options, message):
    with pytest.raises(cs.InputError, match=message):
        cs.simulate(cs.Model(continuous={"x": flow(0, 1)}), **options)


SWITCHED = network(("-> X", "20 * (t >= T)"), species={"X": 0}, parameters={"T": 4})


@quietly
def test_a_step_in_an_edge_passes_no_time_of_the_course():
    rows = cs.sensitivity(SWITCHED, "final(X)", "T", at=[3.9, 4.1, 8], precision="3%", seed=2).table
    assert rows.estimate[0] == 0
    for row in rows[1:].itertuples():
        assert_near(row.estimate, -20, row.std_error)


def test_a_time_on_the_edge_is_named_and_its_neighbours_are_right():
    with pytest.warns(cs.DiagnosticWarning) as caught:
        rows = cs.sensitivity(SWITCHED, "final(X)", "T", at=[3.99, 4, 4.01, 8], method="mean-field").table
    assert "lies on the time 4 of --at" in str(caught[0].message)
    assert list(rows.estimate[[0, 2, 3]]) == pytest.approx([0, -20, -20])


@quietly
def test_an_average_over_no_time_is_undefined_by_linear_noise():
    rows = cs.simulate(BIRTHS, "average(X)", at=[0, 1, 2], method="linear-noise", seed=1).table
    assert np.isnan(rows["mean"][0]) and rows["mean"][1] == pytest.approx(200 / np.e, rel=1e-3)
