"""Antimony files."""

import math
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

import coupledsens as cs
from tests.helpers import assert_estimates

pytest.importorskip("antimony")
pytest.importorskip("libsbml")

BIRTH_DEATH = "$S -> X; k * S  // fed\nX => $Waste; g * X\nS = 2.5; k = 4; g = 1"


@pytest.fixture
def load(tmp_path):
    def load(text, name="model.ant", **options):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return cs.load_model(tmp_path / name, **options)

    return load


@pytest.mark.parametrize("name", ["plain.ant", "plain.txt"])
def test_plain_counts_need_no_model_line_compartment_or_units(load, name):
    model = load(BIRTH_DEATH, name)
    assert model.name == "plain" and set(model.parameters) == {"S", "k", "g", "initial_X", "Waste"}
    result = cs.simulate(model, "final(X)", t_end=1, replicates=500, seed=1)
    assert_estimates(result, 10 * (1 - math.exp(-1)))
    assert "species with no initial value start at 0: X, Waste" in result.notes


def test_functions_rules_events_and_compartments(load):
    model = load("""
        function twice(x) 2 * x end
        model cell()
          compartment c = 2; species X in c = 5
          => X; c * rate
          rate := twice(k); k = 3
          y' = k; y = 0
          at time > 1: k = 10
        end""")
    result = cs.simulate(model, ["final(X)", "final(y)"], t_end=2, replicates=100, seed=1)
    assert_estimates(result, 10 + 12 + 40, 13, slack=1e-6)


def test_a_reversible_reaction_runs_both_ways_and_the_options_of_sbml_apply(load):
    document = load("A -> B; 2 * A - B; A = 1.5; B = 0", molecules_per_unit=100).to_dict()
    assert document["parameters"]["initial_A"] == 150
    assert [own["equation"] for own in document["reactions"]] == ["A -> B", "B -> A"]
    assert any("run both ways" in note for note in document["notes"])
    assert len(load("A -> B; sin(A - B); A = 3", split_by_sign=True).to_dict()["reactions"]) == 2


def test_an_import_is_the_files_neighbour_in_any_encoding(load, tmp_path, monkeypatch):
    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir(tmp_path / "elsewhere")
    for folder, rate in ((tmp_path, 2), (tmp_path / "elsewhere", 99)):
        (folder / "gène.ant").write_text(f"model promoter()\n => M; k; k = {rate}\nend", encoding="utf-16")
    model = load('import "gène.ant"\nA: promoter(); B: promoter(); B.k = 5')
    assert [value for label, value in model.parameters.items() if label.endswith("k")] == [2, 5]


def test_threads_get_their_own_models(load):
    with ThreadPoolExecutor(4) as pool:
        models = pool.map(lambda k: load(f"=> X; k; k = {k}", f"{k}.ant"), range(4))
    assert [model.parameters["k"] for model in models] == [0, 1, 2, 3]


def test_lines_without_effect_are_a_warning(load):
    with pytest.warns(cs.DiagnosticWarning, match="outside the model a"):
        cs.simulate(load("model *a()\n => X; k; k = 1\nend\nk = 5"), "final(X)", t_end=1, seed=1)


@pytest.mark.parametrize(
    ("text", "name", "words"),
    [
        ("/* a\nb */ # c\nk = 1\nA -> B; k * (A\n", "m.txt", r"line 4: not valid Antimony.*'A -> B; k \* \(A'"),
        ("k = = 1", "m.antimony", "line 1: not valid Antimony"),
        ("k = = 1", "m.txt", "not valid TOML"),
        ("[[reactions]]\nequation = A -> B", "m.txt", "not valid TOML"),
        ('[[reactions]\nequation = "A -> B"\nB -> C', "m.toml", "not valid TOML"),
        ("A -> B; 1\nA → B; 1", "m.ant", "line 2: Antimony takes '→' only"),
        ("A -> ; k * A; A = 1", "m.ant", "parameter 'k': a formula needs its value"),
        ("A -> ; t; A = 1", "m.ant", "the time is `time`"),
        ("$S -> A; S", "m.ant", "species 'S': it has no initial value"),
        ("A -> B; sin(A - B)", "m.ant", r"reaction _J0 \(A -> B\): .*with =>"),
        ("model a()\n => X; k\nend\nk = 5", "m.ant", r"no reactions.*model \*NAME"),
        ('import "m.ant"', "m.ant", "imports itself"),
        ('\nimport "none.ant"', "m.ant", 'line 2: import "none.ant": cannot read'),
    ],
)
def test_a_broken_file_gets_the_message_of_its_own_language(load, text, name, words):
    with pytest.raises(cs.InputError, match=words):
        load(text, name)


def test_without_the_library_the_extra_is_named(load, monkeypatch):
    monkeypatch.setitem(sys.modules, "antimony", None)
    with pytest.raises(cs.InputError, match="'antimony' extra"):
        load(BIRTH_DEATH)


def test_the_start_of_a_value_that_an_event_changes_can_be_varied(tmp_path):
    (path := tmp_path / "step.ant").write_text("=> X; k\nk = 4; X = 0\nat time > 10: k = 8\n")
    found = cs.sensitivity(path, "final(X)", "initial_k", t_end=15, method="mean-field")
    assert found.table.estimate[0] == pytest.approx(10)


def test_a_fault_in_a_submodule_keeps_its_reason(tmp_path):
    text = "model gate(I, O)\n=> O; I\nend\nmodel *main()\nX => ; X\nX = 10; Y = 0\nA: gate(X, Y)\nend\n"
    (path := tmp_path / "wired.ant").write_text(text)
    with pytest.raises(cs.InputError, match="'X' is not listed as a product, reactant, or modifier"):
        cs.load_model(path)
