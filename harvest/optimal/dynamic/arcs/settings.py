"""The tuned numbers of the polisher, and the tolerances that it aims at."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Tolerances:
    """Of the checks. A residual of the first order costs its square in the value."""

    adjoint: float = 1e-5
    switching: float = 1e-5
    feedback: float = 1e-3  # the NLP gives a singular effort two derivatives less accurately than the states
    multiplier: float = 1e-3  # and the multiplier of a limit likewise
    limits: float = 1e-6
    clipped: float = 1e-7  # as for the replayed value, in which it shows to the first order
    maximum: float = 1e-6
    forgone: float = 1e-6  # of the gross value, by a policy with a few switches where the optimum chatters
    mesh: float = 2e-6  # on the states' highest coefficient; the error itself is of a higher order


@dataclass(frozen=True)
class ResidualSettings:
    # A kink in a continuous effort is never resolved exactly. On an interval under this share of the fastest
    # time scale, it counts for that much less.
    brief: float = 1 / 30
    least_effort: float = 1e-4  # under the size against which a singular effort's error is measured
    saturated: float = 1e-4  # of that size: a singular effort this near its bound is pressing on it
    flat: float = (
        1e-7  # directions with this share of the largest curvature, as between twin fleets, are free
    )
    negative: float = 1e-6  # and a curvature below minus this share is no rounding error
    efforts: int = 17  # levels of each effort at which H is compared


@dataclass(frozen=True)
class NamingSettings:
    fewest: int = 3  # intervals on an arc with a free effort, so that one is away from both ends
    one_switch: float = 0.1  # of an interval: efforts that share a limit switch together if this near
    inside: float = 1e-4  # an effort this far from its bounds is free to follow a limit
    shares: tuple[float, ...] = (0.02, 0.5, 0.98)  # of an interval, at which an effort may be on its bound
    # How much of an end step's excess each of these explains: the arc's slope, the jump beside it (steps
    # overshoot after one), the arc's own level, and rounding.
    explained: tuple[float, ...] = (2.5, 0.4, 2e-3, 1e-5)


@dataclass(frozen=True)
class ContactSettings:
    near: float = 0.2  # σ at a bound says nothing of an effort that is further from it
    on_bound: float = 1e-6
    push: float = 1e-4  # the least σ, over its terms, that is more than the error along a singular arc
    clear_slack: float = 1e-5  # is far above the ringing beside an exhaustion
    grazing: float = 0.03  # an effort this near its bound as a stock meets a limit is taken to be on it
    touch_points: int = 64  # in an interval: a parabola through three of them finds a touch to 1e-4 of it
    rounds: int = 7  # of multisection, to 4e-9 of the gap between two nodes
    # A limit is met with the first slack, or with the second if its multiplier is `multiplier` times that.
    slacks: tuple[float, float] = (1e-8, 1e-6)
    multiplier: float = 1e3
    apart: float = 1e-3  # of an interval: a junction nearer to a switch, or to another, gets no mesh point


@dataclass(frozen=True)
class ChatterSettings:
    arc: int = 4  # steps in a row between the bounds: more than any one switch leaves
    # Arcs of one step each, in number and as a share of the mesh, from which the effort is flickering.
    flickers: int = 8
    flickering_share: float = 0.25
    growing: int = 4  # namings in a row, each with more arcs than the last
    # The policy in steps is solved again with each of these corner widths, on a mesh cut where the discounted
    # effort jumps or the states err by more than is given here.
    widths: tuple[float, ...] = (1e-2, 3e-3, 1e-3)
    jump: float = 0.02
    error: float = 1e-5
    barriers: tuple[float, float] = (1e-5, 1e-11)


@dataclass(frozen=True)
class FullerSettings:
    least_weight: float = 1e-3  # of a late interval in what is forgone
    nearby: float = 4.0  # times its level: enough for all of a step's effort to move to where σ is greatest
    on_bound: float = 1e-6  # as near as the barrier lets a step come, where σ is small
    worth: float = (
        1e-6  # of the gross value: a run of steps on a bound with less at stake may be mere ringing
    )
    more_switches: tuple[int, ...] = (1, 2, 0)  # than those, in the order tried; ringing leaves out the last
    apart: float = 1e-3  # of a new arc: a mesh point this near serves as its end
    # Beside a junction the effort is held for some times the last bang arc, since what is left of the ringing
    # falls as the fifth power of that; but within these fastest time scales, and a share of the arc.
    outlasting: float = 4.0
    guard: tuple[float, float] = (0.5, 2.0)
    guarded_share: float = 0.2
    # In guards: the stretches to which its course is fitted. Long ones average out more ringing, and short
    # ones follow a course that is still changing. It has died down within `ringing`.
    fitted: tuple[tuple[float, ...], ...] = ((3, 6, 12, 24, 48, 96), (3,))
    ringing: float = 2.0
    degree: int = 2  # of that course
    fading: int = 3  # the power with which the weight vanishes: one more than the order of the arc
    pressing: float = 0.02  # of its mean distance from a bound: an effort this near is pressing on it
    smooth: float = 1e-2  # of that distance: ringing too slight to try another switch for
    rounds: int = 6  # of refinement with the effort held; if more are needed, a switch is missing


@dataclass(frozen=True)
class ImpulseSettings:
    most: float = 1e3  # e-foldings of a stock; an arc that could do more is no stand-in for an impulse
    moment: float = 10.0  # times the stand-in's own arcs
    slight: float = 1e-3  # of the largest impulse
    usual_arc: float = 1e-4  # of the fastest time scale: such an arc, where it takes one e-folding
    # Times the problem's own stand-in. The value is then right to 1e-8, and a float still resolves the arc.
    sharper: float = 1e3


@dataclass(frozen=True)
class PolishSettings:
    aim: float = 0.9  # the share of each tolerance that is aimed for
    # When to give up. The mesh may grow to the first number of intervals, and the second times what it had.
    smooth: float = 1e-2  # of that distance: ringing too slight to try another switch for
    rounds: int = 60
    reopenings: int = 7
    stalls: int = 3
    room: tuple[int, int] = (300, 8)
    # The first barrier parameter of a solve is smaller the nearer its start is to the answer.
    reopened_barriers: tuple[float, float] = (1e-4, 1e-11)  # first and last
    named_barrier: float = 1e-6
    stiff_barriers: tuple[float, float] = (1e-7, 1e-10)
    cautious_barrier: float = 1e-8
    refined_barrier: float = 1e-9
    refined_iterations: int = 30  # from so near, a solve that needs more is stuck
    # Mesh errors that are allowed: of a coarse path before its arcs can be judged; of a path whose solve
    # stalled; and in the margin beyond the policy.
    rough_error: float = 5e-3
    stalled_error: float = 1e-4
    margin_error: float = 1e-3
    order: int = 4  # at which the residuals fall with the interval
    widest_spans: float = 1.2  # in 1/δ: the discounted quadrature holds that far
    season_intervals: int = 3
    narrowing: float = 4.0  # of the corners in each round, as fast as the mesh can close in on them
    stands_out: float = 3.0  # a fault in the arcs must be this many times the mesh's error beside it
    infeasible: float = 1e-2  # a breach that no mesh error explains
    certain: float = 1e12  # the size given to such a fault, so that it stands out from any mesh error
    # Until only the arcs' ends move, distant intervals pull on a switch, and inflate the feedback's residual.
    first_leniency: float = 30.0
    patience: int = 2  # refinements, after which an error that is left is put down to the arcs
    reach: int = 2  # intervals on each side of a fault or a doubtful switch that are treated with it
    steps: tuple[int, ...] = (4, 12, 36, 108)  # in a reopened interval, on each try to show a missing arc
    feedback_reach: float = 2.0  # fastest time scales from a junction, within which a feedback is imposed
    feedback_turns: int = 20  # of solving and reading it afresh, or until no switch moves by `feedback_rest`
    feedback_rest: float = 1e-4
    most_steps: int = 400


TOLERANCE, RESIDUAL, NAMING = Tolerances(), ResidualSettings(), NamingSettings()
CONTACT, CHATTER, FULLER, POLISH = ContactSettings(), ChatterSettings(), FullerSettings(), PolishSettings()
IMPULSE = ImpulseSettings()
