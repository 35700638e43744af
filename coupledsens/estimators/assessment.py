"""A measurement as the controller reads it: its budget, and what would change with its steps."""

from __future__ import annotations

import math

import numpy as np

from .budget import Budget
from .measurement import Measurement
from .readings import MAIN, SCALES, WIDE, WIDEST
from .smoothness import can_jump, differing
from .statistics import log_variance_error, normal_quantile

SLIGHT_ELASTICITY = 0.01
BROKEN_DOWN = 0.15  # of an estimate: a check that finds such an error has changed by half of it
LEAST_POWER = 0.25  # no coupling holds paths together for good, so a narrower step is never quite free


def budget_of(measurement: Measurement, output: int) -> Budget:
    design, experiment, reading = measurement.design, measurement.experiment, measurement.readings[output]
    found, functional = measurement.estimate(output), experiment.outputs[output]
    total = found.half_width / normal_quantile(measurement.goal.confidence)
    budget = Budget(found.estimate, total, *measurement.allowances[output])._replace(
        unseen=math.hypot(measurement.allowances[output].unseen, _for_shape(measurement, output)),
        undefined=reading.undefined / reading.size,
        is_blank=found.estimate == 0 and not differing(reading) and can_jump(experiment, design.stencil, functional),
    )
    if check := design.time_check:
        scale = math.prod(experiment.roles.scale(label) for label in design.stencil.parameters)
        is_broken = measurement.time_step_error(output).surely() > BROKEN_DOWN * abs(found.estimate)
        budget = budget._replace(
            time_growth=check.fourfold(output),
            usual_size=max(SLIGHT_ELASTICITY * abs(measurement.level(output)) / scale, measurement.sizes[output]),
            needs_closer_check=is_broken and not check.is_ours,
        )
    if design.chose_step:
        budget = budget._replace(
            bias=measurement.bias(output),
            usual_bias=_usual_bias(measurement, output, max(abs(found.estimate), total)),
            variance_power=_variance_power(measurement, output),
            is_spoilt=measurement.is_spoilt(output),
        )
    return budget


def _for_shape(measurement: Measurement, output: int) -> float:
    """What the interval has for skew and for few replicates. Like unseen jumps, it falls as one over their number."""
    found = measurement.sampled(output)
    excess = (found.half_width / normal_quantile(measurement.goal.confidence)) ** 2 - found.std_error**2
    return math.sqrt(excess) if excess > 0 else 0.0


def _usual_bias(measurement: Measurement, output: int, size: float) -> float:
    """That of an output which goes as one over the parameter, and whose derivative has that size."""
    roles, stencil, reaches = measurement.experiment.roles, measurement.design.stencil, []
    for difference in stencil.differences:
        scale = roles.scale(difference.parameter)
        if roles.is_open_ended(difference.parameter) and size > 0:  # it bends where it has changed by a quarter
            scale = max(scale, (abs(measurement.level(output)) / size / 4) ** (1 / len(stencil.differences)))
        reaches.append(difference.step / scale / stencil.accuracy)
    return size * sum(reach**stencil.accuracy for reach in reaches)


def _variance_power(measurement: Measurement, output: int) -> float:
    """For each order: 0 if paths never part, 2 if they are independent, and 1 as far as the runs allow that."""
    order, run = len(measurement.design.stencil.differences), WIDEST if measurement.runs.get(WIDEST) else WIDE
    if not measurement.runs.get(run):
        return order
    narrow, wide = (measurement.reading(own, output) for own in (MAIN, run))
    if not narrow.variance > 0 < wide.variance:
        return order
    power = math.log(narrow.variance / wide.variance, SCALES[run])
    error = math.hypot(log_variance_error(narrow.quotient), log_variance_error(wide.quotient)) / math.log(SCALES[run])
    if not power + 2 * error > 0:  # the wide run meets noise of its own, and says nothing of narrow ones
        return order
    return float(np.clip(np.clip(order, power - error, power + error), LEAST_POWER, 2 * order))
