import errno
import json
import os
import random
import shutil
import time
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

import coupledsens as cs
from coupledsens.cli.commands import program
from tests.helpers import quietly, start

FIXTURES = Path(__file__).parents[1] / "fixtures"


def small(folder=None, model="birth-death", **options):
    options = {"coupler": "cfd", "replicates": 60, "batch_size": 20, "seed": 1, "bias_check": False} | options
    return cs.sensitivity(model, checkpoint=folder, **options)


def batches(folder):
    return sorted(folder.glob("*/*.npz"))


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def numbers(rows):
    return [{key: value for key, value in row.items() if key != "cpu_seconds"} for row in rows]


@pytest.mark.parametrize(
    "options", [{"coupler": "cfd", "replicates": 8000}, {"precision": "0.4%"}], ids=["fixed", "automatic"]
)
def test_a_run_killed_at_any_moment_resumes_to_the_same_numbers(options, tmp_path):
    whole = cs.sensitivity("gene-expression", seed=3, batch_size=50, checkpoint=tmp_path / "whole", **options)
    flags = [word for key, value in options.items() for word in (f"--{key.replace('coupler', 'coupling')}", value)]
    arguments = [
        "sensitivity",
        "gene-expression",
        "--seed",
        3,
        "--batch-size",
        50,
        "--checkpoint",
        tmp_path / "cut",
        "--json",
        *flags,
    ]
    total, moments, killed = len(batches(tmp_path / "whole")), random.Random(1), 0
    for share in sorted(moments.uniform(0.05, 0.7) for _ in range(3)):
        with start(arguments) as process:
            while len(batches(tmp_path / "cut")) < share * total and process.poll() is None:
                time.sleep(0.002)
            process.kill()
        killed += process.returncode == -9
    assert killed and len(batches(tmp_path / "cut")) < total
    out, err = start(arguments).communicate()
    assert numbers(json.loads(out)["results"]) == numbers(whole.to_dict()["results"]), err


def test_more_replicates_extend_a_run_and_an_unseeded_one_resumes(tmp_path):
    first = small(tmp_path, seed=None)
    stored = contents(tmp_path)
    longer = small(tmp_path, seed=None, replicates=100)
    assert longer.samples.equals(small(seed=first.seed, replicates=100).samples)
    assert stored.items() <= contents(tmp_path).items() and len(batches(tmp_path)) == 5


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"t_end": 40}, "t_end is 50.0 there and 40.0 here"),
        ({"seed": 2}, "seed is 1 there and 2 here"),
        ({"model": cs.load_model("birth-death").with_parameters(death=0.2)}, "model.parameters.death is 0.1 there"),
    ],
)
def test_another_runs_checkpoint_is_refused_untouched(change, message, tmp_path):
    small(tmp_path)
    stored = contents(tmp_path)
    with pytest.raises(cs.InputError, match=message):
        small(tmp_path, **change)
    assert contents(tmp_path) == stored


@pytest.mark.parametrize("damage", [lambda data: data[:500], lambda data: data[:1500] + b"\xff" * 700 + data[2200:]])
def test_a_damaged_batch_is_computed_again(damage, tmp_path):
    whole = small(tmp_path)
    batches(tmp_path)[1].write_bytes(damage(batches(tmp_path)[1].read_bytes()))
    with pytest.warns(cs.DiagnosticWarning, match="damaged"):
        assert small(tmp_path).samples.equals(whole.samples)


def test_a_run_that_recorded_paths_resumes_without_asking_for_them(tmp_path):
    options = {"replicates": 40, "checkpoint": tmp_path, "jobs": 1}
    cs.simulate("birth-death", seed=1, record=10, **options)
    with pytest.raises(cs.InputError, match=r"--save, --report and --figure set `record`.* give --record 10"):
        cs.simulate("birth-death", record=0, **options)
    arguments = ["simulate", "birth-death", "--replicates", "80", "--jobs", "1", "--checkpoint", str(tmp_path)]
    assert CliRunner().invoke(program, arguments).exit_code == 0
    assert CliRunner().invoke(program, [*arguments, "--record", "10"]).exit_code == 0


def test_a_second_run_on_the_folder_is_turned_away(tmp_path):
    def intruder(path):
        with pytest.raises(cs.InputError, match="another run is using"):
            small(tmp_path, outputs=intruder, replicates=2)
        return path["X"][-1]

    assert len(small(tmp_path, outputs=intruder, replicates=2).samples) == 2


def test_a_full_disk_keeps_what_was_stored(tmp_path, monkeypatch):
    small(tmp_path)
    stored = contents(tmp_path)

    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(cs.RunError, match=r"No space left.*stored batches are safe"):
        small(tmp_path, replicates=100)
    assert contents(tmp_path) == stored


def test_the_checkpoint_of_release_0_1_resumes(tmp_path):
    folder = shutil.copytree(FIXTURES / "checkpoint-1", tmp_path / "copy")
    stored = np.concatenate([np.load(path)["output0"][..., 0] for path in batches(folder)])
    result = small(folder, replicates=80)
    assert (result.samples.iloc[:60, 1:] == stored).all(axis=None) and len(batches(folder)) == 4


def test_the_result_of_release_0_1_opens_whole():
    result = cs.load_result(FIXTURES / "result-1.npz")
    assert result.to_dict() == json.loads((FIXTURES / "result-1.json").read_text())
    assert result.samples.iloc[:, 0].mean() == pytest.approx(result.table.estimate[0])
    assert "Variance against step" in result.to_html()
    with pytest.raises(cs.InputError, match="damaged"):
        cs.load_result(FIXTURES / "cell.nml")


@quietly
def test_a_langevin_checkpoint_of_release_0_1_resumes_and_says_so(tmp_path):
    folder = shutil.copytree(FIXTURES / "checkpoint-1-langevin", tmp_path / "copy")
    stored = np.concatenate([np.load(path)["output0"][:, 0, 0] for path in batches(folder)])
    result = cs.simulate(
        "hodgkin-huxley", "final(V)", t_end=5, method="langevin", replicates=12, record=0, checkpoint=folder
    )
    assert list(result.samples["final(V)"][:8]) == list(stored)
    assert any(note.startswith("coupledsens 0.1.0 computed the stored batches") for note in result.notes)
