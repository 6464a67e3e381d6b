"""Singular efforts held to their feedback beside each junction.

A free singular effort can stand in for the bang arc beside it, so the value is all but level in the time of
the switch. Where the arc is weak, the mesh's own error then decides that time. With the effort held to the
root of d²σ/dt² for a while, only the switch can land the path on the arc. The feedback depends on the path,
and is read afresh for each solve.
"""

from __future__ import annotations

import numpy as np

from harvest.model.batch import Mask
from harvest.optimal.dynamic.arcs.residuals import singular_feedback
from harvest.optimal.dynamic.arcs.settings import POLISH
from harvest.optimal.dynamic.discretise.mesh import fastest
from harvest.optimal.dynamic.discretise.path import Piecewise, widened


def on_feedback(path: Piecewise) -> tuple[Piecewise, Mask]:
    """The path with those efforts on their feedback, and (N, m) where that is."""
    ends = np.pad(path.switches, (1, 0)) | np.pad(path.switches, (0, 1))
    distance = np.abs(path.times(0.5) - path.arc_starts[1:]).min(axis=1, initial=np.inf)
    near = widened(ends, 1) | (distance < POLISH.feedback_reach / fastest(path.problem))
    held = path.singular & (near & ~path.followed.any(axis=1))[:, None]
    return path.replace(v=np.where(held[:, None], singular_feedback(path), path.v)), held
