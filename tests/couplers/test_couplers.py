import math

import pytest

import coupledsens as cs
from coupledsens.estimators.statistics import log_variance_error
from tests.helpers import COUPLINGS, assert_estimates, assert_near, network, quietly


@quietly
@pytest.mark.parametrize("coupling", COUPLINGS)
@pytest.mark.parametrize(
    ("name", "t_end"),
    [("morris-lecar", 500), ("morris-lecar-planar", 500), ("hodgkin-huxley", 3), ("resurgent-sodium", 1.1)],
)
def test_identical_parameters_give_identical_paths(name, t_end, coupling):
    sections = cs.load_model(name).to_dict()
    sections["parameters"]["idle"] = 1
    output = "average(Na_C1)" if name == "resurgent-sodium" else "final(V)"
    result = cs.sensitivity(cs.Model(**sections), output, "idle", t_end=t_end, coupler=coupling, replicates=10, seed=1)
    assert list(result.samples.iloc[:, 0] == 0) == [coupling != "independent"] * 10


def test_cfd_has_the_exact_birth_death_variance():
    result = cs.sensitivity("birth-death", step=0.5, t_end=20, coupler=cs.CFD(), replicates=20000, seed=1)
    expected = (1 - math.exp(-2)) / (0.1 * 0.5)
    assert_near(result.table.variance[0], expected, expected * log_variance_error(result.samples.iloc[:, 0].to_numpy()))


@quietly
def test_thinning_and_the_three_clocks_are_the_same_coupling():
    options = {"step": 4, "t_end": 150, "coupler": "cfd", "replicates": 3000, "bias_check": False, "seed": 1}
    fast, general = (
        cs.sensitivity("morris-lecar", "final(V)", "I_app", fast_paths=f, **options).samples.iloc[:, 0].abs()
        for f in (True, False)
    )
    assert_near(fast.mean(), general.mean(), math.hypot(fast.sem(), general.sem()))


@quietly
@pytest.mark.parametrize(
    ("model", "reductions"),
    [
        ("morris-lecar-planar", [2.5, 14, 3.8, 1.9, 12, 2.6, 1.0, 0.9, 4.0]),
        ("morris-lecar", [1.7, 3.0, 4.0, 1.5, 2.7, 3.0, 1.0, 1.0, 5.1]),
    ],
)
def test_the_reference_variance_reductions(model, reductions):
    options = {"step": 1, "replicates": 1500, "control_variates": False, "bias_check": False, "seed": 1}
    outputs = ["firing_rate", "isi_variance", "final(V)"]
    table = cs.compare(model, outputs, "I_app", couplers=COUPLINGS, **options).table
    for (_, row), expected in zip(table[table.coupling != "independent"].iterrows(), reductions, strict=True):
        error = math.log(row.variance_reduction_high / row.variance_reduction) / 1.96
        assert_near(math.log(row.variance_reduction), math.log(expected), error, slack=0.1, power=math.inf)
        assert error < 0.17  # of a ratio that runs from 1 to 14


@quietly
@pytest.mark.parametrize("coupling", COUPLINGS)
def test_a_rate_moves_only_its_own_species(coupling):
    model = network(("-> A", "a"), ("-> B", "b"), species={"A": 0, "B": 0}, parameters={"a": 1, "b": 1})
    assert_estimates(
        cs.sensitivity(model, None, "a", step=0.2, t_end=40, coupler=coupling, replicates=4000, seed=1), 40, 0
    )


@pytest.mark.parametrize("coupling", COUPLINGS[1:])
def test_random_initial_states_are_coupled(coupling):
    model = cs.Model(
        parameters={"a": 1}, channels={"K": {"count": 1000, "gates": {"n": {"opening": "a", "closing": 1}}}}
    )
    table = cs.compare(model, "final(K_open)", "a", couplers=[coupling], t_end=1e-4, replicates=150, seed=1).table
    assert table.variance_reduction[1] > 100
    assert_near(table.estimate[1], 250, table.std_error[1], slack=0.1)
