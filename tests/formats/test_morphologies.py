"""SWC and Neurolucida files, against closed forms and NEURON's Import3d."""

import math
import random
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest

import coupledsens as cs
from studies.morphologies import area_of, import3d, input_resistance, ours
from tests.helpers import quietly

SHAPES = Path(__file__).parents[1] / "fixtures" / "shapes"
BALL_AND_STICK = "1 1 0 0 0 5 -1\n2 3 5 0 0 1 1\n3 3 105 0 0 1 2\n"
MEMBRANE = '\n[continuous.V]\ninitial = 0\nderivative = "I_axial - V"\n'


@pytest.fixture
def written(tmp_path):
    def write(text, name="cell.swc"):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return write


@pytest.mark.parametrize(
    ("file", "rise", "warning"),
    [
        ("long_soma", 3.53, None),
        ("dendrite_first", 4.44, None),
        ("dendrite_first_reordered", 4.44, None),
        ("three_long", 5.32, None),
        ("single_child", 6.50, None),
        ("stack_far", 6.50, None),
        ("extra", 10.66, None),
        ("tip0", 10.61, "the tip at line 4 has no width"),
        ("swc_loose_axon", 3.294, "2 of the 5 points are left out.*line 4"),  # a sphere and a sealed cable
    ],
)
def test_the_steady_rise_under_10_pA(file, rise, warning):
    with pytest.warns(cs.DiagnosticWarning, match=warning) if warning else warnings.catch_warnings():
        sections = cs.read_swc(SHAPES / f"{file}.swc")
    assert 0.01 * input_resistance(sections) == pytest.approx(rise, abs=0.006)


def random_tree(draw):
    """Rows of type, place, radius and parent's row, depth first with the soma leading, as Import3d wants them."""
    soma = draw.choice(["point", "three", "three long", "stack", "two arms", "fork", "none"])
    radius, parents = draw.uniform(4, 9), {"stack": [0, 1, 2], "two arms": [0, 1, 0, 3], "fork": [0, 1, 2, 2]}
    rows = [(3 if soma == "none" else 1, np.zeros(3), 1 if soma == "none" else radius, -1)]
    for side in (-1, 1) if "three" in soma else ():
        rows.append((1, np.array([0, side * radius * (1 if soma == "three" else 2), 0]), radius, 0))
    for parent in parents.get(soma, []):
        place = rows[parent][1] + [draw.uniform(3, 6), draw.uniform(-1, 1), 0]
        rows.append((1, place, draw.uniform(4, 9), parent))

    def branch(end, kind, depth, can_fork_at_once):
        before = len(rows)
        for _ in range(draw.randint(1, 3)):
            step = np.array([draw.uniform(-40, 40) for _ in range(3)])
            rows.append((kind, rows[end][1] + step, draw.uniform(0.2, 1.5), end))
            end = len(rows) - 1
        if depth and (can_fork_at_once or len(rows) - before > 1):
            for _ in range(draw.choice([0, 2, 2, 3])):
                branch(end, kind, depth - 1, True)
        elif len(rows) - before > 1 and draw.random() < 0.3:
            branch(end, 2, 0, True)  # a change of type

    # Where the link stays and its far end forks, Import3d joins the later branches to the wrong end of the link.
    starts = len(rows)
    for _ in range(draw.randint(1, 4)):
        parent, kind = draw.randrange(starts), 3 if soma == "none" else draw.choice([2, 3, 4])
        branch(parent, kind, 2, soma == "point" or (soma in ("stack", "two arms") and parent == 1))
    return rows


def as_swc(rows):
    return [
        f"{i + 1} {kind} {x:.3f} {y:.3f} {z:.3f} {radius:.3f} {parent + 1 or -1}\n"
        for i, (kind, (x, y, z), radius, parent) in enumerate(rows)
    ]


def test_random_trees_agree_with_import3d_in_any_order_of_lines(written):
    draw = random.Random(1)
    for _ in range(60):
        lines = as_swc(random_tree(draw))
        theirs = import3d(written("".join(lines)), d_lambda=0.1)
        mine = ours(written("".join(draw.sample(lines, len(lines)))), d_lambda=0.1)
        assert mine == pytest.approx(theirs, rel=1e-4), "".join(lines)


