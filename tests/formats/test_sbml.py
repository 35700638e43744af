import math
import sys
import tomllib

import libsbml
import pytest

import coupledsens as cs
from tests.helpers import assert_estimates


def math_of(formula):
    return libsbml.writeMathMLToString(libsbml.parseL3Formula(formula)).split("?>")[1]


def reaction(law, reversible="false", local=""):
    sides = (
        '<listOfReactants><speciesReference species="A"/></listOfReactants><listOfProducts><speciesReference '
        'species="B"/></listOfProducts>'
    )
    return (
        '<listOfReactions><reaction id="turn" '
        f'reversible="{reversible}">{sides}<kineticLaw>{math_of(law)}{local}</kineticLaw></reaction></listOfReactions>'
    )


@pytest.fixture
def load(tmp_path):
    def from_parts(rest, functions="", **options):
        (path := tmp_path / "model.xml").write_text(f"""<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4"><model id="m">{functions}
<listOfCompartments><compartment id="cell" size="2"/></listOfCompartments>
<listOfSpecies><species id="A" compartment="cell" initialConcentration="30"/>
<species id="B" compartment="cell" initialAmount="0"/></listOfSpecies>
<listOfParameters><parameter id="k" value="1"/><parameter id="t" value="0" constant="false"/></listOfParameters>
{rest}</model></sbml>""")
        return cs.load_model(path, **options)

    return from_parts


def test_concentrations_functions_and_local_parameters(load):
    function = (
        "<listOfFunctionDefinitions><functionDefinition "
        f'id="law">{math_of("lambda(k, x, k * x)")}</functionDefinition></listOfFunctionDefinitions>'
    )
    model = load(
        reaction("cell * law(k, A)", local='<listOfParameters><parameter id="k" value="0.5"/></listOfParameters>'),
        function,
    )
    assert_estimates(cs.simulate(model, "final(A)", t_end=2, replicates=2000, seed=1), 60 / math.e)
    assert_estimates(
        cs.sensitivity(model, "final(A)", "turn_k", t_end=2, coupler="cfd", replicates=4000, seed=1), -120 / math.e
    )


def test_a_reversible_reaction_has_the_noise_of_both_directions(load):
    model = load(reaction("cell * k * (A - B / 2)", "true"))
    result = cs.simulate(model, ["final(B)", "final((B - 40)^2)"], t_end=10, replicates=2000, seed=1)
    assert_estimates(result, 40, 60 * 2 / 9)  # binomial
    converted = cs.Model(**tomllib.loads(model.to_toml()))
    assert cs.simulate(converted, result.settings["outputs"], t_end=10, replicates=2000, seed=1).samples.equals(
        result.samples
    )


def test_rules_initial_assignments_and_events(load):
    start = (
        f'<listOfInitialAssignments><initialAssignment symbol="k">{math_of("A / 10 + time")}</initialAssignment>'
        "</listOfInitialAssignments>"
    )
    rule = f'<listOfRules><rateRule variable="t">{math_of("k")}</rateRule></listOfRules>'
    assignment = (
        f'<listOfEventAssignments><eventAssignment variable="B">{math_of("time")}</eventAssignment>'
        "</listOfEventAssignments>"
    )
    event = f"<listOfEvents><event><trigger>{math_of('t > 6')}</trigger>{assignment}</event></listOfEvents>"
    means = cs.simulate(load(start + rule + event), ["final(t_)", "final(B)"], t_end=3).table["mean"]
    assert list(means) == pytest.approx([9, 4])  # a concentration of 2, in a size of 2


def racing_events(folder, *priorities, early_values="false"):
    """At t = 1, one event doubles x and another adds 3 to it. It starts at 1."""
    events = "".join(
        f'<event useValuesFromTriggerTime="{early_values}"><trigger initialValue="true" persistent="true">'
        f"{math_of('time >= 1')}</trigger><priority>{math_of(priority)}</priority><listOfEventAssignments>"
        f'<eventAssignment variable="x">{math_of(value)}</eventAssignment></listOfEventAssignments></event>'
        for value, priority in zip(("2 * x", "x + 3"), priorities, strict=True)
    )
    (folder / "race.xml").write_text(
        '<sbml xmlns="http://www.sbml.org/sbml/level3/version1/core" level="3" version="1"><model><listOfParameters>'
        '<parameter id="x" value="1" constant="false"/><parameter id="rank" value="5" constant="true"/>'
        f"</listOfParameters><listOfEvents>{events}</listOfEvents></model></sbml>"
    )
    return cs.simulate(folder / "race.xml", "final(x)", t_end=2, replicates=1).table["mean"][0]


