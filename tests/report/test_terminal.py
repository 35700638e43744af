import re
from dataclasses import replace
from pathlib import Path

import pytest

import coupledsens as cs
from coupledsens.report.text import layout

FIXTURES = Path(__file__).parents[1] / "fixtures"
NUMBER = r"(?<![\w.])-?\d[\d.e+-]*"


def widest(text):
    return max(map(len, text.splitlines()))


@pytest.fixture(scope="module")
def ranking():
    return cs.sensitivity("birth-death", "final(X)", "all", t_end=5, coupler="cfd", replicates=400, seed=1)


@pytest.mark.parametrize("length", [1, 4, 12])
def test_long_names_cost_no_number_and_no_flag(ranking, length):
    table = ranking.table.assign(flags="few pairs differ, heavy tail, undefined", unit="mV per mS/cm^2")
    names = {
        "output": "average(" + "a_long_name + " * length + "X)",
        "parameter": "g_somatic_" * length + table.parameter,
    }
    text = repr(replace(ranking, table=table.assign(**names), warnings=["much to say " * 30]))
    assert widest(text) <= 120
    assert all(text.count(word) == 2 for word in ("few", "differ", "heavy", "tail", "undefined"))
    for line in (line for line in repr(ranking).splitlines() if line.startswith("d(")):
        assert set(re.findall(NUMBER, line)[:-1]) <= set(re.findall(NUMBER, text))  # the elasticity may give way


def test_a_broken_name_loses_no_letter():
    name = "x" * 150 + "_y" * 40
    lines = layout(["output", "mean"], [[name, "-1.234e-05"]], ["output"]).splitlines()
    assert max(map(len, lines)) == 120 and "".join(line.split()[0] for line in lines[2:]) == name


def test_a_negligible_effect_is_short_but_a_small_derivative_is_not(ranking):
    tiny = ranking.table.copy()
    tiny.loc[1, ["estimate", "std_error", "ci_low", "ci_high"]] *= 1e-13
    assert "~0" not in repr(replace(ranking, table=tiny))
    tiny.loc[1, ["effect", "effect_low", "effect_high"]] *= 1e-13
    result = replace(ranking, table=tiny)
    assert "~0" in repr(result) and not re.search(r"e-1\d", repr(result))
    assert re.search(r"e-1\d", result.to_text(verbose=True))


def test_only_notes_on_steps_and_couplings_wait_for_verbose():
    result = cs.load_result(FIXTURES / "release-0.2.0" / "automatic.npz")
    result.notes.append("the step is a guess of the model's author")
    assert "the method is exact" in repr(result) and "a guess" in repr(result)
    assert "the step is 0.012" not in repr(result) and "the step is 0.012" in result.to_text(verbose=True)


@pytest.mark.parametrize(
    "path", sorted([*FIXTURES.glob("*.npz"), *FIXTURES.glob("release-*/*.npz")]), ids=lambda p: p.stem
)
def test_results_of_earlier_releases_print_both_ways(path):
    result = cs.load_result(path)
    assert widest(repr(result)) <= 120 and "Methods: We" in result.to_text(verbose=True)
    assert f"coupledsens {result.versions['coupledsens']}" in result.methods_paragraph()
