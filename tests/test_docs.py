import math
import re
import runpy
import tomllib
from pathlib import Path

import coupledsens as cs
from studies.tutorials import run
from tests.helpers import assert_estimates, assert_near, quietly

ROOT = Path(__file__).parents[1]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(encoding="utf-8"), re.DOTALL)


def pictures(page):
    return set(re.findall(r"images/(\S+\.png)", (ROOT / "docs" / page).read_text(encoding="utf-8")))


def test_the_extensions_work_as_shown():
    names = {"__name__": "docs"}
    exec("\n".join(blocks("extending.md", "python")), names)
    assert names["spiking"].table["mean"][0] > 122  # the mean interval
    assert_estimates(names["fano"], 1)  # Poisson
    assert_estimates(names["listed"], 3)
    table = names["layered"].table.set_index("coupling")
    assert (
        table.variance_reduction_low["layered"]
        < table.variance_reduction["cfd"]
        < table.variance_reduction_high["layered"]
    )


def test_the_example_model_spikes():
    model = cs.Model(**tomllib.loads(blocks("model-files.md", "toml")[0]))
    assert cs.simulate(model, seed=1).table["mean"][0] > 0


@quietly
def test_the_tutorials_reach_the_known_answers(tmp_path):
    assert_estimates(run("tutorial.md", tmp_path)[1]["slope"], 0.0956, slack=0.005)  # by long runs of the C baseline
    ranking = run("networks.md", tmp_path)[1]["ranking"].table.set_index(["output", "parameter"])
    fano = ranking.loc["fano(final(P))", "translation"]
    assert_near(fano.estimate, 1 / 1.25, fano.std_error)
    assert pictures("tutorial.md") | pictures("networks.md") == {path.name for path in tmp_path.glob("*.png")}


@quietly
def test_a_frozen_fluctuating_current_makes_spikes_reliable(tmp_path):
    def lead(first, second, column):
        """In standard errors. Their sum bounds that of the difference, however the runs are correlated."""
        return (first[column] - second[column]) / (first.std_error + second.std_error)

    names = run("reliability.md", tmp_path)[1]
    steady, frozen, fresh = (names["trials"][name].table.iloc[0] for name in ("steady", "frozen", "fresh"))
    assert lead(frozen, steady, "mean") > 10 and lead(frozen, fresh, "mean") > 10
    table = names["ranking"].table.set_index("parameter")
    assert table.effect_low["sigma"] > table.effect_high["N_K"]
    assert table.effect_low["N_K"] > table.effect_high["N_Na"] > 0 > table.effect_high["tau"]
    assert pictures("reliability.md") == {path.name for path in tmp_path.glob("*.png")}
    names["trials"]["frozen"].to_html(tmp_path / "report.html")
    assert "each tick a spike" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_the_jitter_is_mapped_as_shown(tmp_path):
    names = run("linear-noise.md", tmp_path)[1]
    assert names["local"].table.place[0] == "initial_segment"
    assert pictures("linear-noise.md") == {path.name for path in tmp_path.glob("*.png")}


def test_the_example_of_inputs_builds_up_its_conductance():
    model = cs.Model(**tomllib.loads(blocks("inputs.md", "toml")[0]))
    assert_estimates(cs.simulate(model, burn_in=30, replicates=200, seed=1), 0.04)
    built_up = 1 - 2 / 200 * (1 - math.exp(-200 / 2))
    assert_estimates(cs.simulate(model, replicates=200, seed=2), 0.04 * built_up)


@quietly
def test_the_cells_work_as_shown():
    table = cs.simulate(cs.Model(**tomllib.loads(blocks("cells.md", "toml")[0])), replicates=16, seed=1).table
    assert table["mean"][1] > table["mean"][0]  # the tip is fed
    exec(blocks("neuron.md", "python")[0], names := {})
    assert 0 < names["jitter"].table["mean"][0] < 0.1


def test_the_example_kernel_decays(tmp_path):
    (script := tmp_path / "example.py").write_text(blocks("kernels.md", "python")[0])
    assert list(runpy.run_path(script)["path"]) == [1, 0.5, 0.25, 0.125]


def test_every_exported_name_exists():
    assert all(getattr(cs, name).__name__ == name for name in cs.__all__)