def test_simultaneous_events_fire_by_priority(tmp_path):
    assert racing_events(tmp_path, "2", "1") == 2 * 1 + 3
    assert racing_events(tmp_path, "2", "rank") == 2 * (1 + 3)
    assert racing_events(tmp_path, "2", "1", early_values="true") == 1 + 3
    for priorities, message in ((("5", "rank"), "same priority"), (("1", "x"), "priority that changes")):
        with pytest.raises(cs.InputError, match=message):
            racing_events(tmp_path, *priorities)


@pytest.mark.parametrize(
    ("part", "message"),
    [
        (f"<listOfRules><algebraicRule>{math_of('t - 1')}</algebraicRule></listOfRules>", r"algebraicRule \(line 7\)"),
        (reaction("delay(A, 1)"), "reaction 'turn'.*delay"),
        (reaction("k * ln(A / B)", "true"), "reaction 'turn'.*reversible"),
        (reaction("k - cell", "true"), "reaction 'turn'.*reversible"),
        (reaction("A").replace('reversible="false"', 'fast="true"'), "fast reaction"),
        (reaction("A").replace('species="B"', 'species="B" stoichiometry="0.123456789"'), "whole numbers"),
        (reaction("unknown * A"), "'unknown' is not defined"),
        (
            f'<listOfEvents><event id="late"><trigger>{math_of("time > 1")}</trigger><delay>{math_of("1")}</delay>'
            f'<listOfEventAssignments><eventAssignment variable="B">{math_of("1")}</eventAssignment>'
            "</listOfEventAssignments></event></listOfEvents>",
            "event 'late'.*delay",
        ),
    ],
    ids=lambda value: value[:20],
)
def test_what_cannot_be_simulated_is_refused_by_name(load, part, message):
    with pytest.raises(cs.InputError, match=message):
        load(part)


def test_a_missing_extra_names_its_command(load, monkeypatch):
    part = reaction("A")
    monkeypatch.setitem(sys.modules, "libsbml", None)
    with pytest.raises(cs.InputError, match="pip install python-libsbml"):
        load(part)


def test_molecules_per_unit_scales_counts_and_keeps_the_mean(load):
    """The concentration falls as 30 / (1 + 30 t), in a compartment of size 2."""
    model = load(reaction("cell * k * A^2"), molecules_per_unit=1000.001)
    assert any("from 60000.1 to 60000" in note for note in model.to_dict()["notes"])
    assert_estimates(cs.simulate(model, "final(A)", t_end=0.1, replicates=40, seed=1), 2000 * 7.5, power=0.002)


def test_a_rate_that_does_not_split_can_run_by_its_sign(load):
    law = reaction("tanh(A - B)", reversible="true")
    with pytest.raises(cs.InputError, match="--split-by-sign"):
        load(law)
    result = cs.simulate(load(law, split_by_sign=True), "final(A)", t_end=200, seed=1)
    assert (result.samples["final(A)"] == 30).all() and any("lowers the noise" in note for note in result.notes)


def test_a_scaled_rate_waits_for_its_reactant(load):
    result = cs.simulate(load(reaction("k"), molecules_per_unit=2), "final(A)", t_end=200, seed=1)
    assert result.table["mean"][0] == 0 and any("too few of their reactants" in note for note in result.notes)


def test_faulty_layout_data_is_passed_over(tmp_path, load):
    load(reaction("k * A"))
    layout = 'xmlns:layout="http://www.sbml.org/sbml/level3/version1/layout/version1" layout:required="false" level='
    (path := tmp_path / "model.xml").write_text(path.read_text().replace("level=", layout, 1))
    assert cs.load_model(path).parameters["k"] == 1
