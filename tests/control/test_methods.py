"""Exact paths or time steps, and what a time limit buys."""

import logging

import pytest

import coupledsens as cs
from tests.helpers import network, quietly

LARGE = cs.load_model("hodgkin-huxley").with_parameters(N_Na=600_000, N_K=180_000, I_app=15)


@quietly
def test_the_automatic_method_says_what_it_chose():
    for model, method in ((cs.load_model("birth-death"), "exact"), (cs.load_model("regular-spiking"), "stepped")):
        result = cs.simulate(model, method="auto", seed=1)
        assert result.settings["method"] == method and result.approximate == (method == "stepped")
        assert any(note.startswith(f"the method is {method}, as exact paths would take") for note in result.notes)


def test_the_choice_does_not_depend_on_the_workers():
    options = {"method": "auto", "replicates": 1500, "t_end": 200, "record": 0, "seed": 1}
    one, many = (cs.simulate("hodgkin-huxley", jobs=jobs, **options) for jobs in (1, 16))
    assert one.samples.equals(many.samples) and one.notes == many.notes


def test_a_time_limit_that_exact_paths_cannot_meet_chooses_as_auto_does(tmp_path):
    options = {"t_end": 50, "replicates": 64, "checkpoint": tmp_path, "seed": 1}
    result = cs.simulate(LARGE, "isi(1)", time_limit=60, **options)
    assert "the method is stepped, as exact paths would take" in result.notes[0]
    assert cs.simulate(LARGE, "isi(1)", **options).samples.equals(result.samples)
    assert cs.simulate("birth-death", time_limit=60, seed=1).settings["method"] == "exact"


@quietly
def test_exact_paths_stay_where_no_affordable_step_resolves_a_lifetime():
    model = network(("-> A", 3e4), ("A -> B", "1e9 * A"), ("B ->", "3e4 * B"), species={"A": 0, "B": 0})
    cs.simulate(model, t_end=1e-3, replicates=2)  # compiles
    cs.simulate(model, t_end=1e-9, replicates=2, method="stepped")
    result = cs.simulate(model, "final(B)", t_end=1, replicates=10**6, time_limit=5, record=0, seed=1)
    assert result.notes[0].startswith("the method is exact, as no affordable time step would do: A lives for 1e-09")


def test_a_limit_that_is_too_short_says_at_once_what_it_buys():
    class Seen(logging.Handler):
        def emit(self, record):
            if "limit" in record.getMessage():
                said.append(record.getMessage())
                raise KeyboardInterrupt

    said, logger, handler = [], logging.getLogger("coupledsens"), Seen(logging.WARNING)
    logger.addHandler(handler)
    try:
        with pytest.raises(cs.Interrupted):
            cs.sensitivity(
                LARGE, "isi_mean", "all", t_end=3e6, method="stepped", time_step=0.2, precision="5%", time_limit=120
            )
    finally:
        logger.removeHandler(handler)
    assert "This needs at least" in said[0] and "The time limit of 2 minutes will buy" in said[0]
