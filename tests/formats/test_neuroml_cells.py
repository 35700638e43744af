"""NeuroML shapes against closed forms, cells with very many regions, and one cell of several."""

import json
import math
from pathlib import Path

import pytest

import coupledsens as cs
from coupledsens.cli import run
from tests.helpers import flow

SHAPES = Path(__file__).parents[1] / "fixtures" / "shapes"


def voltage(model, t_end=30):
    return cs.simulate(model, "final(V)", t_end=t_end, method="mean-field").table["mean"][0]


@pytest.fixture
def written(tmp_path):
    def write(text):
        (tmp_path / "file.nml").write_text(text)
        return tmp_path / "file.nml"

    return write


def leak(label, density, more=""):
    return f'<channelDensity id="{label}" ionChannel="leak" condDensity="{density} mS_per_cm2" erev="0mV" {more}/>'


def cell(label, membrane, segments=1, groups=""):
    """A row of cylinders of 100 pi um^2 each."""
    starts = ['<proximal x="0" y="0" z="0" diameter="10"/>', *(f'<parent segment="{i}"/>' for i in range(segments - 1))]
    shape = "".join(
        f'<segment id="{i}">{start}<distal x="{10 * i + 10}" y="0" z="0" diameter="10"/></segment>'
        for i, start in enumerate(starts)
    )
    return f"""<cell id="{label}"><morphology id="m">{shape}{groups}</morphology><biophysicalProperties id="b">
    <membraneProperties><specificCapacitance value="1 uF_per_cm2"/>{membrane}<initMembPotential value="0mV"/>
    </membraneProperties><intracellularProperties><resistivity value="0.0001 ohm_cm"/></intracellularProperties>
    </biophysicalProperties></cell>"""


def document(*parts):
    pulses = "".join(f'<pulseGenerator id="i{n}" delay="0ms" duration="1s" amplitude="{n}pA"/>' for n in (1, 2, 3))
    return f'<neuroml id="doc"><ionChannel id="leak" type="ionChannelPassive"/>{pulses}{"".join(parts)}</neuroml>'


@pytest.mark.parametrize(
    ("file", "old", "new", "right"),
    [
        ("path_backward", "", "", -52.5),
        ("path_backward", '"5"><parent segment="4"', '"5"><parent segment="3"', -70 * 7 / 11),  # by way of segment 3
        ("sphere_in_cable", "", "", -69.36),
        (
            "sphere_in_cable",
            '<member segment="0"/>',
            '<property tag="numberInternalDivisions" value="3"/><member segment="0"/>',
            -69.36,
        ),
        ("step_cable3", "", "", -68.94),
        ("step_cable3", 'value="3"', 'value="1"', -68.94),
    ],
)
def test_paths_spheres_and_steps_have_their_segments_areas(written, file, old, new, right):
    assert voltage(written((SHAPES / f"{file}.nml").read_text().replace(old, new))) == pytest.approx(right, abs=0.006)


@pytest.mark.parametrize(("count", "parameter"), [(170, "C_m_g7"), (250, "C_m_factor")])
def test_a_cell_can_have_a_density_and_a_capacitance_for_each_section(written, count, parameter):
    groups = "".join(f'<segmentGroup id="g{i}"><member segment="{i}"/></segmentGroup>' for i in range(count))
    leaks, capacitances = [(i + 1) / 100 for i in range(count)], [3 - i / 100 for i in range(count)]
    membrane = leak("base", 0.5)
    for i, (g, c) in enumerate(zip(leaks, capacitances, strict=True)):
        membrane += leak(f"leak{i}", g, f'segmentGroup="g{i}"')
        membrane += f'<specificCapacitance segmentGroup="g{i}" value="{c} uF_per_cm2"/>'
    network = """<network id="n"><population id="p" component="c" size="1"/>
    <explicitInput target="p[0]" input="i3"/></network>"""
    model = cs.load_model(written(document(cell("c", membrane, count, groups), network)))
    assert parameter in model.parameters
    if parameter == "C_m_factor":  # the other would compile 170 kinds of compartment
        conductance = sum(leaks) + 0.5 * count
        rise = 3 / (math.pi * conductance) * (1 - math.exp(-conductance / sum(capacitances)))
        assert voltage(model, t_end=1) == pytest.approx(rise, rel=1e-3)


def test_a_long_sum_is_not_deep():
    terms = {f"a{i}": i / 1000 for i in range(1000)}
    model = cs.Model(parameters=terms, continuous={"V": flow(0, " + ".join(terms))})
    assert voltage(model, t_end=1) == pytest.approx(499.5)


CELLS = cell("a", leak("l", 1)), cell("b", leak("l", 2))
NETWORK = """<network id="n"><population id="first" component="a" size="1"/>
<population id="pair" component="b" size="2"/>
<explicitInput target="first[0]" input="i1"/><explicitInput target="pair[0]" input="i2"/>
<inputList id="list" component="i3" population="pair"><input id="0" target="../pair/1/b"/></inputList></network>"""
SYNAPSE = """<projection id="link" presynapticPopulation="first" postsynapticPopulation="pair" synapse="s">
<connection id="0" preCellId="../first/0/a" postCellId="../pair/1/b"/></projection></network>"""


@pytest.mark.parametrize(("wanted", "rise"), [("a", 1), ("first", 1), ("pair[0]", 2 / 2), ("pair[1]", 3 / 2)])
def test_one_cell_of_a_network_comes_with_its_own_inputs(written, wanted, rise):
    assert voltage(cs.load_model(written(document(*CELLS, NETWORK)), cell=wanted)) == pytest.approx(
        rise / math.pi, 1e-4
    )


def test_one_of_several_networks_or_bare_cells_can_be_picked(written, capsys):
    other = NETWORK.replace('id="n"', 'id="other"').replace('"i1"', '"i3"')
    model = cs.load_model(written(document(*CELLS, NETWORK, other)), cell="other/first")
    assert voltage(model) == pytest.approx(3 / math.pi, 1e-4)
    assert run(["show", str(written(document(*CELLS))), "--cell", "b", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["parameters"]["g_l"] == 2


@pytest.mark.parametrize(
    ("network", "wanted", "words"),
    [
        ("", None, "several cells; pick one with --cell: a, b"),
        (NETWORK, None, r"--cell: first\[0\] \(a\), pair\[0\] to pair\[1\] \(b\)"),
        (NETWORK, "b", r"'b' stands for several cells.*pair\[0\] to pair\[1\]"),
        (NETWORK, "pair[2]", r"unknown cell 'pair\[2\]'.*pair\[0\] to pair\[1\]"),
        (NETWORK.replace("pair[0]", "pear[0]"), "a", r"its target, 'pear\[0\]'"),
    ],
)
def test_an_unclear_choice_lists_the_cells(written, network, wanted, words):
    with pytest.raises(cs.InputError, match=words):
        cs.load_model(written(document(*CELLS, network)), cell=wanted)


def test_only_synapses_onto_the_cell_give_a_warning(written):
    file = written(document(*CELLS, NETWORK.replace("</network>", SYNAPSE)))
    assert all("notes" not in cs.load_model(file, cell=wanted).to_dict() for wanted in ("first", "pair[0]"))
    with pytest.warns(cs.DiagnosticWarning, match="without the synapses of <projection> 'link'") as caught:
        assert cs.load_model(file, cell="pair[1]").to_dict()["notes"] == [str(caught[0].message)]


def test_other_formats_have_no_cells_to_pick():
    with pytest.raises(cs.InputError, match="--cell is for NeuroML"):
        cs.load_model("morris-lecar", cell="a")
