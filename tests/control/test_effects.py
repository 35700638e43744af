"""Rankings go by the effect of a plausible change, with the protocol apart."""

import json
import math

import numpy as np
import pytest
from click.testing import CliRunner

import coupledsens as cs
from coupledsens.cli.commands import program
from coupledsens.model.parameter_kinds import ParameterKinds
from tests.helpers import assert_near, flow, quietly
from tests.published import cell_file, needs_public


def leaky(rest=-70.0, volt=1.0, unit="mV"):
    """It ends near rest + (amp + 5) / g, where 5 is the mean of X."""
    return cs.Model(
        parameters={"E": rest * volt, "g": 1, "amp": 20, "delay": 2, "start": rest * volt, "k": 5, "idle": 0},
        units={"V": unit} if unit else {},
        continuous={"V": flow("start", f"g * (E - V) + {volt} * (amp * (t >= delay) + X + 0 * idle)")},
        species={"X": 5},
        reactions=[{"equation": "-> X", "propensity": "k"}, {"equation": "X ->", "propensity": "X"}],
    )


@quietly
@pytest.mark.parametrize(("rest", "volt", "unit"), [(-70, 1, "mV"), (0, 1, "mV"), (-70, 1e-3, "V"), (-70, 1, "")])
def test_effects_depend_on_neither_the_origin_nor_the_unit_of_voltage(rest, volt, unit):
    result = cs.sensitivity(leaky(rest, volt, unit), "final(V)", "all", t_end=20, precision="5%", seed=1)
    table = result.table.set_index("parameter")
    for label, truth in {"g": -2.5, "E": 2, "amp": 2, "k": 0.5, "delay": 0, "start": 0, "idle": 0}.items():
        row = table.loc[label]
        assert_near(row.effect / volt, truth, (row.effect_high - row.effect) / volt / 1.96, slack=1e-4, power=math.inf)
        assert row.effect_high - row.effect <= 0.05 * table.effect.abs().max()
    assert set(table.index[table.group == "protocol"]) == {"amp", "delay", "start"}
    assert list(result.table["rank"]) == list(range(1, 8)) and np.all(np.diff(table.elasticity.abs()) <= 0)
    lines = [line.split()[0] for line in repr(result).splitlines() if line.startswith("d(final")]
    assert lines[:3] + lines[4:5] == [f"d(final(V))/d({label})" for label in ("g", "E", "k", "amp")]


@quietly
def test_a_spread_moves_the_headline_and_the_figure(tmp_path):
    (tmp_path / "cell.toml").write_text(leaky().to_toml())
    command = [
        "sensitivity",
        str(tmp_path / "cell.toml"),
        "--parameter",
        "all",
        "--output",
        "final(V)",
        "--t-end",
        "20",
    ]
    command += ["--spread", "k=80%", "--spread", "E=1", "--replicates", "200", "--coupling", "cfd", "--seed", "1"]
    printed = CliRunner().invoke(program, [*command, "--json", "--save", str(tmp_path / "r.npz")]).stdout
    assert {row["parameter"]: row["spread"] for row in json.loads(printed)["results"]}.items() >= {
        "k": 4,
        "E": 1,
    }.items()
    result = cs.load_result(tmp_path / "r.npz")
    assert "4 parameters, k moves final(V) most" in result.to_html()
    assert [axes.get_yticklabels()[0].get_text() for axes in result.plot().axes] == ["k (+4)", "amp (+2)"]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"spread": {"gg": 1}}, "did you mean 'g'"),
        ({"spread": {"E": 1}}, "not among the parameters"),
        ({"spread": {"g": -1}}, "must be above 0"),
        ({"spread": {"idle": "10%"}}, "means nothing"),
        ({"spread": "10%", "order": 2}, "first derivative"),
    ],
)
def test_a_bad_spread_is_refused(options, words):
    with pytest.raises(cs.InputError, match=words):
        cs.sensitivity(leaky(), "final(V)", ["g", "idle"], t_end=1, **options)


def test_the_kinds_of_the_built_in_parameters():
    planar, clamp = (ParameterKinds(cs.load_model(name)) for name in ("morris-lecar-planar", "resurgent-sodium"))
    assert planar.protocol == {"I_app"} and ParameterKinds(cs.load_model("gene-expression")).protocol == set()
    assert [planar.spread(label) for label in ("v_K", "v_a", "v_b", "g_K")] == pytest.approx([2, 2, 1.8, 0.8])
    assert clamp.protocol == {"V_hold", "V_step", "t_step"}


@needs_public
def test_the_kinds_of_a_published_cells_parameters():
    kinds = ParameterKinds(cs.load_model(cell_file("nml2_ex10_q10")))
    assert kinds.protocol == {f"pulseGen1_{own}" for own in ("delay", "duration", "amplitude")}
    assert (kinds.spread("temperature"), kinds.spread("E_leak")) == (1, 2)


@quietly
def test_a_leak_of_zero_is_stepped_upwards_on_the_scale_of_the_others():
    slope = "-1000 * (g * (V + 70) + g_leak * (V + 50)) + X"
    model = cs.Model(
        parameters={"g": 3e-4, "g_leak": 0},
        continuous={"V": flow(-70, slope)},
        species={"X": 0},
        reactions=[{"equation": "-> X", "propensity": 0.01}, {"equation": "X ->", "propensity": "X"}],
    )
    row = cs.sensitivity(model, "final(V)", "g_leak", t_end=60, precision="2%", method="stepped", seed=1).table.iloc[0]
    assert row.scheme == "forward" and row.step < 3e-4
    assert_near(row.estimate, (20 - 0.01 / 0.3) / 3e-4, row.std_error)
