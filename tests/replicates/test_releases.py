"""Files that releases 0.2.0 and 0.3.0 wrote open whole, and their checkpoints resume."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import coupledsens as cs
from tests.helpers import assert_near, quietly

FILES = Path(__file__).parents[1] / "fixtures" / "release-0.2.0"
THIRD = FILES.with_name("release-0.3.0")
RESULTS = [FILES / name for name in ("ranking", "automatic", "stepped", "scan", "sobol", "noise")]
RESULTS += [THIRD / name for name in ("driven", "course", "map", "groups", "resting")]


@pytest.mark.parametrize("path", RESULTS, ids=lambda path: path.name)
def test_a_result_opens_whole(path):
    result = cs.load_result(path.with_suffix(".npz"))
    assert result.to_dict() == json.loads(path.with_suffix(".json").read_text())
    assert result.table.output[0] in repr(result) and result.model.name in result.to_html()


@pytest.mark.parametrize("path", [FILES / "axon.toml", THIRD / "driven.toml"], ids=["format 2", "format 3"])
def test_a_model_opens(path):
    assert cs.load_model(path).to_toml() == path.read_text()


@quietly
@pytest.mark.parametrize(
    ("name", "parameters", "options"),
    [("automatic", "death", {"method": "auto", "coupler": "cfd"}), ("ranking", "all", {"method": "stepped"})],
)
def test_an_automatic_run_resumes_from_its_replicates(tmp_path, name, parameters, options):
    folder, before = (
        shutil.copytree(FILES / f"checkpoint-{name}", tmp_path / "copy"),
        cs.load_result(FILES / f"{name}.npz"),
    )
    first, again = (
        cs.sensitivity("birth-death", "final(X)", parameters, precision="4%", checkpoint=folder, **options)
        for _ in range(2)
    )
    assert first.samples.equals(again.samples) and any("coupledsens 0.2.0 computed" in note for note in first.notes)
    for column in before.samples.filter(like=" at "):
        kept = min(len(before.samples[column].dropna()), 64)
        np.testing.assert_array_equal(first.samples[column][:kept], before.samples[column][:kept])
    row = first.table.set_index("parameter").loc["death"]
    assert_near(row.estimate, -959.6, row.std_error)


def test_a_stepped_run_resumes_at_its_time_step(tmp_path):
    folder = shutil.copytree(FILES / "checkpoint-stepped", tmp_path / "copy")
    result = cs.simulate("birth-death", "final(X)", replicates=64, method="stepped", record=0, checkpoint=folder)
    assert result.samples[:48].equals(cs.load_result(FILES / "stepped.npz").samples)


def test_a_run_that_rested_resumes(tmp_path):
    folder, before = (
        shutil.copytree(THIRD / "checkpoint-resting", tmp_path / "copy"),
        cs.load_result(THIRD / "resting.npz"),
    )
    options = {"t_end": 408, "method": "stepped", "record": 0, "checkpoint": folder}
    result = cs.simulate(before.model, "first_spike_time", replicates=48, **options)
    assert result.samples[:32].equals(before.samples)
