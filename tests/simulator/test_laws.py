"""Every engine, algorithm and coupler marginal against closed forms and the master equation."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm, null_space

import coupledsens as cs
from studies.benchmark import made_up
from tests.helpers import COUPLINGS, assert_estimates, assert_near, engine, flow, network, quietly

METHODS = ["exact", "rtc", "gillespie"]
STATIONARY = ["firing_rate", "stationary_isi_mean", "stationary_isi_variance"]
WINDOW = {"burn_in": 1000, "t_end": 21000, "seed": 1}
TABLE = {1: (13.7249, 72.860, 1046.79), 2: (12.0973, 82.663, 1347.85), 5: (9.9662, 100.339, 1861.56)}
PLANAR = {100: (10.8106, 92.502, 891.82), 75: (6.6809, 149.681, 6494.2)}


def morris_lecar(channels):
    return cs.load_model("morris-lecar").with_parameters(N_K=channels, N_Ca=channels)


def assert_marginals(result, *truths):
    """`truths` lists the means of each output's lower and upper path."""
    paths = result.samples.filter(like=" at ")
    for column, truth in zip(paths, truths, strict=True):
        assert_near(paths[column].mean(), truth, paths[column].sem())
        assert paths[column].sem() < 0.05 * abs(truth)


def test_fast_paths_are_found_from_the_expressions():
    by_hand = network(
        ("-> n", "exp(u / 9) * (20 - n)"),
        ("n ->", "2 * n"),
        species={"n": 0},
        continuous={"u": flow(0, "5 - u - n * (u + 8)")},
    )
    for model, thinned in (
        (by_hand, "abreast"),
        ("hodgkin-huxley", "abreast"),
        (made_up.linked_sodium(clamped=False), "thinning"),
    ):
        expected = [thinned] * 2 + [thinned.replace("thinning", "tabulated")] * 2
        assert [engine(model, c()) for c in (cs.Independent, cs.CFD, cs.CRP, cs.CRN)] == expected
    assert engine("gene-expression", cs.Independent()) == "abreast"
    assert [engine("morris-lecar-planar", c()) for c in (cs.CFD, cs.CRP)] == ["thinning", "general"]


@pytest.mark.parametrize("fast_paths", [True, False])
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("channels", TABLE)
def test_morris_lecar_has_the_master_equations_law(channels, method, fast_paths):
    replicates = 200 if fast_paths else 30
    result = cs.simulate(
        morris_lecar(channels), STATIONARY, method=method, fast_paths=fast_paths, replicates=replicates, **WINDOW
    )
    assert_estimates(result, *TABLE[channels])


@pytest.mark.parametrize("fast_paths", [True, False])
@pytest.mark.parametrize("current", PLANAR)
def test_the_planar_model(current, fast_paths):
    model = cs.load_model("morris-lecar-planar").with_parameters(I_app=current)
    result = cs.simulate(model, STATIONARY, fast_paths=fast_paths, replicates=200 if fast_paths else 80, **WINDOW)
    assert_estimates(result, *PLANAR[current])


def test_both_marginals_of_a_thinned_planar_pair():
    model = cs.load_model("morris-lecar-planar").with_parameters(I_app=75)
    options = {"step": 25, "scheme": "forward", "bias_check": False, "replicates": 150}
    result = cs.sensitivity(model, STATIONARY, "I_app", coupler="cfd", **options, **WINDOW)
    rate, mean, variance = zip(PLANAR[75], PLANAR[100], strict=True)
    assert_marginals(result, *rate, *mean, *variance)


def test_hodgkin_huxley_agrees_with_the_c_baseline():
    result = cs.simulate("hodgkin-huxley", "stationary_isi_mean", burn_in=50, t_end=550, replicates=16, seed=1)
    assert_estimates(result, 15.70, power=0.02, slack=0.005)


@pytest.mark.parametrize("fast_paths", [True, False])
@pytest.mark.parametrize("coupling", COUPLINGS)
def test_both_marginals_of_a_hybrid_pair(coupling, fast_paths):
    sections = cs.load_model("morris-lecar").with_parameters(N_K=2).to_dict()
    sections["channels"]["Ca"]["count"] = "N_K"
    options = {"step": 3, "scheme": "forward", "bias_check": False, "replicates": 150 if fast_paths else 25}
    result = cs.sensitivity(
        cs.Model(**sections), STATIONARY, "N_K", coupler=coupling, fast_paths=fast_paths, **options, **WINDOW
    )
    rate, mean, variance = zip(TABLE[2], TABLE[5], strict=True)
    assert_marginals(result, *rate, *mean, *variance)


@pytest.mark.parametrize("coupling", COUPLINGS)
def test_both_marginals_of_a_network_pair(coupling):
    options = {"step": 4, "t_end": 10, "replicates": 4000, "seed": 1}
    result = cs.sensitivity("birth-death", ["final(X)", "final(X * (X - 1))"], "birth", coupler=coupling, **options)
    low, high = (birth / 0.1 * (1 - math.exp(-1)) for birth in (8, 12))
    assert_marginals(result, low, high, low**2, high**2)