def test_an_outline_becomes_the_body_that_fills_it(written):
    with pytest.warns(cs.DiagnosticWarning, match="8 points trace an outline"):
        octagon = cs.read_swc(SHAPES / "contour.swc")[:1]
    assert 4 * math.pi * (10 * math.cos(math.pi / 8)) ** 2 < area_of(octagon) < 4 * math.pi * 10**2
    turns = np.linspace(0, 2 * np.pi, 40, endpoint=False)
    rows = [(1, (8 * np.cos(a), 0, 16 * np.sin(a)), 0, i - 1) for i, a in enumerate(turns)]
    with pytest.warns(cs.DiagnosticWarning, match="outline"):
        spheroid = cs.read_swc(written("".join(as_swc(rows))))
    eccentricity = math.sqrt(3) / 2
    assert area_of(spheroid) == pytest.approx(2 * math.pi * 64 * (1 + 2 * math.asin(eccentricity) / eccentricity), 0.02)


def test_sections_keep_their_released_names(written):
    sections = cs.read_swc(
        written(BALL_AND_STICK + "4 3 105 30 0 1 3\n5 3 105 -50 0 1 3\n6 2 -5 0 0 1 1\n7 2 -9 0 0 1 6")
    )
    found = [(own["name"], own.get("compartments")) for own in sections]
    assert found == [("soma", None), ("basal_0", 5), ("axon_0", 1), ("basal_1", 2), ("basal_2", 3)]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("1 1 0 0 0 5000 -1", r"soma is 1e\+04 um wide.*nm or voxels"),
        ("1 1 0 0 0 0.005 -1", "soma is 0.01 um wide.*in mm"),
        ("1 3 0 0 0 300 -1\n2 3 900 0 0 300 1", "a typical branch is 600 um wide"),
        (BALL_AND_STICK + "4 3 0 9 0 1 77", "1 of the 4 points are left out"),
        ("1 3 0 0 0 1 -1\n2 3 0 5 0 1 -1\n3 3 0 9 0 1 2", "only the largest tree"),
        ("1 3 0 0 0 1 -1\n2 1 9 0 0 5 1", "line 2: this soma point hangs from a branch"),
        ("1 1 0 0 0 2 -1\n2 1 90 0 0 2 1", "a tube 90 um long"),
    ],
)
def test_what_is_in_doubt_gives_a_warning(written, text, words):
    with pytest.warns(cs.DiagnosticWarning, match=words):
        cs.read_morphology(written(text))


def test_a_scale_converts_the_units(written):
    nanometres = written("1 1 0 0 0 5e3 -1\n2 3 5e3 0 0 1e3 1\n3 3 105e3 0 0 1e3 2")
    assert area_of(cs.read_morphology(nanometres, scale=1e-3)) == pytest.approx(300 * math.pi)


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        ("4 3 0 0 0 1", {}, "cell.swc: line 4: expected 7 numbers"),
        ("4 3 0 nan 0 1 3", {}, "line 4: expected a finite number"),
        ("4.5 3 0 0 0 1 3", {}, "line 4: .* whole numbers"),
        ("3 3 0 0 0 1 2", {}, "line 4: point 3 is listed twice"),
        ("4 3 0 0 0 1 5\n5 3 1 0 0 1 4", {}, "line 4: .*cycle"),
        ("4 3 0 0 0 0 3\n5 3 1 0 0 1 4", {}, "line 4: point 4 has no width"),
        ("4 3 0 0 0 -1 3", {}, "line 4: point 4 has a negative radius"),
        ("4 1 90 0 0 5 -1", {}, "lines 1 and 4: these soma points are not joined"),
        ("4 3 1e7 0 0 1 3", {}, "500,001 compartments"),
        ("", {"d_lambda": 0.1, "resistivity": 100}, "needs a resistivity .* and a capacitance"),
        ("", {"d_lambda": 0.1, "compartment_length": 5}, "not both"),
        ("", {"capacitance": 1}, "only for d_lambda"),
        ("", {"scale": 0}, "scale: it must be above 0"),
    ],
)
def test_bad_input_is_refused_with_its_place(written, text, options, words):
    with pytest.raises(cs.InputError, match=words):
        cs.read_morphology(written(BALL_AND_STICK + text), **options)


