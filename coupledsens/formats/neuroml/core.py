"""The standard component types that are plain formulas. The equations are those of NeuroML 2's core types."""

from __future__ import annotations

from dataclasses import dataclass, field

from ..constants import NEUROML_FARADAY, NEUROML_GAS_CONSTANT


@dataclass
class Definition:
    """A component type. Formulas are text in the LEMS syntax."""

    parameters: dict[str, str] = field(default_factory=dict)  # with their dimensions
    derived: dict[str, str] = field(default_factory=dict)
    constants: dict[str, float] = field(default_factory=dict)
    exposed: dict[str, str] = field(default_factory=dict)  # where an exposure is not its variable's name
    selected: dict[str, tuple[str, str]] = field(default_factory=dict)  # a child's path, and how to reduce it
    starts: dict[str, str] = field(default_factory=dict)  # of every state variable
    derivatives: dict[str, str] = field(default_factory=dict)
    conditions: list[tuple[str, dict[str, str]]] = field(default_factory=list)
    dimensions: dict[str, str] = field(default_factory=dict)  # of whatever else declares one
    in_si: set[str] = field(default_factory=set)  # the formulas that come from a file
    standard: str = ""  # the standard type whose dynamics these are, if they are not a user's


FARADAY = NEUROML_FARADAY * 1e3  # nC per umol
GAS_CONSTANT = NEUROML_GAS_CONSTANT * 1e6  # pJ per K per umol

_CURVES = {
    "Exp": "rate * exp((v - midpoint) / scale)",
    "Sigmoid": "rate / (1 + exp(-(v - midpoint) / scale))",
    "ExpLinear": "rate / exprel(-(v - midpoint) / scale)",
}
_CURVE = {"midpoint": "voltage", "scale": "voltage"}
_Q10 = {"q10Factor": "none", "experimentalTemp": "temperature"}
_Q10_LAW = "q10Factor^((temperature - experimentalTemp) / 10)"
_WINDOW = {"delay": "time", "duration": "time"}
_ON = "pulse(t, delay, delay + duration)"
_CLAMP = _WINDOW | {"simpleSeriesResistance": "resistance"}


def _pool(parameters: dict[str, str], derivative: str, **derived: str) -> Definition:
    return Definition(
        parameters={"restingConc": "concentration"} | parameters,
        derived=derived,
        constants={"Faraday": FARADAY},
        starts={"concentration": "initialConcentration", "extConcentration": "initialExtConcentration"},
        derivatives={"concentration": derivative},
        conditions=[("concentration < 0", {"concentration": "0"})],
    )


FORMULAS: dict[str, Definition] = {
    **{f"HH{shape}Rate": Definition({"rate": "per_time"} | _CURVE, {"r": law}) for shape, law in _CURVES.items()},
    **{f"HH{shape}Variable": Definition({"rate": "none"} | _CURVE, {"x": law}) for shape, law in _CURVES.items()},
    "baseHHRate": Definition({"rate": "per_time"} | _CURVE),
    "baseHHVariable": Definition({"rate": "none"} | _CURVE),
    "fixedTimeCourse": Definition({"tau": "time"}, {"t": "tau"}),
    "q10Fixed": Definition({"fixedQ10": "none"}, {"q10": "fixedQ10"}),
    "q10ExpTemp": Definition(_Q10, {"q10": _Q10_LAW}),
    "q10ConductanceScaling": Definition(_Q10, {"factor": _Q10_LAW}),
    "vHalfTransition": Definition(
        {"vHalf": "voltage", "z": "none", "gamma": "none", "tau": "time", "tauMin": "time"},
        {
            "rf": "1 / (tau * exp(-z * gamma * (v - vHalf) / 25.3) + tauMin)",
            "rr": "1 / (tau * exp(z * (1 - gamma) * (v - vHalf) / 25.3) + tauMin)",
        },
    ),
    "concentrationModel": Definition(
        starts={"concentration": "initialConcentration", "extConcentration": "initialExtConcentration"}
    ),
    "decayingPoolConcentrationModel": _pool(
        {"decayConstant": "time", "shellThickness": "length"},
        "iCa / (2 * Faraday * shell) - (concentration - restingConc) / decayConstant",
        radius="sqrt(surfaceArea / (4 * 3.14159))",
        shell="4 * 3.14159 / 3 * (radius^3 - (radius - shellThickness)^3)",
    ),
    "fixedFactorConcentrationModel": _pool(
        {"decayConstant": "time", "rho": "rho_factor"},
        "rho * iCa / surfaceArea - (concentration - restingConc) / decayConstant",
    ),
    "fixedFactorConcentrationModelTraub": _pool(
        {"beta": "per_time", "phi": "rho_factor"},
        "1e-9 * phi * iCa / surfaceArea - beta * (concentration - restingConc)",
    ),
    "voltageConcDepBlockMechanism": Definition(
        {"blockConcentration": "concentration", "scalingConc": "concentration", "scalingVolt": "voltage"},
        {"blockFactor": "1 / (1 + blockConcentration / scalingConc * exp(-v / scalingVolt))"},
    ),
    "pulseGenerator": Definition({"amplitude": "current"} | _WINDOW, {"i": f"amplitude * {_ON}"}),
    "sineGenerator": Definition(
        {"amplitude": "current", "period": "time", "phase": "none"} | _WINDOW,
        {"i": f"amplitude * {_ON} * sin(phase + 2 * 3.14159265 * (t - delay) / period)"},
    ),
    "rampGenerator": Definition(
        dict.fromkeys(("startAmplitude", "finishAmplitude", "baselineAmplitude"), "current") | _WINDOW,
        {
            "ramp": "startAmplitude + (finishAmplitude - startAmplitude) * (t - delay) / duration",
            "i": f"where({_ON}, ramp, baselineAmplitude)",
        },
    ),
    "voltageClamp": Definition(
        {"targetVoltage": "voltage"} | _CLAMP, {"i": f"{_ON} * (targetVoltage - v) / simpleSeriesResistance"}
    ),
    "voltageClampTriple": Definition(
        dict.fromkeys(("conditioningVoltage", "testingVoltage", "returnVoltage"), "voltage")
        | _CLAMP
        | {"active": "none"},
        {
            "level": "where(t < delay, conditioningVoltage, later)",
            "later": "where(t < delay + duration, testingVoltage, returnVoltage)",
            "i": "(active == 1) * (level - v) / simpleSeriesResistance",
        },
    ),
}
