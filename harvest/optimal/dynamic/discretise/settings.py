"""The tuned numbers of the discretisation. Stocks and efforts are shares of their scales."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class ScalingSettings:
    # Differences between stocks are relative down to here, and absolute below; and the same for other states.
    rare: float = 1e-3
    small: float = 0.1
    on_bound: float = 1e-9  # an effort this near its bound is on it, but for rounding
    barrier: float = 1e-10  # and this near its lower one, it is held off only by the solver's barrier
    # How far off its lower bound an effort is differentiated; further where the derivative there is infinite.
    off_bound: float = 1e-14
    off_inada_bound: float = 1e-7
    negligible: float = 1e-6  # of the value's scale: the floor under anything that divides a residual


@dataclass(frozen=True)
class ProbeSettings:
    """The sample points at which the model's form is tested. They cover where optimal paths go."""

    for_corners: int = 64  # a corner may cut off only a small part of the region
    for_concavity: int = 16
    decades: tuple[float, float] = (-3.0, 1.0)  # of a stock
    spans: float = 20.0  # the latest time; nothing later counts in the value
    early_times: int = 3  # a power that crowds the times towards the start
    # These keep a sample off zero and off the efforts' bounds, where a derivative may not exist.
    least_stock: float = 0.05
    margin: float = 0.02
    low_prices: int = 4  # a power that crowds the prices towards zero, where profit's own curvature shows
    concave: float = 1e-12  # the least ∂²H/∂u², over the size of σ's terms, that is not rounding
    # One point that is special in no way.
    stock: float = 0.7
    effort: float = 0.3


@dataclass(frozen=True)
class CornerSettings:
    """Widths to which min, max and abs are rounded, over the range of their argument."""

    coarse: float = 3e-2  # about what a coarse interval resolves
    fine: float = 1e-7  # its square, the error in the value, is below rounding
    unreached: float = 1e-14  # for a mere guard, such as max(E, 0), which rounding would only bias
    typical: tuple[float, float, float] = (1 / 2, 1 / 4, 1 / 3)  # x, u and t, where that range is measured


@dataclass(frozen=True)
class MeshSettings:
    growth: float = 0.35  # of one interval over the one before, away from an end
    fewest: int = 20  # intervals in a window, so that a short arc can show
    first: float = 0.1  # the first interval, over the stocks' fastest time scale
    least_grading: float = 4.0  # the widest interval over the first
    most_pieces: int = 4  # into which an interval is cut at once; the error's order is only asymptotic
    aim: float = 0.5  # the share of the allowed error that a cut aims for, so that one cut is enough
    shortest: float = 1e-2  # over the fastest time scale; on less, rounding would decide a singular effort
    crowding: float = 0.3  # a mesh point gives way to a new one within this share of an interval
    sliver: float = 1e-6  # the share of an interval that is too little to be an interval of its own
    coincident: float = 1e-7  # times within this share of an interval are one
    # A stock's error counts in full while the stock or its costate is above `matters`, and never less than
    # `least_weight`, since it may yet recover.
    matters: float = 1e-4
    least_weight: float = 1e-3
    sections: int = 16  # of a bracket in each round; one call for many points costs as little as for one


@dataclass(frozen=True)
class TailSettings:
    """How a path is valued beyond its end."""

    recent: float = 1 / 3  # the last share of the path, whose profit is taken to go on
    most_growth: float = 0.95  # of profit, over δ: an estimate at δ or above would make the value infinite
    left_over: float = 2e-8  # of the value, beyond the policy's end: a fifth of the replay's tolerance
    least_value: float = 1e-9  # of its scale, so that a value near zero does not need an endless policy


SCALING, PROBE, CORNER = ScalingSettings(), ProbeSettings(), CornerSettings()
MESH, TAIL = MeshSettings(), TailSettings()
