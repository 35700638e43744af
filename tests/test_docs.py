import re
import tomllib
from pathlib import Path

import coupledsens as cs
from tests.helpers import assert_estimates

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


def test_every_exported_name_exists():
    assert all(getattr(cs, name).__name__ == name for name in cs.__all__)
