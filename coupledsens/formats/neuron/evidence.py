"""NEURON's answers about a cell, as plain numbers. The last axis is of compartments, with NaN where none applies."""

from __future__ import annotations

from typing import NamedTuple

from ...model.evaluate import Floats
from ...model.schema import Document

LEAK = 0.1  # mS/cm^2: the membrane with which the tree's impedances are measured
FREQUENCIES = (0.0, 100.0)  # Hz


class Measured(NamedTuple):
    """At each setting of the voltages."""

    owner: str
    label: str  # NEURON's
    values: Floats
    doubts: Floats  # how far NEURON's own rounding and steps may have moved them


class State(NamedTuple):
    """A variable of the model. One that counts channels is here a share."""

    channel: str  # if it does
    start: Floats
    values: Floats  # at each setting
    slopes: Measured


class Run(NamedTuple):
    """The voltages at some places, when the cell starts as always, but with the clock at `shift`."""

    shift: float
    times: Floats  # from the start
    places: dict[int, str]  # the site, and some compartments with point processes; each with words for it
    coarse: Floats  # by place
    fine: Floats  # with half the time step
    replays: Document  # the inputs that take the place of the model's random ones


class Evidence(NamedTuple):
    segments: list[str]
    places: list[Document]  # in the model's morphology
    areas: Floats
    impedances: Floats  # between the site and each compartment, at each frequency, in Mohm
    start: Floats  # of the voltage
    times: Floats  # of each setting
    voltages: Floats
    states: dict[str, State]
    currents: dict[str, Measured]  # by the model's name
    played: dict[str, Floats]  # the inputs' values at each setting
    silenced: list[str]  # the currents of point processes, which were taken out for that
    run: Run | str  # or why there is none
