import os
import subprocess
import sys

import pytest

import coupledsens as cs
from coupledsens.api.options import as_model
from coupledsens.api.plan import plan_of
from coupledsens.replicates.experiment import Purpose
from coupledsens.replicates.job import parts_of

COUPLINGS = ["independent", "crn", "crp", "cfd"]
COMMAND = [sys.executable, "-m", "coupledsens"]

quietly = pytest.mark.filterwarnings("ignore::coupledsens.DiagnosticWarning")


def assert_near(value, truth, error, slack=0.0, power=0.05):
    """Within four standard errors, plus the reference's own uncertainty. An error above `power` proves too little."""
    assert abs(value - truth) <= 4 * error + slack, f"{value} is not {truth} +- 4 x {error}"
    assert truth == 0 or error <= power * abs(truth), f"an error of {error / abs(truth):.1%} proves too little"


def assert_estimates(result, *truths, power=0.05, slack=0.0):
    column = "mean" if result.command == "simulate" else "estimate"
    for (_, row), truth in zip(result.table.iterrows(), truths, strict=True):
        assert_near(row[column], truth, row.std_error, slack * abs(truth), power)


def network(*reactions, **sections):
    """A model from (equation, propensity) pairs."""
    return cs.Model(reactions=[{"equation": e, "propensity": p} for e, p in reactions], **sections)


def flow(initial, derivative):
    return {"initial": initial, "derivative": derivative}


def experiment(model, **options):
    return plan_of("simulate", as_model(model), options.pop("outputs", None), options).experiment


def engine(model, coupler, **options):
    return parts_of(experiment(model, **{"t_end": 1} | options).job([{}, {}], coupler, Purpose.MAIN))[0].engine.name


def start(arguments, **environment):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([*COMMAND, *map(str, arguments)], env=os.environ | environment, **pipes)
