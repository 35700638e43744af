"""Cells with a morphology."""

import math
import tomllib

import numpy as np
import pytest

import coupledsens as cs
from coupledsens.report.equations import describe
from tests.helpers import assert_near, flow, quietly

AXON = cs.load_model("hodgkin-huxley-axon")


def passive(*sections, **more):
    """The membrane of Rallpack 1, with 0.1 nA into the site `soma`."""
    return cs.Model(
        parameters={"R_a": 100},
        morphology={"resistivity": "R_a", "sections": list(sections)} | more,
        continuous={"V": flow(-65, "I_axial + 1e4 * soma / area - 0.025 * (V + 65)")},
    )


def rallpack(compartments):
    sites = {"soma": {"section": "cable", "position": 0}, "far": {"section": "cable", "position": 1}}
    return passive({"name": "cable", "length": 1000, "diameter": 1, "compartments": compartments}, sites=sites)


def settled(model, *outputs, method="mean-field"):
    options = {"time_step": 1} if method != "exact" else {}
    return cs.simulate(model, outputs, t_end=1000, method=method, **options).table["mean"].to_numpy()


def test_a_passive_cable_converges_at_second_order():
    def exact(x):  # the length constant is the length
        return -65 + 0.1 * 4e3 / math.pi * math.cosh(1 - x) / math.sinh(1)

    assert (exact(0), exact(1)) == pytest.approx((102.18, 43.34), abs=0.01)
    errors = [
        abs(settled(rallpack(n), "final(V)", "final(V@far)") - [exact(0.5 / n), exact(1 - 0.5 / n)])
        for n in (10, 20, 40)
    ]
    assert np.allclose(np.log2(np.array(errors[:-1]) / errors[1:]), 2, atol=0.1)


def test_a_fork_by_ralls_rule_equals_its_cylinder_under_both_solvers():
    thin = 2 ** (-2 / 3)
    branch = {"parent": "trunk", "length": 500 * thin**0.5, "diameter": thin, "compartments": 5}
    sites = {"soma": {"section": "trunk", "position": 0}, "far": {"section": "b", "position": 1}}
    trunk = {"name": "trunk", "length": 500, "diameter": 1, "compartments": 5}
    fork = passive(trunk, {"name": "a"} | branch, {"name": "b"} | branch, sites=sites)
    for method in ("mean-field", "exact"):
        assert settled(fork, "final(V@far)", method=method) == pytest.approx(
            settled(rallpack(10), "final(V@far)"), rel=1e-5
        )


@quietly
def test_time_steps_agree_with_exact_paths_on_a_few_compartments():
    sections = AXON.to_dict()
    sections["morphology"]["sections"][0] |= {"length": 240, "compartments": 3}
    sections["parameters"] |= {"gamma": 600, "I_app": 0.05}
    outputs = ["first_spike_time", "sd(first_spike_time)", "final(V)"]
    exact, stepped = (
        cs.simulate(cs.Model(**sections), outputs, t_end=4, method=method, replicates=1000, record=0, seed=1).table
        for method in ("exact", "stepped")
    )
    assert (abs(exact["mean"] - stepped["mean"]) < 4 * np.hypot(exact.std_error, stepped.std_error)).all()
    assert exact.std_error[0] < 0.01 * exact["mean"][0]


def test_a_fraction_of_a_channel_keeps_its_conductance():
    model = cs.Model(
        morphology={"resistivity": 1, "sections": [{"name": "a", "length": 10, "diameter": 1, "compartments": 10}]},
        channels={"K": {"count": "0.1 * area", "gates": {"n": {"opening": 1, "closing": 3}}}},
        continuous={"V": flow(0, "I_axial + K_open - V")},
    )
    row = cs.simulate(model, "average(V)", burn_in=10, t_end=50, seed=1).table.iloc[0]
    assert_near(row["mean"], 0.1 * math.pi / 4, row.std_error)


@quietly
def test_noise_can_be_kept_to_a_region():
    sections = AXON.to_dict()
    sections["morphology"]["sections"].append({"name": "twig", "parent": "axon", "length": 10, "diameter": 0.5})
    whole = cs.Model(**sections)
    twig = whole.with_stochastic("Na", "K", regions=["twig"])
    jitters = [
        cs.simulate(model, "sd(first_spike_time)", replicates=16, seed=1).table["mean"][0] for model in (whole, twig)
    ]
    assert 0 < jitters[1] < 0.1 * jitters[0]


@quietly
def test_a_cell_round_trips_and_reports(tmp_path):
    assert cs.Model(**tomllib.loads(AXON.to_toml())) == AXON
    assert len(describe(AXON).splitlines()) < 70
    options = {"replicates": 16, "time_step": 0.02, "seed": 1}
    first, again = (cs.sensitivity(AXON, "first_spike_time", "d", checkpoint=tmp_path, **options) for _ in range(2))
    assert first.approximate and first.samples.equals(again.samples)
    labels = [text.get_text() for text in first.plot("cell").axes[0].get_legend().get_texts()]
    assert labels == ["stimulus: soma", "recording: far"]


def test_an_swc_file_keeps_its_areas_and_regions(tmp_path):
    rows = ["1 1 0 0 0 5 -1", "2 3 5 0 0 1 1", "3 3 55 0 0 1 2", "4 3 55 30 0 1 3", "5 3 55 -40 0 1 3"]
    (tmp_path / "cell.swc").write_text("# made up\r\n" + "\r\n".join(rows))
    model = cs.Model(
        morphology={"resistivity": 1e-3, "sections": cs.read_swc(tmp_path / "cell.swc")},
        continuous={"V": flow(0, "I_axial + basal - V")},
    )
    assert settled(model, "final(V)")[0] == pytest.approx(240 / (240 + 100), rel=1e-4)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"parent": "b"}, "'b' is its own ancestor"),
        ({"parent": None}, "'b' is detached"),
        ({"diameter": 0}, "'b': its diameter must be above 0"),
        ({"compartments": 10**6}, "in 'b'; the limit is 50,000"),
    ],
)
def test_a_bad_shape_is_refused_with_its_place(changes, words):
    cylinder = {"length": 10, "diameter": 1}
    second = {
        key: value for key, value in ({"name": "b", "parent": "a"} | cylinder | changes).items() if value is not None
    }
    with pytest.raises(cs.InputError, match=words):
        cs.simulate(passive({"name": "a"} | cylinder, second), "final(V)", t_end=1)


def test_a_pulse_in_a_region_that_holds_no_site_has_its_edges():
    sections = [
        {"name": "soma", "length": 10, "diameter": 1},
        {"name": "dend", "parent": "soma", "length": 10, "diameter": 1},
    ]
    model = cs.Model(
        morphology={"resistivity": 100, "sections": sections},
        continuous={"V": {"initial": 0, "derivative": "I_axial + 10 * dend * pulse(t, 1, 1 + distance / 50)"}},
    )
    assert cs.simulate(model, "final(V)", t_end=20, method="mean-field").table["mean"][0] == pytest.approx(1.5)
