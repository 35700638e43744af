"""Files that release 0.2.0 wrote open whole, and its checkpoints resume."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import coupledsens as cs
from tests.helpers import assert_near, quietly

FILES = Path(__file__).parents[1] / "fixtures" / "release-0.2.0"


@pytest.mark.parametrize("name", ["ranking", "automatic", "stepped", "scan", "sobol", "noise"])
def test_a_result_opens_whole(name):
    result = cs.load_result(FILES / f"{name}.npz")
    assert result.to_dict() == json.loads((FILES / f"{name}.json").read_text())
    assert result.table.output[0] in repr(result) and result.model.name in result.to_html()


def test_a_model_of_format_2_opens():
    assert cs.load_model(FILES / "axon.toml").to_toml() == (FILES / "axon.toml").read_text()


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
