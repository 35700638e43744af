from __future__ import annotations

from .crp import CRP


class Independent(CRP):
    """No coupling: each path has its own streams, so any exact algorithm will do."""

    name = "independent"
    common = False
    _fast_path = "any"
