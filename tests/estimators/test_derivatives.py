import math

import numpy as np
import pytest
from scipy.stats import binomtest

import coupledsens as cs
from coupledsens.estimators.statistics import controlled
from tests.helpers import COUPLINGS, assert_estimates, flow, network, quietly

STATIONARY = ["firing_rate", "stationary_isi_mean", "stationary_isi_variance"]


@quietly
@pytest.mark.parametrize(
    ("parameter", "step", "pairs", "truths"),
    [
        ("I_app", 6, 160, (0.12038, -1.0301, -50.55)),
        ("C", 2, 220, (-0.2442, 2.090, 56.6)),
        ("phi_n", 0.004, 600, (148.2, -1268, -16280)),
    ],
)
def test_the_planar_reference_derivatives(parameter, step, pairs, truths):
    options = {"coupler": "crp", "control_variates": True, "bias_check": False, "replicates": pairs, "seed": 1}
    result = cs.sensitivity(
        "morris-lecar-planar", STATIONARY, parameter, step=step, burn_in=600, t_end=10600, **options
    )
    assert_estimates(result, *truths, slack=0.015)


def test_a_forward_difference_and_its_bias():
    def mean(death):
        return 10 / death * (1 - math.exp(-50 * death))

    options = {
        "parameters": "death",
        "step": 0.01,
        "scheme": "forward",
        "coupler": "cfd",
        "control_variates": True,
        "seed": 1,
    }
    with pytest.warns(cs.DiagnosticWarning, match="bias.*rivals.*lower --step"):
        result = cs.sensitivity("birth-death", **options)
    assert_estimates(result, (mean(0.11) - mean(0.1)) / 0.01, power=0.001)
    assert result.table.bias[0] == pytest.approx(
        (mean(0.12) - mean(0.1)) / 0.02 - (mean(0.11) - mean(0.1)) / 0.01, rel=0.1
    )
    assert result.table["flags"][0] == "bias"


@pytest.mark.parametrize("coupling", COUPLINGS)
def test_counts_initial_values_and_parameters_at_zero(coupling):
    model = network(
        ("X ->", "X"),
        parameters={"X0": 50, "shift": 0},
        species={"X": "X0"},
        continuous={"y": flow("shift", "X / 100 - y")},
    )
    options = {"t_end": 1, "coupler": coupling, "replicates": 30_000, "seed": 1}
    result = cs.sensitivity(model, "final(X)", "X0", **options)
    assert result.table.step[0] == 2
    assert_estimates(result, 1 / math.e)
    assert_estimates(cs.sensitivity(model, "final(y)", "shift", **options), 1 / math.e, slack=1e-4)
    assert_estimates(cs.sensitivity("two-state-channel", None, "N", step=10, **options), (1 - math.exp(-3)) / 3)


def test_a_rate_at_zero_gets_a_one_sided_difference_or_a_refusal():
    model = cs.load_model("birth-death").with_parameters(birth=0)
    with pytest.warns(cs.DiagnosticWarning, match=r"one-sided \(forward\)"):
        result = cs.sensitivity(model, coupler="cfd", replicates=4000, seed=1)
    assert_estimates(result, 10 * (1 - math.exp(-5)))
    with pytest.raises(cs.InputError, match=r"no central difference in death.*negative"):
        cs.sensitivity("birth-death", parameters="death", step=1, scheme="central")
    with pytest.raises(cs.InputError, match="whole number"):
        cs.sensitivity("two-state-channel", parameters="N", step=0.5)


@quietly
@pytest.mark.parametrize("coupling", ["cfd", "crp"])
def test_second_and_mixed_derivatives(coupling):
    options = {
        "step": "20%",
        "coupler": coupling,
        "control_variates": True,
        "extrapolate": True,
        "replicates": 600,
        "seed": 1,
    }
    result = cs.sensitivity("gene-expression", "final(P)", ["k_m", "gamma_m"], order=2, **options)
    assert_estimates(result, 0, -159.04, 2496.0, slack=0.01)


@quietly
def test_four_membranes_share_the_split_coupling():
    model = cs.load_model("morris-lecar").with_parameters(N_K=2, N_Ca=2)
    options = {"burn_in": 500, "t_end": 20500, "coupler": "cfd", "replicates": 200, "bias_check": False, "seed": 1}
    paths = cs.sensitivity(
        model, "firing_rate", ["I_app", "C"], order=2, step={"I_app": 20, "C": 6}, **options
    ).samples.filter(regex=r"\(I_app\)d\(C\).* at ")
    for column, (current, capacitance) in zip(paths, [(90, 17), (90, 23), (110, 17), (110, 23)], strict=True):
        truth = cs.density(model.with_parameters(I_app=current, C=capacitance), "firing_rate", cells=500).table.value[0]
        assert abs(paths[column].mean() - truth) < 4 * paths[column].sem() < 0.01 * truth