def sodium_generator(v, epsilon):
    """C1 to C5, O, B, I1 to I6, written out from the published scheme."""
    a, b, u, w = 150 * math.exp(v / 20), 3 * math.exp(-v / 20), 150**0.25, 0.01**0.25
    steps = [(i - 1, i, (5 - i) * a, i * b) for i in range(1, 5)]
    steps += [(6 + i, 7 + i, (5 - i) * a * u, i * b * w) for i in range(1, 5)]
    steps += [(j, 7 + j, 0.005 * u**j, 0.5 * w**j) for j in range(5)]
    steps += [(4, 5, 150, 40), (11, 12, 150, 40), (5, 12, 0.75, 0.005), (5, 6, epsilon, 0.03 * math.exp(-v / 25))]
    rates = np.zeros((13, 13))
    for source, target, forward, back in steps:
        rates[source, target], rates[target, source] = forward, back
    return rates - np.diag(rates.sum(axis=1))


def open_probability(epsilon=1.75):
    start = null_space(sodium_generator(-90, epsilon).T)[:, 0]
    return (start / start.sum() @ expm(0.4 * sodium_generator(30, epsilon)))[5]


@pytest.mark.parametrize("driver", METHODS + COUPLINGS)
def test_resurgent_sodium_follows_the_matrix_exponential(driver):
    model, options = (
        cs.load_model("resurgent-sodium").with_parameters(N=20),
        {"t_end": 1.4, "replicates": 2000, "seed": 1},
    )
    if driver in METHODS:
        p = open_probability()
        result = cs.simulate(model, ["final(Na_open)", f"final((Na_open - {20 * p})^2)"], method=driver, **options)
        assert_estimates(result, 20 * p, 20 * p * (1 - p))
    else:
        result = cs.sensitivity(model, "final(Na_open)", "epsilon", step=1, coupler=driver, bias_check=False, **options)
        assert_marginals(result, 20 * open_probability(1.25), 20 * open_probability(2.25))


def test_gene_expression():
    result = cs.simulate("gene-expression", replicates=8000, seed=1)
    assert_estimates(result, 79.941, power=0.005)
    assert_near(result.samples.jumps.mean(), 4192, result.samples.jumps.sem(), slack=0.5)


def test_the_tree_of_a_large_network_has_the_general_law():
    reactions = [
        {"equation": f"S{i} + S{(i + 1) % 9} -> S{(i + 4) % 9}", "rate_constant": 0.01 * (i + 1)} for i in range(9)
    ]
    reactions += [
        {"equation": e.format(i), "rate_constant": k} for i in range(9) for e, k in (("-> S{}", 9), ("2 S{} ->", 0.05))
    ]
    model = cs.Model(species={f"S{i}": 3 for i in range(9)}, reactions=reactions)
    fast, general = (
        cs.simulate(model, t_end=3, replicates=3000, fast_paths=f, seed=int(f)).table for f in (True, False)
    )
    assert (abs(fast["mean"] - general["mean"]) < 4 * np.hypot(fast.std_error, general.std_error)).all()


def test_averages_on_a_fast_path_have_the_general_law():
    outputs = ["average(V)", "average(K_open * V)", "final(Ca_open)"]
    fast, general = (
        cs.simulate(morris_lecar(5), outputs, t_end=500, burn_in=0, replicates=800, fast_paths=f, seed=int(f)).table
        for f in (True, False)
    )
    assert (abs(fast["mean"] - general["mean"]) < 4 * np.hypot(fast.std_error, general.std_error)).all()


@quietly
@settings(max_examples=20)
@given(st.integers(1, 60), st.integers(1, 60), st.floats(-5, 30), st.sampled_from(COUPLINGS), st.integers(0, 2**32))
def test_channels_are_conserved(sodium, potassium, current, coupling, seed):
    model = cs.load_model("hodgkin-huxley").with_parameters(N_Na=sodium, N_K=potassium, I_app=current)
    states = [[f"Na_m{m}h{h}" for m in range(4) for h in range(2)], [f"K_n{n}" for n in range(5)]]
    outputs = [f"final({' + '.join(f'abs({state})' for state in own)})" for own in states]
    result = cs.sensitivity(model, outputs, "g_K", t_end=5, coupler=coupling, replicates=3, seed=seed, bias_check=False)
    assert (result.samples.filter(like=" at ") == [sodium, sodium, potassium, potassium]).all(axis=None)


@settings(max_examples=20)
@given(st.integers(0, 40), st.floats(0.01, 5), st.sampled_from(METHODS), st.integers(0, 2**32))
def test_mass_is_conserved(start, rate, method, seed):
    reactions = [{"equation": "2 A -> B", "rate_constant": "k"}, {"equation": "B -> 2 A", "rate_constant": 1}]
    model = cs.Model(parameters={"k": rate, "n": start}, species={"A": "n", "B": 2}, reactions=reactions)
    paths = cs.simulate(model, t_end=3, method=method, replicates=3, times=30, seed=seed).trajectories
    assert (start + 4 == paths.A + 2 * paths.B).all() and (paths[["A", "B"]] >= 0).all(axis=None)
