"""How the outputs of a stochastic model depend on its parameters.

>>> import coupledsens as cs
>>> result = cs.sensitivity("morris-lecar", cs.FiringRate(), "I_app", precision="2%", seed=1)
>>> result.table  # doctest: +SKIP

The names in `__all__` are the public interface. Submodules are not.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from .version import __version__ as __version__

if TYPE_CHECKING:
    from .api.density import density
    from .api.derivatives import compare, sensitivity
    from .api.neuron import from_neuron
    from .api.noise import noise
    from .api.result import Result, load_result
    from .api.scan import scan
    from .api.simulate import simulate
    from .api.sobol import sobol
    from .couplers import CFD, CRN, CRP, Aligned, Coupler, Independent
    from .errors import CoupledsensError, DiagnosticWarning, InputError, Interrupted, RunError
    from .formats import builtin_models, load_model
    from .formats.morphology import read_morphology, read_swc
    from .functionals import (
        ISICV,
        Average,
        Final,
        FiringRate,
        FirstSpikeTime,
        Functional,
        ISIMean,
        ISIVariance,
        PathFunction,
        SpikeCount,
        StationaryFiringRate,
        StationaryISICV,
        StationaryISIMean,
        StationaryISIVariance,
        over_trials,
    )
    from .model.description import Model

__all__ = [
    "CFD",
    "CRN",
    "CRP",
    "ISICV",
    "Aligned",
    "Average",
    "CoupledsensError",
    "Coupler",
    "DiagnosticWarning",
    "Final",
    "FiringRate",
    "FirstSpikeTime",
    "Functional",
    "ISIMean",
    "ISIVariance",
    "Independent",
    "InputError",
    "Interrupted",
    "Model",
    "PathFunction",
    "Result",
    "RunError",
    "SpikeCount",
    "StationaryFiringRate",
    "StationaryISICV",
    "StationaryISIMean",
    "StationaryISIVariance",
    "builtin_models",
    "compare",
    "density",
    "from_neuron",
    "load_model",
    "load_result",
    "noise",
    "over_trials",
    "read_morphology",
    "read_swc",
    "scan",
    "sensitivity",
    "simulate",
    "sobol",
]

# Searched on first use, lightest first, so that `--help` does not wait for pandas.
_HOMES = (
    ".errors",
    ".formats",
    ".formats.morphology",
    ".api.neuron",
    ".couplers",
    ".functionals",
    ".api.simulate",
    ".api.derivatives",
    ".api.result",
    ".api.density",
    ".api.scan",
    ".api.sobol",
    ".api.noise",
)


def __getattr__(name: str) -> Any:
    for home in _HOMES if name in __all__ else ():
        if found := vars(importlib.import_module(home, __name__)).get(name):
            globals()[name] = found
            return found
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
