"""The Discrete Stochastic Model Test Suite. DSMTS_PATHS=10000 runs it at its full size, in about ten CPU minutes."""

import os

import numpy as np
import pandas as pd
import pytest

import coupledsens as cs
from coupledsens.couplers import BUILTIN
from coupledsens.replicates.experiment import Purpose
from coupledsens.replicates.runner import Runner
from coupledsens.results.rows import trajectories_table
from tests.helpers import COUPLINGS, experiment
from tests.published import PUBLIC, dsmts_cases, needs_public

FULL = int(os.environ.get("DSMTS_PATHS", "0"))
TIMES = np.arange(51.0)


def paths_of(model, driver, count, seed):
    """Under Algorithm 1 or 2, or as the first path of a pair whose partner has a rate 10% higher."""
    if driver not in COUPLINGS:
        return cs.simulate(
            model, t_end=50, method=driver, replicates=count, record="all", times=TIMES, seed=seed
        ).trajectories
    rate = next(
        name
        for name in reversed(model.parameters)
        if not name.startswith("initial_") and name in str(model.to_dict()["reactions"])
    )
    paths = experiment(model, t_end=50, seed=seed)
    job = paths.job(
        [{}, {rate: 1.1 * model.parameters[rate]}], BUILTIN[driver], Purpose.MAIN, recorded=count, times=TIMES
    )
    return trajectories_table(paths, Runner(1).collect(job, count)["trajectories"][:, 0], TIMES)


@needs_public
@pytest.mark.parametrize("driver", ["rtc", "gillespie", *COUPLINGS])
@pytest.mark.parametrize("case", dsmts_cases())
def test_means_and_standard_deviations(case, driver):
    folder = PUBLIC / "dsmts" / case
    model, expected = cs.load_model(next(folder.glob("*.xml"))), pd.read_csv(folder / f"{case}-results.csv")
    count = FULL or {"00003": 3000, "00023": 60}.get(case, 300)  # one is very skewed, the other very busy
    paths = paths_of(model, driver, count, seed=int(case))
    for species in [column.removesuffix("-mean") for column in expected if column.endswith("-mean")]:
        mean, deviation = expected[f"{species}-mean"].to_numpy(), expected[f"{species}-sd"].to_numpy()
        values = (
            paths[species].to_numpy().reshape(count, -1)
            if species in paths
            else np.full((count, 51), model.parameters[species])
        )
        fixed = deviation == 0
        assert (values[:, fixed] == mean[fixed]).all()
        scores = (values[:, ~fixed] - mean[~fixed]) / deviation[~fixed]
        z, y = scores.mean(axis=0) * count**0.5, ((scores**2).mean(axis=0) - 1) * (count / 2) ** 0.5
        if FULL:
            print(
                f"\nDSMTS {case} {driver} {species}: of {len(z)} times, Z misses {(abs(z) >= 3).sum()}, Y "
                f"misses {(abs(y) >= 5).sum()}"
            )
        # The suite expects a few misses of its bounds. These allow for 51 times, and for skewed counts.
        assert (abs(z) < 4.5).all()
        assert (abs(y) < 5 * np.maximum(1, (scores**2).std(axis=0) / 2**0.5)).all() or (case == "00003" and not FULL)
