"""Time steps against exact answers, aligned paths, and runs that must end in time."""

import logging
import math

import pytest
from scipy import stats

import coupledsens as cs
from tests.helpers import assert_estimates, assert_near, flow, network, quietly

SQUID = cs.load_model("hodgkin-huxley")
LARGE = SQUID.with_parameters(N_Na=600_000, N_K=180_000, I_app=15)
INTERVALS = ["stationary_isi_mean", "stationary_isi_variance"]


@quietly
@pytest.mark.parametrize(
    ("model", "window", "replicates"),
    [
        (cs.load_model("morris-lecar"), (600, 20_000), 200),
        (cs.load_model("morris-lecar").with_parameters(N_K=2, N_Ca=2), (600, 20_000), 200),
        (SQUID.with_parameters(N_Na=60, N_K=18), (60, 2000), 100),
    ],
)
def test_few_channels_fire_as_exact_paths_do(model, window, replicates):
    options = {"burn_in": window[0], "t_end": window[1], "replicates": replicates, "record": 0, "seed": 1}
    exact, stepped = (cs.simulate(model, INTERVALS, method=method, **options).table for method in ("exact", "stepped"))
    for row, allowed in enumerate((0.005, 0.03)):
        error = math.hypot(exact.std_error[row], stepped.std_error[row])
        assert error < 1.5 * allowed * exact["mean"][row]
        assert_near(stepped["mean"][row], exact["mean"][row], error)


def test_counts_stay_whole_conserved_and_above_zero():
    model = network(("A + B -> C", "A * B"), ("C -> A + B", "50 * C"), species={"A": 3, "B": 100_000, "C": 0})
    paths = cs.simulate(model, t_end=1, method="stepped", replicates=10, seed=1).trajectories
    counts = paths[["A", "B", "C"]].to_numpy()
    assert (counts % 1 == 0).all() and counts.min() == 0
    assert set(paths.A + paths.C) == {3} and set(paths.B + paths.C) == {100_000}


def test_a_replicate_does_not_depend_on_its_lane():
    first, *others = (
        cs.simulate(SQUID, "final(V)", t_end=20, method="stepped", replicates=21, batch_size=size, seed=1).samples
        for size in (21, 1, 5)
    )
    assert all(first.equals(other) for other in others)


@quietly
def test_a_path_realigns_at_a_spike_from_an_event_whatever_its_neighbours_do():
    model = cs.Model(
        parameters={"a": 1.5},
        continuous={"V": {"initial": -5, "derivative": "a * (0.5 + A_fraction)"}},
        channels={"A": {"count": 50, "gates": {"n": {"opening": 1, "closing": 1}}}},
        events=[{"when": "V >= -1", "set": {"V": 3}}, {"when": "V >= 5", "set": {"V": -5}}],
        spikes={"threshold": 1, "rearm": -3},
    )
    options = {"t_end": 30, "method": "stepped", "time_step": 0.02, "coupler": "aligned", "bias_check": False}
    together, alone = (
        cs.sensitivity(model, "final(V)", "a", replicates=21, batch_size=size, seed=1, **options).samples
        for size in (21, 1)
    )
    assert together.equals(alone)


@quietly
def test_the_error_of_a_long_time_step_is_measured():
    model = cs.Model(continuous={"x": {"initial": 1, "derivative": "-x^2"}})
    row = cs.simulate(model, t_end=1, method="stepped", time_step=0.1).table.iloc[0]
    assert row.time_step_error == pytest.approx(row["mean"] - 0.5, rel=0.1)


@quietly
def test_aligned_paths_give_the_reference_slopes_and_savings():
    options = {"step": 0.5, "burn_in": 40, "t_end": 1300, "replicates": 96, "bias_check": False, "seed": 1}
    table = cs.compare(LARGE, INTERVALS, "I_app", method="stepped", couplers=["aligned"], **options).table
    rows = table[table.coupling == "aligned"].to_dict("records")
    for row, slope, slack, saving in zip(rows, (-0.2835, -0.00338), (8e-4, 1e-4), (300, 125), strict=True):
        assert_near(row["estimate"], slope, row["std_error"], slack)
        assert row["variance_reduction"] > saving / 3


@quietly
@pytest.mark.parametrize("options", [{}, {"fast_paths": False}, {"method": "stepped"}])
def test_an_aligned_path_keeps_its_law(options):
    shared = {"t_end": 1500, "replicates": 500, "seed": 1}
    alone = cs.simulate("morris-lecar", ["isi(3)", "final(V)"], record=0, **shared).samples
    pairs = cs.sensitivity(
        "morris-lecar",
        ["isi(3)", "final(V)"],
        "I_app",
        coupler=cs.Aligned(),
        scheme="forward",
        bias_check=False,
        **shared,
        **options,
    ).samples
    for output in ("isi(3)", "final(V)"):
        assert stats.ks_2samp(alone[output], pairs[f"d({output})/d(I_app) aligned at I_app=100"]).pvalue > 1e-3


def test_the_stationary_rate_has_the_master_equations_slope():
    options = {"burn_in": 600, "t_end": 5000, "precision": "6%", "coupler": "aligned", "method": "stepped", "seed": 1}
    assert_estimates(cs.sensitivity("morris-lecar-planar", "stationary_firing_rate", "I_app", **options), 0.12038)


@quietly
def test_a_time_limit_gives_the_estimate_so_far():
    cs.simulate("birth-death", replicates=2)  # compiles
    result = cs.simulate("birth-death", replicates=10**9, time_limit="1s", record=0, seed=1)
    assert result.table["flags"][0] == "budget"
    assert_estimates(result, 100 * (1 - math.exp(-5)))


def test_a_long_wait_is_announced(caplog):
    class Seen(logging.Handler):
        def emit(self, record):
            raise KeyboardInterrupt

    logger, handler = logging.getLogger("coupledsens"), Seen(logging.WARNING)
    logger.addHandler(caplog.handler)
    logger.addHandler(handler)
    try:
        with pytest.raises(cs.Interrupted):
            cs.simulate(LARGE, t_end=500, replicates=100, jobs=1, record=0)
    finally:
        logger.removeHandler(handler)
        logger.removeHandler(caplog.handler)
    assert "This will take about" in caplog.text and "--method stepped" in caplog.text


@quietly
def test_a_scheme_of_gates_fires_within_about_a_thousandth_at_a_long_step():
    countless = SQUID.with_parameters(N_Na=1e14, N_K=1e14)
    stepped = cs.simulate(countless, "isi(3)", t_end=70, method="stepped", time_step=0.04, replicates=2, seed=1)
    truth = cs.simulate(SQUID, "isi(3)", t_end=70, method="mean-field")
    assert stepped.table["mean"][0] == pytest.approx(truth.table["mean"][0], rel=1.2e-3)


def test_a_cell_that_is_silent_at_its_own_parameters_gets_a_step_fit_for_spikes():
    options = {"t_end": 100, "method": "stepped", "replicates": 16, "seed": 1}
    assert cs.simulate(LARGE.with_parameters(I_app=0), "firing_rate", **options).table.time_step[0] <= 0.025


def test_a_fault_names_the_parameters_of_its_path():
    model = network(("-> X", "1 - y"), species={"X": 0}, continuous={"y": flow(0, "k")}, parameters={"k": 1})
    with pytest.raises(cs.RunError, match=r"turned negative.*k = 1\.1,"):
        cs.sensitivity(
            model, "final(X)", "k", t_end=1, step=0.2, bias_check=False, method="stepped", time_step=0.01, seed=1
        )