def test_a_million_points_are_refused_before_they_are_parsed(written):
    with pytest.raises(cs.InputError, match="1,000,000 points; the limit is 500,000"):
        cs.read_swc(written("1 3 0 0 0 1 -1\n" * 10**6))


@pytest.mark.parametrize("key", ["swc", "file"])
def test_a_model_file_keeps_the_warnings_as_notes(written, key):
    written((SHAPES / "swc_loose_axon.swc").read_text())
    file = written(f'[morphology]\nresistivity = 100\n{key} = "cell.swc"\ncompartment_length = 100{MEMBRANE}', "m.toml")
    with pytest.warns(cs.DiagnosticWarning, match="left out") as caught:
        document = cs.load_model(file).to_dict()
    assert document["notes"] == [str(caught[0].message)]
    assert document["morphology"]["sections"][1]["compartments"] == 3


def test_a_model_file_takes_the_d_lambda_rule(written):
    written(BALL_AND_STICK)
    text = (
        '[parameters]\nR = 200\n[morphology]\nresistivity = "2 * R"\nfile = "cell.swc"\nd_lambda = 0.1\ncapacitance = 2'
    )
    # The length constant is 141 um, so the stick is 7.09 tenths of it.
    sections = cs.load_model(written(text + MEMBRANE, "m.toml")).to_dict()["morphology"]["sections"]
    assert [own["compartments"] for own in sections] == [1, 7]
    with pytest.raises(cs.InputError, match=r"morphology\.resistivity: for d_lambda .* 'basal'"):
        cs.load_model(written(text.replace("2 * R", "R + basal") + MEMBRANE, "m.toml"))


def test_a_neurolucida_file_agrees_with_import3d():
    mine, theirs = ours(SHAPES / "cell.asc"), import3d(SHAPES / "cell.asc")
    assert mine == pytest.approx(theirs, rel=0.01)
    regions = [own.get("regions") for own in cs.read_morphology(SHAPES / "cell.asc")]
    assert regions == [None, ["basal"], ["apical"], ["axon"], ["basal"], ["basal"]]


def test_a_neurolucida_file_says_what_is_left_out_or_wrong(written, monkeypatch):
    text = (SHAPES / "cell.asc").read_text()
    with pytest.warns(cs.DiagnosticWarning, match="1 spine, whose membrane is left out"):
        cs.read_morphology(written(text.replace("(40 5 0 2)", "(40 5 0 2) <(40 6 0 0.5)>")))
    with pytest.warns(cs.DiagnosticWarning, match=r"the tip at \(0, -200, 0\) has no width"):
        cs.read_morphology(written(text.replace("(0 -200 0 0.8)", "(0 -200 0 0)")))
    with pytest.raises(cs.InputError, match=r"\(40, 5, 0\) has no width"):
        cs.read_morphology(written(text.replace("(40 5 0 2)", "(40 5 0 0)")))
    with pytest.raises(cs.InputError, match=r"Neurolucida file: line \d+: "):
        cs.read_morphology(written(text.replace("(40 5 0 2)", "(40 five 0 2)")))
    with pytest.raises(cs.InputError, match="soma is already defined"):
        cs.read_morphology(written(text.partition("((Dendrite)")[0] + text))
    monkeypatch.setitem(sys.modules, "morphio", None)
    with pytest.raises(cs.InputError, match="'morphio' extra"):
        cs.read_morphology(SHAPES / "cell.asc")


@quietly
def test_the_manuals_model_file_loads(written):
    page = (Path(__file__).parents[2] / "docs" / "morphologies.md").read_text(encoding="utf-8")
    written((SHAPES / "cell.asc").read_text(), "cell.asc")
    model = cs.load_model(written(page.split("```toml\n")[1].split("```")[0], "m.toml"))
    rise = cs.simulate(model, "final(V)", t_end=150, method="mean-field").table["mean"][0] + 65
    assert rise == pytest.approx(0.05 * import3d(SHAPES / "cell.asc").resistance, rel=0.01)
