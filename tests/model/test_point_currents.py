"""A name that is both a site and a region."""

import math
from pathlib import Path

import pytest

import coupledsens as cs
from tests.helpers import flow

AREA = math.pi * 10 * 30  # of the soma; the dendrite has as much again
SECTIONS = [
    {"name": "soma", "length": 30, "diameter": 10, "compartments": 3},
    {"name": "dendrite", "parent": "soma", "length": 30, "diameter": 10},
]


def settled(inward, method="mean-field", sections=SECTIONS, **more):
    """The mean of `inward` over the membrane, since the cell is isopotential."""
    model = cs.Model(
        morphology={"resistivity": 1e-2, "sections": sections, "sites": {"edge": {"section": "soma", "position": 0}}},
        continuous={"V": flow(0, f"I_axial + {inward} - V")},
        **more,
    )
    return cs.simulate(model, "final(V)", t_end=25, method=method, replicates=2, seed=1).table["mean"][0]


def test_a_soma_of_three_compartments_gets_its_current_once():
    file = Path(__file__).parents[1] / "fixtures" / "shapes" / "soma_of_three_compartments.toml"
    assert cs.simulate(file, method="mean-field").table["mean"][0] == pytest.approx(12.6, abs=0.05)


@pytest.mark.parametrize(
    ("inward", "point_current", "share_of_soma"),
    [
        ("soma / area", 1, 0),
        ("(2 * soma + edge) / (area * 0.5)", 6, 0),
        ("soma * area^-1", 1, 0),
        ("where(soma, 3, 0) / area", 3, 0),
        ("where(soma and t > 1, 3 / area, 0)", 3, 0),
        ("max(soma / area, 0)", 1, 0),
        ("stimulus / surface", 1, 0),
        ("-soma * (1 / area - 0.01)", -1, 0.01),
        ("stimulus / area + 0.01 * stimulus", 2, 0.02),
        ("mixed", 1, 0.01),
        ("2 * soma", 0, 2),
        ("where(soma, 3, 1) - 1", 0, 2),
        ("stimulus * surface / area", 0, 4),
        ("edge / area / where(soma, 2, 1)", 0.5, 0),
        ("edge * where(soma, 2, 1) / area", 2, 0),
    ],
)
def test_it_is_the_site_in_a_point_current_and_the_region_elsewhere(inward, point_current, share_of_soma):
    named = {"stimulus": "2 * soma", "surface": "2 * area", "mixed": "soma / area + 0.01 * soma"}
    expected = point_current / (2 * AREA) + share_of_soma / 2
    assert settled(inward, expressions=named) == pytest.approx(expected, rel=1e-4)


def test_the_exact_method_reads_it_the_same_way():
    assert settled("soma / area + 0.001 * soma", "exact") == pytest.approx(1 / (2 * AREA) + 0.0005, rel=1e-3)


def test_open_channels_for_each_area_are_a_density():
    channels = {"K": {"count": "2 * area", "gates": {"n": {"opening": 1, "closing": 3}}}}
    assert settled("soma * K_open / area", channels=channels) == pytest.approx(2 / 4 / 2, rel=1e-3)


@pytest.mark.parametrize(
    ("second", "third", "distance"),
    [({"regions": ["soma"]}, {"name": "soma"}, 25), ({"regions": ["soma"]}, {"regions": ["soma"]}, 15), ({}, {}, 5)],
)
def test_the_default_site_is_the_section_then_the_region_then_the_root(second, third, distance):
    rows = [{"name": "a"}, {"name": "b", "parent": "a"} | second, {"name": "c", "parent": "b"} | third]
    model = cs.Model(
        morphology={"resistivity": 100, "sections": [row | {"length": 10, "diameter": 1} for row in rows]},
        continuous={"V": flow(0, "I_axial - V"), "x": flow("distance", 0)},
    )
    assert cs.simulate(model, "final(x)", t_end=1, method="mean-field").table["mean"][0] == pytest.approx(distance)
