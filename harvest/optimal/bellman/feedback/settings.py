"""The tuned numbers of the feedback solver. A triple is for one, two and three states."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class FeedbackSettings:
    # The cells along an axis. The first grid finds the region, and the second tests its edges. Refinement
    # stops once the value has converged, but not before the grid `least`, whose cells locate a threshold.
    flow_cells: tuple[tuple[int, ...], ...] = (
        (128, 256, 1024, 2048, 4096, 8192),
        (24, 32, 64, 128, 192),
        (10, 12, 18, 26, 34),
    )
    map_cells: tuple[tuple[int, ...], ...] = (
        (64, 128, 256, 512, 1024, 2048),
        (16, 20, 32, 56, 96),
        (8, 10, 14, 20, 28),
    )
    least: tuple[int, ...] = (4, 2, 3)
    # The values of a continuous shock on each of those grids; several shocks share `most_shocks` between
    # them.
    shock_nodes: tuple[tuple[int, ...], ...] = (
        (11, 15, 25, 49, 97, 129),
        (7, 7, 11, 15, 21),
        (5, 5, 7, 9, 11),
    )
    most_shocks: tuple[int, ...] = (4, 3, 3)  # times those
    most_work: float = 2e7  # nodes × shocks × the nodes of a stencil: a few seconds for each improvement
    tolerance: tuple[float, ...] = (
        1e-4,
        1e-3,
        1e-2,
    )  # on the value, over its gross size: what such grids reach
    aim: tuple[float, ...] = (0.03, 0.2, 0.3)  # the share of that at which refinement stops
    iterations: int = 30
    converged: float = 3e-3  # the last change in policy iteration, as a share of the tolerance
    sections: tuple[int, ...] = (26, 14, 10)  # golden ones, of an effort: each leaves 0.62 of the bracket
    pilot_sections: int = 6  # while the region is sought, which needs an effort only to about 1%
    # The region is where the paths spend all but `stray` of their discounted time, and for a stock at least
    # from `scarce` of its scale up to that scale. The grid has a margin around it.
    stray: float = 1e-4
    scarce: tuple[float, ...] = (0.01, 0.05, 0.1)
    below: tuple[float, ...] = (5.0, 3.0, 2.0)  # the margins of a logarithm
    above: tuple[float, ...] = (1.5, 0.8, 0.6)
    margin: float = 0.3  # that of any other state, as a share of the region
    depth: tuple[float, ...] = (
        30.0,
        14.0,
        9.0,
    )  # in its logarithm, how far a stock that dies out is followed
    pilots: int = 8  # the most solves in search of the region
    narrowest: float = 0.25  # the least half-width of the crowded part of a logarithmic axis
    widening: float = 0.12  # the share of its nodes that is added at each open edge, to see if it matters
    widenings: int = 3


FEEDBACK = FeedbackSettings()
