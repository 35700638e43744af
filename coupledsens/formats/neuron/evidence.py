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
    """The voltage at the site, when the cell starts as always, but with the clock at `shift`."""

    shift: float
    times: Floats  # from the start
    coarse: Floats
    fine: Floats  # with half the time step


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
    run: Run
