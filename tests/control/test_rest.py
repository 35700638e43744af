"""Long time steps while a cell waits for its stimulus."""

import numpy as np
import pytest

import coupledsens as cs
from tests.helpers import assert_near, quietly


def waiting(holding=0.0, area=1000):
    """The squid's membrane, with a step of current at 400 ms."""
    sections = cs.load_model("hodgkin-huxley").with_parameters(N_Na=60 * area, N_K=18 * area).to_dict()
    flow = sections["continuous"]["V"]
    flow["derivative"] = flow["derivative"].replace("I_app", f"({holding} + I_app * (t > onset))")
    sections["parameters"]["onset"] = 400
    return cs.Model(**sections)


OPTIONS = {"t_end": 408, "burn_in": 0, "method": "stepped", "seed": 1}


def rests(result):
    return any("rests until 400" in note for note in result.notes)


@quietly
def test_the_answers_are_those_of_short_steps():
    outputs = ["first_spike_time", "sd(first_spike_time)"]
    ours = cs.simulate(waiting(), outputs, replicates=4000, record=0, **OPTIONS)
    given = cs.simulate(
        waiting(), outputs, replicates=2000, record=0, time_step=ours.table.time_step[0], **OPTIONS | {"seed": 2}
    )
    assert rests(ours) and not rests(given)
    assert "rested, well before 400 ms" in ours.methods_paragraph() and "rested" not in given.methods_paragraph()
    for own, other, offset in zip(ours.table.itertuples(), given.table.itertuples(), (400, 0), strict=True):
        assert_near(own.mean - offset, other.mean - offset, np.hypot(own.std_error, other.std_error), power=0.03)


def test_the_onset_itself_has_a_slope_of_one():
    result = cs.sensitivity(waiting(), "first_spike_time", "onset", step=4, replicates=64, **OPTIONS)
    assert rests(result)
    assert_near(result.table.estimate[0], 1, result.table.std_error[0], power=0.01)


@quietly
@pytest.mark.parametrize("model", [waiting(holding=10), waiting(area=100)], ids=["driven", "by its noise"])
def test_a_cell_that_fires_early_gets_short_steps_throughout(model):
    ours = cs.simulate(model, "spike_count", replicates=64, **OPTIONS)
    given = cs.simulate(model, "spike_count", replicates=64, time_step=ours.table.time_step[0], **OPTIONS)
    assert not rests(ours) and ours.table["mean"][0] > 2
    assert_near(ours.table["mean"][0], given.table["mean"][0], ours.table.std_error[0], power=0.1)


@quietly
@pytest.mark.parametrize("options", [{"outputs": "average(V)"}, {"outputs": "final(V)", "at": [10, 408]}])
def test_a_stretch_that_is_read_keeps_its_steps(options):
    result = cs.simulate(waiting(), replicates=16, **OPTIONS | options)
    assert not any("rests" in note for note in result.notes)


def test_a_checkpoint_resumes_with_the_same_steps(tmp_path):
    options = {"record": 0, **OPTIONS}
    cs.simulate(waiting(), "first_spike_time", replicates=16, checkpoint=tmp_path, **options)
    resumed = cs.simulate(waiting(), "first_spike_time", replicates=32, checkpoint=tmp_path, **options)
    assert rests(resumed)
    assert resumed.samples.equals(cs.simulate(waiting(), "first_spike_time", replicates=32, **options).samples)


@quietly
def test_the_check_of_linear_noise_starts_again_too():
    options = OPTIONS | {"method": "linear-noise", "replicates": 32}
    assert cs.simulate(waiting(area=100), "first_spike_time", **options).table["flags"][0] == "nonlinear"
