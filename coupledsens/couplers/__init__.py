"""Couplers: which Poisson clocks drive the paths of a replicate, and what a tick does."""

from .aligned import Aligned
from .base import Coupler
from .cfd import CFD
from .crn import CRN
from .crp import CRP
from .independent import Independent

BUILTIN: dict[str, Coupler] = {coupler.name: coupler for coupler in (Independent(), CRN(), CRP(), CFD(), Aligned())}
