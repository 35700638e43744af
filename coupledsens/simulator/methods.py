"""The methods that a user can name: what each can do, and which engines serve it."""

from __future__ import annotations

from dataclasses import dataclass, field

from .algorithms import Fastest, Gillespie, RandomTimeChange
from .clocks import Clocks
from .engine import Engine, Unsuited
from .general.engine import General, PiecewiseConstant
from .general.mean_field import MeanField
from .membrane.tabulated import Tabulated
from .membrane.thinning import Thinning
from .network.direct import Direct
from .problem import Problem
from .stepping.langevin import Langevin
from .stepping.last_level import LastLevel
from .stepping.leaping import Leaping
from .stepping.shielded import Shielded


@dataclass(frozen=True)
class Method:
    name: str
    engines: tuple[type[Engine], ...]  # the fastest first; the last takes whatever the method can do
    algorithm: Clocks = field(default_factory=RandomTimeChange, compare=False)  # where the coupler leaves it open
    couplings: tuple[str, ...] = ("independent", "crn", "crp", "cfd")
    approximate: bool = False
    clocked: bool = True  # if not, all that is left of a coupling is whether streams are shared
    noisy: bool = True
    events: bool = True
    control_variates: bool = False
    fewest_steps: int = 0  # of a path at the default time step; 0 if the method has none
    shields: bool = False
    goes_negative: bool = False
    levels: bool = False  # it sums levels, and so gives means only

    def engine_for(self, problem: Problem) -> tuple[Engine, dict[str, str]]:
        """The fastest engine that applies, and why each faster one does not."""
        *faster, last = self.engines
        passed_over = {}
        for kind in faster if problem.numerics.fast_paths else ():
            if kind.laws is None or problem.clocks._law in kind.laws:
                try:
                    return kind(problem), {}
                except Unsuited as reason:
                    passed_over[kind.name] = str(reason)
        return last(problem), passed_over


_NO_SPLIT = ("independent", "crn", "crp")
METHODS = {
    method.name: method
    for method in (
        Method("exact", (Direct, Thinning, Tabulated, General), Fastest(), control_variates=True),
        Method("rtc", (Tabulated, General), couplings=("independent", "crp", "cfd"), control_variates=True),
        Method("gillespie", (Tabulated, General), Gillespie(), ("independent", "crn"), control_variates=True),
        Method("mean-field", (MeanField,), approximate=True, clocked=False, noisy=False),
        Method("piecewise-constant", (PiecewiseConstant,), couplings=_NO_SPLIT, approximate=True),
        Method("shielded", (Shielded,), approximate=True, events=False, fewest_steps=200, shields=True),
        Method(
            "langevin",
            (Langevin,),
            couplings=_NO_SPLIT[:2],
            approximate=True,
            clocked=False,
            events=False,
            fewest_steps=200,
            goes_negative=True,
        ),
        Method("multilevel", (General,), fewest_steps=8, levels=True),
    )
}
LEAP, EXACT_AND_LEAP = Method("leap", (Leaping,)), Method("exact-and-leap", (LastLevel,))  # the kinds of level
