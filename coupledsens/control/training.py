"""The paths from which control variates learn."""

from __future__ import annotations

import math
import time
from dataclasses import replace

import numpy as np

from ..estimators.controls.value_function import trained_controls
from ..estimators.controls.weights import time_controls
from ..replicates.experiment import Experiment, Purpose
from ..replicates.runner import Runner
from ..simulator.batch import ControlWeights

SPIKES, FEWEST_SPIKES = 1000, 40  # to train on
MOST_WORK = 5e7
STATES, MOST_EVALUATIONS = 50_000, 600_000  # the latter counts each reaction at each state


def fitted_controls(runner: Runner, experiment: Experiment) -> ControlWeights:
    """From a value function for spike statistics; otherwise, or with too few spikes, from functions of time."""
    spiking = any(output.uses_spikes for output in experiment.outputs)
    return (spiking and _trained(runner, experiment)) or time_controls(experiment)


def _trained(runner: Runner, experiment: Experiment) -> ControlWeights | None:
    training = replace(experiment, outputs=()).with_numerics(burn_in=0.0)
    clocks, label = training.single_path, "training paths"
    scout = runner.collect(training.job([{}], clocks, Purpose.TRAINING), 2, label)
    spikes = scout["spikes"].mean()
    paths = math.ceil(min(SPIKES / max(spikes, 1.0), MOST_WORK / scout["work"].mean()))
    if paths * spikes < FEWEST_SPIKES or spikes < 2:
        return None
    if spikes > SPIKES:  # part of one path is enough
        training = training.with_numerics(t_end=training.numerics.t_end * SPIKES / spikes)
    states = min(STATES, MOST_EVALUATIONS // len(training.system.reactions))
    times = np.linspace(0, training.numerics.t_end, max(states // paths, 16))
    samples = runner.collect(training.job([{}], clocks, Purpose.TRAINING, 1, recorded=paths, times=times), paths, label)
    began = time.process_time()
    controls = trained_controls(experiment, samples, times)
    runner.charge("fitting the control variates", time.process_time() - began)
    return controls