@quietly
def test_all_parameters_are_ranked_by_elasticity():
    model = network(("-> X", "a^2 * b / c^3"), species={"X": 0}, parameters={"a": 10, "b": 2, "c": 1})
    single, joint = (
        cs.sensitivity(model, None, "all", t_end=1, coupler="cfd", simultaneous=s, seed=1).table for s in (False, True)
    )
    assert list(joint.parameter) == ["c", "a", "b"]
    assert ((joint.elasticity_low < [-3, 2, 1]) & (joint.elasticity_high > [-3, 2, 1])).all()
    assert list((joint.ci_high - joint.estimate) / (single.ci_high - single.estimate)) == pytest.approx(
        [2.394 / 1.96] * 3, rel=1e-3
    )


def test_control_variates_cut_the_variance_of_a_firing_rate_fivefold():
    table = cs.compare("morris-lecar", "firing_rate", step=1, couplers=["cfd"], replicates=400, seed=1).table.set_index(
        "coupling"
    )
    assert table.variance["cfd"] > 5 * table.variance["cfd+cv"]
    assert abs(table.estimate["cfd+cv"] - 0.0956) < 4 * table.std_error["cfd+cv"]


@pytest.mark.parametrize("options", [{}, {"method": "rtc"}, {"method": "gillespie"}, {"fast_paths": False}])
def test_the_martingales_of_every_engine_leave_the_mean_alone(options):
    model = cs.load_model("morris-lecar").with_parameters(N_K=5, N_Ca=5)
    result = cs.simulate(
        model, "firing_rate", burn_in=1000, t_end=11000, replicates=200, control_variates=True, seed=1, **options
    )
    assert_estimates(result, 9.9662, power=0.002)


def test_coefficients_come_from_other_replicates():
    random = np.random.default_rng(1)
    controls = random.exponential(size=(200, 3)) - 1
    values = controls @ [1, 2, 0] + 0.1 * random.normal(size=200)
    changed = values + 50 * (np.arange(200) == 7)
    assert (changed - controlled(changed, controls))[7] == pytest.approx(
        (values - controlled(values, controls))[7], abs=1e-9
    )
    assert controlled(values, controls).var() < 0.02


@quietly
@pytest.mark.parametrize(
    ("arguments", "options", "truth"),
    [
        (("two-state-channel", None, "alpha"), {"precision": "5%"}, 200 / 9),
        (
            ("morris-lecar", "firing_rate", "I_app"),
            {"step": 12, "extrapolate": True, "replicates": 96, "burn_in": 600, "t_end": 2600},
            0.0956,
        ),
    ],
)
def test_the_interval_covers_the_derivative(arguments, options, truth):
    """The errors, in standard errors, say more than a count of misses: a coverage of 90% has a spread of 1.19."""
    runs = [cs.sensitivity(*arguments, **options, coupler="cfd", jobs=1, seed=seed) for seed in range(120)]
    errors = np.array([(run.table.estimate[0] - truth) / run.table.std_error[0] for run in runs])
    assert binomtest(int((abs(errors) < 1.97).sum()), len(runs), 0.95).pvalue > 1e-3
    assert abs(errors.mean()) < 3.3 / len(runs) ** 0.5 and 0.8 < errors.std() < 1.19


def test_the_automatic_mode_explains_itself_and_ignores_the_number_of_jobs():
    one, two = (
        cs.sensitivity("morris-lecar", "firing_rate", burn_in=600, precision="5%", jobs=jobs, seed=1) for jobs in (1, 2)
    )
    assert one.samples.equals(two.samples) and one.table.estimate[0] == two.table.estimate[0] and one.notes == two.notes
    assert_estimates(one, 0.0956, power=0.03, slack=0.005)
    assert one.table.coupling[0] in one.notes[0] and "the step is" in one.notes[1] and not one.warnings


def test_an_absolute_precision_and_the_budget():
    model = network(("-> X", "5 + (a - 1)^2"), species={"X": 0}, parameters={"a": 1})
    options = {"t_end": 5, "coupler": "independent", "seed": 1}
    row = cs.sensitivity(model, None, "a", precision=0.2, **options).table.iloc[0]
    assert row.ci_high - row.estimate <= 0.2 and abs(row.estimate) < 4 * row.std_error
    with pytest.warns(cs.DiagnosticWarning, match="budget ended the run"):
        cs.sensitivity(model, None, "a", precision="1%", budget=1e6, **options)
