import json
import subprocess
import sys

import pandas as pd
import pytest

from coupledsens.cli import run

SENSITIVITY = "output parameter coupling step estimate std_error ci_low ci_high variance replicates cpu_seconds"


def strict(text):
    return json.loads(text, parse_constant=lambda word: pytest.fail(f"{word} in JSON"))


@pytest.mark.parametrize(
    ("command", "columns"),
    [
        (
            "simulate two-state-channel --replicates 1",
            "output mean variance std_error ci_low ci_high replicates jumps cpu_seconds",
        ),
        ("sensitivity two-state-channel", SENSITIVITY),
        ("compare two-state-channel --replicates 50", SENSITIVITY + " variance_reduction efficiency"),
        ("density two-state-channel --parameter alpha", "output value"),
    ],
)
def test_json_csv_and_stored_results_agree(command, columns, tmp_path, capsys):
    assert run([*command.split(), "--json", "--csv", f"{tmp_path}/r.csv", "--save", f"{tmp_path}/r.npz"]) == 0
    printed = strict(capsys.readouterr().out)
    assert {"format_version", "version", "model", "settings", "seed", "warnings"} <= set(printed)
    assert set(columns.split()) <= set(printed["results"][0])
    assert list(pd.read_csv(tmp_path / "r.csv")) == list(printed["results"][0])
    assert run(["report", f"{tmp_path}/r.npz", "--json"]) == 0
    assert strict(capsys.readouterr().out) == printed


@pytest.mark.parametrize(
    ("arguments", "message"),
    {
        "--confidence 1": "confidence must be a level below 100%",
        "--replicates 0": "replicates must be at least 1",
        "--replicates 2.5": "whole number",
        "--step 0": "step must be above 0",
        "--step nan": "finite number",
        "--burn-in 60": "must end before t_end",
        "--parameter brith": "did you mean 'birth'",
        "--set death": "NAME=VALUE",
        "--set death=fast": "finite number",
        "--output firing_rate": "no continuous variable V",
        "--output final(Y)": "unknown name 'Y'",
        "--coupling cdf": "unknown coupling",
        "--method langevin --control-variates": "need an exact method",
        "--replicates 5 --precision 1%": "not both",
        "--order 3": "1 or 2",
        "--report absent/r.html": "cannot write absent/r.html",
        "--bogus": "No such option",
    }.items(),
)
def test_bad_input_gets_one_line_and_no_file(arguments, message, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert run(["sensitivity", "birth-death", "--csv", "r.csv", *arguments.split()]) == 2
    out, err = capsys.readouterr()
    assert out == "" and err.count("\n") == 1 and message in err
    assert list(tmp_path.iterdir()) == []


def test_a_failed_run_has_status_1_and_leaves_no_file(tmp_path, capsys):
    assert run(["simulate", "birth-death", "--max-jumps", "10", "--csv", f"{tmp_path}/r.csv"]) == 1
    assert "--max-jumps" in capsys.readouterr().err and list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("level", ["95", "95%", "0.95"])
def test_ways_to_write_a_confidence(level, capsys):
    run(["simulate", "birth-death", "--confidence", level, "--json"])
    assert strict(capsys.readouterr().out)["settings"]["confidence"] == 0.95


def test_show_prints_a_file_that_gives_the_same_paths(tmp_path, capsys):
    assert run(["models"]) == run(["show", "hodgkin-huxley"]) == 0
    assert {"resurgent-sodium", "Na_m3h1", "6,000"} <= set(capsys.readouterr().out.split())
    run(["show", "morris-lecar", "--toml", "--set", "I_app=90"])
    (tmp_path / "m.toml").write_text(capsys.readouterr().out)
    for name, model in (("a", [f"{tmp_path}/m.toml"]), ("b", ["morris-lecar", "--set", "I_app=90"])):
        files = ["--trajectories", f"{tmp_path}/{name}.csv", "--spike-times", f"{tmp_path}/{name}-spikes.csv"]
        assert run(["simulate", *model, "--seed", "1", "--replicates", "2", "--times", "11", *files]) == 0
    assert pd.read_csv(tmp_path / "a.csv").equals(pd.read_csv(tmp_path / "b.csv"))
    assert len(pd.read_csv(tmp_path / "a.csv")) == 22 and set(pd.read_csv(tmp_path / "a-spikes.csv").replicate) == {
        0,
        1,
    }


def test_help_imports_nothing_heavy():
    code = (
        "import sys, coupledsens.cli as c; c.run(['compare', '--help']); "
        "sys.exit(bool({'numpy', 'numba', 'pandas'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True).returncode == 0


def test_verbose_adds_the_steps_and_the_methods(tmp_path, capsys):
    assert run(["sensitivity", "birth-death", "--precision", "10%", "--seed", "1", "--save", f"{tmp_path}/r.npz"]) == 0
    brief = capsys.readouterr().out
    assert run(["report", f"{tmp_path}/r.npz", "--verbose"]) == 0
    full = capsys.readouterr().out
    assert all(words in full and words not in brief for words in ("CPU s", "coupling", "the step is", "Methods: We"))
