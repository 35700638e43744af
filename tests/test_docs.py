import re
import runpy
import tomllib
from pathlib import Path

import coupledsens as cs
from studies.tutorials import PAGES, run
from tests.helpers import assert_estimates, assert_near, quietly

ROOT = Path(__file__).parents[1]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(encoding="utf-8"), re.DOTALL)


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
    pictures = {name for page in PAGES for name in re.findall(r"images/(\S+\.png)", (ROOT / "docs" / page).read_text())}
    assert pictures == {path.name for path in tmp_path.glob("*.png")}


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
