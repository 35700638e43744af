"""The methods that a user can name: what each can do, and which engines serve it."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

from ..errors import InputError
from ..model.description import Model, system_of
from ..model.system import System
from .algorithms import Fastest, Gillespie, RandomTimeChange
from .clocks import Clocks
from .engine import Engine, Unsuited
from .exact.abreast.engine import Abreast
from .exact.general.boxed import Boxed
from .exact.general.engine import General, MeanField, PiecewiseConstant
from .exact.membrane.tabulated import Tabulated
from .exact.membrane.thinning import Thinning
from .exact.network.direct import Direct
from .problem import Problem
from .stepping.engine import Langevin, Stepped
from .stepping.last_level import LastLevel
from .stepping.leaping import Leaping
from .stepping.shielded import Shielded


@dataclass(frozen=True)
class Method:
    name: str
    engines: tuple[type[Engine], ...]  # the fastest first; the last takes whatever the method can do
    algorithm: Clocks = field(default_factory=RandomTimeChange, compare=False)  # where the coupler leaves it open
    couplings: tuple[str, ...] = ("independent", "crn", "crp", "cfd", "aligned")
    approximate: bool = False
    side_by_side: bool = False  # paths step together, and a coupling only says which streams they share, and until when
    noisy: bool = True
    events: bool = True
    control_variates: bool = False
    fewest_steps: int = 0  # of a path at the default time step; 0 if the method has none
    shields: bool = False
    goes_negative: bool = False
    levels: bool = False  # it sums levels, and so gives means only
    is_linear: bool = False  # it samples nothing, and its engine only checks it
    on_cable: Method | None = None  # what takes its place in a cell with a morphology

    def system(self, model: Model) -> System:
        return system_of(model, mean_field=not self.noisy, expanded=not self.side_by_side)

    def engine_for(self, problem: Problem) -> tuple[Engine, dict[str, str]]:
        """The fastest engine that applies, and why each faster one does not."""
        *faster, last = self.engines
        if problem.system.inputs and (self.levels or not last.takes_inputs):
            raise InputError(f"the {self.name} method takes no inputs or synapses; use --method exact or stepped")
        passed_over = {}
        for kind in faster if problem.numerics.fast_paths else ():
            if kind.laws is None or problem.clocks._law in kind.laws:
                try:
                    return kind(problem), {}
                except Unsuited as reason:
                    passed_over[kind.name] = str(reason)
        return last(problem), passed_over


_CLOCKED, _SHARED = ("independent", "crn", "crp", "aligned"), ("independent", "crn", "aligned")
_STEPPED = Method("stepped", (Stepped,), couplings=_SHARED, approximate=True, side_by_side=True, fewest_steps=200)
_MEAN_FIELD_CABLE = replace(_STEPPED, name="mean-field", noisy=False)
METHODS = {
    method.name: method
    for method in (
        Method("exact", (Abreast, Direct, Thinning, Tabulated, Boxed, General), Fastest(), control_variates=True),
        Method(
            "rtc",
            (Direct, Tabulated, General),
            couplings=("independent", "crp", "cfd", "aligned"),
            control_variates=True,
        ),
        Method("gillespie", (Direct, Tabulated, General), Gillespie(), ("independent", "crn"), control_variates=True),
        _STEPPED,
        Method("mean-field", (MeanField,), approximate=True, noisy=False, on_cable=_MEAN_FIELD_CABLE),
        Method("piecewise-constant", (PiecewiseConstant,), couplings=_CLOCKED, approximate=True),
        Method(
            "shielded",
            (Shielded,),
            couplings=(*_CLOCKED[:3], "cfd"),
            approximate=True,
            events=False,
            fewest_steps=200,
            shields=True,
        ),
        replace(_STEPPED, name="langevin", engines=(Langevin,), goes_negative=True),
        Method("multilevel", (General,), fewest_steps=8, levels=True),
        replace(_STEPPED, name="linear-noise", is_linear=True),
    )
}
LEAP, EXACT_AND_LEAP = (  # the kinds of level
    Method("leap", (Leaping,), levels=True),
    Method("exact-and-leap", (LastLevel,), levels=True),
)
