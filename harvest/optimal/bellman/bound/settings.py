"""The tuned numbers of the bound. They decide how tight and how quick it is, but never whether it is true."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class BoundSettings:
    most_states: int = 3
    # By the number of states: the cells of each round's grid, and the gain at which the rounds stop early.
    cells: tuple[tuple[int, ...], ...] = (
        (12, 24, 36, 54, 80, 120, 180, 270),
        (64, 100, 160, 250, 400, 640, 1000, 1600),
        (125, 216, 343, 512, 729, 1000),
    )
    enough: tuple[float, ...] = (1e-5, 1e-3, 5e-3)
    layers: tuple[int, ...] = (6, 2, 1)  # the cuts on each side of the best value of a curved effort
    halvings: tuple[int, ...] = (8, 3, 0)  # passes that halve the roughest cells along such an effort
    work: tuple[float, ...] = (4e6, 1e7, 8e7)  # the entries of all the rounds' matrices: a microsecond each
    everywhere: float = 1e-3  # the objective's weight on the rest of W, which makes its rule a sensible one
    even: float = 0.1  # the share of the knots that is spread evenly
    memory: float = 0.3  # the share that stays as it was, since one round's errors are a noisy guide
    grading: int = (
        5  # new knots are even in this root of a stock, since a rare one's value goes by its logarithm
    )
    iterations: int = 120  # of the interior-point method, which usually needs half as many


@dataclass(frozen=True)
class MapSettings:
    # By the number of states: the cells along each, the rounds, the excess at which they stop, and the parts
    # of a cell along each state that may each add a point.
    cells: tuple[int, ...] = (48, 6, 3)
    rounds: tuple[int, ...] = (24, 10, 8)
    enough: tuple[float, ...] = (1e-6, 1e-3, 5e-3)
    parts: tuple[int, ...] = (6, 3, 2)
    boxes: tuple[int, int] = (30_000, 300_000)  # the most that are tried: in a round, and in the last
    everywhere: float = 0.03  # the objective's weight on the rest of W, which keeps it smooth
    rows: int = 40  # of the programme, for each coefficient
    accuracy: float = 0.2  # of the programme, as a share of the excess sought
    range: float = 4.0  # W's coefficients stay within this many times the greatest profit held for ever
    ruin: float = 100.0  # a loss of more than this many typical profits counts as that
    nearest: float = (
        0.03  # knots and samples are even in log(x + start), with at least this share as the start
    )
    faces: float = 1.2  # samples are spread over this many widths, and drawn back onto the faces
    samples: int = 2000  # of the region
    margin: float = 0.04  # by which a face moves beyond them, as a share of the width
    growths: int = 60
    far: float = 1e4  # scales, beyond which no face is sought


BOUND, MAPS = BoundSettings(), MapSettings()
