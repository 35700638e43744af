import pickle
import tomllib

import pytest

import coupledsens as cs
from tests.helpers import assert_estimates, flow, network


@pytest.mark.parametrize("name", cs.builtin_models())
def test_builtin_models_survive_toml_and_pickle(name):
    model = cs.load_model(name)
    assert cs.Model(**tomllib.loads(model.to_toml())) == model == pickle.loads(pickle.dumps(model))


def test_models_are_immutable():
    model = cs.load_model("birth-death")
    model.with_parameters(birth=1).to_dict()["parameters"]["birth"] = 5
    with pytest.raises(TypeError):
        model.parameters["birth"] = 2
    assert model.parameters["birth"] == 10


def test_no_name_is_reserved():
    rates = {"beta": 1, "gamma": 2, "lambda": 3, "in": 4, "α": 5, "N": 6, "exp": 1}
    species = dict.fromkeys(["S", "Sa", "E", "I"], 0)
    model = network(
        ("-> S + Sa", "beta + gamma * lambda"),
        ("-> E + I", "in + α + N * exp * exp(0)"),
        parameters=rates,
        species=species,
    )
    assert_estimates(cs.simulate(model, t_end=10, seed=1), 70, 70, 150, 150)


def test_only_rounding_error_is_forgiven_in_a_count():
    assert cs.simulate(cs.Model(species={"X": 24.999999999999996}), t_end=1).table["mean"][0] == 25
    for count in (0.3, 1e-15, -1):
        with pytest.raises(cs.InputError, match=r"initial value of X.*whole number"):
            cs.simulate(cs.Model(species={"X": count}), t_end=1)


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"parameter": {}}, "unknown key 'parameter'; did you mean 'parameters'"),
        (
            {"parameters": {"tau": 1}, "continuous": {"V": flow(0, "-V / taw")}},
            "continuous.V.derivative: unknown name 'taw'; did you mean 'tau'",
        ),
        ({"expressions": {"a": "b", "b": "a"}}, "cycle: (a -> b -> a|b -> a -> b)"),
        ({"species": {'a"b': 1}}, "cannot be a name"),
        ({"species": {"a\nb": 1}}, "cannot be a name"),
        ({"species": {"X": 1}, "parameters": {"X": 1}}, "already taken by parameters.X"),
        (
            {"species": {"X": 1}, "reactions": [{"equation": "X <-> ", "propensity": 1}]},
            r"reactions\[1\].*own reaction",
        ),
        ({"species": {"X": 1}, "reactions": [{"equation": "X ->"}]}, "either propensity or rate_constant"),
        (
            {"channels": {"K": {"count": 1, "gates": {"n": {"power": 5000, "opening": 1, "closing": 1}}}}},
            "limit is 1,024",
        ),
        ({"format_version": 99}, "upgrade"),
    ],
)
def test_a_fault_is_named_with_its_place(sections, message):
    with pytest.raises(cs.InputError, match=message):
        cs.Model(**sections)


def test_a_deterministic_channel_follows_the_mean():
    row = cs.simulate(cs.load_model("two-state-channel").with_stochastic(), t_end=0.2).table.iloc[0]
    assert row["mean"] == pytest.approx(100 / 3 * (1 - 2.718281828459045**-0.6), rel=1e-5)
    assert row.variance == 0
